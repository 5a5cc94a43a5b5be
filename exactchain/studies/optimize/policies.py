"""A system's policies as points of the unit box, where the optimisers work.

Each battery level has a coordinate for each energy that it may spend: one for a `Harvester`, and b at level b
for a `PartialHarvester`. A coordinate is the chance of that energy given that no larger one was chosen, so
every point is a valid table, and the corners are the policies that leave nothing to chance.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from exactchain.core.errors import InputError
from exactchain.model.devices import Harvester, PartialHarvester
from exactchain.model.system import System

Point = NDArray[np.float64]


def table_of(system: System) -> tuple[Any, ...]:
    """The policy of a `Harvester`, or the spending table of a `PartialHarvester`."""
    device: Any = system.device
    return device.policy if isinstance(device, Harvester) else device.spending


class Policies:
    """The policies open to the device of `system`."""

    def __init__(self, system: System) -> None:
        device = system.device
        if not isinstance(device, Harvester | PartialHarvester):
            raise InputError(
                "a device given by its moves has no policy to optimise",
                "describe it with `policy` or `spending`, or solve each variant of the moves and compare",
            )
        self._system, self._device = system, device
        widths = [1 if isinstance(device, Harvester) else level for level in range(1, device.capacity + 1)]
        self._levels = [slice(*ends) for ends in itertools.pairwise(np.cumsum([0, *widths]))]
        self.size = sum(widths)
        # Under a heavy load, or with few harvests, good chances are as small as 1/(Uα) or η/α. The box is
        # stretched towards 0, so that those fill a fair part of it.
        span = max(system.devices * device.alpha, device.alpha / device.eta if device.eta else 0)
        self._stretch = math.log1p(min(max(span, 1), 1e15))

    def system(self, point: Point) -> System:
        chances = np.expm1(self._stretch * np.clip(point, 0, 1)) / np.expm1(self._stretch)
        if isinstance(self._device, Harvester):
            return replace(self._system, device=replace(self._device, policy=chances.tolist()))
        rows = [chances[level] * np.cumprod([1, *(1 - chances[level][:-1])]) for level in self._levels]
        table = [row[::-1].tolist() for row in rows]
        return replace(self._system, device=replace(self._device, spending=table))

    def given(self) -> Point:
        """The system's own policy."""
        chances: list[float] = []
        for row in table_of(self._system):
            left = 1.0
            for share in np.atleast_1d(row)[::-1]:
                chances.append(min(share / left, 1) if left > 0 else 0)
                left -= share
        return np.log1p(np.array(chances) * np.expm1(self._stretch)) / self._stretch

    def threshold(self, level: int) -> Point:
        """The policy that spends the whole battery, from `level` up."""
        point = np.zeros(self.size)
        point[[part.start for part in self._levels[level - 1 :]]] = 1
        return point

    def baselines(self) -> dict[str, Point]:
        return {"always": self.threshold(1), "full": self.threshold(len(self._levels))}

    def landmarks(self) -> list[Point]:
        """The policies that any search should have tried."""
        return [*map(self.threshold, range(1, len(self._levels) + 1)), self.given()]

    def draw(self, rng: np.random.Generator, pure: bool) -> Point:
        """A random policy. A `pure` one has a single action at each level, and sends when full."""
        if not pure:
            return rng.random(self.size)
        point = np.zeros(self.size)
        for level in self._levels:
            if level is self._levels[-1] or rng.random() < 0.5:
                point[rng.integers(level.start, level.stop)] = 1
        return point

    def neighbours(self, point: Point) -> Iterator[Point]:
        """`point` with a single action at one level, for each level and action."""
        for level in self._levels:
            width = level.stop - level.start
            for action in np.eye(width + 1, width):
                if not np.array_equal(point[level], action):
                    neighbour = point.copy()
                    neighbour[level] = action
                    yield neighbour
