"""Solving (I − Q)·x = b by restarted GMRES, with the residual recomputed after every cycle.

x is kept as constant + rest. As (I − Q)·1 = r, the constant costs no rounding however large it is, and
setting it to make the residual's mean 0 takes the slowest eigenvalue out of the iteration.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from exactchain.core import progress
from exactchain.linalg.jit import in_parallel, kernel
from exactchain.linalg.krylov import KrylovBasis, gmres, subtract
from exactchain.linalg.rounding import UNIT, Floats
from exactchain.solvers.chain import cost, precise

_MOST_CYCLES = 400


class Sizes(NamedTuple):
    mean: float
    """μ·x."""
    mean_size: float
    """μ·|x|."""
    mean_excess: float
    """μ·(|x| − level)⁺."""
    largest: float


@kernel(fastmath={"reassoc", "contract"})
def _sizes(
    part: int, parts: int, x: Floats, weights: Floats, level: float
) -> tuple[float, float, float, float]:
    mean = size = excess = largest = 0.0
    end = len(x) * (part + 1) // parts
    for start in range(len(x) * part // parts, end, 1024):
        piece, weight = x[start : min(start + 1024, end)], weights[start:]
        block = 0.0
        for i in range(len(piece)):
            block += weight[i] * piece[i]
            size += weight[i] * abs(piece[i])
            excess += weight[i] * max(abs(piece[i]) - level, 0.0)
            largest = max(largest, abs(piece[i]))
        mean += block
    return mean, size, excess, largest


def sizes(x: Floats, weights: Floats, level: float = 0.0) -> Sizes:
    *sums, largest = zip(*in_parallel(3 * x.size, _sizes, x, weights, level), strict=True)
    mean, size, excess = map(sum, sums)
    return Sizes(mean, size, excess, max(largest) if size < math.inf else math.inf)


@kernel
def _residual(part: int, parts: int, rhs: Floats, constant: float, refreshes: Floats, image: Floats) -> None:
    """image = rhs − constant·r − image. A right-hand side of one entry is that entry everywhere."""
    step = 1 if len(rhs) > 1 else 0
    for i in range(len(image) * part // parts, len(image) * (part + 1) // parts):
        image[i] = (rhs[i * step] - constant * refreshes[i]) - image[i]


@kernel
def _drop_noise(
    part: int, parts: int, d: Floats, rest: Floats, refreshes: Floats, own: float, sent: float
) -> None:
    for i in range(len(d) * part // parts, len(d) * (part + 1) // parts):
        if abs(d[i]) < own * abs(rest[i]) + sent * refreshes[i]:
            d[i] = 0.0


class Judgement(NamedTuple):
    error: float
    """The proven error, over the one that is asked for."""
    floor: float
    """The part of `error` that double-double arithmetic would remove."""
    progress: float
    """A measure of the residual that stays finite when no error is proven yet."""


class Judge(Protocol):
    def __call__(self, iteration: "Iteration") -> Judgement: ...


class Iteration:
    """`operator` is the staged one or the paper's. `metric` weights the norm that GMRES minimises."""

    def __init__(self, operator: Any, rhs: Floats, metric: Floats, rest: Floats | None = None) -> None:
        self.operator, self.rhs, self.metric = operator, rhs, metric
        self.constant, self.iterations, self.factored = 0.0, 0, False
        self.rest = np.zeros(operator.size) if rest is None else rest
        """One row, or two in double-double."""
        self.cap, self.excess = math.inf, math.inf
        """A limit on the entries of a Krylov vector, and on how far x can be above its mean."""
        self.stiff = False
        """Whether GMRES itself needs products in double-double."""
        self.precondition: Callable[[Floats], Floats] | None = None
        self._recompute(np.zeros(operator.size) if rest is None else None)

    @property
    def high(self) -> Floats:
        return self.rest[0] if self.precise else self.rest

    @property
    def precise(self) -> bool:
        return self.rest.ndim == 2

    def _recompute(self, image: Floats | None = None) -> None:
        operator = self.operator
        image, mean = operator(self.rest) if image is None else (image, 0.0)
        wanted = self.rhs[0] if len(self.rhs) == 1 else sizes(self.rhs, operator.weights).mean
        self.constant = float((wanted - mean) / operator.rate)
        in_parallel(2 * image.size, _residual, self.rhs, self.constant, operator.refreshes, image)
        self.residual = image

    def _deflated(self, vector: Floats) -> Floats:
        operator = self.operator
        vector = self.precondition(vector) if self.precondition else vector
        image, mean = operator.accurately(vector) if self.stiff else operator(vector)
        subtract(operator.refreshes[None], np.array([mean / operator.rate]), self.metric, image)
        return image

    def _cycle(self, basis: KrylovBasis, reduction: float, report: Callable[[float], None]) -> float:
        operator, residual = self.operator, self.residual
        # What is only rounding would otherwise hide the entries that can still be improved.
        noise = operator.rounding(self.precise) / 16, 4 * UNIT * abs(self.constant)
        in_parallel(2 * residual.size, _drop_noise, residual, self.high, operator.refreshes, *noise)
        mean = sizes(residual, operator.weights).mean
        subtract(operator.refreshes[None], np.array([mean / operator.rate]), self.metric, residual)
        step, reached = gmres(self._deflated, residual, basis, reduction, report)
        self.iterations += basis.size
        step = self.precondition(step) if self.precondition else step
        if sizes(step, operator.weights).largest < math.inf:
            if self.precise:
                precise.accumulate(self.rest, step)
            else:
                self.rest += step
        del self.residual, residual, step
        self._recompute()
        # GMRES may leave any value at the unlikeliest states, but the bound sees the largest entry.
        low = -2 * abs(self.constant) - self.excess
        if self.high.max() > 1e3 * self.excess or self.high.min() < 1e3 * low:
            np.clip(self.high, low, self.excess, out=self.high)
            self._recompute()
        return reached

    def run(self, judge: Judge, description: str) -> None:
        """Iterate until the judge is content, or nothing more helps."""
        verdict = judge(self)
        if verdict.error <= 1:
            return
        room, failures, start = cost.restart_length(self.operator.size, 50), 0, verdict.progress
        basis = KrylovBasis(self.metric, room, self.cap)
        with progress.task(description, 1.0) as update, np.errstate(all="ignore"):

            def report(reached: float) -> None:
                """The share of the digits that are won."""
                update(
                    max(0.0, 1 - math.log(max(1.0, verdict.progress * reached)) / math.log(max(2.0, start)))
                )

            best = verdict.progress
            for _ in range(_MOST_CYCLES):
                reduction = max(0.2 / max(verdict.progress, 2), 1e-12)
                reached = self._cycle(basis, reduction, report)
                verdict = judge(self)
                if verdict.floor > 0.5 and verdict.progress < 30 * verdict.floor and not self.precise:
                    self.rest = np.stack([self.rest, np.zeros_like(self.rest)])
                    self._recompute()
                    verdict, best = judge(self), math.inf
                if verdict.error <= 1:
                    return
                slow = reached > max(reduction, 0.02)
                failures = 0 if verdict.progress < 0.8 * best else failures + 1
                best = min(best, verdict.progress)
                if (slow or failures) and not self.factored and self._factor(urgent=failures > 0):
                    failures = 0
                elif slow and (longer := cost.restart_length(self.operator.size, 2 * room, room)) > room:
                    del basis
                    basis = KrylovBasis(self.metric, room := longer, self.cap)
                elif failures > (16 if self.operator.size < 10**6 else 3):
                    return

    def _factor(self, urgent: bool) -> bool:
        from exactchain.solvers.chain.preconditioner import factored_inverse

        self.precondition = factored_inverse(self.operator, urgent)
        self.factored = self.precondition is not None or urgent
        return self.precondition is not None
