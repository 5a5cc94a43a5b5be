"""Results, each number with how far it can be off."""

import html
import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from exactchain.core.version import SCHEMA, VERSION
from exactchain.model.system import System


@dataclass(frozen=True)
class Error:
    """An absolute error figure."""

    kind: str
    """`bound` (proven), `estimate`, `confidence` (95%), or `none` for a method that solves another model."""
    half_width: float | None = None
    proven: float | None = None
    """The best proven half-width, whatever the kind: inf if the proof gave none, None if none applies."""

    @classmethod
    def bound(cls, half_width: float) -> "Error":
        return cls("bound", float(half_width), float(half_width))


NO_ERROR = Error("none")


@dataclass(frozen=True)
class Errors:
    """The error of each metric, under the metric's name."""

    average_aoi: Error = NO_ERROR
    avp: dict[float, Error] = field(default_factory=dict)
    throughput: Error = NO_ERROR
    mean_inter_refresh: Error = NO_ERROR
    second_moment_inter_refresh: Error = NO_ERROR
    mean_peak_aoi: Error = NO_ERROR


@dataclass(frozen=True, eq=False)
class Distribution:
    """The law of the inter-refresh time Y. Entry i is for y = i + 1."""

    pmf: NDArray[np.float64]
    """P(Y = y)."""
    tail: NDArray[np.float64]
    """P(Y ≥ y)."""
    error: Error
    """Holds for every entry of both."""


_LABELS = {
    "average_aoi": "average AoI",
    "throughput": "throughput",
    "mean_inter_refresh": "mean inter-refresh time",
    "second_moment_inter_refresh": "its second moment",
    "mean_peak_aoi": "mean peak AoI",
}


@dataclass(frozen=True)
class Result:
    """The metrics of one system by one method. A metric that the method doesn't define is None."""

    system: System
    method: str
    average_aoi: float | None
    avp: dict[float, Any]
    throughput: float | None
    mean_inter_refresh: float | None
    second_moment_inter_refresh: float | None
    mean_peak_aoi: float | None
    error: Errors
    notes: tuple[str, ...] = ()
    stats: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)
    """How the work went, such as `degree`, `iterations` and `products`. Its keys vary with the method."""
    distribution: Distribution | None = field(default=None, compare=False, repr=False)

    @property
    def states(self) -> int:
        return self.system.states

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON, as `--json` prints it."""
        record = {"system": self.system.to_dict(), "method": self.method, "states": self.states}
        record |= {name: getattr(self, name) for name in ("average_aoi", "avp", *_LABELS)}
        record |= {"error": asdict(self.error), "notes": self.notes, "stats": self.stats}
        if self.distribution:
            record["distribution"] = asdict(self.distribution)
        return stamped(record)

    def _rows(self) -> list[tuple[str, str, str]]:
        """Label, value and error of each metric, for people."""
        metrics = [(label, getattr(self, name), getattr(self.error, name)) for name, label in _LABELS.items()]
        metrics[1:1] = [
            (f"AVP at θ = {theta:.15g}", p, self.error.avp[theta]) for theta, p in self.avp.items()
        ]
        return [
            (label, format_value(value, error), format_error(value, error)) for label, value, error in metrics
        ]

    def _repr_html_(self) -> str:
        return html_table(f"method: {self.method}", ("metric", "value", "error"), self._rows(), self.notes)


def format_value(value: float | None, error: Error = NO_ERROR) -> str:
    """A value with at most 12 digits, and at most two that its error leaves in doubt."""
    if value is None:
        return "undefined"
    digits = 12
    if error.half_width and 0 < abs(value) < math.inf and error.half_width < math.inf:
        digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error.half_width)) + 2
    return f"{value:.{min(max(digits, 3), 12)}g}"


def format_width(width: float) -> str:
    """A half-width with two digits, rounded up."""
    from decimal import ROUND_CEILING, Context

    if math.isinf(width):
        return "inf"
    return f"{float(Context(2, ROUND_CEILING).create_decimal(repr(float(width)))):.2g}"


def shown_width(value: float, error: Error, width: float) -> str:
    """A half-width about the digits that `format_value` shows, so one that covers their rounding."""
    from decimal import Decimal

    shift = abs(Decimal(format_value(value, error)) - Decimal(value)) if math.isfinite(value) else 0
    return format_width(width + float(shift))


def format_error(value: float | None, error: Error) -> str:
    if value is None or error.half_width is None:
        return ""
    text = f"± {shown_width(value, error, error.half_width)}"
    if error.kind == "estimate" and error.proven is not None:
        proof = (
            f"proven ± {shown_width(value, error, error.proven)}" if error.proven < math.inf else "no proof"
        )
        return f"{text} (estimate; {proof})"
    return f"{text} ({'95% confidence' if error.kind == 'confidence' else error.kind})"


def html_table(caption: str, header: Any, rows: Any, notes: Any = ()) -> str:
    """A table for Jupyter, with all text escaped."""

    def line(tag: str, cells: Any) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    body = line("th", header) + "".join(line("td", row) for row in rows)
    remarks = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    return f"<table><caption>{html.escape(caption)}</caption>{body}</table>{remarks}"


def stamped(record: dict[str, Any]) -> dict[str, Any]:
    """A record as strict JSON, under the format's and the package's versions."""
    return {"schema": SCHEMA, "version": VERSION} | jsonable(record)


def jsonable(value: Any) -> Any:
    """Plain data with "inf" for an infinite number, None for an undefined one, and text for keys."""
    if isinstance(value, dict):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return jsonable(value.tolist())
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, int) and abs(value) > 2**53:
        value = float(value) if value.bit_length() < 1024 else math.inf
    if isinstance(value, float):
        return None if math.isnan(value) else str(float(value)) if math.isinf(value) else float(value)
    return value
