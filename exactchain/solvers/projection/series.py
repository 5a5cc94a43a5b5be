"""Power series in (s, t), cut off at a degree in each, and multiplied by bilinear forms."""

from functools import lru_cache

import numpy as np

from exactchain.linalg.jit import in_parallel, kernel
from exactchain.linalg.rounding import Floats, Indices
from exactchain.solvers.projection.monomials import Monomials


@lru_cache(maxsize=512)
def row_starts(terms: Monomials, limit: int) -> Indices:
    """Where the terms s^k·t^l of each k start, in a series that keeps total degrees up to `limit`."""
    room = limit - terms.degrees[terms.degrees <= limit]
    return np.concatenate([[0], np.cumsum(terms.upto[np.minimum(room, terms.degree)])])


@kernel(fastmath={"contract"})
def _multiply_add(
    part: int,
    parts: int,
    out: Floats,
    out_starts: Indices,
    series: Floats,
    starts: Indices,
    form: Floats,
    slots: Indices,
    variable: Indices,
    divisor: Indices,
) -> None:
    columns = out.shape[1]
    total = np.empty((columns, 2))
    for k in range(part, len(out_starts) - 1, parts):
        for j in range(out_starts[k + 1] - out_starts[k]):
            total[:] = 0.0
            for a in range(slots[k]):
                for b in range(1 if a == 0 else 0, slots[j]):
                    source = starts[divisor[k, a]] + divisor[j, b]
                    value = form[0, variable[k, a], variable[j, b]]
                    majorant = form[1, variable[k, a], variable[j, b]]
                    for column in range(columns):
                        total[column, 0] += value * series[source, column, 0]
                        total[column, 1] += majorant * series[source, column, 1]
            for column in range(columns):
                out[out_starts[k] + j, column, 0] += total[column, 0]
                out[out_starts[k] + j, column, 1] += total[column, 1]


def multiply_add(out: Floats, series: Floats, form: Floats, terms: Monomials, limit: int) -> None:
    """out += series·((1, s)·form·(1, t)ᵀ − form[0, 0]), for values and majorants along the last axis."""
    layout = row_starts(terms, limit), series, row_starts(terms, limit - 1)
    in_parallel(4 * out.size, _multiply_add, out, *layout, form, terms.slots, terms.variable, terms.divisor)
