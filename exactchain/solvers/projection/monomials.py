"""The occupation numbers k of degree at most K, which index the basis for functions of the profile."""

import math
from functools import lru_cache

import numpy as np

import enumerators
from exactchain.linalg.rounding import Floats


class Monomials:
    """Monomials in the variables 1 to `states` − 1, in order of degree."""

    def __init__(self, states: int, degree: int) -> None:
        self.degree = degree
        self.powers = enumerators.compositions(degree, states)
        self.degrees = degree - self.powers[:, 0]
        self.size = len(self.powers)
        self.upto = np.searchsorted(self.degrees, np.arange(degree + 1), side="right")
        """How many have each degree or less."""

        row, variable = np.nonzero(self.powers[:, 1:])
        lowered = self.powers[row]
        lowered[np.arange(len(row)), variable + 1] -= 1
        lowered[:, 0] += 1
        self.slots = 1 + np.bincount(row, minlength=self.size)
        """How many divisors each has: itself, then one for each variable that it holds."""
        slot = 1 + np.arange(len(row)) - np.searchsorted(row, row)
        self.variable = np.zeros((self.size, max(self.slots.max(), 2)), np.int64)
        self.divisor = np.zeros_like(self.variable)
        self.divisor[:, 0] = np.arange(self.size)
        self.variable[row, slot], self.divisor[row, slot] = variable + 1, enumerators.rank(lowered)

    def normalisation(self, others: int) -> Floats:
        """What turns the coefficient of (√n·s)^k in a generating function into an orthonormal coordinate."""
        factorial = np.array([float(math.factorial(power)) for power in range(self.degree + 1)])
        falling = np.array([others**d / math.perm(others, d) for d in range(self.degree + 1)])
        return np.sqrt(factorial[self.powers[:, 1:]].prod(axis=1) * falling[self.degrees])


@lru_cache(maxsize=32)
def monomials(states: int, degree: int) -> Monomials:
    return Monomials(states, degree)
