"""What to advise when a request is refused. Only what is feasible for that system is named."""

import math

from exactchain.core import limits
from exactchain.problem import Problem
from exactchain.solvers.chain import cost

_AGES_IN_A_RUN, _MOST_SENDS = 100, 1e10
"""A simulation must last many average ages, and it pays for every send."""
_SIMULATED_ERROR = 1e-3
_ROUNDING = 1e-12
"""A relative error this small is rounding, which every method has."""


def passing_rtol(error: float) -> str | None:
    """A round tolerance that this relative error meets with room to spare, if there is one below 1."""
    if not 0 < error < 0.45:
        return None
    unit = 10.0 ** math.floor(math.log10(2 * error))
    return f"{math.ceil(2 * error / unit) * unit:.1g}"


def other_methods(problem: Problem, tried: str, wait: float, reached: float = math.inf) -> list[str]:
    """What is left after the method `tried`, as it was asked for, `reached` a relative error on an average
    AoI of about `wait`.
    """
    if reached < _ROUNDING:
        return []
    if tried == "chain":
        return ["try `method='projection'`"]
    if tried in ("projection", "approx"):
        size = cost.estimate(problem)
        if size.fits and size.seconds < cost.PATIENCE:
            return ["try `method='chain'`"]
    groups = problem.population.groups
    sends = sum(devices * device.sending.sum() for devices, device, _ in groups)
    affordable = (
        sum(group.devices for group in groups) <= limits.SIMULATED_DEVICES
        and 0 < _AGES_IN_A_RUN * wait * sends < _MOST_SENDS
    )
    return ["use simulate"] if affordable and reached > _SIMULATED_ERROR else []


def either(remedies: list[str]) -> str | None:
    return ", or ".join(remedies) or None
