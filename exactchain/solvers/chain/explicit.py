"""The chain Z as an object to look at: its states, its matrices and the paper's first-step quantities."""

import math
import operator
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

import enumerators
from exactchain.core import limits, numbers
from exactchain.core.caching import cached_property
from exactchain.core.errors import AccuracyError, InputError
from exactchain.linalg.rounding import Floats
from exactchain.model.classes import in_class
from exactchain.model.devices import Harvester
from exactchain.model.system import System, checked_system, require_aperiodic
from exactchain.problem import Step, compile_system
from exactchain.solvers.chain import cost

if TYPE_CHECKING:
    import networkx as nx
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import LinearOperator

    from exactchain.solvers.chain.assembly import Assembly
    from exactchain.solvers.chain.entrywise import EntrywiseSolver, LinearSolution


class State(NamedTuple):
    """A state of the chain Z, at the end of a slot.

    Attributes
    ----------
    x : str
        "S" if the tagged device's packet was decoded in that slot, and otherwise "F".
    b : int
        The tagged device's state: for a harvester, its battery level.
    profile : tuple of int
        How many of the other devices are in each state. With classes, their counts follow one another.
    """

    x: str
    b: int
    profile: tuple[int, ...]


class States(Sequence[State]):
    """F states first, then S; then by B; then by each class's profile in turn. None is stored."""

    def __init__(self, levels: int, others: Sequence[tuple[int, int]]) -> None:
        """`others` has each class's devices, beside the tagged one, and their states."""
        self._levels, self._others = levels, others
        self._shape = 2, levels, *(enumerators.count(*group) for group in others)

    def __len__(self) -> int:
        return math.prod(self._shape)

    @overload
    def __getitem__(self, index: int) -> State: ...
    @overload
    def __getitem__(self, index: slice) -> list[State]: ...
    def __getitem__(self, index: int | slice) -> State | list[State]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        half, level, *ranks = map(int, np.unravel_index(range(len(self))[index], self._shape))
        profiles = (enumerators.unrank(rank, *group) for rank, group in zip(ranks, self._others, strict=True))
        return State("FS"[half], level, sum(profiles, ()))

    def __iter__(self) -> Iterator[State]:
        profiles = list(map(tuple, self._profiles().tolist()))
        return (State(x, b, profile) for x in "FS" for b in range(self._levels) for profile in profiles)

    def _profiles(self) -> NDArray[np.int64]:
        from exactchain.solvers.chain.profiles import Profiles

        return Profiles(*zip(*self._others, strict=True)).rows.astype(np.int64)

    def index(self, value: Any, start: int = 0, stop: int | None = None) -> int:
        try:
            x, level, profile = value
            counts, place = [operator.index(count) for count in profile], [("F", "S").index(x), level]
            for devices, states in self._others:
                own, counts = counts[:states], counts[states:]
                place.append(enumerators.rank(own) if (len(own), sum(own)) == (states, devices) else -1)
            if not counts:
                return int(np.ravel_multi_index(place, self._shape))
        except (TypeError, ValueError):
            pass
        profile = " and then ".join(
            f"{states} counts that sum to {devices}" for devices, states in self._others
        )
        raise InputError(
            f"{numbers.shown(value)} is not a state",
            f'give ("F" or "S", a level below {self._levels}, {profile})',
        )


def require_paper_device(system: System) -> None:
    reason = None
    if system.groups[0].name is not None:
        reason = "has identical devices, so it isn't defined for `classes`"
    elif system.device._exact_readings is not None:
        reason = "takes every packet to be fresh, so it isn't defined for `resend` or `readings`"
    elif not isinstance(system.device, Harvester):
        reason = "starts each period with an empty battery, so it is only for a device that spends all of it"
    if reason:
        raise InputError(f"the paper's chain {reason}", "leave out `method`", option="method")


def tagged_place(system: System, tagged: object) -> int:
    """The place among the system's groups of the class that is named, or of the first."""
    names = [group.name for group in system.groups]
    if tagged is not None and not (isinstance(tagged, str) and tagged in names):
        advice = "leave it out" if names == [None] else f"give one of {', '.join(map(repr, names))}"
        raise InputError(f"`tagged` names a class, and there is none called {numbers.shown(tagged)}", advice)
    return next(place for place, name in enumerate(names) if tagged in (None, name))


def build_chain(system: System, model: str = "protocol", tagged: str | None = None) -> "Chain":
    """Build the chain Z, to look at its states and matrices. For the metrics, `solve` is far quicker.

    Parameters
    ----------
    system : System
        The devices and their channel.
    model : {"protocol", "paper"}
        The protocol's exact chain, or the one that the paper prints.
    tagged : str, optional
        With classes, the one whose device is followed. The default is the first.

    Returns
    -------
    Chain

    Examples
    --------
    >>> import exactchain as ec
    >>> chain = ec.build_chain(ec.System(3, ec.Harvester(1, alpha=0.3, eta=0.2), "collision"))
    >>> chain.Z.shape, chain.states[4]
    ((12, 12), State(x='F', b=1, profile=(1, 1)))
    >>> round(float(chain.r[4]), 6)  # The tagged device sends, and the other full one doesn't.
    0.21
    """
    return Chain(checked_system(system), numbers.choice(model, "model", ("protocol", "paper")), tagged)


class Chain:
    """The chain Z, as `build_chain` makes it. Every matrix and vector is built when it is first asked for.

    Vectors, and the matrices other than `Z` and `readings`, are over the F half of `states`.

    Attributes
    ----------
    system : System
        What it is the chain of.
    model : str
        "protocol" or "paper".
    tagged : str or None
        The class of the tagged device, if there are classes.
    states : sequence of State
        In the order of the rows of `Z`.
    """

    def __init__(self, system: System, model: str, tagged: str | None = None) -> None:
        if model == "paper":
            require_paper_device(system)
        place = tagged_place(system, tagged)
        self.system, self.model, self.tagged = system, model, system.groups[place].name
        self._problem = compile_system(system, all_states=True)[place]
        self._device = self._problem.tagged
        cost.require_room(self._problem)
        others = [
            (group.devices - (i == place), group.device.states) for i, group in enumerate(system.groups)
        ]
        self.states = States(self._device.size, others)

    def __repr__(self) -> str:
        return f"<Chain of the {self.model}, {len(self.states):,} states>"

    def index(self, state: tuple[str, int, Sequence[int]]) -> int:
        """The row of a state (x, b, profile)."""
        return self.states.index(state)

    @cached_property
    def profiles(self) -> NDArray[np.int64]:
        """The profiles, in order of rank."""
        return self.states._profiles()

    @cached_property
    def _assembly(self) -> "Assembly":
        from exactchain.solvers.chain.assembly import Assembly

        return Assembly(self._problem, self.model == "paper")

    @cached_property
    def _solver(self) -> "EntrywiseSolver":
        from exactchain.solvers.chain.entrywise import EntrywiseSolver

        return EntrywiseSolver(self._problem, self.model == "paper")

    @cached_property
    def _refresh(self) -> "csr_array":
        """S."""
        return self._assembly.matrix(Step({}, self._device.moves))

    def _from_halves(self, missed: "csr_array", decoded: "csr_array") -> "csr_array":
        from scipy import sparse

        half = sparse.hstack([missed, decoded], format="csr")
        return sparse.csr_array(sparse.vstack([half, half], format="csr"))

    @cached_property
    def Z(self) -> "csr_array":
        """The transition matrix. The future doesn't depend on X, so its two halves of rows are equal."""
        return self._from_halves(self.Q, self._refresh)

    @cached_property
    def Q(self) -> "csr_array":
        """Z from F states to F states."""
        return self._assembly.matrix(Step(self._device.moves))

    @cached_property
    def readings(self) -> "csr_array | None":
        """The part of Z in which the tagged device takes a new reading, or None if every packet is fresh."""
        if (part := self._device.readings) is None:
            return None
        return self._from_halves(self._assembly.matrix(Step(part)), self._assembly.matrix(Step({}, part)))

    @property
    def values(self) -> tuple[object, ...] | None:
        """The source's value for each b, if the tagged device has `values`."""
        return self._device.values

    @property
    def pruned(self) -> float:
        """The most probability that a row of Z lacks: 0 unless the chain has over 2e7 flows."""
        return self._assembly.pruned

    @cached_property
    def r(self) -> Floats:
        """The probability that the tagged device's packet is decoded in the next slot."""
        if "_assembly" in vars(self):
            return self._refresh.sum(axis=1)
        return self._solver.slot.public(self._solver.operator.exits)

    @cached_property
    def stationary(self) -> Floats:
        """μ, the long-run law of (B, L)."""
        from exactchain.solvers.chain.profiles import profile_law

        return np.outer(self._device.law, profile_law(self._problem.others)).ravel()

    @cached_property
    def operator(self) -> "LinearOperator":
        """I − Q, by the staged product. Only its transpose needs the assembled matrix."""
        from scipy.sparse.linalg import LinearOperator

        from exactchain.solvers.chain.operator import extended

        slot, staged = self._solver.slot, self._solver.operator
        stiff = slot.others_move.amplification * self._solver.delay > 1e6

        def matvec(vector: np.ndarray) -> np.ndarray:
            if np.iscomplexobj(vector):
                return matvec(vector.real) + 1j * matvec(vector.imag)
            inner = slot.inner(np.asarray(vector, float))
            # The constant part goes through r, where it meets no cancellation.
            rest = inner - inner[0]
            return slot.public(staged(extended(rest) if stiff else rest)[0] + inner[0] * staged.exits)

        return LinearOperator((slot.size,) * 2, matvec, lambda y: y - self.Q.T @ y, dtype=float)

    def _require_fresh(self, name: str) -> None:
        if self._device.readings is not None:
            raise InputError(
                f"{name} describes the time between refreshes, which Z doesn't give for stale packets",
                "use solve, or work from Z and chain.readings",
            )

    def _require_solvable(self) -> None:
        require_aperiodic(self.system)
        for name, (_, device, _) in zip(
            (g.name for g in self.system.groups), self._problem.population.groups, strict=True
        ):
            for energy, state, _ in device.moves:
                if energy and state in device.stranded:
                    with in_class(name):
                        raise InputError(f"state {state} is never reached, yet sends", "take it out of moves")

    def solve(self, rhs: ArrayLike, rtol: float = 1e-9) -> "LinearSolution":
        """Solve (I − Q)·x = rhs.

        Parameters
        ----------
        rhs : array_like
            A number for each F state.
        rtol : float
            The error allowed in each entry, relative to the largest.

        Returns
        -------
        LinearSolution
            x as its `value`, with a proven `bound` and the `iterations`. NumPy takes it for x.
        """
        rtol, size = numbers.positive(rtol, "rtol"), len(self.states) // 2
        self._require_solvable()
        try:
            vector = np.asarray(rhs).astype(float, casting="same_kind" if np.iscomplexobj(rhs) else "unsafe")
        except (TypeError, ValueError):
            vector = np.zeros(0)
        if vector.shape != (size,) or not np.isfinite(vector).all():
            raise InputError(f"rhs must be {size:,} finite numbers, one for each F state")
        if self._solver.singular:
            raise InputError("I − Q is singular, as no packet is ever decoded", "change the system")
        try:
            return self._in_public_order(self._solver.solve(self._solver.slot.inner(vector), rtol), math.nan)
        except AccuracyError as error:
            error.result = error.result and self._in_public_order(error.result, math.nan)
            raise

    def _in_public_order(self, found: "LinearSolution", stranded: float) -> "LinearSolution":
        value = found.value.reshape(self._solver.slot.grid).copy()
        value[:, list(self._device.stranded)] = stranded
        return type(found)(self._solver.slot.public(value), found.bound, found.iterations)

    @cached_property
    def _waits(self) -> Floats:
        self._require_fresh("e")
        self._require_solvable()
        if self._solver.singular:
            return np.full(len(self.states) // 2, math.inf)
        return self._in_public_order(self._solver.waits(1e-10), math.inf).value

    @cached_property
    def e(self) -> Floats:
        """E[Y | first slot], which solves (I − Q)·e = 1 + r; inf where a refresh may never come."""
        return self._waits + 1

    @cached_property
    def e2(self) -> Floats:
        """E[Y² | first slot], which solves (I − Q)·e2 = −1 + 2·e + r."""
        finite = np.isfinite(self._waits)
        if not finite.any():
            return self._waits.copy()
        if self._waits[finite].max() > 1e150:
            raise AccuracyError("e2 is out of range: it is finite, but beyond a double")
        # N·r = 1, so r needs no solve.
        return np.where(
            finite, self.solve(np.where(finite, 1 + 2 * self._waits, 0), 1e-10).value + 1, math.inf
        )

    @cached_property
    def start(self) -> Floats:
        """The law of Z in a period's first slot, over the F half. What it lacks of 1 is P(Y = 1), so
        E[Y] = start·e + (1 − Σ start).
        """
        self._require_fresh("start")
        if self.model == "paper":
            refreshed = (np.arange(len(self.states) // 2) < len(self.profiles)).astype(float)
        else:
            refreshed = self.stationary @ self._refresh
        if refreshed.sum() < limits.SMALLEST_RATE:
            if not self._solver.singular:
                raise AccuracyError("start is out of range: refreshes are too rare for a double")
            raise InputError("no period ever starts, as no packet is decoded", "change the system")
        return refreshed / refreshed.sum() @ self.Q

    def graph(self) -> "nx.DiGraph":
        """Z on its states. Each edge has its `probability`."""
        import networkx as nx

        edges = self.Z.tocoo()
        limits.require_memory(500 * edges.nnz, f"a graph of {edges.nnz:,} edges", "use chain.Z")
        graph, states = nx.DiGraph(), list(self.states)
        graph.add_nodes_from(states)
        triples = zip(edges.row.tolist(), edges.col.tolist(), edges.data.tolist(), strict=True)
        graph.add_weighted_edges_from(((states[i], states[j], p) for i, j, p in triples), "probability")
        return graph
