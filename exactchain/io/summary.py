"""The few columns of a grid that people read, for the terminal, Jupyter and LaTeX."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Any

from exactchain.model.results import Error, format_value, shown_width

Row = Mapping[str, Any]
_FAILURES = {"input": "bad input", "size": "too large", "accuracy": "not converged"}
_KINDS = {"estimate": " (est.)", "confidence": " (95%)"}


@dataclass(frozen=True)
class Metric:
    value: float
    error: Error

    def ends(self, digits: int) -> tuple[Decimal, Decimal]:
        """The interval, rounded outward. No metric is negative."""
        value, width = Decimal(self.value), Decimal(self.error.half_width or 0)
        low = Context(digits, ROUND_FLOOR).subtract(value, width)
        return max(Decimal(0), low), Context(digits, ROUND_CEILING).add(value, width)

    def __str__(self) -> str:
        shown, width = format_value(self.value, self.error), self.error.half_width
        if not width or math.isinf(self.value):
            return shown
        return f"{shown} ± {shown_width(self.value, self.error, width)}{_KINDS.get(self.error.kind, '')}"


@dataclass(frozen=True)
class Interval:
    low: float
    high: float

    def ends(self, digits: int) -> tuple[Decimal, Decimal]:
        """The interval, rounded outward."""
        low = Context(digits, ROUND_FLOOR).create_decimal_from_float(self.low)
        return low, Context(digits, ROUND_CEILING).create_decimal_from_float(self.high)

    def __str__(self) -> str:
        return "[{:.3g}, {:.3g}]".format(*map(float, self.ends(3)))


@dataclass(frozen=True)
class Table:
    header: list[str]
    cells: list[list[Any]]
    """Each is a `Metric`, an `Interval`, plain data, or None where there is nothing to show."""
    notes: list[str]


def of_columns(rows: Sequence[Row], names: Sequence[str]) -> Table:
    header = [name.replace("_", " ") for name in names]
    return Table(header, [[row.get(name) for name in names] for row in rows], [])


def of_rows(rows: Sequence[Row]) -> Table:
    """Rows of `solve`, `simulate`, `certify` or `optimize`. Of any other row, its plain values are shown."""
    thresholds = {tuple(_solved(row).get("avp") or ()) for row in rows if "failure" not in row}
    lines = [_line(row, len(thresholds) == 1) for row in rows]
    names = list(dict.fromkeys(name for line in lines for name in line))
    names.sort(key=lambda name: name == "failure")
    notes = [f"{_place(row)} failed: {row['failure']}" for row in rows if "failure" in row]
    remarks: dict[str, list[Row]] = {}
    for row in rows:
        for note in _solved(row).get("notes", ()):
            remarks.setdefault(note, []).append(row)
    for note, where in remarks.items():
        others = f" and {len(where) - 1} more" if len(where) > 1 else ""
        notes.append(note if len(where) == len(rows) else f"{_place(where[0])}{others}: {note}")
    return Table(names, of_columns(lines, names).cells, notes)


def as_text(rows: Sequence[Row]) -> tuple[list[str], list[list[str]], list[str]]:
    """The header, the cells and the notes of `of_rows`."""
    table = of_rows(rows)
    return table.header, [list(map(text, line)) for line in table.cells], table.notes


def text(cell: Any) -> str:
    if isinstance(cell, list):
        return (";" if cell and isinstance(cell[0], list) else ",").join(map(text, cell))
    return "" if cell is None else f"{cell:.7g}" if isinstance(cell, float) else str(cell)


def _place(row: Row) -> str:
    return " ".join(f"{key}={text(value)}" for key, value in row.get("point", {}).items()) or "a point"


def _solved(row: Row) -> Row:
    """The part of a row that is shaped as `solve` gives it."""
    return row.get("exact") or row.get("result") or row


def _line(row: Row, same_thresholds: bool) -> dict[str, Any]:
    line = {key.replace("_", "-"): value for key, value in row.get("point", {}).items()}
    solved = _solved(row)
    if "failure" in row:
        return line | {"failure": _FAILURES.get(row.get("failure_kind", ""), "failed")}
    if "error" not in solved:
        hidden = ("schema", "version", "study", "index")
        return line | {key: row[key] for key in row if key not in hidden and not isinstance(row[key], dict)}
    if "result" in row:
        line |= {f"best {key}": _rounded(row[key]) for key in ("policy", "spending") if row.get(key)}
    line["used" if "method" in line else "method"] = solved["method"]

    def add(name: str, *keys: str) -> None:
        line[name] = _metric(_at(solved, keys), _at(solved["error"], keys))
        if "relative_error" in row and keys != ("throughput",):
            line[f"approx. {name}"] = _metric(_at(row["approx"], keys), None)
            ends = _at(row["relative_error"], keys)
            line[f"relative error of {name}"] = ends and Interval(*map(float, ends))

    add("AoI", "average_aoi")
    for place, theta in enumerate(solved["avp"], 1):
        count = f" {place}" if len(solved["avp"]) > 1 else ""
        if not same_thresholds and "theta" not in row.get("point", {}):
            line[f"θ{count}"] = int(theta) if theta.isdigit() and len(theta) < 10 else float(theta)
        add(f"AVP({float(theta):.15g})" if same_thresholds else f"AVP{count}", "avp", theta)
    if "relative_error" not in row:
        add("throughput", "throughput")
    return line | ({"verdict": row["verdict"]} if row.get("verdict") else {})


def _rounded(table: Any) -> Any:
    return [_rounded(item) for item in table] if isinstance(table, list) else float(f"{table:.4g}")


def _at(record: Any, keys: Sequence[str]) -> Any:
    for key in keys:
        record = record and record.get(key)
    return record


def _metric(value: Any, error: Row | None) -> Metric | None:
    if value is None:
        return None
    if not error or error["half_width"] is None:
        return Metric(float(value), Error("none"))
    return Metric(float(value), Error(error["kind"], float(error["half_width"])))
