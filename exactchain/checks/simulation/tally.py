"""Integrating the sawtooth age, and the age of incorrect information, over blocks of slots.

An age that climbs from 1 to a has covered an area of (a² − 1)/2, and has spent (a − θ)⁺ above θ ≥ 1. A tooth
that starts higher, after a stale packet, is the difference of two such. A block gets the teeth that end in
it, plus those that are open at its end, less those that were open at its start. So too for the spells in
which the receiver holds a wrong value: one of L slots adds L·(L + 1)/2 to the AoII.
"""

import numpy as np

from exactchain.checks.simulation.batches import Blocks
from exactchain.checks.simulation.moves import STAMP, Floats, Integers
from exactchain.checks.simulation.protocol import Reports
from exactchain.checks.simulation.receiver import Flags
from exactchain.linalg.jit import kernel

# The columns of the running sums, in the order of `Blocks`.
_DECODED, _REFRESHES, _TROUGHS, _AREA, _GAP_AREA, _SPELLS, _WRONG, _WRONG_AREA = range(8)
_SUMS = 8
_RIGHT = -1
"""In place of the start of a spell: the receiver holds the right value."""


class Tally:
    """The receiver's view of `counts` devices of each class, whose sources start at `values`."""

    def __init__(self, counts: list[int], values: Integers, thresholds: Floats, path_start: int) -> None:
        self._levels, self._given_order = np.unique(np.maximum(thresholds, 1), return_inverse=True)
        self._owner = np.repeat(np.arange(len(counts)), counts)
        # For each device: the stamp of the newest reading delivered, when it came, the value held, and the
        # first slot of the spell in which that has been wrong.
        self._views = np.zeros((len(self._owner), 4), np.int64)
        self._views[:, 2], self._views[:, 3] = values[self._owner], _RIGHT
        self._sums = np.zeros((len(counts), _SUMS))
        self._peaks = np.zeros((len(counts), len(self._levels) + 1, 2))
        """The number and the sum of the peaks between each two levels."""
        self._rows: list[tuple[int, Floats, Floats, Floats]] = []
        self._now = 0
        self._path_start = path_start
        self._path = [np.zeros((2, 1), np.int64)]

    def add(self, reports: Reports, keep_path: bool) -> None:
        _record(*reports, self._owner, self._views, self._levels, self._sums, self._peaks)
        if keep_path and (own := reports.decoded & (reports.devices == 0)).any():
            times = reports.times[own]
            if times[-1] <= self._path_start:
                self._path.clear()
            self._path.append(
                np.array([times, reports.payloads[own] if self._views[0, 2] == STAMP else times])
            )

    def close_block(self, end: int, spending: Floats) -> None:
        open_sums, open_peaks = np.zeros(self._sums.shape), np.zeros(self._peaks.shape)
        _add_open(end, self._owner, self._views, self._levels, open_sums, open_peaks)
        self._rows.append((end - self._now, spending, self._sums + open_sums, self._peaks + open_peaks))
        self._now, self._sums, self._peaks = end, -open_sums, -open_peaks

    def blocks(self, group: int) -> Blocks:
        slots, *by_class = zip(*self._rows, strict=True)
        spending, sums, peaks = (np.array([block[group] for block in part]) for part in by_class)
        beyond = np.cumsum(peaks[:, :0:-1], axis=1)[:, ::-1]
        number, total = beyond[..., 0], beyond[..., 1]
        by_level = (part[:, self._given_order] for part in (total - self._levels * number, number))
        return Blocks(np.array(slots, float), *spending.T, *sums.T, *by_level)

    def path(self) -> Integers:
        """Device 0's age at the start of each slot from `path_start` on."""
        slots, (times, stamps) = np.arange(self._path_start, self._now), np.hstack(self._path)
        return 1 + slots - stamps[np.searchsorted(times, slots, side="right") - 1]


@kernel(inline="always")
def _add_tooth(sign: float, peak: float, group: int, levels: Floats, sums: Floats, peaks: Floats) -> None:
    sums[group, _AREA] += sign * (peak**2 - 1) / 2
    low, high = 0, len(levels)
    while low < high:
        middle = (low + high) >> 1
        if levels[middle] < peak:
            low = middle + 1
        else:
            high = middle
    peaks[group, low, 0] += sign
    peaks[group, low, 1] += sign * peak


@kernel(inline="always")
def _add_spell(length: float, group: int, sums: Floats) -> None:
    sums[group, _WRONG] += length
    sums[group, _WRONG_AREA] += length * (length + 1) / 2


@kernel
def _record(
    devices: Integers,
    times: Integers,
    decoded: Flags,
    payloads: Integers,
    owner: Integers,
    views: Integers,
    levels: Floats,
    sums: Floats,
    peaks: Floats,
) -> None:
    for i, device in enumerate(devices):
        group, time, stamp = owner[device], times[i], payloads[i]
        newest, refreshed, held, wrong_from = (
            views[device, 0],
            views[device, 1],
            views[device, 2],
            views[device, 3],
        )
        if held >= 0:
            stamp = time
            if decoded[i]:
                held = views[device, 2] = payloads[i]
            if held != payloads[i] and wrong_from == _RIGHT:
                views[device, 3] = time - 1
                sums[group, _SPELLS] += 1
            elif held == payloads[i] and wrong_from != _RIGHT:
                views[device, 3] = _RIGHT
                _add_spell(float(time - 1 - wrong_from), group, sums)
        sums[group, _DECODED] += decoded[i]
        if decoded[i] and stamp > newest:
            views[device, 0], views[device, 1] = stamp, time
            sums[group, _REFRESHES] += 1
            sums[group, _TROUGHS] += 1 + time - stamp
            sums[group, _GAP_AREA] += (float(1 + time - refreshed) ** 2 - 1) / 2
            _add_tooth(1.0, float(1 + time - newest), group, levels, sums, peaks)
            if stamp < time:
                _add_tooth(-1.0, float(1 + time - stamp), group, levels, sums, peaks)


@kernel
def _add_open(
    now: int, owner: Integers, views: Integers, levels: Floats, sums: Floats, peaks: Floats
) -> None:
    for device, group in enumerate(owner):
        _add_tooth(1.0, float(1 + now - views[device, 0]), group, levels, sums, peaks)
        sums[group, _GAP_AREA] += (float(1 + now - views[device, 1]) ** 2 - 1) / 2
        if views[device, 3] != _RIGHT:
            _add_spell(float(now - views[device, 3]), group, sums)
