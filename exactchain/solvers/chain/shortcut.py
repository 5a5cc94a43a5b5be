"""The AVP of a large or stiff chain from the projection, where that is proven to serve as well."""

import numpy as np

from exactchain.solvers.projection import cost
from exactchain.solvers.projection.setting import Setting
from exactchain.solvers.projection.solver import Degree
from exactchain.solvers.solution import Request
from exactchain.solvers.tails import Figures

_PROVEN_RTOL = 1e-6


def projected_tails(
    setting: Setting, request: Request, wait: float, seconds: float
) -> tuple[Figures, Figures] | None:
    """The tails at a degree that gives the chain's own `wait`, or None if none does within `seconds`."""
    gaps: list[float] = []
    for degree in range(1, min(cost.highest_degree(setting), 8) + 1):
        if cost.seconds(setting, degree) > seconds:
            break
        solved = Degree(setting, degree)
        gaps.append(abs(solved.wait / wait - 1) + 1e-15)
        # The trend of the degrees below guards against an agreement by chance.
        gap = max(gaps[-1], gaps[-2] ** 2 / max(gaps[-3], gaps[-2])) if len(gaps) > 2 else 1.0
        if gap <= request.rtol / 10 or solved.projection.complete:
            avp, law = solved.tails(request)
            # An error in the rate of decay grows with the depth of the tail.
            depth = 1 - np.log(avp.values + 1e-300)
            avp = avp.doubting(0 if solved.projection.complete else 2 * gap * depth * avp.values)
            if (avp.proven <= _PROVEN_RTOL * (1 if request.prove else depth**2) * avp.values + 1e-290).all():
                return avp, law
    return None
