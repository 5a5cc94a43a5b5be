"""The age of one device: its distribution, and a sample path."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from exactchain.core.errors import InputError
from exactchain.io.plots import canvas
from exactchain.model.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TEETH = 40


def age_thresholds(result: Result, count: int = 80) -> list[int]:
    """Thresholds for `solve(theta=...)` that trace the age's distribution down to about 1e-3."""
    mean = result.average_aoi
    last = 7 * mean if mean is not None and mean < math.inf else 100
    return sorted({round(theta) for theta in np.linspace(1, last, count).tolist()})


def _violations(result: Result) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]:
    """Thresholds, the AVP at each, and its half-width, from whichever of the result's tables is longer."""
    known = sorted(theta for theta, chance in result.avp.items() if chance is not None)
    law = result.distribution
    if law is not None and result.mean_inter_refresh and len(law.tail) > len(known):
        # ζ(θ) − ζ(θ + 1) = P(Y ≥ θ) / E[Y]. The sum cancels, so it is cut where its error would show.
        theta = np.arange(1.0, len(law.tail) + 2)
        chance = 1 - np.concatenate([[0], np.cumsum(law.tail)]) / result.mean_inter_refresh
        width = (theta - 1) * (law.error.half_width or 0) / result.mean_inter_refresh
        clear = chance > np.maximum(10 * width, 1e-9)
        return theta[clear], chance[clear], width[clear]
    if not known:
        raise InputError(
            "the result has no age distribution to draw",
            "solve with several thresholds (`theta`), by a method other than paper",
        )
    widths = [result.error.avp[theta].half_width or 0 for theta in known]
    return np.array(known, float), np.array([result.avp[theta] for theta in known]), np.array(widths)


def plot_age(result: Result, ax: "Axes | None" = None, *, label: str | None = None) -> "Axes":
    """P(age > θ) against θ, from the result's `avp` or its `distribution`. Call it again on the same axes
    to compare methods.
    """
    theta, chance, width = _violations(result)
    ax = canvas.axes(ax)
    style = canvas.look(len(ax.get_legend_handles_labels()[1]))
    if (drawn := chance > 0).any():
        theta, chance, width = theta[drawn], chance[drawn], width[drawn]
        label = canvas.literal(label or result.method)
        if result.average_aoi is not None:
            label += f", average {result.average_aoi:.5g}"
        ax.semilogy(theta, chance, label=label, markevery=max(len(theta) // 10, 1), **style)
        if (width > 1e-3 * chance).any():
            low, high = np.maximum(chance - width, chance.min() / 10), np.minimum(chance + width, 1)
            ax.fill_between(theta, low, high, color=style["color"], alpha=0.15, linewidth=0)
    return canvas.finish(ax, "threshold θ (slots)", "P(age > θ)")


def plot_path(result: Any, ax: "Axes | None" = None) -> "Axes":
    """The sawtooth of one device's age over its first 40 refreshes, from a simulation with a `path`."""
    path = getattr(result, "path", None)
    if path is None or not len(path):
        raise InputError("the result has no sample path to draw", "ask simulate for one with path=")
    ages = np.asarray(path, float)
    # The age rises at slope 1 within a slot, so the corners at each refresh are the whole curve.
    starts = np.concatenate([[0], np.flatnonzero(np.diff(ages) < 1) + 1, [len(ages)]])[: _TEETH + 1]
    first, after = starts[:-1], starts[1:]
    ax = canvas.axes(ax)
    ax.plot(
        np.column_stack([first, after]).ravel(),
        np.column_stack([ages[first], ages[after - 1] + 1]).ravel(),
        **canvas.look(0, marker="", linewidth=1, label="one device"),
    )
    if result.average_aoi is not None and result.average_aoi < math.inf:
        ax.axhline(result.average_aoi, color="black", linestyle="--", linewidth=1, label="average AoI")
    ax.set(xlim=(0, starts[-1]), ylim=(0, 1.2 * ax.get_ylim()[1]))
    return canvas.finish(ax, "time (slots)", "age (slots)")
