"""The other devices' matrices P_L and W_b in the orthonormal basis of low degree, with majorants.

W_b has the generating function Σ_m w_b(m)·C(n; m)·Π σ_j^(m_j), at σ_j = (1, s)·Ã_j·(1, t)ᵀ. Degrees up to K
need its Taylor series to order 2K about σ_j = Ã_j[0, 0], which Horner's rule sums.
"""

import math

import numpy as np
from numpy.typing import NDArray

from exactchain.linalg.rounding import Floats
from exactchain.solvers.projection.basis import Basis
from exactchain.solvers.projection.monomials import Monomials


def profile_generator(basis: Basis, terms: Monomials) -> Floats:
    """P_L − I. It keeps degrees, and each block follows from the one below with no subtraction from I."""
    out = np.zeros((2, terms.size, terms.size))
    for degree in range(1, terms.degree + 1):
        start, stop = terms.upto[degree - 1 : degree + 1]
        block = np.arange(start, stop)
        first, rest = terms.variable[block, 1][:, None], terms.divisor[block, 1][:, None]
        for slot in range(1, terms.variable.shape[1]):
            columns = block[terms.slots[block] > slot]
            variable, lower = terms.variable[columns, slot], terms.divisor[columns, slot]
            weight = np.sqrt(terms.powers[columns, variable] / terms.powers[block[:, None], first])
            out[:, start:stop, columns] += weight * (
                basis.step[:, first, variable] * out[:, rest, lower]
                + basis.generator[:, first, variable] * (rest == lower)
            )
    return out


def averaged_power(
    actions: Floats, counts: NDArray[np.int64], weights: Floats, others: int, terms: Monomials
) -> Floats:
    """For each column of `weights`, the pair of matrices Σ weight·Sym(Ã_a/Ã_a[0, 0]) over the outcomes.

    In an outcome, `counts[a]` of the `others` take the action whose pair of matrices is `actions[:, a]`.
    """
    if terms.degree == 0:
        return np.tile(weights.sum(axis=0)[:, None, None], (2, 1, 1, 1))
    from exactchain.solvers.projection.series import multiply_add, row_starts

    # With s and t scaled by √n and each count by its mean, every term stays near 1 at any n.
    forms = np.ascontiguousarray(actions.swapaxes(0, 1))
    means = others * forms[:, 0, 0, 0]
    forms[..., 0, :] *= math.sqrt(others)
    forms[..., :, 0] *= math.sqrt(others)

    # Outcomes that agree from one action on are neighbours, and once past it they can be merged.
    order = np.lexsort(counts.T)
    counts, weights = np.asfortranarray(counts[order]), weights[order]
    differs = np.logical_or.accumulate(np.diff(counts, axis=0, prepend=-1).T[::-1] != 0)[::-1]
    suffixes = np.cumsum(differs, axis=1, dtype=np.int32)

    def horner(rows: NDArray[np.int64], weights: Floats, action: int, repeats: int, limit: int) -> Floats:
        out = np.zeros((row_starts(terms, limit)[-1], weights.shape[1], 2))
        out[0] = weights.sum(axis=0)[:, None]
        for next_action in range(action, len(forms)) if limit else ():
            taken = repeats if next_action == action else 0
            if next_action > action and len(rows) > 100:
                firsts = np.flatnonzero(np.diff(suffixes[next_action, rows], prepend=0))
                rows, weights = rows[firsts], np.add.reduceat(weights, firsts)
            left = counts[rows, next_action] - taken
            kept = np.flatnonzero(left > 0)
            if len(kept):
                factor = left[kept, None] / ((taken + 1) * means[next_action])
                inner = horner(rows[kept], weights[kept] * factor, next_action, taken + 1, limit - 1)
                multiply_add(out, inner, forms[next_action], terms, limit)
        return out

    series = horner(np.arange(len(counts)), weights, 0, 0, 2 * terms.degree)
    scale = terms.normalisation(others)
    matrices = series.reshape(terms.size, terms.size, -1, 2).transpose(3, 2, 0, 1)
    return np.multiply(matrices, np.outer(scale, scale), order="C")


def roundings(basis: Basis, degree: int, outcomes: int) -> int:
    """How many roundings of its majorant cover the error in an entry of these matrices."""
    divisors = min(degree + 1, basis.size) ** 2
    return (
        2 * degree * (basis.roundings + divisors + len(basis.chances) + 12) + outcomes + 4 * basis.size + 16
    )
