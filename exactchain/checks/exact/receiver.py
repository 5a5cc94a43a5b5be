"""The chain with the receiver's state in it: the value that it holds, and whether a newer reading waits.

The solvers never enlarge their chain, so this is a second route to what stale packets and sources need.
"""

from collections.abc import Callable
from typing import NamedTuple

from exactchain.checks.exact.algebra import Quotient, Rationals, Scalar, Vector, dot
from exactchain.checks.exact.lumped import LumpedChain, State


class Step(NamedTuple):
    """One way in which a slot may go."""

    source: int
    target: int
    chance: Scalar
    reading: bool
    decoded: bool
    refresh: bool
    """Whether a newer reading is delivered."""
    wrong: bool
    """Whether the receiver's value differs from the source's at its end."""


Kept = Callable[[Step], bool]


class ReceiverChain:
    """On its one closed class, for a chain that `refreshes`."""

    def __init__(self, chain: LumpedChain) -> None:
        self.chain, self.steps = chain, list[Step]()
        given = chain.group.device.values
        values = [None] * chain.group.device.states if given is None else list(given)
        # A fresh packet's reading matters only if it is decoded.
        parts = [(False, False, chain.whole.fail), (True, True, chain.whole.succeed)]
        if chain.read and chain.unread:
            splits = enumerate((chain.unread, chain.read))
            parts = [(bool(i), bool(j), rows) for i, split in splits for j, rows in enumerate(split)]

        # A decoded packet erases the receiver's past, so every state leads to this one.
        first = next(target for state in chain.weights for target in chain.whole.succeed[state])
        self.states: list[tuple[State, bool, object]] = [(first, False, values[first[0]])]
        places = {self.states[0]: 0}
        for source, (state, waiting, held) in enumerate(self.states):
            for reading, decoded, rows in parts:
                newer = waiting or reading
                for target, chance in rows[state].items():
                    value = values[target[0]]
                    after = (target, False, value) if decoded else (target, newer, held)
                    if after not in places:
                        places[after] = len(self.states)
                        self.states.append(after)
                    flags = reading, decoded, newer and decoded, after[2] != value
                    self.steps.append(Step(source, places[after], chance, *flags))

    def matrix(self, kept: Kept) -> list[Vector]:
        rows: list[Vector] = [[0] * len(self.states) for _ in self.states]
        for step in filter(kept, self.steps):
            rows[step.source][step.target] += step.chance
        return rows

    def moved(self, row: Vector, kept: Kept) -> Vector:
        """`row` times `matrix`."""
        found: Vector = [0] * len(row)
        for step in filter(kept, self.steps):
            found[step.target] += row[step.source] * step.chance
        return found

    def law(self, field: Rationals) -> Vector:
        """The long-run law, up to a factor."""
        if len(self.states) == len(self.chain.weights):
            return [self.chain.weights[state] for state, _, _ in self.states]
        return field.stationary(self.matrix(lambda _: True))

    def incorrect(self, field: Rationals, law: Vector) -> dict[str, Quotient]:
        """The AoII is at least k if the last k slots all ended wrong."""
        wrong = self.matrix(lambda step: step.wrong)
        chances = [sum(row) for row in wrong]
        # Only the states that a wrong slot ends in can add to a run of them.
        ends = sorted({step.target for step in self.steps if step.wrong})
        start, among = self.moved(law, lambda step: step.wrong), [[wrong[i][j] for j in ends] for i in ends]
        runs, bottom = field.visits([start[i] for i in ends], among) if ends else ([], 1)
        return {
            "average_aoii": Quotient(sum(runs), sum(law) * bottom),
            "mismatch_probability": Quotient(dot(law, chances), sum(law)),
        }
