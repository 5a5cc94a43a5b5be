"""Gaussian elimination without subtraction, after Grassmann, Taksar and Heyman."""

import math

import numpy as np

from exactchain.linalg.rounding import Floats, gamma


def expected_steps(moves: Floats, exits: Floats, roundings: int) -> tuple[Floats, float]:
    """The mean steps from each state until an exit, and a bound on the relative error of each.

    Each input is within `roundings` roundings. The diagonal of `moves` is never read: a pivot is the sum of
    the ways out of its state, so an exit of 1e-100 keeps its digits. docs/bounds.md proves the bound.
    """
    size = len(exits)
    rows = np.column_stack([np.ones(size), exits, moves])
    for state in reversed(range(size)):
        row = rows[state, : state + 2]
        row /= math.fsum(row[1:].tolist())
        rows[:state, : state + 2] += rows[:state, state + 2, None] * row
    steps = np.empty(size)
    for state in range(size):
        steps[state] = rows[state, 0] + rows[state, 2 : state + 2] @ steps[:state]
    return steps, gamma(size * (2 * roundings + 5 * size + 16))
