"""Integrating the sawtooth age over blocks of slots.

An age that climbs from 1 to a has covered an area of (a² − 1)/2, and has spent (a − θ)⁺ above θ ≥ 1. A block
gets the teeth that end in it, plus those that are open at its end, less those that were open at its start.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Refreshes(NamedTuple):
    """Decoded packets, in order of time."""

    devices: NDArray[np.int64]
    times: NDArray[np.int64]
    """The end of the packet's slot, at which the age drops to 1."""
    peaks: NDArray[np.int64]
    """The age just before that."""


class Blocks(NamedTuple):
    """Sums over all devices, with a row for each block."""

    slots: NDArray[np.float64]
    refreshes: NDArray[np.float64]
    area: NDArray[np.float64]
    above: NDArray[np.float64]
    """The time spent above each threshold."""
    crossings: NDArray[np.float64]
    """How often the age rose through each threshold."""


class Tally:
    def __init__(self, devices: int, thresholds: Sequence[float], path_start: int) -> None:
        levels = np.maximum(np.array(thresholds, float), 1)
        self._levels, self._given_order = np.unique(levels, return_inverse=True)
        self._sums = -self._teeth(np.ones(devices, np.int64))
        self._refreshes = 0
        self._rows: list[NDArray[np.float64]] = []
        self._now = 0
        self._path_start = path_start
        self._path_refreshes = [np.zeros(1, np.int64)]

    def _teeth(self, peaks: NDArray[np.int64]) -> NDArray[np.float64]:
        """The area of teeth with these peaks, their time above each level, and their number above it."""
        ages = peaks.astype(float)
        bins, size = np.searchsorted(self._levels, ages), len(self._levels) + 1
        number, total = (np.cumsum(np.bincount(bins, by, size)[:0:-1])[::-1] for by in (None, ages))
        area = (np.square(ages).sum() - len(ages)) / 2
        return np.concatenate([[area], total - self._levels * number, number])

    def add(self, refreshes: Refreshes) -> None:
        self._sums += self._teeth(refreshes.peaks)
        self._refreshes += len(refreshes.peaks)
        if len(times := refreshes.times[refreshes.devices == 0]):
            if times[-1] <= self._path_start:
                self._path_refreshes.clear()
            self._path_refreshes.append(times)

    def close_block(self, end: int, ages: NDArray[np.int64]) -> None:
        unfinished = self._teeth(ages)
        self._rows.append(np.concatenate([[end - self._now, self._refreshes], self._sums + unfinished]))
        self._now, self._refreshes, self._sums = end, 0, -unfinished

    def blocks(self) -> Blocks:
        rows = np.array(self._rows)
        above, crossings = (part[:, self._given_order] for part in np.split(rows[:, 3:], 2, axis=1))
        return Blocks(rows[:, 0], rows[:, 1], rows[:, 2], above, crossings)

    def path(self) -> NDArray[np.int64]:
        """Device 0's age at the start of each slot from `path_start` on."""
        slots, times = np.arange(self._path_start, self._now), np.concatenate(self._path_refreshes)
        return 1 + slots - times[np.searchsorted(times, slots, side="right") - 1]
