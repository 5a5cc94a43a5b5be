"""What a round of the projection will cost, before its sets are built."""

import math
from typing import NamedTuple

from exactchain.core import limits
from exactchain.core.errors import TooLargeError
from exactchain.problem import Problem
from exactchain.solvers import costs
from exactchain.solvers.interface import Request
from exactchain.solvers.projection.variables import Variables

_MOST_SECONDS = 86_400
_PRODUCTS = 14
"""With the operator, for each repeated step and its adjoint together."""
_SQUARINGS = 6
_FEW_STATES, _MANY_MOVES, _NEAR, _LATE_SOLVES = 9, 40, 20, 5
"""For `late_time`, and what its tail costs in solves of a round."""
_BLOCK_SHARE = 0.42
"""The share of a matrix that lies in its blocks of one degree."""
_SPARED_POWER = 0.8
"""The wider set needs about this power of the circuit's gates."""
_SILENT_SHARE = 0.04
"""The cost of a pair of splits in a product with a power of σ_0, beside that of a gate."""
_CONTRACTIONS = 500
"""The eigenvalue problems of `contraction`, for both sides."""


class Sizes(NamedTuple):
    """How many monomials a round may take."""

    solved: int
    wide: int
    """Those at which the residual is computed, the solved ones included."""
    contracted: int
    """More of those, for each side, that only serve the bound of `contraction`."""


class Shape(NamedTuple):
    solved: float
    wide: float
    degree: int
    splits: float
    """For each monomial, on average."""


def full_shape(variables: Variables, degree: int, wider: int) -> Shape:
    """For all the monomials up to two degrees."""
    solved, wide = (min(variables.count(each), 10**18) for each in (degree, wider))
    splits = math.comb(2 * len(variables) + wider, wider) / math.comb(len(variables) + wider, wider)
    return Shape(solved, wide, wider, splits)


class Cost(NamedTuple):
    seconds: float
    memory: float


class CostModel:
    """Formulas, so that the same input always takes the same route."""

    def __init__(self, problem: Problem, rtol: float, proves_tail: bool = False) -> None:
        self.problem = problem
        self.states, self.others = problem.tagged.size, [group.device for group in problem.others]
        self.modes = sum(device.size - 1 for device in self.others)
        self.steps = len({step for path in problem.paths for step in path.steps})
        self.product, self.dense = (
            problem.is_product,
            not (problem.is_product or all(group.device.resets for group in problem.others)),
        )
        self.gates = self.nodes = 0
        self.counts, self.matrices = 1, len(problem.received)
        if self.product:
            self.counts = self.matrices = len({*map(tuple, problem.factors[1])}) if problem.factors else 1
        else:
            circuit = problem.circuit(problem.tolerance(rtol, tail=proves_tail)).factored
            self.gates, self.nodes = len(circuit.gates.target), circuit.nodes
            self.counts = len(circuit.counts)

    @property
    def start(self) -> Cost:
        """Of the bases, the mixing bound and the grid of `contraction`."""
        cubes = sum((len(device.energies) + 1) * device.size**3 for device in self.others)
        eigenvalues = 0 if self.product else _CONTRACTIONS * sum(device.size**3 for device in self.others)
        terms = (20 if self.product else 70) * cubes + 4 * eigenvalues + 60 * self.steps * self.states**3
        squares = sum((len(device.energies) + 3) * device.size**2 for device in self.others)
        memory = (80 if self.product else 600) * squares + 400 * self.steps * self.states**2
        return Cost(costs.ROUND_START + terms * costs.DENSE_TERM, memory)

    def solve(self, shape: Shape) -> Cost:
        """Of the matrices on the solved set, and the solves."""
        size, states = float(shape.solved), self.states
        square = _BLOCK_SHARE * size**2
        dense = _SQUARINGS * (square * size + _PRODUCTS * size * states * (size * _BLOCK_SHARE + states))
        built, product = self._transfer(size, size, shape.splits, 1), self._product(size, size, shape)
        seconds = built.seconds + self.steps * (dense * costs.DENSE_TERM + _PRODUCTS * product)
        return Cost(seconds, built.memory + 8 * self.steps * (2 * _SQUARINGS * square + 100 * size * states))

    def proof(self, shape: Shape, spares: bool = True) -> Cost:
        """Of choosing the wider set, and of both sides' residuals on it, with a circuit that it `spares`."""
        size, wide = float(shape.solved), float(shape.wide)
        share = max(self.gates, 1) ** (_SPARED_POWER - 1) if spares else 1
        built = self._transfer(wide, size, shape.splits, share) if wide > size else Cost(0, 0)
        seconds = (2 if self.product or self.dense else 1.3) * built.seconds + 4 * self.steps * self._product(
            wide, size, shape
        )
        seconds += (
            wide * (costs.MONOMIAL + self.modes * costs.FRONTIER_ENTRY) + shape.degree * costs.ROUND_DEGREE
        )
        return Cost(seconds, 2 * built.memory + wide * (150 * self.states + 60 * self.modes))

    def tail(self, shape: Shape, request: Request, wait: float, proven: bool) -> float:
        """In seconds. Arnoldi's process ends once it follows the moves up to the horizon, or has settled."""
        if not proven and late_time(self.problem, request, wait):
            return _LATE_SOLVES * self.solve(shape).seconds
        horizon = request.horizon(wait)
        vectors = 20 + min(3 * horizon * self.problem.tagged.moving, 9 * self.states)
        product = self._product(shape.solved, shape.solved, shape)
        basis = 2 * vectors**2 * shape.solved * self.states * costs.SERIES_TERM
        powers = math.log2(2 + horizon) * vectors**3 * costs.DENSE_TERM
        if not proven:
            return costs.ROUND_START + 1.5 * (vectors * product + basis + 8 * powers)
        leaks = (10 + vectors / 3) * 6 * self._product(shape.wide, shape.solved, shape)
        return costs.ROUND_START + 4 * vectors * product + 2 * basis + 40 * powers + leaks

    def _transfer(self, rows: float, columns: float, splits: float, share: float) -> Cost:
        entries = _BLOCK_SHARE * rows * columns * (3 + (self.matrices if self.product else 1))
        terms = rows * columns if self.dense else rows
        gates = share * self.gates + self.dense * self.matrices * self.counts * _SILENT_SHARE * splits**2
        held = 0 if self.product else share * self.nodes / 2 + (self.matrices + 3) * self.counts
        return Cost(
            entries * costs.BLOCK_ENTRY + gates * terms * costs.GATE_TERM, 16 * (entries + held * terms)
        )

    def _product(self, rows: float, columns: float, shape: Shape) -> float:
        dense = rows * (_BLOCK_SHARE * columns * (self.states + self.counts) + 3 * self.states**2)
        sparse = rows * shape.splits * self.counts * (4 if self.product else 4 + self.matrices)
        if self.dense:
            dense, sparse = dense + rows * columns * self.matrices * self.states, 0
        calls = (10 + 2 * shape.degree) * (1 + (self.matrices if self.product else 1))
        return dense * costs.DENSE_TERM + sparse * costs.SERIES_TERM + calls * costs.CALL / 2


def late_time(problem: Problem, request: Request, wait: float) -> float | None:
    """A time near all those at which the tail is read, if so many moves come first that solves are cheaper
    than products.
    """
    steps = request.steps(wait)
    if request.length or problem.measures.survival.unread or problem.tagged.size < _FEW_STATES:
        return None
    late = steps.min() * problem.tagged.moving > _MANY_MOVES and steps.max() < _NEAR * steps.min()
    return math.sqrt(steps.min()) * math.sqrt(steps.max()) if late else None


def total(*parts: Cost) -> Cost:
    seconds, memory = map(math.fsum, zip(*parts, strict=True))
    return Cost(costs.ROUND_OVERHEAD * seconds, memory)


def require_room(cost: Cost, what: str, advice: str) -> None:
    limits.require_memory(cost.memory, what, advice)
    if cost.seconds > _MOST_SECONDS:
        raise TooLargeError(f"{what} would take more than a day", advice)
