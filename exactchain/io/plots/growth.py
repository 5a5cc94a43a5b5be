"""A scaling study on logarithmic axes, with its fitted exponents."""

from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING

from exactchain.core import numbers
from exactchain.io.plots import canvas, readings
from exactchain.io.plots.readings import Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SIZES = ("devices", "capacity")
_QUANTITIES = {
    "states": "states of Z",
    "nonzeros": "nonzeros of Z",
    "build_seconds": "build time (s)",
    "solve_seconds": "solve time (s)",
    "iterations": "iterations",
    "peak_memory": "peak memory (bytes)",
    "approximation_error": "|approx/exact − 1| of the average AoI",
}


def plot_scaling(rows: Sequence[Row], quantity: str = "solve_seconds", ax: "Axes | None" = None) -> "Axes":
    """One quantity of a `scaling` study against U, or else E, or else the first varied option.

    The legend has the fits.
    """
    key = numbers.choice(quantity, "quantity", (name.replace("_", "-") for name in _QUANTITIES)).replace(
        "-", "_"
    )
    names = readings.varied(rows)
    numeric = [name for name in names if all(isinstance(row["point"][name], int | float) for row in rows)]
    along = next((name for name in (*_SIZES, *numeric) if name in names), "devices")
    curves = defaultdict(list)
    for row in rows:
        if "failure" not in row and (value := abs(readings.number(row.get(key)))) > 0:
            where = {name: setting for name, setting in row["point"].items() if name != along}
            label = [readings.setting_label(name, where[name]) for name in names if name != along]
            label += [
                f"∝ ${'U' if along == 'devices' else 'E'}^{{{fit['exponent']:.2f}}}$"
                for fit in getattr(rows, "exponents", ())
                if (fit["quantity"], fit["against"], fit["where"]) == (key, along, where)
            ]
            curves[", ".join(label)].append(((row["system"] | row["point"])[along], value))
    ax = canvas.axes(ax)
    draw = ax.loglog if along in _SIZES else ax.semilogy
    for index, (words, points) in enumerate(curves.items(), len(ax.lines)):
        draw(*zip(*sorted(points), strict=True), **canvas.look(index, label=words))
    sizes = sorted({size for points in curves.values() for size, _ in points})
    if 0 < len(sizes) <= 8:
        ax.set_xticks(sizes, map(readings.value_label, sizes))
        ax.set_xticks([], minor=True)
    return canvas.finish(ax, readings.axis_label(along), _QUANTITIES[key])


def scaling_figure(rows: Sequence[Row]) -> "Figure":
    figure = canvas.blank_figure((8.4, 6.4))
    shown = ("states", "solve_seconds", "peak_memory", "approximation_error")
    for quantity, ax in zip(shown, figure.subplots(2, 2).flat, strict=True):
        plot_scaling(rows, quantity, ax)
    return figure
