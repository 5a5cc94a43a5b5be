"""Devices. Each is a stack of matrices: `moves[j, s, s']` is the probability that a device in state s
spends j energy units in a slot (0: it stays silent) and ends in state s'.

The entries are worked out exactly from the doubles that were given, so each row sums to exactly 1.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from exactchain.core import limits, numbers
from exactchain.core.caching import cached_property
from exactchain.linalg.rounding import rounded
from exactchain.model import tables
from exactchain.model.structure import Structure, classify
from exactchain.model.subclasses import overrides

if TYPE_CHECKING:
    import networkx as nx

Transitions = dict[tuple[int, int, int], Any]
"""The non-zero entries of a stack, keyed by (energy, state, next state)."""


def _gathered(entries: Iterable[tuple[int, int, int, Any]]) -> Transitions:
    total: Transitions = {}
    for energy, state, target, chance in entries:
        if chance != 0:
            key = energy, state, target
            total[key] = total[key] + chance if key in total else chance
    return total


def harvester_transitions(alpha: Any, eta: Any, policy: Sequence[Any]) -> Transitions:
    """The paper's device, over any kind of number: rationals, floats or symbols."""
    entries = []
    for level, share in enumerate([0, *policy]):
        send = alpha * share
        entries += [
            (0, level, level, (1 - send) * (1 - eta)),
            (0, level, min(level + 1, len(policy)), (1 - send) * eta),
            (level, level, 0, send),
        ]
    return _gathered(entries)


def partial_transitions(alpha: Any, eta: Any, spending: Sequence[Sequence[Any]]) -> Transitions:
    """The device that spends part of its battery, over any kind of number."""
    return _gathered(
        (energy, level, min(level - energy + gain, len(spending)), chance * harvest)
        for level, row in enumerate([(), *spending])
        for energy, chance in enumerate([1 - alpha * sum(row), *(alpha * share for share in row)])
        for gain, harvest in enumerate([1 - eta, eta])
    )


class Device:
    """What the solvers know of any device."""

    @property
    def states(self) -> int:
        raise NotImplementedError

    @property
    def max_energy(self) -> int:
        raise NotImplementedError

    def _transitions(self, number: Callable[[float], Any]) -> Transitions:
        """The stack's entries, with each input first passed through `number`."""
        raise NotImplementedError

    def _options(self) -> dict[str, Any]:
        raise NotImplementedError

    @property
    def _custom(self) -> bool:
        """Whether a user's subclass moves by a rule of its own."""
        return overrides(self, "_transitions", "_rows", "_exact")

    def _saved(self) -> dict[str, Any]:
        """The options that give these moves again, without the user's class."""
        return {"moves": self.moves.tolist()} if self._custom else self._options()

    @cached_property
    def _exact(self) -> Transitions:
        """The entries as python-flint rationals."""
        from flint import fmpq

        return self._transitions(lambda value: fmpq(*value.as_integer_ratio()))

    @cached_property
    def _stack(self) -> NDArray[np.float64]:
        stack = np.zeros((self.max_energy + 1, self.states, self.states))
        for key, chance in self._exact.items():
            stack[key] = rounded(chance)
        return _frozen(stack)

    @property
    def moves(self) -> NDArray[np.float64]:
        """The stack, correctly rounded."""
        return self._stack

    @property
    def transition_matrix(self) -> NDArray[np.float64]:
        """P1, the device's own chain."""
        return self.moves.sum(axis=0)

    @cached_property
    def structure(self) -> Structure:
        return classify(self.states, {key[1:] for key in self._exact})

    @cached_property
    def _exact_stationary(self) -> list[Any]:
        from flint import fmpq, fmpq_mat

        place = {state: i for i, state in enumerate(self.structure.recurrent)}
        size = len(place)
        balance = [[-int(i == j) for j in range(size)] for i in range(size)]
        for (_, state, target), chance in self._exact.items():
            if state in place:
                balance[place[target]][place[state]] += chance
        balance[0] = [1] * size
        law = fmpq_mat(balance).solve(fmpq_mat(size, 1, [1] + [0] * (size - 1))).entries()
        return [law[place[state]] if state in place else fmpq(0) for state in range(self.states)]

    @cached_property
    def stationary(self) -> NDArray[np.float64]:
        """ν, the long-run law of the state from state 0, correctly rounded."""
        return _frozen(np.array([rounded(share) for share in self._exact_stationary]))

    @cached_property
    def _exact_actions(self) -> dict[int, Any]:
        """The long-run probability of spending each energy, where it is not 0."""
        total: dict[int, Any] = defaultdict(int)
        for (energy, state, _), chance in self._exact.items():
            if share := self._exact_stationary[state]:
                total[energy] += share * chance
        return dict(sorted(total.items()))

    def graph(self) -> "nx.MultiDiGraph":
        """The device's chain. Each edge has a `probability` and the `energy` that it spends."""
        import networkx as nx

        graph = nx.MultiDiGraph()
        graph.add_nodes_from(range(self.states))
        for (energy, state, target), chance in self._exact.items():
            graph.add_edge(state, target, energy=energy, probability=rounded(chance))
        return graph

    def __getstate__(self) -> dict[str, Any]:
        # Caches are left behind: they can be rebuilt, and a stored device must outlive their form.
        cached = {name for name, value in vars(Device).items() if isinstance(value, cached_property)}
        return {name: value for name, value in vars(self).items() if name not in cached}


def _frozen(array: NDArray[np.float64]) -> NDArray[np.float64]:
    array.flags.writeable = False
    return array


@dataclass(frozen=True)
class _Battery(Device):
    capacity: int
    alpha: float
    eta: float

    def __post_init__(self) -> None:
        vars(self).update(
            capacity=numbers.whole(self.capacity, "`capacity`", 1, limits.CAPACITY),
            alpha=numbers.probability(self.alpha, "`alpha`"),
            eta=numbers.probability(self.eta, "`eta`"),
        )

    @property
    def states(self) -> int:
        return self.capacity + 1

    @property
    def max_energy(self) -> int:
        return self.capacity

    def _options(self) -> dict[str, Any]:
        return {"capacity": self.capacity, "alpha": self.alpha, "eta": self.eta}


@dataclass(frozen=True)
class Harvester(_Battery):
    """The paper's device. With a new reading (probability `alpha`) at level b, it spends its whole battery
    with probability `policy[b − 1]`. In a silent slot it harvests one unit with probability `eta`.
    """

    policy: Any = "always"
    """π_1, …, π_E as a tuple. "always" and "full" are accepted for it."""
    _policy_name: str | None = field(default=None, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        name = tables.policy_name(self.policy)
        vars(self).update(policy=tables.policy(self.policy, self.capacity), _policy_name=name)

    def _transitions(self, number: Callable[[float], Any]) -> Transitions:
        return harvester_transitions(number(self.alpha), number(self.eta), list(map(number, self.policy)))

    def _options(self) -> dict[str, Any]:
        return super()._options() | {"policy": list(self.policy)}


@dataclass(frozen=True)
class PartialHarvester(_Battery):
    """A device that, with a new reading at level b, spends k units with probability
    `spending[b − 1][k − 1]`. It may harvest in every slot, even one in which it sends.
    """

    spending: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(spending=tables.spending(self.spending, self.capacity))

    def _rows(self, number: Callable[[float], Any]) -> list[list[Any]]:
        """The table as numbers. A row meant to sum to 1 does so exactly, or it would leave a silent move."""
        rows = [list(map(number, row)) for row in self.spending]
        for row, given in zip(rows, self.spending, strict=True):
            if sum(map(Fraction, given)) > 1 - 2.0**-51:
                total = sum(row)
                row[:] = [share / total for share in row]
        return rows

    def _transitions(self, number: Callable[[float], Any]) -> Transitions:
        return partial_transitions(number(self.alpha), number(self.eta), self._rows(number))

    def _options(self) -> dict[str, Any]:
        return super()._options() | {"spending": [list(row) for row in self.spending]}


class MarkovDevice(Device):
    """Any device, as `moves[energy][state][next state]`. It starts in state 0.

    `normalize` scales rows that were rounded for print, or are in percent, to sum to 1.
    """

    def __init__(self, moves: Any, *, normalize: bool = False) -> None:
        self._shape, self._given = tables.moves(moves, numbers.switch(normalize, "`normalize`"))
        _ = self.structure  # Several closed classes are refused here, not at the first solve.

    @property
    def states(self) -> int:
        return self._shape[1]

    @property
    def max_energy(self) -> int:
        return self._shape[0] - 1

    def _transitions(self, number: Callable[[float], Any]) -> Transitions:
        entries = {key: number(chance) for key, chance in self._given.items()}
        totals: dict[int, Any] = defaultdict(int)
        for (_, state, _), chance in entries.items():
            totals[state] += chance
        return {key: chance / totals[key[1]] for key, chance in entries.items()}

    def _options(self) -> dict[str, Any]:
        stack = np.zeros(self._shape).tolist()
        for (energy, state, target), chance in self._given.items():
            stack[energy][state][target] = chance
        return {"moves": stack}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MarkovDevice) and self._saved() == other._saved()

    def __hash__(self) -> int:
        return hash(frozenset(self._given.items()))

    def __repr__(self) -> str:
        return f"MarkovDevice({self.states} states, energies up to {self.max_energy})"
