"""What a degree of the projection will cost, before it is built."""

import math

from exactchain.core import limits
from exactchain.core.errors import TooLargeError
from exactchain.solvers.projection.setting import Setting

_MOST_SECONDS = 86_400


def highest_degree(setting: Setting) -> int:
    return min(setting.others, limits.DEGREE) if setting.states > 1 else 0


def _matrices(setting: Setting) -> int:
    return setting.senders.decoded.shape[1] if len(setting.senders.counts) > 1 else 1


def memory(setting: Setting, degree: int) -> int:
    """In bytes."""
    states = setting.states
    terms = math.comb(states - 1 + degree, degree)
    return 8 * terms**2 * (8 * _matrices(setting) + 14) + 8 * 2000 * states * terms


def require_room(setting: Setting, degree: int) -> None:
    what = f"degree {degree} of the projection"
    limits.require_memory(memory(setting, degree), what, "lower `degree`")
    if seconds(setting, degree) > _MOST_SECONDS:
        raise TooLargeError(f"{what} would take more than a day", "lower `degree`")


def seconds(setting: Setting, degree: int) -> float:
    """A rough time on two cores. It is a formula, so that the same input always takes the same route."""
    states, matrices, outcomes = setting.states, _matrices(setting), len(setting.senders.counts)
    if memory(setting, degree) > 1e13:
        return math.inf
    of_degree = [math.comb(states - 2 + d, d) if states > 1 else int(d == 0) for d in range(degree + 1)]
    of_total = [0] * (2 * degree + 1)
    for d, first in enumerate(of_degree):
        for e, second in enumerate(of_degree):
            of_total[d + e] += first * second * min(d + 1, states) * min(e + 1, states)
    actions = 1 + int(setting.senders.counts.any(axis=0).sum())
    total = 0.0
    for depth in range(1, min(2 * degree, setting.others) + 1):
        nodes = min(math.comb(actions - 1 + depth, depth), outcomes * depth**2 * 4)
        total += nodes * (2e-5 + sum(of_total[: 2 * degree - depth + 2]) * (matrices + 2) * 3e-10)
    total += outcomes * matrices * (degree**2 + 2) * 6e-8
    terms = sum(of_degree)
    total += min(states * terms, 600) ** 3 * 1e-10 + states**3 * 1e-9
    return total + (matrices + 1) * terms**2 * (states + 8) * 1.2e-8 * (1 + terms / 700) + 1e-3
