"""One device's slot as a product of stages, each of which moves devices along a single edge.

A symmetric power respects products, so the same stages, each made binomial, move the whole profile.
All of this is in exact rationals.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from exactchain.linalg.elimination import as_rational
from exactchain.linalg.rounding import Floats, Rational, rounded
from exactchain.model.devices import Transitions
from exactchain.problem import DeviceChain, Problem

Rows = list[dict[int, Rational]]
"""A sparse matrix. One that is to be factored has rows that each sum to 1."""

AMPLIFICATION_IN_DOUBLES, _AMPLIFICATION_IN_DOUBLE_DOUBLE = 30, 1e10
"""The most that signs may amplify rounding, in each arithmetic."""
_DOUBLE_DOUBLE_COST = 8
_MOST_STAGEWISE_GROWTH = 200
"""Beyond it, the weights that a stage may drop would underflow."""
_MOST_ENTRIES_TO_ELIMINATE = 2500


class Stage(NamedTuple):
    source: int
    target: int
    chance: Rational
    """Negative, or above 1, in a signed factorisation."""


@dataclass(frozen=True)
class Factoring:
    stages: list[Stage]
    """In the order of time."""
    places: int
    """The device's states, and then the places in which devices wait so as not to move twice."""
    growth: float = 0.0
    """The logarithm of how much one device's signs can amplify rounding, in the sup norm,"""
    weighted_growth: float = 0.0
    """and in L¹(ν),"""
    stagewise_growth: float = 0.0
    """and of the product of the stages' own norms."""

    def size(self, devices: int) -> int:
        return math.comb(devices + self.places - 1, devices)


def summed(moves: Transitions, size: int, factors: Mapping[int, Rational] | None = None) -> Rows:
    """Σ_j factors[j]·A_j, or the plain sum. An energy that `factors` lacks has factor 0."""
    rows: Rows = [defaultdict(int) for _ in range(size)]
    for (energy, state, target), chance in moves.items():
        if factor := 1 if factors is None else factors.get(energy, 0):
            rows[state][target] += factor * chance
    return rows


def normalised(rows: Rows) -> tuple[list[Rational], Factoring]:
    """Each row's sum, and stages with no signs for the rows divided by those sums."""
    sums = [sum(row.values()) for row in rows]
    shares = [{target: p / total for target, p in row.items()} for row, total in zip(rows, sums, strict=True)]
    return sums, nonnegative([row or {state: 1} for state, row in enumerate(shares)])


def nonnegative(rows: Rows) -> Factoring:
    """A state is dealt with once its devices can go where they won't be moved again. On a cycle, those
    bound for a state that is still to come wait in a spare place.
    """
    pending = {state: set(row) - {state} for state, row in enumerate(rows) if set(row) != {state}}
    demand = Counter(target for targets in pending.values() for target in targets)
    stages, waiting, free, places = [], dict[int, int](), list[int](), len(rows)

    def blocked(state: int) -> list[int]:
        return [target for target in pending[state] if target in pending and target not in waiting]

    def places_needed(state: int) -> tuple[int, int]:
        targets = blocked(state)
        return len(targets), -sum(demand[target] for target in targets)

    while pending:
        state = min(pending, key=places_needed)
        for target in blocked(state):
            waiting[target] = free.pop() if free else places
            places = max(places, waiting[target] + 1)
        left = 1
        for target in sorted(pending.pop(state)):
            stages.append(Stage(state, waiting.get(target, target), rows[state][target] / left))
            left -= rows[state][target]
        if state in waiting:
            free.append(waiting.pop(state))
            stages.append(Stage(free[-1], state, 1))
    return Factoring(stages, places)


def _eliminated(rows: Rows, order: list[int], law: Floats) -> Factoring | None:
    """Two triangular factors, which need no spare places but may have signs. None at a zero pivot."""
    rest = {state: dict(rows[state]) for state in order}
    first: Rows = [{} for _ in rows]
    second: Rows = [{} for _ in rows]
    try:
        for pivot in order:
            row = rest.pop(pivot)
            first[pivot][pivot] = total = sum(row.values())
            second[pivot] = {target: chance / total for target, chance in row.items()} or {pivot: 1}
            for state, other in rest.items():
                if entry := other.get(pivot):
                    first[state][pivot] = factor = entry / second[pivot].get(pivot, 0)
                    for target, chance in second[pivot].items():
                        other[target] = other.get(target, 0) - factor * chance
                        if not other[target]:
                            del other[target]
        stages = nonnegative(first).stages + nonnegative(second).stages
        chances = [(abs(rounded(chance)), abs(rounded(1 - chance))) for *_, chance in stages]
    except (ZeroDivisionError, OverflowError):
        return None
    with np.errstate(all="ignore"):
        majorant = np.eye(len(rows))
        for (source, target, _), (move, stay) in zip(stages, chances, strict=True):
            majorant[:, target] += move * majorant[:, source]
            majorant[:, source] *= stay
        spread = np.nan_to_num(law @ majorant / law, nan=1, posinf=math.inf)
    margin = 4e-16 * len(stages)
    growth, weighted = (math.log(norm.max()) + margin for norm in (majorant.sum(axis=1), spread))
    return Factoring(
        stages, len(rows), growth, weighted, sum(math.log(sum(pair)) for pair in chances) + margin
    )


@lru_cache(maxsize=32)
def cheapest(device: DeviceChain, devices: int) -> Factoring:
    """P1 in signed form wherever doubles can take it, and otherwise in whichever form costs least."""
    rows, candidates = summed(device.moves, device.size), []
    if sum(map(len, rows)) <= _MOST_ENTRIES_TO_ELIMINATE:
        states = list(range(len(rows)))
        for order in (states[::-1], states):
            signed = _eliminated(rows, order, device.law)
            if signed and devices * signed.stagewise_growth < _MOST_STAGEWISE_GROWTH:
                growth = devices * max(signed.growth, signed.weighted_growth)
                if growth < math.log(AMPLIFICATION_IN_DOUBLES):
                    if len(signed.stages) <= 2 * len(rows):
                        return signed
                    candidates.append((1, signed))
                elif growth < math.log(_AMPLIFICATION_IN_DOUBLE_DOUBLE):
                    candidates.append((_DOUBLE_DOUBLE_COST, signed))
    candidates.append((1, nonnegative(rows)))
    return min(candidates, key=lambda pair: pair[0] * len(pair[1].stages) * pair[1].size(devices))[1]


def sent_energies(moves: Transitions) -> list[int]:
    return sorted({energy for energy, _, _ in moves if energy})


class SharedPower(NamedTuple):
    """Tagged energies whose W_b are multiples of one symmetric power."""

    energies: list[int]
    alone: Floats
    """w at each, with no other sender."""
    matrices: list[Rows]
    """For each group, Σ_j f_j·A_j, where a sender of energy j multiplies w by f_j."""


def product_matrices(problem: Problem) -> list[SharedPower] | None:
    """None if w is no product over the senders."""
    energies = sent_energies(problem.tagged.moves)
    kinds = [(g, j) for g, group in enumerate(problem.others) for j in sent_energies(group.device.moves)]
    received = [problem.gain * b for b in energies], [problem.others[g].gain * j for g, j in kinds]
    if not (found := problem.decoder.factors(*received)):
        return None
    alike = defaultdict(list)
    for i, each in enumerate(found[1].tolist()):
        alike[tuple(each)].append(i)
    matrices = []
    for each, chosen in alike.items():
        factors: list[dict[int, Rational]] = [{0: 1} for _ in problem.others]
        for (g, j), factor in zip(kinds, each, strict=True):
            factors[g][j] = as_rational(factor)
        groups = zip(problem.others, factors, strict=True)
        rows = [summed(group.device.moves, group.device.size, own) for group, own in groups]
        matrices.append(SharedPower([energies[i] for i in chosen], found[0][chosen], rows))
    return matrices
