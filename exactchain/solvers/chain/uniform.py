"""Solves that are accurate in every entry, over all the states, the unreachable ones included."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from exactchain.core.caching import cached_property
from exactchain.core.errors import AccuracyError
from exactchain.core.limits import SMALLEST_RATE
from exactchain.linalg.rounding import FINEST, SLACK, Floats, gamma, rounded
from exactchain.problem.senders import Kind, list_senders
from exactchain.solvers.advice import passing_rtol
from exactchain.solvers.chain.iteration import Iteration, Judgement, sizes
from exactchain.solvers.chain.layout import Layout
from exactchain.solvers.chain.operator import Operator


@dataclass(frozen=True, eq=False)
class LinearSolution:
    value: Floats
    bound: float
    """A proven bound on the error of every entry."""
    iterations: int

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self.value, dtype, copy=copy)


class PaperOperator(Operator):
    """The chain as the paper prints it, in which a success says nothing of how the others moved."""

    paper = True

    def _refresher(self, x: Floats, moved: Floats) -> Callable[[Floats], float]:
        # The paper's device lands in state 0 after every send.
        refreshed = self.refreshes.reshape(self.grid) * moved[:, :1]

        def finish(out: Floats) -> float:
            out += refreshed
            return sizes(refreshed.ravel(), self.weights).mean

        return finish


class UniformSolver:
    """Vectors are in the operator's own order."""

    def __init__(self, layout: Layout, paper: bool) -> None:
        problem = layout.problem
        self.delay, wait = 0.0, 1e6
        self.singular = problem.undecodable or problem.never_decoded(tolerance := problem.tolerance(1e-9))
        if not self.singular:
            self.rate = problem.delivery(tolerance).rate(problem.tagged.sending)
            self.delay, wait = min(problem.mixing.delay, 1e100), 1 / max(self.rate.value, SMALLEST_RATE)
        cutoff = 1e-17 / (wait + self.delay)
        kinds = [Kind(key[0], chance) for key, chance in layout.sends.items()]
        energies = sorted({kind.energy for kind in kinds}) or [1]
        senders = list_senders(problem.decoder, energies, kinds, [layout.others], cutoff)
        self.lost = senders.lost * max(map(rounded, layout.sending))
        self.operator = (PaperOperator if paper else Operator)(layout, senders, energies, cutoff)
        self.stranded = list(problem.tagged.stranded)

    def _solve(self, rhs: Floats, rtol: float, norm: float | None) -> LinearSolution:
        """`norm` bounds ‖N‖∞; with None, the right-hand side is 1 and the solution bounds it itself."""
        self.operator.layout.problem.require_in_range(self.rate)
        operator, scale = self.operator, float(np.abs(rhs).max()) or 1.0
        # The tagged device never moves into a stranded state from the others, so those rows stand apart.
        solved = np.ones(operator.size)
        solved.reshape(operator.grid)[:, self.stranded] = 0
        iteration = Iteration(operator, rhs / scale, solved)
        iteration.stiff = operator.amplification[0] * self.delay > 1e9
        best = LinearSolution(np.full(operator.size, math.nan), math.inf, 0)
        aim = max(rtol, FINEST)

        def judge(iteration: Iteration) -> Judgement:
            nonlocal best
            iteration.residual *= solved
            iteration.rest *= solved
            rest = sizes(iteration.high, operator.weights).largest
            residual = sizes(iteration.residual, operator.weights).largest
            value = iteration.constant * solved + iteration.high
            largest, parts = float(np.abs(value).max()), abs(iteration.constant) + rest
            stages = operator.rounding(iteration.precise) * operator.amplification[0] * rest
            direct = (operator.refresh.rounding + gamma(8)) * parts
            # As N·r = 1, a residual within ε·r costs only ε.
            allowance = rtol * largest / 4
            beyond = (
                float((np.abs(iteration.residual) - allowance * operator.refreshes).max())
                + gamma(2) * residual
            )
            fixed = gamma(6) + stages + operator.cutoff * rest + self.lost * parts

            def bound(level: float, extra: float) -> float:
                level = SLACK * (fixed + max(level, 0))
                reach = (
                    norm if norm is not None else (largest + extra) / (1 - level) if level < 1 else math.inf
                )
                return SLACK * (level * reach + extra)

            error = min(bound(residual, direct), bound(beyond, direct + allowance))
            if error * scale < best.bound:
                best = LinearSolution(value * scale, error * scale, iteration.iterations)
            wanted = aim * largest / (norm or largest or 1) or aim
            return Judgement(
                error / (aim * largest) if aim * largest else math.inf,
                stages / wanted,
                max(beyond, 0) / wanted + 1e-3,
            )

        if not rhs.any():
            return LinearSolution(np.zeros(operator.size), 0.0, 0)
        with np.errstate(all="ignore"):
            iteration.run(judge, "solving the chain")
        largest = float(np.abs(best.value).max())
        if not best.bound <= rtol * largest < math.inf:
            reached, advice = "no finite bound", None
            if best.bound < largest < math.inf:
                reached = f"{best.bound / largest:.1e}"
                # The margin covers callers that share their rtol among several solves.
                if looser := passing_rtol(8 * best.bound / largest):
                    advice = f"loosen `rtol` to {looser}"
            raise AccuracyError(
                f"the solve did not reach `rtol` {rtol:g} in every entry ({reached})",
                best if best.bound < math.inf else None,
                advice=advice,
            )
        return best

    def waits(self, rtol: float) -> LinearSolution:
        """N·1."""
        return self._solve(np.ones(1), rtol, None)

    @cached_property
    def _norm(self) -> float:
        rough = self.waits(0.01)
        return float(rough.value.max()) + rough.bound

    def solve(self, rhs: Floats, rtol: float) -> LinearSolution:
        return self._solve(rhs, rtol, self._norm)
