"""A circuit on power series, run forwards and then back for the derivatives by its inputs."""

import numpy as np

from exactchain.core import deadline, limits
from exactchain.linalg.jit import kernel
from exactchain.linalg.numbering import Numbers
from exactchain.linalg.rounding import Floats, Indices
from exactchain.problem.circuit import Gates
from exactchain.solvers.projection.monomials import Splits
from exactchain.solvers.projection.series import Products

_BETWEEN_CLOCKS = 10**8


@kernel(fastmath={"contract"})
def _run(
    gates: Gates, senders: Numbers, splits: Splits, stops: Indices, values: Floats, slopes: Floats
) -> None:
    """Forwards if `slopes` is empty. Going back, each gate is undone, as nodes are updated in place."""
    count, back = len(gates.target), len(slopes) > 0
    for step in range(count):
        i = count - 1 - step if back else step
        target, left, right = values[gates.target[i]], values[gates.left[i]], values[gates.right[i]]
        weight = gates.chance[i] * gates.decoded[i]
        stop, signed = stops[min(senders[gates.right[i]], len(stops) - 1)], -weight if back else weight
        for term in range(len(target)):
            target[term] += signed * right[0] * left[term]
        for split in range(stop):
            target[splits.whole[split]] += signed * left[splits.left[split]] * right[splits.right[split]]
        if back:
            slope, by_left, by_right = slopes[gates.target[i]], slopes[gates.left[i]], slopes[gates.right[i]]
            total = 0.0
            for term in range(len(slope)):
                by_left[term] += weight * right[0] * slope[term]
                total += left[term] * slope[term]
            by_right[0] += weight * total
            for split in range(stop):
                worth, j, m = weight * slope[splits.whole[split]], splits.left[split], splits.right[split]
                by_left[j] += worth * right[m]
                by_right[m] += worth * left[j]


def input_slopes(
    gates: Gates, senders: Numbers, inputs: Floats, outputs: Numbers, weights: Floats, terms: Products
) -> Floats:
    """The derivatives of Σ weights·(the series at `outputs`) by those at the first nodes, the `inputs`."""
    shape = len(senders), inputs.shape[1]
    limits.require_memory(16 * shape[0] * shape[1], "this gradient", "loosen `rtol`")
    values, slopes = np.zeros((2, *shape))
    values[: len(inputs)] = inputs
    np.add.at(slopes, outputs, weights)
    size = max(_BETWEEN_CLOCKS // (shape[1] + int(terms.stops[:2].max())), 1)
    starts = range(0, len(gates.target), size)
    for order, tally in ((starts, slopes[:0]), (starts[::-1], slopes)):
        for start in order:
            deadline.check()
            some = Gates._make(column[start : start + size] for column in gates)
            _run(some, senders, terms.splits, terms.stops, values, tally)
    return slopes[: len(inputs)]
