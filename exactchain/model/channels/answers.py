"""Asking a user's own w(b, m), and checking what it answers."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from exactchain.core import labelled, numbers
from exactchain.core.errors import InputError

Function = Callable[..., Any]
_BATCH_ROUNDING = 1e-10
"""How far, relatively, a row's answer may move with the batch, as vectorised sums and powers do."""


def checked(function: Function, b: int, m: ArrayLike) -> NDArray[np.float64]:
    """w_b for each row of `m`."""
    counts = np.asarray(m)
    rows = counts.reshape(math.prod(counts.shape[:-1]), counts.shape[-1]).astype(np.int64)
    w, slack = _asked(function, b, rows)
    if not w.ndim:
        # One number for a batch: the function is constant, or was written for one slot.
        first, places = _distinct(rows)
        w = _each_alone(function, b, rows[first])[places]
    if len(wrong := np.flatnonzero(~((w >= -slack) & (w <= 1 + slack)))):
        raise InputError(
            f"the channel w(b, m) returned {w[wrong[0]]} at b = {b}, m = {rows[wrong[0]].tolist()}",
            "return a probability from 0 to 1",
        )
    if len(rows) > 1:
        _require_independent_rows(function, b, rows, w, slack)
    return w.clip(0, 1).reshape(counts.shape[:-1])


def _asked(function: Function, b: int, rows: NDArray[np.int64]) -> tuple[NDArray[np.float64], float]:
    """The answer as doubles, and the rounding of the type in which it came."""
    try:
        answer = np.asarray(labelled.in_order(function(int(b), rows.copy()), "its answer"))
        w = answer.astype(float)
    except Exception as error:
        raise InputError(
            f"the channel w(b, m) failed at b = {b} ({type(error).__name__}: {error})",
            "it must take an array m with a row for each slot and a column for each energy",
        ) from error
    if w.shape not in ((), (len(rows),)):
        raise InputError(
            f"the channel w(b, m) returned shape {w.shape} for {len(rows)} rows of m",
            "return one probability for each row",
        )
    return w, numbers.rounding(answer)


def _each_alone(function: Function, b: int, rows: NDArray[np.int64]) -> NDArray[np.float64]:
    return np.array([_asked(function, b, row[None])[0].item() for row in rows])


def _distinct(rows: NDArray[np.int64]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The first of each distinct row, and the place of every row among those."""
    sizes = (rows.max(axis=0, initial=0) + 1).tolist()
    # Sorting whole rows is many times slower than sorting one number for each.
    keys = rows @ np.cumprod([1, *sizes])[:-1] if math.prod(sizes) < 2**62 else rows
    _, first, places = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return first, places.ravel()


def _require_independent_rows(
    function: Function, b: int, rows: NDArray[np.int64], w: NDArray[np.float64], slack: float
) -> None:
    """Ask again, one at a time, about the rows on which a leak between rows would show most."""
    senders = rows.sum(axis=1)
    extremes = [senders.argmin(), senders.argmax(), w.argmin(), w.argmax()]
    sample = np.unique([*extremes, len(rows) // 3, len(rows) // 2, len(rows) - 1])
    for row, alone in zip(sample, _each_alone(function, b, rows[sample]), strict=True):
        if not math.isclose(alone, w[row], rel_tol=max(_BATCH_ROUNDING, 8 * slack), abs_tol=slack):
            raise InputError(
                f"the channel w(b, m) returned {w[row]:.12g} at b = {b}, m = {rows[row].tolist()} among "
                f"other rows, and {alone:.12g} for that row alone",
                "each row is a slot of its own, so work along axis 1, as in m.sum(axis=1), and draw no "
                "random numbers",
            )


def checked_factors(
    factors: Any, tagged: int, energies: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """A channel's `factors` in their full shapes, where a single number may stand for all."""
    try:
        alone, each = (np.asarray(part, float) for part in factors)
        if each.ndim == 1:
            raise ValueError("each has one axis")
        alone, each = np.broadcast_to(alone, tagged), np.broadcast_to(each, (tagged, energies))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the channel's factors can't be read ({error})",
            "return (alone, each), of the shapes (len(tagged),) and (len(tagged), len(energies))",
        ) from error
    if not all(((part >= 0) & (part <= 1)).all() for part in (alone, each)):
        raise InputError("the channel's factors are not all probabilities", "return numbers from 0 to 1")
    return alone.copy(), each.copy()


def checked_ceiling(
    ceiling: Function, top: NDArray[np.float64], interference: NDArray[np.float64]
) -> NDArray[np.float64]:
    try:
        limit = np.broadcast_to(np.asarray(ceiling(top.copy(), interference.copy()), float), top.shape)
    except Exception as error:
        raise InputError(
            f"the channel's ceiling failed ({type(error).__name__}: {error})",
            "it must take two arrays of one shape, and return a third",
        ) from error
    if not (limit >= 0).all():
        raise InputError(f"the channel's ceiling returned {limit.min()}", "return a probability from 0 to 1")
    return np.minimum(limit, 1)


def require_below(ceiling: Function, b: int, m: NDArray[np.int64], w: NDArray[np.float64]) -> None:
    """Hold a declared ceiling to the answers that are at hand, since the error bounds rest on it."""
    energies = np.arange(1, m.shape[1] + 1)
    top = ((m > 0) * energies).max(axis=1, initial=b)
    limit = ceiling(top, m @ energies + b - top)
    if len(wrong := np.flatnonzero(w > limit * (1 + _BATCH_ROUNDING))):
        raise InputError(
            f"the channel w(b, m) returned {w[wrong[0]]:.12g} at b = {b}, m = {m[wrong[0]].tolist()}, above "
            f"its ceiling of {limit[wrong[0]]:.12g}",
            "raise the ceiling, or leave it out",
        )
