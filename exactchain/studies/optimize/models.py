"""The models that a search runs on: each gives a system's metrics, and their gradients if it can."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

from exactchain.core.errors import AccuracyError, InputError, TooLargeError
from exactchain.core.numbers import Number, positive
from exactchain.model.results import Result
from exactchain.model.system import System
from exactchain.solvers.gradients import Gradient, gradients
from exactchain.solvers.interface import Request
from exactchain.solvers.methods import solve
from exactchain.solvers.quick import QUICK, Wanted, quick_metrics
from exactchain.solvers.registry import APPROX, METHODS
from exactchain.studies.requirements import Points, Quantity

Measure: TypeAlias = Quantity | Callable[[Result], float]

SOUND = 1e-3
"""A value that is this close to the exact one is good enough to choose a policy by."""


def value_of(measure: Measure, result: Result) -> float:
    if isinstance(measure, Quantity):
        return measure.measured(result)[0]
    value = measure(result)
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"`objective` must return a number, not {type(value).__name__}") from None


def _named(measures: Sequence[Measure]) -> list[Wanted]:
    return [
        (each.metric.name, each.point, each.class_name) for each in measures if isinstance(each, Quantity)
    ]


@dataclass(frozen=True)
class Model:
    """The metrics by a method of `solve`, as accurately as a search needs them."""

    method: str
    degree: int | None = None
    max_seconds: Number | None = None
    noise: ClassVar[float] = 1e-7
    """The relative difference between two values that means nothing."""

    @property
    def step(self) -> float:
        """That of a difference in the unit box, and how far inside the box a gradient is taken."""
        return math.sqrt(self.noise) / 10

    def values(self, system: System, measures: Sequence[Measure], points: Points) -> list[float]:
        """NaN where the model has no value. The quantities are pinned; `points` are for a user's function."""
        named = [each for each in measures if isinstance(each, Quantity)]
        asked = (points if len(named) < len(measures) else Points()).keywords(system, named)
        try:
            result = solve(system, rtol=1e-8, **vars(self), **asked)
        except AccuracyError as error:
            result = error.result
            if not result or (result.error.average_aoi.half_width or 0) > SOUND * (result.average_aoi or 0):
                return [math.nan] * len(measures)
        except TooLargeError:
            return [math.nan] * len(measures)
        return [value_of(each, result) for each in measures]

    def gradients(self, system: System, quantities: Sequence[Quantity]) -> Sequence[Gradient] | None:
        """The gradient of each quantity, or None to have the search take differences of `values`."""
        limit = math.inf if self.max_seconds is None else float(positive(self.max_seconds, "`max_seconds`"))
        request = Request(self.noise, degree=self.degree, max_seconds=limit)
        return gradients(system, _named(quantities), METHODS[self.method], request)


@dataclass(frozen=True)
class MeanField(Model):
    method: str = APPROX.name
    noise: ClassVar[float] = 1e-11

    def values(self, system: System, measures: Sequence[Measure], points: Points) -> list[float]:
        named = _named(measures)
        if len(named) == len(measures) and all(name in QUICK for name, _, _ in named):
            return quick_metrics(system, named)
        return super().values(system, measures, points)
