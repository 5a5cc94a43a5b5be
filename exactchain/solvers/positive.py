"""μ·Q^t·1 from the entries of Q themselves, for chains that are small enough.

Nothing is subtracted, so the relative error is at most t times that of one step. This serves the deep
tails that a reduced model loses when Q's slowest eigenvalue is a repeated one, as with very few devices.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from exactchain.linalg.rounding import SLACK, TINY, Floats, gamma
from exactchain.problem.ages import steps_to
from exactchain.solvers.tails import Figures


def seconds(size: int, entries: float, thresholds: Sequence[float]) -> tuple[float, float]:
    """About how long squaring would take, and how long stepping would."""
    latest = max(thresholds, default=1) + 1
    return math.log2(latest + 1) * size**2 * (size + len(thresholds)) * 4e-11, latest * (
        entries * 1e-9 + 5e-6
    )


def positive_tails(matrix: Any, law: Floats, error: float, thresholds: Sequence[float]) -> Figures:
    """The AVP from Q, dense or sparse, and μ, whose entries are all within a relative `error`."""
    size, dense = len(law), isinstance(matrix, np.ndarray)
    step_error = error + gamma(size + 2)
    ages = steps_to(thresholds)
    usable = ages * step_error < 0.01
    ages[~usable] = 0
    times = np.concatenate([np.floor(ages), np.ceil(ages)]).astype(np.int64)
    squaring, stepping = seconds(size, size**2 if dense else matrix.nnz, ages.tolist())
    if squaring < stepping:
        power, columns = matrix if dense else matrix.toarray(), np.ones((size, len(times)))
        for bit in range(int(times.max()).bit_length()):
            power = power @ power if bit else power
            chosen = times >> bit & 1 == 1
            columns[:, chosen] = power @ columns[:, chosen]
        values = law @ columns
    else:
        survival, alive = np.empty(times.max() + 1), np.ones(size)
        for time in range(len(survival)):
            survival[time], alive = law @ alive, matrix @ alive
        values = survival[times]
    below, above = values.reshape(2, -1)
    values = np.minimum((1 - ages % 1) * below + ages % 1 * above, 1)
    proven = np.where(
        usable, SLACK * values * np.expm1(1.02 * (ages + 4) * step_error) + TINY * (ages + 1), 1
    )
    return Figures(values, proven, proven)
