"""What a study's rows hold for a picture: numbers with their ranges, and the words for them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from exactchain.core import numbers
from exactchain.core.errors import InputError
from exactchain.io.plots.canvas import literal

Row = Mapping[str, Any]

METRIC_LABELS = {
    "average_aoi": "average AoI (slots)",
    "avp": "age-violation probability",
    "throughput": "throughput (packets/slot)",
    "mean_inter_refresh": "mean inter-refresh time (slots)",
    "mean_peak_aoi": "mean peak AoI (slots)",
}
_OPTIONS = {
    "devices": ("devices U", "U"),
    "capacity": ("battery capacity E", "E"),
    "alpha": ("update probability α", "α"),
    "load": ("load Uα (updates/slot)", "Uα"),
    "eta": ("harvesting probability η", "η"),
    "energy_load": ("energy load Uη (units/slot)", "Uη"),
    "blocklength": ("blocklength n", "n"),
    "rate": ("rate R (bits/channel use)", "R"),
    "noise_db": ("noise σ² (dB)", "σ² (dB)"),
    "theta": ("threshold θ (slots)", "θ"),
    "theta_per_device": ("threshold θ/U (slots/device)", "θ/U"),
    "policy": ("policy π", "π"),
}


class Reading(NamedTuple):
    value: float
    low: float
    high: float


def metric_key(metric: Any) -> str:
    names = ["aoi", *(key.replace("_", "-") for key in METRIC_LABELS)]
    name = numbers.choice(metric, "`metric`", names)
    return "average_aoi" if name == "aoi" else name.replace("-", "_")


def varied(rows: Sequence[Row]) -> list[str]:
    """The options that take several values."""
    if not len(rows) or any(not isinstance(row, Mapping) or "point" not in row for row in rows):
        raise InputError("there are no rows to draw", "pass what a sweep, or a study with vary=, returned")
    names = list(rows[0]["point"])
    return [name for name in names if len({repr(row["point"][name]) for row in rows}) > 1] or names[:1]


def number(value: Any) -> float:
    """A row's value as a float: inf for "inf", and NaN for what is no number."""
    if isinstance(value, list | tuple) and len(value) == 1:
        return number(value[0])
    return float(value) if isinstance(value, int | float) or value in ("inf", "-inf") else math.nan


def axis_label(option: str) -> str:
    return _OPTIONS.get(option, (option.replace("_", " "),))[0]


def value_label(value: Any) -> str:
    if isinstance(value, list | tuple):
        if all(isinstance(row, list | tuple) for row in value):
            return f"({'; '.join(', '.join(map(value_label, row)) for row in value)})"
        return f"({', '.join(map(value_label, value))})"
    return f"{value:.6g}" if isinstance(value, float) else literal(value)


def setting_label(option: str, value: Any) -> str:
    if isinstance(value, str):
        return literal(value)
    return f"{_OPTIONS.get(option, (option,))[-1]} = {value_label(value)}"


def measured(result: Row, key: str) -> list[Reading]:
    """A solved row's metric; for the AVP, at each of its thresholds."""
    value: Any = result.get(key)
    error = result.get("error", {}).get(key) or {}
    pairs = (
        [(value[theta], error.get(theta, {})) for theta in value or ()] if key == "avp" else [(value, error)]
    )
    spreads = [(number(value), number(error.get("half_width") or 0)) for value, error in pairs]
    return [Reading(value, value - width, value + width) for value, width in spreads]


def _discrepancies(certificate: Row, key: str) -> list[Reading]:
    """The proven upper limit on the size of the approximation's relative error."""
    found = certificate["relative_error"].get(key)
    readings = []
    for interval in (found or {}).values() if key == "avp" else [found]:
        low, high = map(number, interval or (None, None))
        worst = max(abs(low), abs(high))
        readings.append(Reading(worst, worst, worst))
    return readings


def readings(row: Row, key: str) -> Iterator[tuple[str, int, Reading]]:
    """A row's numbers, each with its role in the study and the place of its threshold."""
    if "failure" in row:
        return
    if "relative_error" in row:
        parts = {"": _discrepancies(row, key)}
    elif "baselines" in row:
        results = {"optimised": row["result"], **row["baselines"]}
        parts = {role: measured(result, key) for role, result in results.items()}
    else:
        parts = {"": measured(row, key)}
    for role, found in parts.items():
        yield from ((role, place, reading) for place, reading in enumerate(found))


def threshold_label(rows: Sequence[Row], place: int) -> str:
    """Words for the threshold at `place` in every row, if θ or θ/U is the same in all."""
    results = [row.get("result") or row.get("exact") or row for row in rows]
    found = [
        (float(list(result["avp"])[place]), result["system"]["devices"])
        for result in results
        if len(result.get("avp", ())) > place
    ]
    for words in ({f"θ = {theta:g}" for theta, _ in found}, {f"θ = {theta / u:g} U" for theta, u in found}):
        if len(words) == 1:
            return words.pop()
    return ""
