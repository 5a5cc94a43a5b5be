"""A grid of results, as curves or as a heat map."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from exactchain.core.errors import InputError
from exactchain.io.plots import canvas, readings
from exactchain.io.plots.readings import Reading, Row
from exactchain.model import options

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_sweep(
    rows: Sequence[Row],
    metric: str | None = None,
    ax: "Axes | None" = None,
    *,
    x: str | None = None,
) -> "Axes":
    """Draw the rows of `sweep`, or of `certify` or `optimize` over a grid.

    A grid of two numeric options is a heat map. Any other is curves against the numeric option with the
    most values, and naming `x` gives curves against that option. `metric` is the study's own by default, or
    else the average AoI. Failed and infinite points are left out.
    """
    names = readings.varied(rows)
    solved = next((row for row in rows if "failure" not in row), {})
    own = "avp" if any(name.startswith("theta") for name in names) and "avp" in solved else "aoi"
    key = readings.metric_key(metric or solved.get("objective") or solved.get("metric") or own)
    if key == "avp" and solved and not any(any(readings.readings(row, key)) for row in rows):
        raise InputError(
            "the rows have no age-violation probability to draw", "give a threshold with `theta`"
        )
    label = readings.METRIC_LABELS[key]
    if "relative_error" in solved:
        label = f"bound on |approx/exact − 1|\nof the {label.split(' (')[0]}"

    levels = {name: {readings.number(row["point"][name]) for row in rows} for name in names}
    numeric = [name for name in names if name != "policy" and np.isfinite(list(levels[name])).all()]
    along = options.known_key(x, names) if x else max(numeric, key=lambda n: len(levels[n]), default=names[0])
    ax = canvas.axes(ax)
    if len(names) == len(numeric) == 2 and not x:
        return _heat_map(ax, rows, key, label, *names)
    _curves(ax, rows, key, along, along in numeric, [name for name in names if name != along])
    if tolerance := solved.get("tolerance"):
        ax.axhline(tolerance, color="0.3", linewidth=0.8, label=f"tolerance {tolerance:g}")
    return canvas.finish(ax, readings.axis_label(along), label)


def _spaced_by_ratio(levels: ArrayLike) -> bool:
    """Whether a grid's values are spread more evenly on a log axis."""
    values = np.unique(levels)
    if len(values) < 3 or values[0] <= 0 or values[-1] < 10 * values[0]:
        return False
    steps, ratios = np.diff(values), np.diff(np.log(values))
    return bool(ratios.max() / ratios.sum() < steps.max() / steps.sum())


def spans_decades(values: ArrayLike, ratio: float = 30) -> bool:
    """Whether a log axis suits the finite ones of these values."""
    finite = np.asarray(values, float)[np.isfinite(values)]
    positive = finite[finite > 0]
    return bool(2 * len(positive) > len(finite) and positive.max() > ratio * positive.min())


def draw_curve(ax: "Axes", points: Sequence[tuple[Any, Reading]], **style: Any) -> None:
    """A curve with a gap at each value that is not finite, and bars where an error is wide enough to see."""
    x = np.array([place for place, _ in points])
    value, low, high = np.array([reading for _, reading in points], float).reshape(-1, 3).T
    drawn = np.isfinite(value) & ((value > 0) | (ax.get_yscale() != "log"))
    if not drawn.any():
        return
    style.setdefault("markevery", max(len(x) // 15, 1) if drawn.all() else 1)
    ax.plot(x, np.where(drawn, value, np.nan), **style)
    x, value, low, high = x[drawn], value[drawn], np.maximum(low[drawn], 0), high[drawn]
    if (wide := high - low > 2e-3 * value).any():
        from matplotlib.collections import LineCollection

        # An interval with no end runs off the panel.
        floor, high = np.maximum(low, value * 1e-30), np.where(high < np.inf, high, 1e3 * value.max())
        bars = np.stack([np.column_stack([x, floor]), np.column_stack([x, high])], axis=1)[wide]
        ax.add_collection(LineCollection(list(bars), colors=style["color"], linewidths=0.8), autolim=False)


def _curves(ax: "Axes", rows: Sequence[Row], key: str, along: str, numeric: bool, others: list[str]) -> None:
    if numeric:
        places = [readings.number(row["point"][along]) for row in rows]
        ax.set_xscale("log" if _spaced_by_ratio(places) else "linear")
        if ax.get_xscale() == "linear" and all(isinstance(row["point"][along], int) for row in rows):
            ax.locator_params("x", integer=True)
    else:
        words = [readings.value_label(row["point"][along]) for row in rows]
        ticks = {word: float(place) for place, word in enumerate(dict.fromkeys(words))}
        places = [ticks[word] for word in words]
        ax.set_xticks(list(ticks.values()), list(ticks), rotation=20 * (len("".join(ticks)) > 45))
        ax.set_xlim(-0.5, len(ticks) - 0.5)

    curves: dict[tuple[tuple[str, ...], int], dict[float, Reading]] = defaultdict(dict)
    for row, place in zip(rows, places, strict=True):
        settings = [readings.setting_label(name, row["point"][name]) for name in others]
        for role, threshold, reading in readings.readings(row, key):
            curves[(role, *settings), threshold][place] = reading
    if spans_decades([reading.value for curve in curves.values() for reading in curve.values()]):
        ax.set_yscale("log")

    gap, taken = Reading(math.nan, math.nan, math.nan), len(ax.lines)
    for index, ((parts, threshold), curve) in enumerate(curves.items(), taken):
        parts += (readings.threshold_label(rows, threshold) if key == "avp" else "",)
        style = canvas.look(index, label=", ".join(filter(None, parts)))
        points = [(place, curve.get(place, gap)) for place in sorted(set(places))]
        draw_curve(ax, points, **style | ({} if numeric else {"linestyle": "", "markersize": 7}))


def _edges(levels: list[float], log: bool) -> Any:
    """The borders of cells centred on `levels`."""
    centres = np.log(levels) if log else np.array(levels)
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return np.exp(edges) if log else edges


def _heat_map(ax: "Axes", rows: Sequence[Row], key: str, label: str, across: str, up: str) -> "Axes":
    """The first reading of each row: the optimum, not its baselines, and the first threshold."""
    cells = {}
    for row in rows:
        place = readings.number(row["point"][across]), readings.number(row["point"][up])
        cells[place] = next((reading.value for *_, reading in readings.readings(row, key)), math.nan)
    xs, ys = (sorted({place[axis] for place in cells}) for axis in (0, 1))
    grid = np.ma.masked_invalid([[cells.get((x, y), math.nan) for x in xs] for y in ys])
    if grid.count():
        edges = []
        for axis, set_scale, levels in ((ax.xaxis, ax.set_xscale, xs), (ax.yaxis, ax.set_yscale, ys)):
            log = _spaced_by_ratio(levels)
            set_scale("log" if log else "linear")
            edges.append(_edges(levels, log))
            if len(levels) <= 8:
                axis.set_ticks(levels, [f"{level:.3g}" if level % 1 else f"{level:.7g}" for level in levels])
                axis.set_ticks([], minor=True)
        norm = "log" if spans_decades(grid.compressed()) else "linear"
        mesh = ax.pcolormesh(*edges, grid, cmap="viridis", norm=norm, rasterized=True)
        threshold = readings.threshold_label(rows, 0) if key == "avp" else ""
        ax.figure.colorbar(mesh, ax=ax, label=", ".join(filter(None, [label, threshold])))
        _mark_verdicts(ax, rows, across, up)
    canvas.finish(ax, readings.axis_label(across), readings.axis_label(up), legend=False).grid(False)
    return ax


def _mark_verdicts(ax: "Axes", rows: Sequence[Row], across: str, up: str) -> None:
    for verdict, marker in (("outside", "X"), ("undecided", "o")):
        if marked := [row for row in rows if row.get("verdict") == verdict]:
            x, y = ([readings.number(row["point"][name]) for row in marked] for name in (across, up))
            label = f"{verdict} at tolerance {marked[0].get('tolerance', math.nan):g}"
            ax.scatter(x, y, 30, "white", marker=marker, edgecolors="black", linewidths=0.6, label=label)
            ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, fontsize="small", frameon=False)
