"""The chain Z as an object to look at: its states, its matrices and the paper's first-step quantities."""

import math
import operator
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

import enumerators
from exactchain.core import limits, numbers
from exactchain.core.caching import cached_property
from exactchain.core.errors import AccuracyError, InputError
from exactchain.linalg.rounding import Floats
from exactchain.model.devices import Harvester
from exactchain.model.system import System, checked_system, require_aperiodic, require_fresh_and_identical
from exactchain.problem import compile_system
from exactchain.solvers.chain import cost
from exactchain.solvers.chain.layout import Layout

if TYPE_CHECKING:
    import networkx as nx
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import LinearOperator

    from exactchain.solvers.chain.assembly import Assembly
    from exactchain.solvers.chain.uniform import LinearSolution, UniformSolver


class State(NamedTuple):
    x: str
    """"S" if the tagged device's packet was decoded in the slot just ended, and otherwise "F"."""
    b: int
    """The tagged device's state: its battery level."""
    profile: tuple[int, ...]
    """How many of the other devices are in each state."""


class States(Sequence[State]):
    """F states first, then S; then by B; then by the profile's rank. None is stored."""

    def __init__(self, others: int, levels: int) -> None:
        self._others, self._levels, self._profiles = others, levels, enumerators.count(others, levels)

    def __len__(self) -> int:
        return 2 * self._levels * self._profiles

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        block, rank = divmod(range(len(self))[operator.index(index)], self._profiles)
        half, level = divmod(block, self._levels)
        return State("FS"[half], level, enumerators.unrank(rank, self._others, self._levels))

    def __iter__(self) -> Iterator[State]:
        profiles = list(map(tuple, enumerators.compositions(self._others, self._levels).tolist()))
        return (State(x, b, profile) for x in "FS" for b in range(self._levels) for profile in profiles)

    def index(self, value: Any, start: int = 0, stop: int | None = None) -> int:
        try:
            x, level, profile = value
            counts = [operator.index(count) for count in profile]
            fits = x in ("F", "S") and 0 <= operator.index(level) < self._levels == len(counts)
            fits = fits and min(counts) >= 0 and sum(counts) == self._others
        except (TypeError, ValueError):
            fits = False
        if not fits:
            raise InputError(
                f"{numbers.shown(value)} is not a state",
                f'give ("F" or "S", a level below {self._levels}, {self._levels} counts that sum to '
                f"{self._others})",
            )
        return int(("FS".index(x) * self._levels + level) * self._profiles + enumerators.rank(counts))


def require_paper_device(system: System) -> None:
    if not isinstance(system.device, Harvester):
        raise InputError(
            "the paper's chain starts every period with an empty battery, so it is defined only for a "
            "device that spends all of it",
            "leave out `method`",
            option="method",
        )


def build_chain(system: System, model: str = "protocol") -> "Chain":
    """The chain Z of the protocol, or with `model="paper"` as the paper prints it."""
    require_fresh_and_identical(checked_system(system))
    return Chain(system, numbers.choice(model, "model", ("protocol", "paper")))


class Chain:
    """Made by `build_chain`. Every matrix and vector is built when it is first asked for."""

    def __init__(self, system: System, model: str) -> None:
        self.system, self.model = system, model
        if model == "paper":
            require_paper_device(system)
        self._layout = Layout(*compile_system(system, all_states=True))
        cost.require_room(self._layout)
        self.states = States(system.devices - 1, system.device.states)

    def __repr__(self) -> str:
        return f"<Chain of the {self.model}, {len(self.states):,} states>"

    def index(self, state: Any) -> int:
        """The row of a state (x, b, profile)."""
        return self.states.index(state)

    @cached_property
    def profiles(self) -> NDArray[np.int64]:
        """The profiles, in order of rank."""
        return enumerators.compositions(self.system.devices - 1, self.system.device.states)

    @cached_property
    def _assembly(self) -> "Assembly":
        from exactchain.solvers.chain.assembly import Assembly

        return Assembly(self._layout, self.model == "paper")

    @cached_property
    def _solver(self) -> "UniformSolver":
        from exactchain.solvers.chain.uniform import UniformSolver

        return UniformSolver(self._layout, self.model == "paper")

    @cached_property
    def Z(self) -> "csr_array":
        """The transition matrix. The future doesn't depend on X, so its two halves of rows are equal."""
        from scipy import sparse

        half = sparse.hstack([self.Q, self._assembly.refresh], format="csr")
        return sparse.csr_array(sparse.vstack([half, half], format="csr"))

    @property
    def Q(self) -> "csr_array":
        """Z from F states to F states."""
        return self._assembly.failure

    @property
    def pruned(self) -> float:
        """The most probability that a row of Z lacks: 0 unless the chain has over 2e7 flows."""
        return self._assembly.pruned

    @cached_property
    def r(self) -> Floats:
        """The probability of a refresh in the next slot."""
        if "_assembly" in vars(self):
            return self._assembly.refresh.sum(axis=1)
        return self._public(self._solver.operator.refreshes)

    @cached_property
    def stationary(self) -> Floats:
        """μ, the long-run law of (B, L)."""
        return self._public(self._layout.stationary())

    def _public(self, vector: Floats) -> Floats:
        return vector.reshape(-1, self.system.device.states).T.flatten()

    def _inner(self, vector: ArrayLike) -> Floats:
        return np.asarray(vector, float).reshape(self.system.device.states, -1).T.flatten()

    @cached_property
    def operator(self) -> "LinearOperator":
        """I − Q, by the staged product. Only its transpose needs the assembled matrix."""
        from scipy.sparse.linalg import LinearOperator

        staged = self._solver.operator
        apply = staged.accurately if max(staged.amplification) * self._solver.delay > 1e6 else staged

        def matvec(vector: Any) -> Any:
            if np.iscomplexobj(vector):
                return matvec(vector.real) + 1j * matvec(vector.imag)
            inner = self._inner(vector)
            # The constant part goes through r, where it meets no cancellation.
            return self._public(apply(inner - inner[0])[0] + inner[0] * staged.refreshes)

        return LinearOperator((staged.size,) * 2, matvec, lambda y: y - self.Q.T @ y, dtype=float)

    def _require_solvable(self) -> None:
        require_aperiodic(self.system)
        stranded = self.system.device.structure.stranded
        for energy, state, _ in self.system.device._exact:
            if energy and state in stranded:
                raise InputError(f"state {state} is never reached, yet sends", "take it out of moves")

    def solve(self, rhs: ArrayLike, rtol: float = 1e-9) -> "LinearSolution":
        """x with (I − Q)·x = rhs, proven to `rtol` of its largest entry."""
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
            return self._published(self._solver.solve(self._inner(vector), rtol), math.nan)
        except AccuracyError as error:
            error.result = error.result and self._published(error.result, math.nan)
            raise

    def _published(self, found: "LinearSolution", stranded: float) -> "LinearSolution":
        value = found.value.reshape(-1, self.system.device.states).copy()
        value[:, self._solver.stranded] = stranded
        return type(found)(self._public(value), found.bound, found.iterations)

    @cached_property
    def _waits(self) -> Floats:
        self._require_solvable()
        if self._solver.singular:
            return np.full(len(self.states) // 2, math.inf)
        return self._published(self._solver.waits(1e-10), math.inf).value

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
        if self.model == "paper":
            refreshed = (np.arange(len(self.states) // 2) < len(self.profiles)).astype(float)
        else:
            refreshed = self.stationary @ self._assembly.refresh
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
