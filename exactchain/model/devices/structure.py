"""What a device can do in the long run, decided on its graph and never by the size of a number.

Every step is a breadth-first search, so the time is linear in the number of moves.
"""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from exactchain.core.errors import InputError

Neighbours = list[list[int]]


@dataclass(frozen=True)
class Structure:
    """The classes of a device's states."""

    reachable: tuple[int, ...]
    """The states that can be reached from state 0."""
    recurrent: tuple[int, ...]
    """The closed class in which the device ends up."""
    stranded: tuple[int, ...]
    """The unreachable states that lead to another closed class."""
    period: int
    """The period of the recurrent class."""


def classify(states: int, moves: Iterable[tuple[int, int]]) -> Structure:
    """The structure of the graph with these edges, for a device that starts in state 0."""
    after: Neighbours = [[] for _ in range(states)]
    before: Neighbours = [[] for _ in range(states)]
    for state, target in moves:
        after[state].append(target)
        before[target].append(state)
    reachable = _distances(after, [0]).keys()
    depth = _closed_class(after, before, reachable)
    cut_off = set(range(states)) - _distances(before, depth).keys()
    if rivals := cut_off & reachable:
        first, second = sorted([min(depth), min(_closed_class(after, before, rivals))])
        raise InputError(
            "moves has several closed classes: from state 0 the device may be caught for ever with state "
            f"{first} or with state {second}",
            "the devices then split into populations that never mix, and no one age describes them; keep "
            "one class, to solve a system of such devices alone",
        )
    period = math.gcd(*(depth[state] + 1 - depth[target] for state in depth for target in after[state]))
    stranded = _distances(before, cut_off)
    return Structure(tuple(sorted(reachable)), tuple(sorted(depth)), tuple(sorted(stranded)), period)


def _distances(
    neighbours: Neighbours, sources: Iterable[int], barred: Collection[int] = ()
) -> dict[int, int]:
    """The number of steps to each state that can be reached from `sources` without entering a barred one."""
    found = dict.fromkeys(sources, 0)
    queue = list(found)
    for state in queue:
        for target in neighbours[state]:
            if target not in found and target not in barred:
                found[target] = found[state] + 1
                queue.append(target)
    return found


def _closed_class(after: Neighbours, before: Neighbours, closed: Iterable[int]) -> dict[int, int]:
    """A closed class within the closed set `closed`, with each state's distance from one of them.

    Search backwards from each state that no earlier search has met. The last such root leads to no earlier
    one, so all that it leads to leads back to it.
    """
    met: set[int] = set()
    for state in sorted(closed):
        if state not in met:
            root = state
            met.update(_distances(before, [root], met))
    return _distances(after, [root])
