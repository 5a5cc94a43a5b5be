"""The age's conventions, which no solver knows.

The age grows continuously, and a packet that is decoded in the slot of its reading sets it to 1 at that
slot's end. Solvers work with the wait, which is the age at the end of a typical slot. It is a whole number
of at least 1, and its tail is ζ_t = P(wait > t).
"""

from collections.abc import Sequence

import numpy as np

from exactchain.linalg.rounding import Floats


def average_age(wait: float) -> float:
    """Within a slot the age rises by 1."""
    return wait + 0.5


def second_moment(wait: float, mean: float) -> float:
    """E[Y²] from the mean wait and E[Y], for fresh packets: the average age is 1 + E[Y²]/(2·E[Y])."""
    return 2 * (wait - 0.5) * mean


def mean_peak(mean: float) -> float:
    """The mean age just before a refresh, from E[Y], for fresh packets."""
    return 1 + mean


def steps_to(thresholds: Sequence[float]) -> Floats:
    """The t at which ζ_t is the AVP at each threshold. Between whole t it is linear."""
    return np.array([max(float(theta), 1) - 1 for theta in thresholds])


def threshold_at(steps: Floats) -> Floats:
    return steps + 1
