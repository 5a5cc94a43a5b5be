"""Which sets the projection solves, what each will cost, and when no further one would help."""

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from exactchain.core import limits
from exactchain.core.caching import cached_property
from exactchain.core.errors import InputError
from exactchain.problem import Problem
from exactchain.solvers.interface import Request
from exactchain.solvers.projection import cost
from exactchain.solvers.projection.cost import Cost, CostModel, Shape, Sizes
from exactchain.solvers.projection.variables import variables_of

if TYPE_CHECKING:
    from exactchain.solvers.projection.proof import Proof
    from exactchain.solvers.projection.setting import Setting

_FIRST_NONLINEAR = 30
"""The first set has this many monomials beside those of degree 0 and 1."""
_WIDER, _CONTRACTED = 5, 6
"""Those parts of `Sizes`, as multiples of the solved set."""
_LEAST_GROWTH, _MOST_GROWTH, _ORDER = 1.6, 2.3, 3
"""A bound falls about as the set's size to the power `_ORDER`."""
_BEFORE_ANY, _MORE_SPLITS = Shape(0, 0, 3, 3), 1.3
"""The degree and splits to expect of the first set, and how the splits grow in a round."""
_CHEAP_WIDER_DEGREE = 0.5
"""Seconds that a fixed degree may spend on computing its residual at the next."""
_MOST_WIDER_DEGREES = 4


class Schedule(ABC):
    def __init__(self, problem: Problem, request: Request) -> None:
        self.problem, self.request, self.variables = problem, request, variables_of(problem)
        self.proves_tail = request.prove and request.wants_tail
        self.proofs: list[Proof] = []
        """The best for each solved set so far."""

    @cached_property
    def setting(self) -> "Setting":
        from exactchain.solvers.projection.setting import Setting

        rtol = self.request.rtol
        return Setting(self.problem, rtol, self.problem.tolerance(rtol, tail=self.proves_tail))

    @cached_property
    def model(self) -> CostModel:
        return CostModel(self.problem, self.request.rtol, self.proves_tail)

    @abstractmethod
    def require_room(self) -> None: ...

    @abstractmethod
    def next_cost(self) -> Cost: ...

    @abstractmethod
    def advance(self) -> None: ...

    @abstractmethod
    def is_over(self, settled: bool) -> bool:
        """After an attempt. The values are `settled` if their estimates have sunk into rounding."""


class FixedDegree(Schedule):
    """All the monomials up to `request.degree`, after the three degrees below, which serve the estimate."""

    @cached_property
    def degree(self) -> int:
        highest = sum(group.devices for group in self.problem.others if group.device.size > 1)
        if (degree := min(self.request.degree or 0, highest)) > limits.DEGREE:
            raise InputError(f"`degree` must be at most {limits.DEGREE}, not {self.request.degree}")
        return degree

    def require_room(self) -> None:
        cost.require_room(self.next_cost(), f"degree {self.degree} of the projection", "lower `degree`")

    def next_cost(self) -> Cost:
        shape = cost.full_shape(self.variables, self.degree, self._wider(self.degree))
        return cost.total(self.model.start, self.model.solve(shape), self.model.proof(shape, spares=False))

    def advance(self) -> None:
        from exactchain.solvers.projection import rounds

        for degree in range(max(self.degree - 3, 0), self.degree + 1):
            self.proofs.append(rounds.of_degree(self.setting, degree, self._wider(degree)))

    def is_over(self, settled: bool) -> bool:
        return True

    def _wider(self, degree: int) -> int:
        def seconds(wider: int) -> float:
            return self.model.proof(cost.full_shape(self.variables, degree, wider), spares=False).seconds

        wider = degree + (seconds(degree + 1) < _CHEAP_WIDER_DEGREE)
        # Beyond the wider set only a product channel's bound is exact. Others gain from each further degree.
        most = degree + _MOST_WIDER_DEGREES if degree == self.degree and not self.model.product else wider
        while wider < most and seconds(wider + 1) < _CHEAP_WIDER_DEGREE / 20:
            wider += 1
        return wider


class Adaptive(Schedule):
    """Sets that grow by their residuals. A round that holds the solved set only improves its proof."""

    def __init__(self, problem: Problem, request: Request) -> None:
        super().__init__(problem, request)
        self.bounds: list[float] = []
        """The relative bound after each round."""
        self.sizes, self.held = Sizes(0, 0, 0), False
        self.all_terms = min(problem.states // (2 * problem.tagged.size), 10**18)

    def require_room(self) -> None:
        cost.require_room(self.next_cost(), "the projection", "use `method='approx'`")

    def next_cost(self) -> Cost:
        model, (sizes, held) = self.model, self._next_sizes()
        before = shape_of(self.proofs[-1]) if self.proofs else _BEFORE_ANY
        splits = before.splits * (1 if held else _MORE_SPLITS)
        shape = Shape(sizes.solved, sizes.wide + sizes.contracted, before.degree + 2, splits)
        if self.all_terms < shape.wide:
            shape = shape._replace(solved=min(sizes.solved, self.all_terms), wide=self.all_terms)
        if not self.proofs:  # Finding the modes costs about one more solve.
            return cost.total(model.start, model.solve(shape), model.solve(shape), model.proof(shape))
        return cost.total(model.proof(shape)) if held else cost.total(model.solve(shape), model.proof(shape))

    def advance(self) -> None:
        from exactchain.solvers.projection.rounds import first_round, next_round

        sizes, held = self._next_sizes()
        proof = next_round(self.proofs[-1], sizes) if self.proofs else first_round(self.setting, sizes)
        self.proofs = [*self.proofs[: -1 if held else None], proof]
        self.sizes, self.held = sizes, held
        self.bounds.append(_relative(proof, "proven"))
        self.setting.needs_sharp_leaks |= self.bounds[-1] > 3 * _relative(proof, "computed")

    def _next_sizes(self) -> tuple[Sizes, bool]:
        """And whether they hold the solved set."""
        solved, rtol = len(self.variables) + 1 + _FIRST_NONLINEAR, self.request.rtol
        contracts = not self.model.product
        if self.proofs:
            last, bound = self.proofs[-1], self.bounds[-1]
            solved, helped = last.galerkin.terms.size, not self.held or bound < self.bounds[-2] / 4
            if helped and 4 * _relative(last, "computed") < rtol < bound < 1000 * rtol:
                return Sizes(solved, last.wide.size, 3 * max(self.sizes.contracted, 2 * solved)), True
            factor = min(max((3 * bound / rtol) ** (1 / _ORDER), _LEAST_GROWTH), _MOST_GROWTH)
            solved = math.ceil(solved * (factor if bound > rtol else _MOST_GROWTH)) + 2
            contracts |= self.setting.needs_sharp_leaks
        contracted = max(_CONTRACTED * solved, self.sizes.contracted) if contracts else 0
        return Sizes(solved, _WIDER * solved, contracted), False

    def is_over(self, settled: bool) -> bool:
        last, bounds, terms = self.proofs[-1], self.bounds, self.proofs[-1].galerkin.terms
        grew = len(self.proofs) < 2 or terms.size > self.proofs[-2].galerkin.terms.size
        if terms.complete or terms.full_degree == limits.DEGREE or not grew:
            return True
        if bounds[-1] <= self.request.rtol:  # The tail may still want a larger set.
            return False
        if bounds[-1] < min(1.5 * _relative(last, "rounding"), 1):
            return len(self.proofs) > 2 or self.request.prove
        completes_soon = self.all_terms < 8 * terms.size
        return settled and not completes_soon and len(bounds) > 3 and not bounds[-1] < bounds[-3] / 2


def shape_of(proof: "Proof") -> Shape:
    return Shape(
        proof.galerkin.terms.size, proof.wide.size, proof.galerkin.terms.degree, float(proof.wide.ways.mean())
    )


def _relative(proof: "Proof", error: str) -> float:
    """The largest of one kind of error among the paths."""
    shares = [getattr(each, error) / abs(each.value) for each in proof.measured.values() if each.value]
    return float(np.nan_to_num(np.max(shares, initial=0), nan=math.inf, posinf=math.inf))
