"""The paper's two result figures. A line is the approximation, and each other method has its own marker."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from exactchain.io.plots import canvas, readings
from exactchain.io.plots.readings import Reading, Row
from exactchain.io.plots.sweeps import draw_curve, spans_decades

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKS: dict[str, dict[str, Any]] = {
    "auto": {"label": "exact", "marker": "+", "markersize": 6},
    "paper": {"label": "the paper's chain", "marker": "x", "markersize": 5},
    "simulate": {"label": "simulation (95% interval)", "marker": "o", "markersize": 7},
}
_PANELS = {"average_aoi": "aoi", "avp": "avp", "throughput": "throughput"}
_CHANNELS = {"no-capture": "without capture", "capture": "with capture"}

Namer = Callable[[Row, str], str | None]
"""The name of a row's curve in the panel of a metric, or None if the panel doesn't show it."""


def fig4(rows: Sequence[Row]) -> "Figure":
    def name(row: Row, key: str) -> str:
        table = "spending" if "spending" in row["point"] else "policy"
        return readings.setting_label(table, row["system"].get(table))

    return _figure(rows, ["average_aoi", "avp"], name)


def fig5(rows: Sequence[Row]) -> "Figure":
    def name(row: Row, key: str) -> str | None:
        curve, channel = row["point"]["curve"], row["point"]["channel"]
        if curve.startswith("best") and curve != f"best {_PANELS[key]}":
            return None
        words = "optimised" if curve.startswith("best") else curve
        return f"{words}, {_CHANNELS.get(channel) or canvas.literal(channel)}"

    return _figure(rows, list(_PANELS), name)


def _figure(rows: Sequence[Row], keys: list[str], name: Namer) -> "Figure":
    from matplotlib.lines import Line2D

    figure = canvas.blank_figure((3.6 * len(keys), 4))
    names = dict.fromkeys(filter(None, (name(row, keys[0]) for row in rows if "failure" not in row)))
    looks = {curve: canvas.look(index, marker="") for index, curve in enumerate(names)}
    for letter, key, ax in zip("abc", keys, figure.subplots(1, len(keys)), strict=False):
        _panel(ax, rows, key, name, looks)
        ax.set_title(f"({letter})", loc="left", fontsize="medium")
    methods = {row["point"]["method"] for row in rows if "failure" not in row}
    handles = [Line2D([], [], label=curve, **style) for curve, style in looks.items()]
    handles += [Line2D([], [], label="approximation (all lines)", color="0.5", linewidth=1.3)]
    handles += [Line2D([], [], **_marks(method, "black")) for method in _MARKS if method in methods]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False, handlelength=4)
    return figure


def _marks(method: str, colour: str) -> dict[str, Any]:
    return _MARKS[method] | {
        "color": colour,
        "linestyle": "",
        "markerfacecolor": "none",
        "markeredgewidth": 0.8,
    }


def _panel(ax: "Axes", rows: Sequence[Row], key: str, name: Namer, looks: dict[str, Any]) -> None:
    curves: dict[tuple[str, str], list[tuple[float, Reading]]] = defaultdict(list)
    for row in rows:
        for *_, reading in readings.readings(row, key):
            if (curve := name(row, key)) in looks:
                scale = row["system"]["devices"] if key == "average_aoi" else 1
                scaled = Reading(*(number / scale for number in reading))
                curves[curve, row["point"]["method"]].append((row["point"]["load"], scaled))
    values = [reading.value for points in curves.values() for _, reading in points]
    if spans_decades(values, 3 if key == "avp" else 30):
        ax.set_yscale("log")
    for (curve, method), points in curves.items():
        if method == "approx":
            draw_curve(ax, points, **looks[curve])
        else:
            draw_curve(ax, points[:: -max(len(points) // 12, 1)], **_marks(method, looks[curve]["color"]))
    label = {"average_aoi": "average AoI / U", "avp": f"AVP at {readings.threshold_label(rows, 0)}"}.get(key)
    canvas.finish(ax, readings.axis_label("load"), label or readings.METRIC_LABELS[key], legend=False)
    last = max(row["point"]["load"] for row in rows)
    ax.set_xlim(0, 1.03 * last)
    # The age diverges as the load goes to 0. As in the paper, that leaves the panel and doesn't flatten it.
    rest = [found.value for points in curves.values() for load, found in points if load > last / 10]
    if key == "average_aoi" and ax.get_yscale() == "linear" and (rest := list(filter(math.isfinite, rest))):
        room = 0.05 * max(rest)
        ax.set_ylim(max(min(filter(math.isfinite, values)) - room, 0), max(rest) + 2 * room)
