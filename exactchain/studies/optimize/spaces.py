"""What a search chooses among, as points of the unit box: a device's policies, or ranges of options."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from exactchain.linalg.rounding import Floats
from exactchain.model.system import System
from exactchain.solvers.gradients import Gradient
from exactchain.studies.ranges import Range, Systems

Point = NDArray[np.float64]


def differences(function: Callable[[Point], Floats], point: Point, step: float) -> Floats:
    """The slope of each of its values by each coordinate, from steps that stay in the box."""
    values, steps = function(point), np.where(point + step > 1, -step, step)
    return np.transpose([function(point + move) - values for move in np.diag(steps)]) / steps


class Space(ABC):
    size: int
    is_policy = False
    """Whether it chooses the policy's parameters, by which a model may have gradients."""

    @abstractmethod
    def changes(self, point: Point) -> dict[str, Any]:
        """What is chosen at `point`, by name."""

    @abstractmethod
    def system(self, point: Point) -> System: ...

    @abstractmethod
    def landmarks(self) -> list[Point]:
        """The points that any search should have tried. The first has a system."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, pure: bool) -> Point:
        """A random point; if `pure`, one that leaves nothing to chance."""

    @abstractmethod
    def neighbours(self, point: Point) -> Iterator[Point]:
        """The jumps from `point` that a descent wouldn't make."""

    def baselines(self) -> dict[str, Point]:
        """The points to report beside the optimum."""
        return {}

    def chain_rule(self, point: Point, gradient: Gradient) -> Point:
        """A gradient by the policy's parameters, as one by the coordinates."""
        raise NotImplementedError


class Box(Space):
    """A range for each of some options, or keywords of a family."""

    def __init__(self, systems: Systems, ranges: list[Range]) -> None:
        self._systems, self.size = systems, len(ranges)
        self._valid = systems.valid_share(ranges, "over")
        self._ranges = systems.with_counts(ranges, self._valid)
        self._stretch = math.log1p(systems.at({each.name: each.at(self._valid) for each in ranges}).devices)

    def changes(self, point: Point) -> dict[str, Any]:
        # A range from 0 is stretched towards it, as good probabilities may be as small as 1/U.
        stretched = np.expm1(self._stretch * point) / np.expm1(self._stretch)
        return {
            each.name: each.at(small if each.low == 0 and not each.is_count else share)
            for each, share, small in zip(self._ranges, point.tolist(), stretched.tolist(), strict=True)
        }

    def system(self, point: Point) -> System:
        return self._systems.at(self.changes(point))

    def landmarks(self) -> list[Point]:
        return [np.full(self.size, float(share)) for share in (self._valid, 0, 0.5, 1)]

    def draw(self, rng: np.random.Generator, pure: bool) -> Point:
        return rng.random(self.size)

    def neighbours(self, point: Point) -> Iterator[Point]:
        """Each end of each range, and each count moved by a power of two: it has no slope to follow."""
        for place, each in enumerate(self._ranges):
            at, moves = each.at(point[place]), range(int(each.high - each.low).bit_length() * each.is_count)
            values = {each.nearest(at + sign * 2**power) for power in moves for sign in (-1, 1)} - {at}
            for share in (0, 1, *map(each.share, sorted(values))):
                neighbour = point.copy()
                neighbour[place] = share
                yield neighbour
