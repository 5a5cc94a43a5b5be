"""Reduced models of the chain, from which the AVP and the law of Y follow: docs/bounds.md section 5."""

from collections.abc import Iterator

import numpy as np

from exactchain.linalg.reduction import Reduced, arnoldi
from exactchain.linalg.rounding import UNIT, Floats
from exactchain.solvers.chain import cost
from exactchain.solvers.chain.operator import Operator, extended, norms
from exactchain.solvers.chain.wait import WaitSolver


def reduced_models(solver: WaitSolver) -> Iterator[Reduced]:
    """Ever larger ones, by Arnoldi's process."""
    slot, failure, survival = solver.slot, solver.failure, solver.problem.measures.survival
    most = 200 if solver.stiff else 500

    def product(operator: Operator, vector: Floats) -> tuple[Floats, float, float]:
        """(I − T)·vector, its mean, and a bound on its error in L¹(μ)."""
        image, mean = operator(extended(vector) if solver.stiff else vector)
        size = norms(vector, slot.weights)
        error = operator.stage_error(solver.stiff) * slot.others_move.l1_amplification * size.l1
        error += (operator.refresh_error + operator.sum_error) * min(
            failure.rate * size.sup, slot.decoding.largest * size.l1
        )
        return (
            image,
            mean,
            error + operator.sum_error * norms(image, slot.weights).l1 + slot.cutoff * size.sup,
        )

    if not (survival.unread and survival.reading):
        first = failure.exits, failure.rate, (failure.refresh_error + slot.mean_error) * failure.rate
        most = cost.restart_length(slot.size, most)
        return arnoldi(
            np.ones(slot.size), first, lambda v: product(failure, v), slot.weights, most, solver.cap
        )

    # With stale packets a vector has two halves: before the first reading, and after it.
    blocks = Operator(slot, survival.unread), Operator(slot, survival.reading), failure
    weights, output = np.tile(slot.weights / 2, 2), np.append(slot.weights, np.zeros(slot.size))

    def block_product(vector: Floats) -> tuple[Floats, float, float]:
        before, after = vector.reshape(2, -1)
        images, _, errors = zip(*map(product, blocks, (before, after, after)), strict=True)
        image = np.concatenate([images[0] + (images[1] - after), images[2]])
        size = norms(image, weights)
        in_sums = 2 * UNIT * (2 * size.l1 + norms(images[0], slot.weights).l1)
        return image, size.mean, sum(errors) / 2 + in_sums

    one = np.ones(2 * slot.size)
    most = cost.restart_length(len(one), most)
    return arnoldi(one, block_product(one), block_product, weights, most, solver.cap, output=output)
