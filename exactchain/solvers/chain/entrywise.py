"""Solves that are accurate in every entry, over all the states, the unreachable ones included."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from exactchain.core.caching import cached_property
from exactchain.core.errors import AccuracyError
from exactchain.core.limits import SMALLEST_RATE
from exactchain.linalg.rounding import FINEST, SLACK, Floats, gamma, rounded
from exactchain.problem import Problem, Step
from exactchain.problem.senders import Kind, Senders, list_senders
from exactchain.solvers.chain import factoring
from exactchain.solvers.chain.factoring import sent_energies
from exactchain.solvers.chain.operator import Operator, Slot, norms
from exactchain.solvers.chain.refinement import RESIDUAL_ERROR, Accuracy, Refinement, Safeguards
from exactchain.solvers.values import passing_rtol


@dataclass(frozen=True, eq=False)
class LinearSolution:
    """A solution from `Chain.solve`. NumPy takes it for its `value`.

    Attributes
    ----------
    value : numpy.ndarray
        x.
    bound : float
        A proven bound on the error of every entry.
    iterations : int
        Those of GMRES.
    """

    value: Floats
    bound: float
    iterations: int

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.value, dtype, copy=copy)


class EntrywiseSolver:
    """Vectors are in the operator's own order. docs/bounds.md section 3.4 has the bound."""

    def __init__(self, problem: Problem, paper: bool) -> None:
        self.problem, tagged = problem, problem.tagged
        self.delay, wait = 0.0, 1e6
        self.singular = problem.undecodable or problem.never_decoded(tolerance := problem.tolerance(1e-9))
        if not self.singular:
            self.rate = problem.delivery(tolerance).rate(tagged.sending)
            self.delay, wait = min(problem.mixing.delay, 1e100), 1 / max(self.rate.value, SMALLEST_RATE)
        cutoff = 1e-17 / (wait + self.delay)

        def senders(kinds: list[Kind]) -> Senders:
            received = [problem.gain * energy for energy in sent_energies(tagged.moves) or [1]]
            return list_senders(
                problem.decoder, received, kinds, [group.devices for group in problem.others], cutoff
            )

        self.slot = Slot(problem, senders, cutoff, worst_case=True)
        self.operator = Operator(self.slot, Step(tagged.moves), paper)
        silent = factoring.summed(tagged.moves, tagged.size, {0: 1})
        self.lost = self.slot.lost * max(rounded(1 - sum(row.values())) for row in silent)

    def _solve(self, rhs: Floats, rtol: float, norm: float | None) -> LinearSolution:
        """`norm` bounds ‖N‖∞; with None, the right-hand side is 1 and the solution bounds it itself."""
        self.problem.require_in_range(self.rate.value)
        slot, operator, scale = self.slot, self.operator, float(np.abs(rhs).max())
        if not scale:
            return LinearSolution(np.zeros(slot.size), 0.0, 0)
        # The tagged device never moves into a stranded state from the others, so those rows stand apart.
        solved = np.ones(slot.size)
        solved.reshape(slot.grid)[:, list(self.problem.tagged.stranded)] = 0
        amplification = slot.others_move.sup_amplification
        best = LinearSolution(np.full(slot.size, math.nan), math.inf, 0)
        aim = max(rtol, FINEST)

        def assess(iterate: Refinement) -> Accuracy:
            nonlocal best
            iterate.residual *= solved
            iterate.rest *= solved
            rest, residual = (norms(vector, slot.weights).sup for vector in (iterate.high, iterate.residual))
            value = iterate.constant * solved + iterate.high
            largest, parts = float(np.abs(value).max()), abs(iterate.constant) + rest
            stages = operator.stage_error(iterate.extended) * amplification * rest
            in_scaling = 2  # The value is summed, and scaled back.
            in_sums = RESIDUAL_ERROR + operator.sum_error + gamma(in_scaling)
            kappa = (operator.refresh_error + in_sums) * parts
            # As N·r = 1, a residual within ε·r costs only ε.
            allowance = rtol * largest / 4
            beyond = float((np.abs(iterate.residual) - allowance * operator.exits).max()) + in_sums * residual
            fixed = in_sums + stages + slot.cutoff * rest + self.lost * parts

            def bound(uniform: float, direct: float) -> float:
                uniform = SLACK * (fixed + max(uniform, 0))
                own = (largest + direct) / (1 - uniform) if uniform < 1 else math.inf
                return SLACK * (uniform * (own if norm is None else norm) + direct)

            error = min(bound(residual, kappa), bound(beyond, kappa + allowance))
            if error * scale < best.bound:
                best = LinearSolution(value * scale, error * scale, iterate.iterations)
            wanted = aim * largest / (norm or largest or 1) or aim
            reached = error / (aim * largest) if aim * largest else math.inf
            return Accuracy(reached, stages / wanted, max(beyond, 0) / wanted + 1e-3)

        with np.errstate(all="ignore"):
            iterate = Refinement(
                operator, rhs / scale, solved, Safeguards(stiff=amplification * self.delay > 1e9)
            )
            iterate.run(assess, assess(iterate))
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
