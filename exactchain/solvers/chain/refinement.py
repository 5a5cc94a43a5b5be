"""Solving (I − T)·x = b by iterative refinement: a cycle of GMRES, and then the residual afresh.

x is kept as constant + rest. As (I − T)·1 = r, the constant costs no rounding however large it is, and
setting it to make the residual's mean 0 deflates the slowest eigenvalue.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from exactchain.core import deadline, progress
from exactchain.linalg.jit import in_parallel, kernel
from exactchain.linalg.krylov import KrylovBasis, gmres, subtract
from exactchain.linalg.rounding import UNIT, Floats, gamma
from exactchain.solvers.chain import cost, double_double
from exactchain.solvers.chain.operator import Operator, extended, norms

_MOST_CYCLES = 400
_IN_RESIDUAL = 4  # b itself, and the three operations of b − constant·r − image.
RESIDUAL_ERROR = gamma(_IN_RESIDUAL)
"""Over |b| + |constant·r| + |residual|: docs/bounds.md section 3.5."""


@kernel
def _residual(part: int, parts: int, rhs: Floats, constant: float, exits: Floats, image: Floats) -> None:
    """image = rhs − constant·r − image. A right-hand side of one entry is that entry everywhere."""
    step = 1 if len(rhs) > 1 else 0
    for i in range(len(image) * part // parts, len(image) * (part + 1) // parts):
        image[i] = (rhs[i * step] - constant * exits[i]) - image[i]


@kernel
def _drop_noise(
    part: int, parts: int, d: Floats, rest: Floats, exits: Floats, per_rest: float, per_exit: float
) -> None:
    """Set to 0 the entries of the residual d that are within its rounding."""
    for i in range(len(d) * part // parts, len(d) * (part + 1) // parts):
        if abs(d[i]) < per_rest * abs(rest[i]) + per_exit * exits[i]:
            d[i] = 0.0


class Accuracy(NamedTuple):
    """Each figure is over the error that is asked for."""

    bound: float
    rounding: float
    """The part of `bound` that double-double arithmetic would remove."""
    residual: float
    """The residual's part, which stays finite when no bound is proven yet."""


class Safeguards(NamedTuple):
    """GMRES may leave any value at the unlikeliest states, but a bound sees the largest entry."""

    cap: float = math.inf
    """A limit on the entries of a Krylov vector."""
    spread: float = math.inf
    """A limit on how far the true x is above its mean."""
    stiff: bool = False
    """Whether GMRES itself needs products in double-double."""


class Refinement:
    """`metric` weights the norm that GMRES minimises. `rest` is a first guess, less any constant."""

    def __init__(
        self,
        operator: Operator,
        rhs: Floats,
        metric: Floats,
        safeguards: Safeguards,
        rest: Floats | None = None,
    ) -> None:
        self.operator, self.rhs, self.metric, self.safeguards = operator, rhs, metric, safeguards
        self.weights, self.size = operator.slot.weights, operator.slot.size
        self.constant, self.iterations, self.factored = 0.0, 0, False
        self.rest = np.zeros(self.size) if rest is None else rest
        """One row, or two in double-double."""
        self.residual = np.zeros(self.size)
        self.precondition: Callable[[Floats], Floats] | None = None
        self._recompute(rest is None)

    @property
    def high(self) -> Floats:
        return self.rest[0] if self.extended else self.rest

    @property
    def extended(self) -> bool:
        return self.rest.ndim == 2

    def _recompute(self, at_zero: bool = False) -> None:
        operator = self.operator
        mean = 0.0 if at_zero else operator(self.rest, self.residual)[1]
        wanted = self.rhs[0] if len(self.rhs) == 1 else norms(self.rhs, self.weights).mean
        self.constant = float(np.divide(wanted - mean, operator.rate))
        in_parallel(2 * self.size, _residual, self.rhs, self.constant, operator.exits, self.residual)

    def _deflate(self, image: Floats, mean: float) -> Floats:
        subtract(self.operator.exits[None], np.array([mean]) / self.operator.rate, self.metric, image)
        return image

    def _product(self, vector: Floats) -> Floats:
        vector = self.precondition(vector) if self.precondition else vector
        # GMRES has copied the residual by now, so its memory is free.
        return self._deflate(
            *self.operator(extended(vector) if self.safeguards.stiff else vector, self.residual)
        )

    def _cycle(self, basis: KrylovBasis, reduction: float, report: Callable[[float], None]) -> float:
        operator, residual = self.operator, self.residual
        # What is only rounding would otherwise hide the entries that can still be improved.
        noise = operator.stage_error(self.extended) / 16, 4 * UNIT * abs(self.constant)
        in_parallel(2 * self.size, _drop_noise, residual, self.high, operator.exits, *noise)
        self._deflate(residual, norms(residual, self.weights).mean)
        step, reached = gmres(self._product, residual, basis, reduction, report)
        self.iterations += basis.size
        step = self.precondition(step) if self.precondition else step
        if norms(step, self.weights).sup < math.inf:
            if self.extended:
                double_double.accumulate(self.rest, step)
            else:
                self.rest += step
        self._recompute()
        high = self.safeguards.spread
        low = -2 * abs(self.constant) - high
        if self.high.max() > 1e3 * high or self.high.min() < 1e3 * low:
            np.clip(self.high, low, high, out=self.high)
            self._recompute()
        return reached

    def run(self, assess: Callable[["Refinement"], Accuracy], accuracy: Accuracy) -> None:
        """From the present `accuracy` until the bound is met, nothing more helps, or time is up."""
        if accuracy.bound <= 1:
            return
        room, failures, start = cost.restart_length(self.size, 50), 0, accuracy.residual
        basis = KrylovBasis(self.metric, room, self.safeguards.cap)
        with progress.task("solving the chain", 1.0) as update, np.errstate(all="ignore"):

            def report(reached: float) -> None:
                """The share of the digits that are won."""
                update(
                    max(0.0, 1 - math.log(max(1.0, accuracy.residual * reached)) / math.log(max(2.0, start)))
                )

            best = accuracy.residual
            for _ in range(_MOST_CYCLES):
                reduction = max(0.2 / max(accuracy.residual, 2), 1e-12)
                reached = self._cycle(basis, reduction, report)
                accuracy = assess(self)
                if (
                    accuracy.rounding > 0.5
                    and accuracy.residual < 30 * accuracy.rounding
                    and not self.extended
                ):
                    self.rest = extended(self.rest)
                    self._recompute()
                    accuracy, best = assess(self), math.inf
                if accuracy.bound <= 1 or deadline.passed():
                    return
                slow = reached > max(reduction, 0.02)
                failures = 0 if accuracy.residual < 0.8 * best else failures + 1
                best = min(best, accuracy.residual)
                if (slow or failures) and not self.factored and self._factor(stalled=failures > 0):
                    failures = 0
                elif slow and (longer := cost.restart_length(self.size, 2 * room, room)) > room:
                    del basis
                    basis = KrylovBasis(self.metric, room := longer, self.safeguards.cap)
                elif failures > (16 if self.size < 10**6 else 3):
                    return

    def _factor(self, stalled: bool) -> bool:
        from exactchain.solvers.chain.preconditioner import factored_inverse

        self.precondition = factored_inverse(self.operator, stalled)
        self.factored = self.precondition is not None or stalled
        return self.precondition is not None
