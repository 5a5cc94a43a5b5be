"""The rows of a scaling study, and their tables for people."""

from collections.abc import Mapping
from typing import Any

from exactchain.io.cells import text
from exactchain.model.results import html_table, jsonable
from exactchain.studies.scaling import fits
from exactchain.studies.sweep import Rows


class Scaling(Rows):
    """The rows of a scaling study, made by `scaling`.

    Each row is that of `solve`, with `nonzeros`, `nonzeros_counted`, `build_seconds`, `solve_seconds`,
    `seconds`, `iterations`, `peak_memory`, `approximation_error` and `predicted`. A size that was skipped has
    `failure` and `predicted`.

    Parameters
    ----------
    rows
        One for each size, in grid order.
    varied
        The names of the varied options; by default those in the first row's `point`.
    """

    @property
    def exponents(self) -> list[dict[str, Any]]:
        """The fitted power laws: `quantity` grows as `against` to the `exponent`, with `where` held."""
        return fits.exponents(self, self.varied)

    def to_dict(self) -> dict[str, Any]:
        """The rows and the exponents, as `--json` prints them."""
        return super().to_dict() | {"exponents": jsonable(self.exponents)}

    def _sizes(self) -> tuple[list[str], list[list[str]], list[str]]:
        """The header, the cells and the notes of a table for people."""
        header = [
            "states",
            "nonzeros",
            "predicted",
            "build",
            "solve",
            "iterations",
            "peak memory",
            "approx/exact − 1",
        ]
        lines = [[*map(text, row["point"].values()), *_cells(row)] for row in self]
        notes = [f"{_place(row['point'])}: {row['failure']}" for row in self if "failure" in row]
        return [*(name.replace("_", "-") for name in self.varied), *header], lines, notes

    def _laws(self) -> tuple[list[str], list[list[str]]]:
        lines: dict[str, dict[str, str]] = {}
        for fit in self.exponents:
            against = ", ".join(filter(None, [f"in {fit['against']}", _place(fit["where"])]))
            spread = "" if fit["standard_error"] is None else f" ± {fit['standard_error']:.2f}"
            lines.setdefault(against, {})[fit["quantity"]] = f"{fit['exponent']:.2f}{spread}"
        header = ["exponent", *(name.replace("_seconds", "").replace("_", " ") for name in fits.QUANTITIES)]
        return header, [
            [name, *(line.get(key, "") for key in fits.QUANTITIES)] for name, line in lines.items()
        ]

    def _repr_html_(self) -> str:
        return html_table("the chain's cost", *self._sizes()) + html_table("fitted exponents", *self._laws())


def _place(point: Mapping[str, Any]) -> str:
    return " ".join(f"{name}={text(value)}" for name, value in point.items())


def brief_bytes(size: Any) -> str:
    return f"{float(size) / 1e6:.3g} MB" if float(size) < 1e9 else f"{float(size) / 1e9:.3g} GB"


def _count(number: Any) -> str:
    return f"{number:,.0f}" if float(number) < 1e12 else f"{float(number):.2g}"


def _cells(row: Mapping[str, Any]) -> list[str]:
    if "predicted" not in row:
        return ["failed", *[""] * 7]
    nonzeros = _count(row["nonzeros"]) if row["nonzeros_counted"] else f"~{float(row['nonzeros']):.2g}"
    predicted = f"{float(row['predicted']['seconds']):.2g} s, {brief_bytes(row['predicted']['memory'])}"
    known = [_count(row["states"]), nonzeros, predicted]
    if "failure" in row:
        return [*known, "skipped" if row["failure_kind"] == "size" else "failed", *[""] * 4]
    times = [f"{row[key]:.3g} s" for key in ("build_seconds", "solve_seconds")]
    error = "" if row["approximation_error"] is None else f"{row['approximation_error']:.3g}"
    return [*known, *times, text(row["iterations"]), brief_bytes(row["peak_memory"]), error]
