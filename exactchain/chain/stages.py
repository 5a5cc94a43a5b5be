"""The symmetric power of a stochastic matrix, applied stage by stage and in place.

Along a line, with a devices at the stage's source, x(a) becomes Σ_u C(a, u)·p^u·q^(a − u)·x(a − u).
"""

import math
from typing import Any

import numpy as np

import enumerators
from exactchain.chain import precise
from exactchain.chain.factoring import Factoring
from exactchain.chain.profiles import Indices, Profiles
from exactchain.numerics import rounding
from exactchain.numerics.jit import in_parallel, kernel, thread_count
from exactchain.numerics.rounding import Floats

_index = np.uint64  # Unsigned indices spare Numba the test for a negative one.
_ONE, _TWO = _index(1), _index(2)


@kernel(fastmath={"contract"}, inline="always")
def _three_columns(
    x: Floats, column: Any, order: Any, start: int, most: int, rows: Any, entries: Any
) -> None:
    for a in range(most, 0, -1):
        first = second = third = 0.0
        position = _index(start + a - rows[_index(a), 1])
        for i in range(_index(rows[_index(a), 0]), _index(rows[_index(a + 1), 0])):
            weight, source = entries[i], order[position]
            first += weight * x[source, column]
            second += weight * x[source, column + _ONE]
            third += weight * x[source, column + _TWO]
            position -= _ONE
        target = order[_index(start + a)]
        x[target, column], x[target, column + _ONE], x[target, column + _TWO] = first, second, third


@kernel(fastmath={"contract"}, inline="always")
def _one_column(x: Floats, column: Any, order: Any, start: int, most: int, rows: Any, entries: Any) -> None:
    for a in range(most, 0, -1):
        total = 0.0
        position = _index(start + a - rows[_index(a), 1])
        for i in range(_index(rows[_index(a), 0]), _index(rows[_index(a + 1), 0])):
            total += entries[i] * x[order[position], column]
            position -= _ONE
        x[order[_index(start + a)], column] = total


@kernel(fastmath={"contract"})
def _sweep(
    part: int,
    parts: int,
    x: Floats,
    absent: Indices,
    stages: Indices,
    line_starts: Indices,
    orders: Any,
    all_rows: Indices,
    entries: Floats,
) -> None:
    columns = x.shape[1]
    for stage in range(len(stages)):
        source, target, order = stages[stage, 0], stages[stage, 1], orders[stages[stage, 2]]
        rows = all_rows[stages[stage, 3]]
        apart = len(absent) > 0 and (source == 0 or target == 0)
        # Lines come longest first, so the threads take short runs of them in turn.
        run = min(512, 1 + len(line_starts) // 64)
        for begin in range(part * run, len(line_starts) - 1, parts * run):
            for line in range(begin, min(begin + run, len(line_starts) - 1)):
                start = line_starts[line]
                most = line_starts[line + 1] - start - 1
                if most == 0:
                    break
                together = 0 if apart else columns - columns % 3
                for column in range(0, together, 3):
                    _three_columns(x, _index(column), order, start, most, rows, entries)
                for column in range(together, columns):
                    gone = absent[column] if apart else 0
                    begins = start + gone if source == 0 else start
                    _one_column(x, _index(column), order, begins, most - gone, rows, entries)


_NOBODY = np.zeros(0, np.int64)


class SymmetricPower:
    """Leaves out at most `cutoff` times the largest entry of what it is applied to."""

    def __init__(self, factoring: Factoring, profiles: Profiles, cutoff: float) -> None:
        devices, stages = profiles.devices, factoring.stages[::-1]
        self.embedding = None
        if factoring.places > profiles.places:
            spare = factoring.places - profiles.places
            self.embedding = enumerators.rank(np.pad(profiles.rows, [(0, 0), (0, spare)]))
            profiles = Profiles(devices, factoring.places)
        self.profiles = profiles
        self.orders, order_rows = profiles.line_orders([stage[:2] for stage in stages])

        drops = max(devices * len(stages), 1) * math.exp(devices * factoring.stagewise_growth)
        floor = max(cutoff / drops, 1e-300)
        self.cutoff = floor * drops * 1.01
        table_of = {chance: i for i, chance in enumerate(dict.fromkeys(stage.chance for stage in stages))}
        tables = [
            precise.binomial_band(devices, rounding.split(chance), rounding.split(1 - chance), floor, devices)
            for chance in table_of
        ]
        self.rows = np.array([rows for rows, _ in tables], np.int64).reshape(len(tables), devices + 2, 2)
        ends = self.rows[:, -1, 0].tolist()
        self.entries = np.hstack(
            [np.zeros((2, 0)), *(e[:, :end] for (_, e), end in zip(tables, ends, strict=True))]
        )
        self.rows[:, :, 0] += np.cumsum([0, *ends])[:-1, None]
        self.stages = np.array(
            [
                (*stage[:2], row, table_of[stage.chance])
                for stage, row in zip(stages, order_rows, strict=True)
            ],
            np.int64,
        ).reshape(-1, 4)

        bands = np.diff(self.rows[:, :, 0])[self.stages[:, 3]]
        self.roundings = int(bands.max(axis=1).sum()) + 2 * len(stages)
        self.precise_error = precise.OPERATION * (self.roundings + 3 * devices * len(stages))
        self.work = profiles.size * int(bands[:, devices // profiles.places].sum() + len(stages))
        """About the multiplications for one column."""

    def __call__(self, x: Floats, absent: Indices = _NOBODY) -> None:
        """In place. Column c may be for `absent[c]` fewer devices, which leave state 0 and change no rank."""
        wide = self._widened(x)
        tables = self.profiles.line_starts, self.orders, self.rows, self.entries[0]
        work = self.work * x.shape[1] / max(len(self.stages), 1)
        if thread_count(work) == 1:
            _sweep(0, 1, wide, absent, self.stages, *tables)
        else:
            for stage in self.stages:
                in_parallel(work, _sweep, wide, absent, stage[None], *tables)
        self._narrow(wide, x)

    def precisely(self, x: Floats) -> None:
        """The same on x[0] + x[1]."""
        wide = self._widened(x)
        for _, _, order, table in self.stages:
            tables = self.profiles.line_starts, self.orders[order], self.rows[table], self.entries
            in_parallel(self.work * x.shape[2] * 8 / len(self.stages), precise.sweep, wide, *tables)
        self._narrow(wide, x)

    def _widened(self, x: Floats) -> Floats:
        if self.embedding is None:
            return x
        wide = np.zeros((*x.shape[:-2], self.profiles.size, x.shape[-1]))
        wide[..., self.embedding, :] = x
        return wide

    def _narrow(self, wide: Floats, x: Floats) -> None:
        if self.embedding is not None:
            x[:] = wide[..., self.embedding, :]
