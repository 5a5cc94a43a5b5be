"""The symmetric power of a stochastic matrix, applied stage by stage and in place."""

import math
from typing import Any

import numpy as np

import enumerators
from exactchain.linalg import rounding
from exactchain.linalg.jit import in_parallel
from exactchain.linalg.rounding import Floats, Indices
from exactchain.solvers.chain import precise, sweeps
from exactchain.solvers.chain.factoring import Factoring
from exactchain.solvers.chain.profiles import Profiles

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

        self._tables: tuple[Any, ...] = profiles.line_starts, self.orders, self.rows, self.entries[0]
        self._tables += sweeps.by_diagonals(self.rows, self.entries[0])

        bands = np.diff(self.rows[:, :, 0])[self.stages[:, 3]]
        self.roundings = int(bands.max(axis=1).sum()) + 2 * len(stages)
        self.precise_error = precise.OPERATION * (self.roundings + 3 * devices * len(stages))
        self.work = profiles.size * int(bands[:, devices // profiles.places].sum() + len(stages))
        """About the multiplications for one column."""

    def __call__(self, x: Floats, absent: Indices = _NOBODY) -> None:
        """In place. Column c may be for `absent[c]` fewer devices, which leave state 0 and change no rank."""
        wide = self._widened(x)
        counters = np.zeros(sweeps.COUNTERS, np.int64)
        in_parallel(self.work * x.shape[1], sweeps.sweep, counters, wide, absent, self.stages, *self._tables)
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
