"""A circuit on power series, run forwards and then back for the derivatives by its inputs."""

import numpy as np

from exactchain.core import limits
from exactchain.linalg.jit import kernel
from exactchain.linalg.numbering import Numbers
from exactchain.linalg.rounding import Floats
from exactchain.problem.circuit import Gates
from exactchain.solvers.projection.series import Products, batches


@kernel(fastmath={"contract"})
def _run(gates: Gates, senders: Numbers, terms: Products, values: Floats, slopes: Floats) -> None:
    """Forwards if `slopes` is empty. Going back, each gate is undone, as nodes are updated in place."""
    (rows, row_ends, heights), (columns, ends, widths) = terms
    count, back, width = len(gates.target), len(slopes) > 0, widths[-1]
    row_degree, degree, tallies = len(heights) - 1, len(widths) - 1, slopes if back else values
    for step in range(count):
        i = count - 1 - step if back else step
        target, left, right = values[gates.target[i]], values[gates.left[i]], values[gates.right[i]]
        slope, by_left, by_right = tallies[gates.target[i]], tallies[gates.left[i]], tallies[gates.right[i]]
        weight = gates.chance[i] * gates.decoded[i]
        on_left, on_right, signed = (
            senders[gates.left[i]],
            senders[gates.right[i]],
            -weight if back else weight,
        )
        for r in range(min(on_right, row_degree) + 1):
            for pair in range(row_ends[r, 0], row_ends[r, min(on_left, row_degree) + 1]):
                starts = rows.whole[pair] * width, rows.left[pair] * width, rows.right[pair] * width
                for c in range(min(on_right, degree) + 1):
                    for split in range(ends[c, 0], ends[c, min(on_left, degree) + 1]):
                        w = starts[0] + columns.whole[split]
                        j, m = starts[1] + columns.left[split], starts[2] + columns.right[split]
                        target[w] += signed * left[j] * right[m]
                        if back:
                            by_left[j] += weight * slope[w] * right[m]
                            by_right[m] += weight * slope[w] * left[j]


def input_slopes(
    gates: Gates, senders: Numbers, outputs: Numbers, inputs: Floats, weights: Floats, terms: Products
) -> Floats:
    """The derivatives of Σ weights·(the series at `outputs`) by those at the first nodes, the `inputs`."""
    shape = len(senders), inputs.shape[1]
    limits.require_memory(16 * shape[0] * shape[1], "this gradient", "loosen `rtol`")
    values, slopes = np.zeros((2, *shape))
    values[: len(inputs)] = inputs
    np.add.at(slopes, outputs, weights)
    for some in batches(gates, terms):
        _run(some, senders, terms, values, slopes[:0])
    for some in batches(gates, terms, backwards=True):
        _run(some, senders, terms, values, slopes)
    return slopes[: len(inputs)]
