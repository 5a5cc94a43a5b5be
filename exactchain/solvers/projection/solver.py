"""The projection behind the solvers' interface: how far each round grows, and when to give up.

Its compiled loops are imported only once it is chosen.
"""

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from exactchain.core import limits
from exactchain.core.caching import cached_property
from exactchain.core.errors import InputError
from exactchain.problem import Path, Problem
from exactchain.solvers import costs
from exactchain.solvers.interface import Request, Solution, Solver
from exactchain.solvers.projection import cost, estimates
from exactchain.solvers.projection.cost import Cost, CostModel, Shape, Sizes
from exactchain.solvers.projection.variables import variables_of
from exactchain.solvers.results import TAIL_RTOL
from exactchain.solvers.tails import Tail, TruncatedTail
from exactchain.solvers.values import Value

if TYPE_CHECKING:
    from exactchain.solvers.projection.gradient import ProjectionAdjoint
    from exactchain.solvers.projection.proof import Proof
    from exactchain.solvers.projection.setting import Setting

_FIRST_NONLINEAR = 30
"""The first set has this many monomials beside those of degree 0 and 1."""
_WIDER, _CONTRACTED = 5, 6
"""Those parts of `Sizes`, as multiples of the solved set."""
_LEAST_GROWTH, _MOST_GROWTH, _ORDER = 1.6, 2.3, 3
"""A bound falls about as the set's size to the power `_ORDER`."""
_WITHOUT_A_TREND = 4.0
"""Seconds that a round may cost while those before it show neither a bound nor a trend."""
_TAIL_OVER_WAIT = 100
"""About how much looser the tail's bound is."""
_DEEP = 15
"""A tail is deep after this many mean waits, unless one of them lasts as many mixing times."""
_CHEAP_WIDER_DEGREE = 0.5
"""Seconds that a fixed degree may spend on computing its residual at the next."""
_MOST_WIDER_DEGREES = 4


class ProjectionSolver(Solver):
    name = "projection"

    def __init__(self, problem: Problem, request: Request) -> None:
        super().__init__(problem, request)
        self.proofs: list[Proof] = []
        """The best for each solved set so far."""
        self.bounds: list[float] = []
        """The relative bound after each round."""
        self.sizes, self.held = Sizes(0, 0, 0), False
        """Those of the last round, and whether it kept the solved set and only improved the proof."""
        self.values: tuple[Value, ...] = ()
        self._gave_tail: Proof | None = None
        self._variables = variables_of(problem)
        self._rtol = request.rtol
        """That of the senders that are kept, whatever is later asked of the tail."""

    @cached_property
    def setting(self) -> "Setting":
        from exactchain.solvers.projection.setting import Setting

        return Setting(self.problem, self._rtol)

    @cached_property
    def _model(self) -> CostModel:
        return CostModel(self.problem, self._rtol)

    @cached_property
    def _degree(self) -> int | None:
        """The one that was asked for, or the highest that there is."""
        if self.request.degree is None:
            return None
        highest = sum(group.devices for group in self.problem.others if group.device.size > 1)
        if (degree := min(self.request.degree, highest)) > limits.DEGREE:
            raise InputError(f"`degree` must be at most {limits.DEGREE}, not {self.request.degree}")
        return degree

    def require_room(self) -> None:
        if self._degree is None:
            cost.require_room(self._next_cost(), "the projection", "use `method='approx'`")
        else:
            cost.require_room(self._next_cost(), f"degree {self._degree} of the projection", "lower `degree`")

    def seconds(self) -> float:
        if self.proofs and (self._degree is not None or self._stalled):
            return math.inf
        seconds, memory = self._next_cost()
        hopeless = len(self.proofs) > 3 and not self.values[0].error() < abs(self.values[0].value)
        return seconds if limits.fits(memory) and not (hopeless and seconds > _WITHOUT_A_TREND) else math.inf

    def solve(self) -> Solution:
        from exactchain.solvers.projection import rounds

        with np.errstate(all="ignore"):
            if self._degree is not None:
                for degree in range(max(self._degree - 3, 0), self._degree + 1):
                    self.proofs.append(rounds.of_degree(self.setting, degree, self._wider_degree(degree)))
            else:
                self._next_round()
        self.values, last = tuple(map(self._value, self.problem.paths)), self.proofs[-1].galerkin
        return Solution(self.values, {"degree": last.terms.degree, "unknowns": last.one.size})

    def _value(self, path: Path) -> Value:
        history, last = [proof.measured[path] for proof in self.proofs], self.proofs[-1]
        complete = last.galerkin.terms.complete
        estimate = 2 * history[-1].noise + history[-1].unmixed if complete else estimates.estimate(history)
        if low_degrees := self.setting.low_degrees.get(path):
            estimate = min(estimate, estimates.among_many_modes(history, *low_degrees))
        return Value(history[-1].value, *(e if e >= 0 else math.inf for e in (history[-1].proven, estimate)))

    def _next_round(self) -> None:
        from exactchain.solvers.projection import rounds

        sizes, held = self._next_sizes()
        proof = (
            rounds.next_round(self.proofs[-1], sizes)
            if self.proofs
            else rounds.first_round(self.setting, sizes)
        )
        self.proofs = [*self.proofs[: -1 if held else None], proof]
        self.sizes, self.held = sizes, held
        self.bounds.append(_relative(proof, "proven"))
        self.setting.needs_sharp_leaks |= self.bounds[-1] > 3 * _relative(proof, "computed")

    def _next_sizes(self) -> tuple[Sizes, bool]:
        """And whether they hold the solved set as it is."""
        solved, rtol = len(self._variables) + 1 + _FIRST_NONLINEAR, self.request.rtol
        if self.proofs:
            last, bound = self.proofs[-1], self.bounds[-1]
            solved = last.galerkin.terms.size
            helped = not self.held or bound < self.bounds[-2] / 4
            if helped and 10 * _relative(last, "computed") < rtol < bound < 1000 * rtol:
                return Sizes(solved, last.wide.size, 3 * max(self.sizes.contracted, 2 * solved)), True
            factor = min(max((3 * bound / rtol) ** (1 / _ORDER), _LEAST_GROWTH), _MOST_GROWTH)
            solved = math.ceil(solved * (factor if bound > rtol else _MOST_GROWTH)) + 2
        contracted = not self._model.product or (bool(self.proofs) and self.setting.needs_sharp_leaks)
        return Sizes(
            solved, _WIDER * solved, max(_CONTRACTED * solved, self.sizes.contracted) * contracted
        ), False

    def _next_cost(self) -> Cost:
        model = self._model
        if self._degree is not None:
            shape = cost.full_shape(self._variables, self._degree, self._wider_degree(self._degree))
            return cost.total(model.start, model.solve(shape), model.proof(shape))
        sizes, held = self._next_sizes()
        before = _shape(self.proofs[-1]) if self.proofs else Shape(0, 0, 3, 3)
        growth = 1 if held else 1.3
        shape = Shape(sizes.solved, sizes.wide + sizes.contracted, before.degree + 2, before.splits * growth)
        if self._all_terms < shape.wide:
            shape = shape._replace(solved=min(sizes.solved, self._all_terms), wide=self._all_terms)
        parts = [model.proof(shape)] + [model.solve(shape)] * (not held)
        return cost.total(*parts, *[model.start, model.solve(shape)] * (not self.proofs))

    @cached_property
    def _all_terms(self) -> float:
        return min(self.problem.states // (2 * self.problem.tagged.size), 10**18)

    def _wider_degree(self, degree: int) -> int:
        def seconds(wider: int) -> float:
            return self._model.proof(cost.full_shape(self._variables, degree, wider)).seconds

        wider = degree + (seconds(degree + 1) < _CHEAP_WIDER_DEGREE)
        # Beyond the wider set only a product channel's bound is exact. Others gain from each further degree.
        most = degree + _MOST_WIDER_DEGREES if degree == self._degree and not self._model.product else wider
        while wider < most and seconds(wider + 1) < _CHEAP_WIDER_DEGREE / 20:
            wider += 1
        return wider

    @property
    def _stalled(self) -> bool:
        """Whether no larger set exists, or none would lessen the error."""
        last, sizes = self.proofs[-1], [proof.galerkin.terms.size for proof in self.proofs[-2:]]
        terms = last.galerkin.terms
        if terms.complete or terms.full_degree == limits.DEGREE or sizes[:-1] == sizes[-1:]:
            return True
        if self.bounds[-1] <= self.request.rtol:
            return False
        if self.bounds[-1] < min(1.5 * _relative(last, "rounding"), 1):
            return len(self.proofs) > 2 or self.request.prove
        settled = all(
            each.estimate < 4 * last.measured[path].noise
            for path, each in zip(self.problem.paths, self.values, strict=True)
        )
        completes = self._all_terms < 8 * sizes[-1]
        return (
            settled and not completes and len(self.bounds) > 3 and not self.bounds[-1] < self.bounds[-3] / 2
        )

    def adjoint(self) -> "ProjectionAdjoint":
        from exactchain.solvers.projection.gradient import ProjectionAdjoint

        return ProjectionAdjoint(self.proofs[-1].galerkin)

    def _tail_plan(self) -> tuple[int, bool]:
        """The place of the set to take it from, and whether to prove it.

        The first time, that is the smallest set whose wait is close enough, and later it is the latest.
        """
        rtol, last = self.request.rtol, len(self.proofs) - 1
        waits = [proof.measured[self.problem.paths[0]] for proof in self.proofs]
        close = [
            place
            for place, wait in enumerate(waits[:-1] if not self._gave_tail and self._degree is None else [])
            if wait.proven <= rtol * wait.value
            or (place and abs(wait.value / waits[-1].value - 1) <= rtol / 10)
        ] + [last]
        enough = max(rtol, TAIL_RTOL) / _TAIL_OVER_WAIT
        provable = next(
            (place for place in close if waits[place].proven <= enough * waits[place].value), last
        )
        if self.request.prove or self._tail_seconds(provable, True) < costs.TAIL_PROOF:
            return provable, True
        return close[0], False

    def _tail_seconds(self, place: int, proven: bool) -> float:
        return self._model.tail(_shape(self.proofs[place]), self.request, self.values[0].value, proven)

    def tail_seconds(self) -> float:
        if not self.proofs:
            return self._next_cost().seconds
        return math.inf if self._gave_tail is self.proofs[-1] else self._tail_seconds(*self._tail_plan())

    def tail(self) -> Tail:
        from exactchain.solvers.projection.tails import tail_of

        place, proven = self._tail_plan()
        self._gave_tail, best, rtol = self.proofs[place], self.values[0], self.request.rtol
        tail = tail_of(self._gave_tail, self.request, best.value, proven)
        if self._gave_tail.galerkin.terms.complete:
            return tail
        before, own = (
            self.proofs[max(each, 0)].measured[self.problem.paths[0]] for each in (place - 1, place)
        )
        # A deep tail is decided by rare profiles that last, of which the mean wait knows little.
        longest, delay = self.request.horizon(best.value), self.problem.mixing.delay
        deep = longest > _DEEP * best.value and _DEEP * delay > best.value
        if own.proven <= rtol * own.value and self._degree is None and not deep:
            return TruncatedTail(tail, None, 0, own.proven / own.value, rtol)
        coarser = partial(tail_of, self.proofs[place - 1], self.request, best.value, False) if place else None
        share = (best.error() + abs(own.value - best.value)) / best.value if place else math.inf
        factor = 2 if deep else min(estimates.shrinkage(before, own), 2)
        return TruncatedTail(tail, coarser, factor, share, rtol)


def _shape(proof: "Proof") -> Shape:
    return Shape(
        proof.galerkin.terms.size, proof.wide.size, proof.galerkin.terms.degree, float(proof.wide.ways.mean())
    )


def _relative(proof: "Proof", error: str) -> float:
    """The largest of one kind of error among the paths."""
    shares = [getattr(each, error) / abs(each.value) for each in proof.measured.values() if each.value]
    return float(np.nan_to_num(np.max(shares, initial=0), nan=math.inf, posinf=math.inf))
