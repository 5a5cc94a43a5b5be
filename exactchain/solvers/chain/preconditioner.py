"""An LU factorisation of the assembled chain, for stiff chains on which GMRES alone makes no headway."""

import warnings
from collections.abc import Callable
from typing import Any

from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from exactchain.core import limits, progress
from exactchain.core.errors import TooLargeError
from exactchain.linalg.rounding import Floats
from exactchain.solvers.chain.assembly import Assembly

_CHEAP, _DENSE, _SPARSE = 1000, 8000, 130_000


def factored_inverse(operator: Any, urgent: bool) -> Callable[[Floats], Floats] | None:
    """An approximate inverse on vectors of mean 0, or None where it would cost more than it is worth."""
    layout, size = operator.layout, operator.size
    # In more dimensions the factors fill in almost completely.
    largest = _SPARSE if len(layout.states) <= 3 else 3 * _DENSE
    if size > largest or not (urgent or (size <= _CHEAP and layout.flows < 10**6)):
        return None
    slowest = min(float(chance) for chance in operator.chances[0] if chance > 0)
    try:
        assembly = Assembly(layout, operator.paper, cutoff=1e-6 * slowest)
        moves = assembly.failure - sparse.diags_array(assembly.failure.diagonal())
        # The diagonal is what leaves a state, so that no slow rate is lost in 1 − Q[i, i].
        leaving = moves.sum(axis=1) + assembly.refresh.sum(axis=1)
        # Doubling one entry keeps the matrix regular however rare a refresh is. GMRES undoes it in a step.
        leaving[operator.weights.reshape(operator.grid).T.argmax()] *= 2
        with progress.task("factoring the chain"):
            solve = _factored(sparse.csc_array(sparse.diags_array(leaving) - moves))
    except (TooLargeError, MemoryError, RuntimeError):
        return None

    def apply(vector: Floats) -> Floats:
        found = solve(vector.reshape(operator.grid).T.ravel()).reshape(operator.grid[::-1]).T.ravel()
        return found - operator.weights @ found

    return apply


def _factored(matrix: Any) -> Callable[[Floats], Floats]:
    size = matrix.shape[0]
    if size <= _DENSE and limits.fits(16 * size**2):
        with warnings.catch_warnings(action="ignore", category=linalg.LinAlgWarning):
            factors = linalg.lu_factor(matrix.toarray(), overwrite_a=True, check_finite=False)
        return lambda vector: linalg.lu_solve(factors, vector, check_finite=False)
    if matrix.nnz > 2e7:
        raise TooLargeError("too many entries for SuperLU")
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve
