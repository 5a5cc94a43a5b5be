"""The mean field's main metrics with no error figures, for searches that ask for thousands of them."""

import math
from collections.abc import Iterable, Sequence
from functools import cache
from typing import TypeAlias

import numpy as np

from exactchain.core.limits import SMALLEST_RATE
from exactchain.linalg.rounding import Floats, rounded
from exactchain.model.system import System
from exactchain.problem import Problem, ages, compile_system
from exactchain.problem.quick_delivery import QuickDelivery
from exactchain.solvers.mean_field import path_values, positive

QUICK = ("aoi", "avp", "throughput", "decoded_share", "overflow_share")
Wanted: TypeAlias = tuple[str, float | None, str | None]
"""A metric's name, its threshold, and its class or else None."""


def quick_metrics(system: System, wanted: Iterable[Wanted]) -> list[float]:
    """The approximation's values of metrics in `QUICK`.

    An age that is finite but out of range is NaN, since inf means that a device is never refreshed. So is a
    share of nothing.
    """
    problems = compile_system(system)

    @cache
    def means(place: int) -> Floats:
        return QuickDelivery(problems[place]).means

    def value(objective: str, theta: float | None, class_name: str | None) -> float:
        places = [place for place, group in enumerate(system.groups) if class_name in (None, group.name)]
        chosen = [problems[place] for place in places]
        if objective == "overflow_share":
            return _overflow_share(chosen)
        if objective == "decoded_share":
            sent = sum(each.class_size * float(each.tagged.sending.sum()) for each in chosen)
            return value("throughput", None, class_name) / sent if sent else math.nan
        total = sum(
            each.class_size * _of_a_device(each, means(place), objective, theta)
            for each, place in zip(chosen, places, strict=True)
        )
        return total if objective == "throughput" else total / sum(each.class_size for each in chosen)

    return [value(*each) for each in wanted]


def _overflow_share(problems: Sequence[Problem]) -> float:
    if not all(each.tagged.harvest for each in problems):
        return math.nan
    offered, lost = (sum(each.class_size * each.tagged.harvested[i] for each in problems) for i in (0, 1))
    return rounded(lost / offered) if offered else math.nan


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
