"""Power laws through the rows of a scaling study."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

Row = Mapping[str, Any]

QUANTITIES = (
    "states",
    "nonzeros",
    "build_seconds",
    "solve_seconds",
    "iterations",
    "peak_memory",
    "approximation_error",
)


def power_law(sizes: Sequence[float], values: Sequence[float]) -> dict[str, Any] | None:
    """p in value ≈ c·size^p, by least squares on the logarithms, with its standard error.

    Fixed costs rule the small sizes, so only the larger half counts, and at least three where there are.
    """
    usable = sorted((x, abs(y)) for x, y in zip(sizes, values, strict=True) if 0 < abs(y) < math.inf)
    usable = usable[-max(3, (len(usable) + 1) // 2) :]
    if len({x for x, _ in usable}) < 2:
        return None
    x, y = np.log(usable).T
    x, y = x - x.mean(), y - y.mean()
    slope = float(x @ y / (x @ x))
    error = math.sqrt(np.sum((y - slope * x) ** 2) / (len(x) - 2) / (x @ x)) if len(x) > 2 else None
    return {"exponent": slope, "standard_error": error, "range": [usable[0][0], usable[-1][0]]}


def _known(row: Row, quantity: str) -> float:
    """A row's value, or 0 if it is too uncertain to fit: an estimate, or within the solver's own error."""
    value = float(row[quantity] or 0)
    if quantity == "nonzeros" and not row["nonzeros_counted"]:
        return 0.0
    if quantity == "approximation_error":
        noise = float(row["error"]["average_aoi"]["half_width"]) / float(row["average_aoi"])
        return value if abs(value) > noise else 0.0
    return value


def exponents(rows: Sequence[Row], varied: Sequence[str]) -> list[dict[str, Any]]:
    """A fit of each quantity against U and against E, for each setting of the other varied options."""
    fits = []
    for against in (name for name in ("devices", "capacity") if name in varied):
        lines = defaultdict(list)
        for row in rows:
            if "failure" not in row:
                lines[repr([value for name, value in row["point"].items() if name != against])].append(row)
        for line in lines.values():
            where = {name: value for name, value in line[0]["point"].items() if name != against}
            sizes = [row["point"][against] for row in line]
            for quantity in QUANTITIES:
                if fit := power_law(sizes, [_known(row, quantity) for row in line]):
                    fits.append({"quantity": quantity, "against": against, "where": where} | fit)
    return fits
