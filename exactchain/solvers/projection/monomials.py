"""Sets of monomials that are closed under division. They index the basis for functions of the profile.

A monomial says how many devices occupy each mode.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from exactchain.core.caching import cached_property
from exactchain.linalg.jit import kernel
from exactchain.linalg.numbering import Numbers
from exactchain.linalg.rounding import Floats, Indices
from exactchain.solvers.projection.variables import Variables

Places = NDArray[np.uint32]
"""Unsigned, which spares the kernels a test for a negative index."""


class Splits(NamedTuple):
    """Every way to write a monomial of a set as a product, in order of the right factor."""

    whole: Places
    left: Places
    right: Places


class Divisors(NamedTuple):
    """For monomial k, the entries from `starts[k]` on divide it by each variable that it holds."""

    starts: Places
    variable: Places
    quotient: Places
    root: Floats
    """Of that variable's power."""


@kernel
def _link(words: Numbers, degrees: Indices, times: Numbers, quotients: Numbers) -> int:
    """Fill in the tables, and move the distinct words to the front. Returns their number, or 0 if a
    divisor is missing.
    """
    size = 1
    for row in range(len(words)):
        degree, parent = degrees[row], 0
        for position in range(degree - 1):
            parent = times[parent, words[row, position]]
            if parent < 0:
                return 0
        if degree == 0 or times[parent, words[row, degree - 1]] >= 0:
            continue
        degrees[size] = degree
        for position in range(words.shape[1]):
            words[size, position] = words[row, position]
        for position in range(degree):
            last = position == degree - 1
            quotient = parent if last else times[quotients[parent, position], words[size, degree - 1]]
            if quotient < 0:
                return 0
            quotients[size, position] = quotient
            times[quotient, words[size, position]] = size
        size += 1
    return size


@kernel
def _mark_frontier(
    words: Numbers, degrees: Indices, times: Numbers, quotients: Numbers, out: NDArray[np.bool_]
) -> None:
    for k in range(len(words)):
        degree = degrees[k]
        for variable in range(words[k, degree - 1] if degree else 0, times.shape[1]):
            found = times[k, variable] < 0
            for position in range(degree if found else 0):
                found &= times[quotients[k, position], variable] >= 0
            out[k, variable] = found


@kernel
def _split(
    starts: Indices, variable: Numbers, power: Indices, parent: Numbers, times: Numbers, out: Splits
) -> None:
    """Each monomial's splits are those without its last variable, whose power is then shared out."""
    for k in range(1, len(parent)):
        stem, place = k, starts[k]
        for _ in range(power[k]):
            stem = parent[stem]
        for earlier in range(starts[stem], starts[stem + 1]):
            left, right = np.int64(out.left[earlier]), np.int64(out.right[earlier])
            for share in range(power[k] + 1):
                out.left[place + share], out.right[place + power[k] - share] = left, right
                if share < power[k]:
                    left, right = times[left, variable[k]], times[right, variable[k]]
            place += power[k] + 1


class Monomials:
    """In order of degree, and otherwise as given, without repeats."""

    def __init__(self, variables: Variables, words: Numbers) -> None:
        degrees: Indices = np.count_nonzero(words < len(variables), axis=1).astype(np.int64)
        order = np.argsort(degrees, kind="stable")
        words, degrees = _padded(words[order], max(degrees.max(), 1), len(variables)), degrees[order]
        times, quotients = np.full((len(words), len(variables)), -1, np.int32), np.zeros_like(words)
        self.size = size = _link(words, degrees, times, quotients)
        if not size:
            raise ValueError("these monomials are not closed under division")
        self.variables, self.degrees, self.degree = variables, degrees[:size], int(degrees[size - 1])
        self.words = words[:size]
        """Each monomial's variables in rising order, with repeats, and then the number of variables."""
        self.times = times[:size]
        """The place of each monomial times each variable, or −1."""
        self.quotients = quotients[:size]
        """The place of each monomial without each position of its word."""
        starts = np.searchsorted(self.degrees, np.arange(self.degree + 2)).tolist()
        self.blocks = [slice(*ends) for ends in pairwise(starts)]
        """The monomials of each degree."""

    @staticmethod
    def up_to(variables: Variables, degree: int) -> "Monomials":
        terms = Monomials(variables, np.full((1, 1), len(variables), np.int32))
        while terms.degree < degree and not terms.complete:
            terms = terms.with_words(terms.frontier_words)
        return terms

    def with_words(self, words: Numbers) -> "Monomials":
        width, padding = max(words.shape[1], self.words.shape[1]), len(self.variables)
        return Monomials(self.variables, np.vstack([_padded(w, width, padding) for w in (self.words, words)]))

    def find(self, words: Numbers) -> Numbers:
        """The place of each word, or −1."""
        places = np.zeros(len(words), np.int32)
        for column in words.T:
            going = np.flatnonzero((column < len(self.variables)) & (places >= 0))
            places[going] = self.times[places[going], column[going]]
        return places

    def sums(self, values: Floats) -> Floats:
        """Σ k_i·values[i] for each monomial k. The values may be rows."""
        padded = np.concatenate([values, np.zeros((1, *values.shape[1:]), values.dtype)])
        return sum((padded[column] for column in self.words.T[1:]), padded[self.words[:, 0]])

    def exponential(self, values: Floats) -> Floats:
        """The coefficients of exp(values·s)."""
        return np.append(values, 1)[self.words].prod(axis=1) / self.factorials

    @cached_property
    def _repeats(self) -> Indices:
        """How often each position's variable has come so far in its word, or 0 in the padding."""
        repeats = np.ones(self.words.shape, np.int64)
        for position in range(1, self.words.shape[1]):
            same = self.words[:, position] == self.words[:, position - 1]
            repeats[:, position] += same * repeats[:, position - 1]
        return repeats * (self.words < len(self.variables))

    @cached_property
    def factorials(self) -> Floats:
        return np.maximum(self._repeats, 1.0).prod(axis=1)

    @cached_property
    def by_group(self) -> Indices:
        """Each monomial's degree in each group's variables."""
        return self.sums(np.eye(len(self.variables.devices))[self.variables.group]).astype(np.int64)

    @cached_property
    def _powers(self) -> Indices:
        """Each variable's power at its last position in a word, and 0 elsewhere."""
        return self._repeats * (np.diff(self.words, axis=1, append=len(self.variables)) != 0)

    @cached_property
    def divisors(self) -> Divisors:
        held = self._powers > 0
        starts = np.append(0, np.cumsum(held.sum(axis=1)))
        variable, quotient = (each[held].astype(np.uint32) for each in (self.words, self.quotients))
        return Divisors(starts.astype(np.uint32), variable, quotient, np.sqrt(self._powers[held]))

    @cached_property
    def ways(self) -> Indices:
        """The number of each monomial's splits."""
        return (self._powers + 1).prod(axis=1)

    @cached_property
    def splits(self) -> Splits:
        last, starts = (np.arange(self.size), self.degrees - 1), np.append(0, np.cumsum(self.ways))
        whole = np.repeat(np.arange(self.size, dtype=np.uint32), self.ways)
        found = Splits(whole, np.zeros_like(whole), np.zeros_like(whole))
        _split(starts, self.words[last], self._powers[last], self.quotients[last], self.times, found)
        order = np.argsort(found.right, kind="stable")
        return Splits(*(column[order] for column in found))

    @cached_property
    def frontier(self) -> tuple[Indices, Indices]:
        """The monomials outside the set whose divisors are all in it, each as a member times a variable."""
        marks = np.zeros(self.times.shape, bool)
        _mark_frontier(self.words, self.degrees, self.times, self.quotients, marks)
        parent, variable = np.nonzero(marks)
        group = self.variables.group[variable]
        possible = self.by_group[parent, group] < self.variables.devices[group]
        return parent[possible], variable[possible]

    @property
    def frontier_words(self) -> Numbers:
        return self.products(*self.frontier)

    def products(self, parent: Indices, variable: Indices) -> Numbers:
        """The words of some of the frontier."""
        words = _padded(self.words[parent], self.degree + 1, len(self.variables))
        words[np.arange(len(parent)), self.degrees[parent]] = variable
        return words

    @property
    def complete(self) -> bool:
        """Whether these span all the functions of the profile."""
        return not len(self.frontier[0])

    @property
    def full_degree(self) -> int:
        """The highest degree up to which no monomial is missing."""
        return int(self.degrees[self.frontier[0]].min(initial=self.degree))


def _padded(words: Numbers, width: int, padding: int) -> Numbers:
    out = np.full((len(words), width), padding, np.int32)
    out[:, : words.shape[1]] = words[:, :width]
    return out
