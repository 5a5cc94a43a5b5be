"""The paper's two result figures. A line is the approximation, and each other method has its own marker."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from exactchain.io import columns
from exactchain.io.columns import Column
from exactchain.io.plots import canvas, curves, labels
from exactchain.io.plots.canvas import Size
from exactchain.io.plots.curves import Reading
from exactchain.io.rows import Row
from exactchain.model.metrics import METRICS
from exactchain.solvers.registry import APPROX

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKS: dict[str, dict[str, Any]] = {
    "auto": {"label": "exact", "marker": "+", "markersize": 4.5},
    "paper": {"label": "the paper's chain", "marker": "x", "markersize": 4},
    "simulate": {"label": "simulation (95% interval)", "marker": "o", "markersize": 6},
}

Namer = Callable[[Row, str], str | None]
"""The name of a row's curve in the panel of a metric, or None if the panel doesn't show it."""


def fig4(rows: Sequence[Row], size: Size = "page") -> "Figure":
    def name(row: Row, key: str) -> str:
        table = "spending" if "spending" in row["point"] else "policy"
        return labels.joined(labels.setting(Column("varied", table), row["system"].get(table)))

    return _figure(rows, ["average_aoi", "avp"], name, size)


def fig5(rows: Sequence[Row], size: Size = "page") -> "Figure":
    def name(row: Row, key: str) -> str | None:
        curve, channel = row["point"]["curve"], row["point"]["channel"]
        if curve.startswith("best") and curve != f"best {METRICS[key].name}":
            return None
        words = "optimised" if curve.startswith("best") else columns.words("policy", curve)
        return labels.joined(words, columns.words("channel", channel))

    return _figure(rows, ["average_aoi", "avp", "throughput"], name, size)


def _figure(rows: Sequence[Row], keys: list[str], name: Namer, size: Size) -> "Figure":
    from matplotlib.lines import Line2D

    solved = [row for row in rows if "failure" not in row]
    names = dict.fromkeys(filter(None, (name(row, keys[0]) for row in solved)))
    looks = {curve: canvas.look(index, marker="") for index, curve in enumerate(names)}
    methods = {row["point"]["method"] for row in solved}
    handles = [Line2D([], [], label=curve, **style) for curve, style in looks.items()]
    handles += [Line2D([], [], label="approximation (all lines)", color="0.5", linewidth=1.2)]
    handles += [Line2D([], [], **_marks(method, "black")) for method in _MARKS if method in methods]
    across = max(int(canvas.inches(size)[0] / 2.3), 1)
    figure, panels = canvas.panels(len(keys), size, room=0.2 + 0.16 * math.ceil(len(handles) / across))
    for letter, key, ax in zip("abc", keys, panels, strict=False):
        _panel(ax, rows, key, name, looks)
        ax.set_title(f"({letter})", loc="left", fontsize=canvas.PRINT_FONT)
    style: dict[str, Any] = {"frameon": False, "handlelength": 3.5, "fontsize": canvas.PRINT_FONT}
    figure.legend(handles=handles, loc="outside lower center", ncols=across, **style)
    return figure


def _marks(method: str, colour: str) -> dict[str, Any]:
    return _MARKS[method] | {
        "color": colour,
        "linestyle": "",
        "markerfacecolor": "none",
        "markeredgewidth": 0.8,
    }


def _panel(ax: "Axes", rows: Sequence[Row], key: str, name: Namer, looks: dict[str, Any]) -> None:
    found = columns.read(rows)
    column = next((each for each in found if each.key == key and not each.role), Column("metric", key))
    series: dict[tuple[str, str], list[tuple[Reading, Reading]]] = defaultdict(list)
    for row, reading in zip(rows, curves.readings(column, found) if column in found else [], strict=False):
        if "failure" not in row and (curve := name(row, key)) in looks:
            scale = row["system"]["devices"] if key == "average_aoi" else 1
            scaled = Reading(*(number / scale for number in reading))
            series[curve, row["point"]["method"]].append((curves.exactly(row["point"]["load"]), scaled))
    values = [reading.value for points in series.values() for _, reading in points]
    if curves.spans_decades(values, 3 if key == "avp" else 30):
        ax.set_yscale("log")
    for (curve, method), points in series.items():
        if method == APPROX.name:
            curves.draw(ax, points, **looks[curve])
        else:
            curves.draw(ax, points[:: -max(len(points) // 12, 1)], **_marks(method, looks[curve]["color"]))
    label = {"average_aoi": "average AoI / U", "avp": f"AVP at {labels.threshold(column)}"}.get(key)
    canvas.finish(ax, labels.axis(Column("varied", "load")), label or labels.axis(column), legend=False)
    last = max(row["point"]["load"] for row in rows)
    ax.set_xlim(0, 1.03 * last)
    # The age diverges as the load goes to 0. As in the paper, that leaves the panel and doesn't flatten it.
    rest = [age.value for points in series.values() for load, age in points if load.value > last / 10]
    if key == "average_aoi" and ax.get_yscale() == "linear" and (rest := list(filter(math.isfinite, rest))):
        room = 0.05 * max(rest)
        ax.set_ylim(max(min(filter(math.isfinite, values)) - room, 0), max(rest) + 2 * room)
