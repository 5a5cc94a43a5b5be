"""Axes to draw on, a look that survives printing in grey, and picture files."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from exactchain.io import files

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SUFFIXES = (".png", ".pdf", ".svg")
_SIZE = (5.2, 3.6)

# Okabe and Ito's colours. The three lists have coprime lengths, so dash and marker alone tell curves apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", ":", "-.", (0, (10, 2)), (0, (5, 1.5, 1, 1.5, 1, 1.5)), (0, (2.5, 3)), (0, (1, 4)))
_MARKERS = ("o", "x", "s", "^", "+", "D", "v", "*", "<")


def look(index: int, **changes: Any) -> dict[str, Any]:
    """The style of curve number `index`."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "markerfacecolor": "none",
        "markersize": 5,
        "linewidth": 1.3,
    } | changes


def literal(text: Any) -> str:
    """Text that Matplotlib won't read as mathematics."""
    return str(text).replace("$", r"\$")


def blank_figure(size: tuple[float, float] = _SIZE) -> "Figure":
    """A figure outside pyplot, which needs no display and no closing."""
    from matplotlib.figure import Figure

    return Figure(size, layout="constrained")


def blank_axes() -> "Axes":
    return blank_figure().subplots()


def axes(ax: "Axes | None") -> "Axes":
    """`ax`, or new axes from pyplot, which a notebook or `plt.show()` displays."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=_SIZE, layout="constrained")[1]


def finish(ax: "Axes", x_label: str, y_label: str, legend: bool = True) -> "Axes":
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.grid(color="0.88", linewidth=0.6)
    ax.set_axisbelow(True)
    if not ax.has_data():
        ax.text(0.5, 0.5, "no finite value to draw", ha="center", va="center", transform=ax.transAxes)
    curves = len(ax.get_legend_handles_labels()[1])
    if legend and curves:
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if curves > 6 else {}
        ax.legend(fontsize="small", handlelength=3, edgecolor="none", **place)
    return ax


def check_path(path: "str | os.PathLike[str]") -> Path:
    """Refuse a picture's path that `save` would fail on, so that no long work comes first."""
    return files.writable(path, "`plot`", SUFFIXES)


def save(picture: "Axes | Figure", path: "str | os.PathLike[str]") -> Path:
    """Write the figure in the format of the path's suffix. The same picture gives the same bytes."""
    import matplotlib

    target = check_path(path)
    kind = target.suffix.lower()[1:]
    figure: Any = picture.figure
    undated = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(kind)
    # Publishers refuse Type 3 fonts, which are Matplotlib's default.
    settings: Any = {"pdf.fonttype": 42, "svg.hashsalt": "exactchain"}
    with matplotlib.rc_context(settings), files.replacing(target) as draft:
        figure.savefig(draft, format=kind, dpi=200, metadata=undated, bbox_inches="tight")
    return target
