"""One device's slot as a product of stages, each of which moves devices along a single edge.

A symmetric power respects products, so the same stages, each made binomial, move the whole profile.
All of this is in exact rationals.
"""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from exactchain.linalg.rounding import Floats, rounded

Rows = list[dict[int, Any]]
"""A sparse matrix whose rows each sum to 1."""

_HARMLESS, _BEARABLE = math.log(30), math.log(1e10)
_MOST_ENTRIES_TO_ELIMINATE = 2500


class Stage(NamedTuple):
    source: int
    target: int
    chance: Any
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


def unsigned(rows: Rows) -> Factoring:
    """A state is dealt with once its devices can go where they won't be moved again. On a cycle, those
    bound for a state that is still to come wait in a spare place.
    """
    pending = {state: set(row) - {state} for state, row in enumerate(rows) if set(row) != {state}}
    demand = Counter(target for targets in pending.values() for target in targets)
    stages, waiting, free, places = [], dict[int, int](), list[int](), len(rows)

    def blocked(state: int) -> list[int]:
        return [target for target in pending[state] if target in pending and target not in waiting]

    def urgency(state: int) -> tuple[int, int]:
        targets = blocked(state)
        return len(targets), -sum(demand[target] for target in targets)

    while pending:
        state = min(pending, key=urgency)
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
        stages = unsigned(first).stages + unsigned(second).stages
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


def cheapest(rows: Rows, devices: int, law: Floats) -> Factoring:
    """The signed form wherever its rounding is harmless, and otherwise whichever form costs least."""
    if not devices:
        return Factoring([], len(rows))
    candidates = []
    if sum(map(len, rows)) <= _MOST_ENTRIES_TO_ELIMINATE:
        states = list(range(len(rows)))
        for order in (states[::-1], states):
            signed = _eliminated(rows, order, law)
            if signed and devices * signed.stagewise_growth < 200:
                growth = devices * max(signed.growth, signed.weighted_growth)
                if growth < _HARMLESS and len(signed.stages) <= 2 * len(rows):
                    return signed
                if growth < _BEARABLE:  # Double-double arithmetic absorbs it, at a price.
                    candidates.append((1 if growth < _HARMLESS else 8, signed))
    candidates.append((1, unsigned(rows)))
    return min(candidates, key=lambda pair: pair[0] * len(pair[1].stages) * pair[1].size(devices))[1]
