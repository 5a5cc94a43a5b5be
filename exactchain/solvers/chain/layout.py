"""A system on the states that a solve covers, with the two matrices that get factored into stages."""

from collections import defaultdict
from typing import Any

import enumerators
from exactchain.core.caching import cached_property
from exactchain.linalg.rounding import Floats
from exactchain.problem import Problem
from exactchain.solvers.chain import factoring
from exactchain.solvers.chain.factoring import Factoring, Rows


class Layout:
    """For a problem whose devices are all alike."""

    def __init__(self, problem: Problem) -> None:
        device = problem.tagged
        self.problem, self.states, self.others = problem, list(device.states), problem.class_size - 1
        self.moves, self.exact_law, self.law = device.moves, device.exact_law, device.law
        self.sends = {key: chance for key, chance in self.moves.items() if key[0]}
        self.step: Rows = [defaultdict(int) for _ in self.states]
        self.sending: list[Any] = [0] * device.size
        for (energy, state, target), chance in self.moves.items():
            self.step[state][target] += chance
            self.sending[state] += chance if energy else 0

    @property
    def flows(self) -> int:
        """Out of all the profiles together: each is one way to put the others on the edges."""
        return enumerators.count(self.others, len(self.moves))

    def stationary(self) -> Floats:
        """μ, by profile and then by the tagged device's state."""
        from exactchain.solvers.chain.profiles import Profiles

        return Profiles(self.others, len(self.states)).law(self.exact_law, self.law)

    @cached_property
    def slot(self) -> Factoring:
        """P1."""
        return factoring.cheapest(self.step, self.others, self.law)

    @cached_property
    def silent_slot(self) -> Factoring:
        """A silent device's move. It is never signed, so S keeps its relative accuracy."""
        rows: Rows = [{} for _ in self.states]
        for (energy, state, target), chance in self.moves.items():
            if not energy and self.others:
                rows[state][target] = chance / (1 - self.sending[state])
        return factoring.unsigned([row or {state: 1} for state, row in enumerate(rows)])
