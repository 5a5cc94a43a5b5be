"""The mean field's main metrics with no error figures, for searches that ask for thousands of them."""

import math
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from exactchain.core.limits import SMALLEST_RATE
from exactchain.linalg.rounding import Floats, rounded
from exactchain.model.system import System
from exactchain.problem import Problem, ages, compile_system
from exactchain.problem.quick_delivery import QuickDelivery
from exactchain.solvers.mean_field import path_values, positive

QUICK = ("aoi", "avp", "throughput")
Wanted: TypeAlias = tuple[str, float | None, str | None]
"""A metric's name, its threshold, and its class or else None."""


def quick_metrics(system: System, wanted: Iterable[Wanted]) -> list[float]:
    """The approximation's values of metrics in `QUICK`.

    An age that is finite but out of range is NaN, since inf means that a device is never refreshed.
    """
    classes = [
        (group.name, each, QuickDelivery(each).means)
        for group, each in zip(system.groups, compile_system(system), strict=True)
    ]

    def value(objective: str, theta: float | None, class_name: str | None) -> float:
        chosen = [(problem, means) for name, problem, means in classes if class_name in (None, name)]
        total = sum(
            problem.class_size * _of_a_device(problem, means, objective, theta) for problem, means in chosen
        )
        return total if objective == "throughput" else total / sum(each.class_size for each, _ in chosen)

    return [value(*each) for each in wanted]


def _of_a_device(problem: Problem, means: Floats, objective: str, theta: float | None) -> float:
    device = problem.tagged
    rate, never = float(means @ device.sending), problem.undecodable or device.readings == {}
    if objective == "throughput":
        return rate
    if never or rate < SMALLEST_RATE:
        return 1.0 if objective == "avp" else math.inf if never else math.nan
    if objective == "aoi":
        return ages.average_age(
            rounded(problem.measures.wait.constant) + path_values(problem, means, means)[0]
        )
    return float(np.fmin(positive(problem, means).values(ages.steps_to([theta or 0]))[0], 1))
