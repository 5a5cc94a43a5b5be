"""The values of a problem's paths on the chain, with bounds from recomputed residuals.

They weight each state by μ, so unlikely profiles need only a rough answer: docs/bounds.md section 3.
"""

import math
from typing import NamedTuple

import numpy as np

from exactchain.core import progress
from exactchain.linalg.rounding import FINEST, SLACK, TINY, UNIT, Floats, gamma, rounded
from exactchain.problem import Path, Problem, Step, ages
from exactchain.problem.paths import densities
from exactchain.problem.senders import Kind, Senders
from exactchain.solvers.chain import cost, guess
from exactchain.solvers.chain.factoring import HARMLESS_AMPLIFICATION
from exactchain.solvers.chain.operator import Norms, Operator, Slot, extended, norms
from exactchain.solvers.chain.refinement import RESIDUAL_ERROR, Accuracy, Refinement, Safeguards

_ONE = np.ones(1)


class Bounded(NamedTuple):
    value: float
    bound: float


class _Residual:
    """The true residual d of an iterate, split as |d| ≤ κ·r + ℓ + e. `level` is an ℓ worth trying."""

    def __init__(self, iterate: Refinement, rhs: float, level: float) -> None:
        """`rhs` is the largest entry of the right-hand side."""
        operator, slot = iterate.operator, iterate.operator.slot
        self.rest = rest = norms(iterate.high, slot.weights)
        self.computed = computed = norms(iterate.residual, slot.weights, level)
        self.sup = abs(iterate.constant) + rest.sup
        """Bounds the iterate."""
        self.along_exits = (operator.refresh_error + operator.sum_error + RESIDUAL_ERROR) * self.sup
        """κ."""
        stages, underflow = operator.stage_error(iterate.extended), TINY * slot.size
        self.sup_rounding = stages * slot.others_move.sup_amplification * rest.sup
        self.l1_rounding = stages * slot.others_move.l1_amplification * (rest.l1 + underflow * rest.sup)
        always = (
            (RESIDUAL_ERROR + operator.sum_error) * rhs + slot.cutoff * rest.sup + underflow * computed.sup
        )
        self.splits = [
            (SLACK * (always + flat + more_flat), SLACK * (mean + more_mean))
            for flat, mean in ((0, computed.l1), (min(level, computed.sup), computed.l1_above))
            for more_flat, more_mean in ((self.sup_rounding, 0), (0, self.l1_rounding))
        ]
        """Pairs of ℓ and μ·e."""

    def accuracy(self, bound: float, sup_weight: float, l1_weight: float) -> Accuracy:
        """Given what a residual of norm 1 costs in each norm, over the error that is asked for."""
        rounding = min(sup_weight * self.sup_rounding, l1_weight * self.l1_rounding)
        return Accuracy(bound, rounding, min(sup_weight * self.computed.sup, l1_weight * self.computed.l1))


class PathSolver:
    """Built for a relative error of `rtol`, and with finer tables if the tails are wanted too."""

    def __init__(self, problem: Problem, rtol: float, tails: bool = False) -> None:
        cost.require_room(problem)
        self.problem, self.rtol, tagged = problem, max(rtol, FINEST), problem.tagged
        tolerance = problem.tolerance(rtol)

        def senders(kinds: list[Kind]) -> Senders:
            return problem.senders(tolerance, kinds if len(kinds) > len(problem.kinds) else None)

        rate, delay = problem.delivery(tolerance).rate(tagged.sending).value, min(problem.mixing.delay, 1e100)
        # A refresh may be far likelier from some states, and N·1 then varies by that factor.
        best = problem.decoder.ceiling(problem.received, np.zeros(len(problem.received)))
        skew = float((best @ tagged.stack(tagged.energies).sum(axis=2)).max()) / rate
        reach = min((1 + delay) * skew * (1 + delay * rate), 1e280)
        with progress.task("building the chain"):
            self.slot = Slot(problem, senders, min(self.rtol, 1e-9) * 1e-3 / reach * (1e-9 if tails else 1))
            self.failure = Operator(self.slot, problem.measures.survival.failure)
        self.lost = SLACK * self.slot.lost * float(tagged.sending.sum())
        """Δλ."""
        self.stiff = self.slot.others_move.amplification * delay > 1e9
        self.cap = min(1e13 * float(self.failure.exits.max()) / rate, 1e290)
        self.iterations = 0
        self.wait = Bounded(math.nan, math.inf)
        """a = μ·N·1, which bounds ‖N‖ for every path."""

    def values(self) -> list[Bounded]:
        """One for each of the problem's paths."""
        with np.errstate(all="ignore"):
            waits = self._solve_for_wait()
            found = []
            for path in self.problem.paths:
                ends_in_waits = path.steps[-1].repeated and path.steps[-1].missed == self.failure.step.missed
                if ends_in_waits and len(path.steps) == 1 and path.start == self.problem.tagged.exact_law:
                    found.append(self.wait)
                else:
                    found.append(self._value(path, {path.steps[-1]: waits} if ends_in_waits else {}))
            return found

    def _solve_for_wait(self) -> Floats:
        """N·1, less a constant."""
        safeguards = Safeguards(self.cap, 2 * self.problem.mixing.delay, self.stiff)
        iterate = Refinement(
            self.failure, _ONE, self.slot.weights, safeguards, guess.first_guess(self.slot, self.rtol)
        )
        iterate.run(self._assess_wait)
        self.iterations += iterate.iterations
        return iterate.rest

    def _assess_wait(self, iterate: Refinement) -> Accuracy:
        mixing, rtol = self.problem.mixing, self.rtol
        residual = _Residual(iterate, 1, rtol / 2)
        wait = iterate.constant + residual.rest.mean
        direct = residual.along_exits + self.slot.mean_error * residual.rest.l1 + UNIT * abs(wait)

        def proven(flat: float, mean: float) -> float:
            # The error is at most direct + flat·a + ‖N‖·mean.
            if not flat < 0.5:
                return math.inf
            return SLACK * mixing.error(
                wait, (direct + flat * abs(wait)) / (1 - flat), mean / (1 - flat), self.lost
            )

        bound = min(proven(*split) for split in residual.splits)
        if bound < self.wait.bound or self.wait.bound == math.inf:
            self.wait = Bounded(wait, bound)
        sensitivity = 1 + min(mixing.delay / abs(wait), 1e30) if wait else 1
        # With the margins that a result adds.
        reported = (bound * SLACK**3 + 8 * UNIT * wait) / (rtol * ages.average_age(abs(wait)))
        return residual.accuracy(reported, 1 / rtol, sensitivity / rtol)

    def _value(self, path: Path, guesses: dict[Step, Floats]) -> Bounded:
        """A solve aims at a share of a ceiling on the value. Where that was too loose, it goes on."""
        share, best = self.rtol / 20, Bounded(math.nan, math.inf)
        for _ in range(3):
            found = self._evaluate(path, share, guesses)
            improved, best = found.bound < best.bound / 2, best if best.bound < found.bound else found
            if not (improved and found.bound > self.rtol * found.value / 2 > 0):
                break
            share = max(share * self.rtol * found.value / found.bound / 10, FINEST)
        return best

    def _evaluate(self, path: Path, share: float, guesses: dict[Step, Floats]) -> Bounded:
        """From the right. Each step's own error counts by the density of all that stands to its left."""
        slot, constant, bound = self.slot, 1.0, 0.0
        rest: Floats | None = None
        norm = SLACK * (self.wait.value + self.wait.bound + self.problem.mixing.delay)
        limits = list(densities(self.problem.tagged, path, norm if norm >= 1 else math.inf))
        for step, (before, after) in zip(path.steps[::-1], limits[::-1], strict=True):
            operator = Operator(slot, step)
            if step.repeated:
                rhs = constant * _ONE if rest is None else constant + rest
                iterate, error = self._solve(operator, rhs, guesses.get(step), share, norm, before, after)
                constant, rest, guesses[step] = iterate.constant, iterate.high, iterate.rest
            else:
                rest, error = self._multiply(operator, constant, rest, before, after)
                constant = 0.0
            bound += error
        assert rest is not None
        start = np.array([rounded(chance) for chance in path.start])
        last, whole = norms(rest, slot.weighted(start)), constant * math.fsum(start)
        bound += slot.mean_error * last.l1 + gamma(4) * abs(whole) + TINY * (1 + slot.size * last.sup)
        return Bounded(whole + last.mean, SLACK * bound if bound >= 0 else math.inf)

    def _multiply(
        self, operator: Operator, constant: float, rest: Floats | None, before: float, after: float
    ) -> tuple[Floats, float]:
        """T·(constant + rest), and what its error adds to that of the path."""
        slot, amplification = self.slot, self.slot.others_move.l1_amplification
        size = Norms(0, 0, 0, 0) if rest is None else norms(rest, slot.weights)
        l1, sup = abs(constant) + size.l1 + TINY * slot.size * size.sup, abs(constant) + size.sup
        signed = rest is not None and amplification > HARMLESS_AMPLIFICATION
        # The constant's part has a chance, a sum and a product. The rest's is rounded, and the two are added.
        relative = gamma(3 + 2) + operator.refresh_error + operator.sum_error
        if operator.step.missed:
            error = after * (2 * relative * l1 + operator.stage_error(signed) * amplification * size.l1)
        else:
            error = relative * min(after * l1, before * self.failure.rate * sup)
        error += before * (slot.cutoff * size.sup + (self.lost + TINY) * sup)
        return operator.times(constant, extended(rest) if rest is not None and signed else rest), error

    def _solve(
        self,
        operator: Operator,
        rhs: Floats,
        start: Floats | None,
        share: float,
        norm: float,
        before: float,
        after: float,
    ) -> tuple[Refinement, float]:
        """(I − T)⁻¹·rhs, and what its error adds to that of the path. `norm` bounds ‖N‖."""
        weights, wait = self.slot.weights, self.wait.value + self.wait.bound
        given = norms(np.broadcast_to(rhs, weights.shape).copy() if len(rhs) == 1 else rhs, weights)
        error = math.inf

        def assess(iterate: Refinement) -> Accuracy:
            nonlocal error
            residual = _Residual(iterate, given.sup, share * given.l1 / 2)
            lost, kappa = (self.lost + TINY) * residual.sup, residual.along_exits
            error = min(
                min(
                    before * (kappa + flat * wait + norm * (mean + lost)),
                    after * (kappa * operator.rate + flat + mean + lost),
                )
                for flat, mean in residual.splits
            )
            error += before * UNIT * residual.rest.l1  # The next step sees only the high part.
            aim = share * min(before * abs(iterate.constant + residual.rest.mean), after * given.l1) + TINY
            return residual.accuracy(
                error / aim, min(before * wait, after) / aim, min(before * norm, after) / aim
            )

        iterate = Refinement(
            operator, rhs, weights, Safeguards(self.cap, given.sup * norm, self.stiff), start
        )
        iterate.run(assess)
        self.iterations += iterate.iterations
        return iterate, error
