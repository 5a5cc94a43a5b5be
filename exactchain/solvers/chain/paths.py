"""The values of all a problem's paths on the chain. docs/bounds.md section 3.3 has their bounds."""

import math

import numpy as np

from exactchain.core import deadline
from exactchain.linalg.rounding import FINEST, SLACK, TINY, UNIT, Floats, gamma, rounded
from exactchain.problem import Path, Step
from exactchain.problem.paths import densities
from exactchain.solvers.chain.factoring import AMPLIFICATION_IN_DOUBLES
from exactchain.solvers.chain.operator import Norms, Operator, extended, norms
from exactchain.solvers.chain.refinement import Accuracy, Refinement, Safeguards
from exactchain.solvers.chain.wait import ONE, Residual, WaitSolver
from exactchain.solvers.values import Value


class PathSolver(WaitSolver):
    """The fresh wait comes first, whatever the paths, as it bounds ‖N‖."""

    def values(self) -> list[Value]:
        """One for each of the problem's paths."""
        with np.errstate(all="ignore"):
            waits = self.solve_for_wait()
            fresh = self.problem.wait
            return [
                self.wait if path is fresh else self._value(path, {fresh.steps[0]: waits} if i == 0 else {})
                for i, path in enumerate(self.problem.paths)
            ]

    def _value(self, path: Path, guesses: dict[Step, Floats]) -> Value:
        """A solve aims at a share of a ceiling on the value. Where that was too loose, it goes on."""
        share, best = self.rtol / 20, Value(math.nan, math.inf)
        for _ in range(3):
            found = self._evaluate(path, share, guesses)
            improved, best = found.proven < best.proven / 2, best if best.proven < found.proven else found
            if deadline.passed() or not (improved and found.proven > self.rtol * found.value / 2 > 0):
                break
            share = max(share * self.rtol * found.value / found.proven / 10, FINEST)
        return best

    def _evaluate(self, path: Path, share: float, guesses: dict[Step, Floats]) -> Value:
        """From the right. Each step's own error counts by the density of all that stands to its left."""
        slot, constant, bound = self.slot, 1.0, 0.0
        rest: Floats | None = None
        norm = SLACK * (self.wait.value + self.wait.proven + self.problem.mixing.delay)
        limits = list(densities(self.problem.tagged, path, norm if norm >= 1 else math.inf))
        for step, (before, after) in zip(path.steps[::-1], limits[::-1], strict=True):
            operator = Operator(slot, step)
            if step.repeated:
                rhs = constant * ONE if rest is None else constant + rest
                iterate, error = self._solve(operator, rhs, guesses.get(step), share, norm, before, after)
                constant, rest, guesses[step] = iterate.constant, iterate.high, iterate.rest
            else:
                rest, error = self._multiply(operator, constant, rest, before, after)
                constant = 0.0
            bound += error
        assert rest is not None
        start = np.array([rounded(chance) for chance in path.start])
        last, whole = norms(rest, slot.weighted(start)), constant * math.fsum(start)
        in_whole = 4  # A chance, their sum, the product, and the sum with the rest.
        bound += (slot.mean_error + UNIT) * last.l1 + gamma(in_whole) * abs(whole)
        bound += TINY * (1 + slot.size * last.sup)
        return Value(whole + last.mean, SLACK * bound if bound >= 0 else math.inf)

    def _multiply(
        self, operator: Operator, constant: float, rest: Floats | None, before: float, after: float
    ) -> tuple[Floats, float]:
        """T·(constant + rest), and what its error adds to that of the path."""
        slot, amplification = self.slot, self.slot.others_move.l1_amplification
        size = Norms(0, 0, 0, 0) if rest is None else norms(rest, slot.weights)
        l1, sup = abs(constant) + size.l1 + TINY * slot.size * size.sup, abs(constant) + size.sup
        signed = rest is not None and amplification > AMPLIFICATION_IN_DOUBLES
        in_constant = 3  # A row's sum, its product with the constant, and the sum with the rest's part.
        relative = gamma(in_constant) + operator.refresh_error + operator.sum_error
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
        weights, wait = self.slot.weights, self.wait.value + self.wait.proven
        given = norms(np.broadcast_to(rhs, weights.shape).copy() if len(rhs) == 1 else rhs, weights)
        error = math.inf

        def assess(iterate: Refinement) -> Accuracy:
            nonlocal error
            residual = Residual(iterate, given.sup, share * given.l1 / 2)
            lost, kappa = (self.lost + TINY) * residual.sup, residual.kappa
            error = min(
                min(
                    before * (kappa + uniform * wait + norm * (mean + lost)),
                    after * (kappa * operator.rate + uniform + mean + lost),
                )
                for uniform, mean in residual.splits
            )
            error += before * UNIT * residual.rest.l1  # The next step sees only the high part.
            aim = share * min(before * abs(iterate.constant + residual.rest.mean), after * given.l1) + TINY
            return residual.accuracy(
                error / aim, min(before * wait, after) / aim, min(before * norm, after) / aim
            )

        iterate = Refinement(
            operator, rhs, weights, Safeguards(self.cap, given.sup * norm, self.stiff), start
        )
        iterate.run(assess, assess(iterate))
        self.iterations += iterate.iterations
        return iterate, error
