"""The mean field's main metrics with no error figures, for searches that ask for thousands of them."""

import math
from collections.abc import Iterable
from fractions import Fraction
from functools import lru_cache

import numpy as np

from exactchain.core.errors import TooLargeError
from exactchain.core.limits import SMALLEST_RATE
from exactchain.linalg import rounding
from exactchain.linalg.rounding import Floats, rounded
from exactchain.model.system import System
from exactchain.problem import Decoder, Problem, ages, compile_system
from exactchain.problem.senders import Kind, list_senders
from exactchain.solvers.mean_field import path_values, positive

QUICK = ("aoi", "avp", "throughput")


def quick_metrics(system: System, wanted: Iterable[tuple[str, float | None, str | None]]) -> list[float]:
    """The approximation's values, each named by one of `QUICK`, its threshold, and its class or else None.

    An age that is finite but out of range is NaN, since inf means that a device is never refreshed.
    """
    classes = [
        (group.name, each, np.zeros(len(each.tagged.energies)) if each.undecodable else _quick_means(each))
        for group, each in zip(system.groups, compile_system(system), strict=True)
    ]

    def value(objective: str, theta: float | None, class_name: str | None) -> float:
        chosen = [(problem, means) for name, problem, means in classes if class_name in (None, name)]
        total = sum(
            problem.class_size * _of_a_device(problem, np.clip(means, 0, 1), objective, theta)
            for problem, means in chosen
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


def _quick_means(problem: Problem) -> Floats:
    """Searches change the policy alone, so one table of outcomes serves them all where it is small."""
    others, device = problem.class_size - 1, problem.tagged
    silence = device.chances.get(0, 0)
    alike = len(problem.population.groups) == 1 and problem.gain == 1
    if alike and others and silence and not problem.decoder.factors([1], [1]):
        sending = np.zeros(device.size)
        for (energy, state, _), chance in device.moves.items():
            sending[state] += rounded(chance) if energy else 0
        most = 2.0 ** math.ceil(math.log2(max(sending.max(), 1e-300)))
        if table := _shared_outcomes(problem.decoder, others, most):
            counts, ways, decoded, lost = table
            logs = np.full(problem.decoder.max_energy, -1e4)
            columns = [energy - 1 for energy in device.energies]
            logs[columns] = [rounding.log(device.chances[energy] / silence) for energy in device.energies]
            means = (np.exp(ways + counts @ logs + others * rounding.log(silence)) @ decoded)[columns]
            if lost <= 1e-11 * np.average(means, weights=np.exp(logs[columns] - logs.max())):
                return means
    return problem.estimated_delivery(1e-11).means


@lru_cache(maxsize=32)
def _shared_outcomes(
    decoder: Decoder, others: int, most: float
) -> tuple[Floats, Floats, Floats, float] | None:
    """Counts, the logarithm of their multinomial coefficients, w, and what is left out."""
    energies = range(1, decoder.max_energy + 1)
    kinds = [Kind(energy, Fraction(most)) for energy in energies]
    try:
        found = list_senders(decoder, energies, kinds, [others], 1e-17, most=60_000)
    except TooLargeError:
        return None
    if not 0 < found.probability.min(initial=1) <= found.probability.max(initial=1) < math.inf:
        return None
    ways = np.log(found.probability) - found.counts.sum(axis=1) * math.log(most)
    return found.counts.astype(float), ways, found.decoded, found.lost
