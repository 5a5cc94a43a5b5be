"""Numbering rows of doubles as they come, so that equal rows get the same number."""

import numpy as np
from numpy.typing import NDArray

from exactchain.linalg.jit import kernel
from exactchain.linalg.rounding import Floats

Numbers = NDArray[np.int32]


@kernel
def _insert(
    new: NDArray[np.uint64], rows: NDArray[np.uint64], size: int, slots: Numbers, out: Numbers
) -> int:
    """Open addressing on the rows' bits. Returns the new number of rows."""
    mask, width = np.uint64(len(slots) - 1), new.shape[1]
    for i in range(len(new)):
        code = np.uint64(0)
        for j in range(width):
            code = (code ^ new[i, j]) * np.uint64(0x9E3779B97F4A7C15)
            code ^= code >> np.uint64(32)
        slot = code * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32) & mask
        while slots[slot] >= 0:
            same = True
            for j in range(width):
                same &= rows[slots[slot], j] == new[i, j]
            if same:
                break
            slot = (slot + np.uint64(1)) & mask
        if slots[slot] < 0:
            for j in range(width):
                rows[size, j] = new[i, j]
            slots[slot] = size
            size += 1
        out[i] = slots[slot]
    return size


class Numbering:
    """A hash table from rows of `width` doubles to 0, 1, 2, … in order of arrival."""

    def __init__(self, width: int) -> None:
        self._rows, self._slots, self.size = np.empty((0, width), np.uint64), np.empty(0, np.int32), 0

    @property
    def rows(self) -> Floats:
        return self._rows[: self.size].view(np.float64)

    def __call__(self, rows: Floats) -> Numbers:
        """The number of each row."""
        if self.size + len(rows) >= len(self._rows):
            known, room = self._rows[: self.size], 2 ** (self.size + len(rows)).bit_length()
            self._rows, self._slots = (
                np.empty((room, known.shape[1]), np.uint64),
                np.full(2 * room, -1, np.int32),
            )
            _insert(known, self._rows, 0, self._slots, np.empty(self.size, np.int32))
        out = np.empty(len(rows), np.int32)
        bits = np.ascontiguousarray(rows, np.float64).view(np.uint64)
        self.size = _insert(bits, self._rows, self.size, self._slots, out)
        return out
