"""An orthonormal Krylov basis in a weighted inner product, and GMRES on it.

SciPy's GMRES has no weighted inner product, which is what lets unlikely states keep a rough answer, and
its vector work runs on one core.
"""

import math
from collections.abc import Callable

import numpy as np

from exactchain.core import deadline
from exactchain.linalg.jit import in_parallel, kernel
from exactchain.linalg.rounding import Floats

_BLOCK = 1024
_REORDER = {"reassoc", "contract"}


@kernel(fastmath=_REORDER)
def _dots(part: int, parts: int, vectors: Floats, weights: Floats, w: Floats) -> Floats:
    """The inner products of w with each vector, and last with itself."""
    out, weighted = np.zeros(len(vectors) + 1), np.empty(_BLOCK)
    end = len(w) * (part + 1) // parts
    for start in range(len(w) * part // parts, end, _BLOCK):
        stop = min(start + _BLOCK, end)
        piece, weight, total = w[start:stop], weights[start:stop], 0.0
        for i in range(len(piece)):
            weighted[i] = weight[i] * piece[i]
            total += weighted[i] * piece[i]
        out[-1] += total
        for row in range(len(vectors)):
            piece, total = vectors[row, start:stop], 0.0
            for i in range(len(piece)):
                total += weighted[i] * piece[i]
            out[row] += total
    return out


@kernel(fastmath=_REORDER)
def _subtract(part: int, parts: int, vectors: Floats, amounts: Floats, weights: Floats, w: Floats) -> float:
    """Take `amounts` of the vectors from w, and return its squared norm."""
    end, square = len(w) * (part + 1) // parts, 0.0
    for start in range(len(w) * part // parts, end, _BLOCK):
        stop = min(start + _BLOCK, end)
        piece, weight = w[start:stop], weights[start:stop]
        for row in range(len(vectors)):
            vector, amount = vectors[row, start:stop], amounts[row]
            for i in range(len(piece)):
                piece[i] -= amount * vector[i]
        for i in range(len(piece)):
            square += weight[i] * piece[i] * piece[i]
    return square


@kernel
def _scale(part: int, parts: int, w: Floats, by: float, cap: float, weights: Floats, out: Floats) -> float:
    """out = w·by, held within ±cap. Returns the weighted sum of what was cut off."""
    start, stop = len(w) * part // parts, len(w) * (part + 1) // parts
    piece, target, over = w[start:stop], out[start:stop], 0
    for i in range(len(piece)):
        value = piece[i] * by
        over += abs(value) > cap
        target[i] = min(max(value, -cap), cap)
    cut = 0.0
    for i in range(len(piece) if over else 0):
        cut += weights[start + i] * abs(piece[i] * by - target[i])
    return cut


@kernel
def _rotate(column: Floats, rotations: Floats, rhs: Floats) -> None:
    """Bring a new Hessenberg column to triangular form by Givens rotations."""
    last = len(column) - 2
    for i in range(last + 1):
        if i == last:
            length = math.hypot(column[i], column[i + 1])
            rotations[i, 0] = column[i] / length if length else 0.0
            rotations[i, 1] = column[i + 1] / length if length else 1.0
            rhs[i], rhs[i + 1] = rotations[i, 0] * rhs[i], -rotations[i, 1] * rhs[i]
        cosine, sine = rotations[i, 0], rotations[i, 1]
        upper, lower = column[i], column[i + 1]
        column[i], column[i + 1] = cosine * upper + sine * lower, cosine * lower - sine * upper


@kernel
def _back_substitute(columns: Floats, rhs: Floats) -> Floats:
    solution = rhs.copy()
    for j in range(len(rhs) - 1, -1, -1):
        solution[j] = solution[j] / columns[j, j] if columns[j, j] else 0.0
        for i in range(j):
            solution[i] -= columns[j, i] * solution[j]
    return solution


def inner_products(vectors: Floats, weights: Floats, w: Floats) -> Floats:
    """The weighted inner products of w with each row of `vectors`, and last with itself."""
    first, *others = in_parallel(vectors.size + w.size, _dots, vectors, weights, w)
    return sum(others, first)


def subtract(vectors: Floats, amounts: Floats, weights: Floats, w: Floats) -> float:
    """Take `amounts` of the rows of `vectors` from w in place, and return its weighted norm."""
    return math.sqrt(sum(in_parallel(vectors.size + w.size, _subtract, vectors, amounts, weights, w)))


class KrylovBasis:
    """Room for `size` vectors. Entries are held within ±`cap`: where the weights are negligible, nothing
    else stops them from growing.
    """

    def __init__(self, weights: Floats, size: int, cap: float = math.inf) -> None:
        self.weights, self.cap = weights, cap
        self.room = np.empty((size, len(weights)))
        self.size, self.drift = 0, 1.0

    @property
    def vectors(self) -> Floats:
        return self.room[: self.size]

    def append(self, w: Floats, length: float) -> float:
        """Add w/length, and return the weighted sum of what the cap cut off."""
        self.size += 1
        target = self.room[self.size - 1]
        return sum(in_parallel(w.size, _scale, w, 1 / length, self.cap, self.weights, target))

    def orthogonalise(self, w: Floats, tolerated_drift: float) -> Floats:
        """Take the basis out of w in place. Returns the amounts taken and, last, the norm that is left.

        Each cancellation multiplies the basis's loss of orthogonality. Once their product would pass
        `tolerated_drift`, a second pass undoes it.
        """
        column = inner_products(self.vectors, self.weights, w)
        before = math.sqrt(column[-1])
        column[-1] = after = subtract(self.vectors, column, self.weights, w)
        if self.drift * before < tolerated_drift * after and before < 100 * after:
            self.drift *= before / after
        elif after < 0.7 * before:
            again = inner_products(self.vectors, self.weights, w)
            column += again
            column[-1] = subtract(self.vectors, again, self.weights, w)
        return column


def gmres(
    apply: Callable[[Floats], Floats],
    rhs: Floats,
    basis: KrylovBasis,
    reduction: float,
    report: Callable[[float], None] = lambda reached: None,
) -> tuple[Floats, float]:
    """One cycle, until the residual's norm has shrunk by `reduction`, the basis is full or time is up.

    Returns the solution and the reduction that the recurrence claims, which callers must check for
    themselves. `rhs` is overwritten.
    """
    basis.size, basis.drift, most = 0, 1.0, len(basis.room)
    scale = max(float(rhs.max()), -float(rhs.min()))
    if scale > 0:
        rhs /= scale
    length = math.sqrt(inner_products(basis.vectors, basis.weights, rhs)[0])
    if not 0 < length < math.inf:
        return np.zeros_like(rhs), 1.0
    columns, rotations, target = np.zeros((most, most + 1)), np.empty((most, 2)), np.zeros(most + 1)
    target[0], scale = 1.0, scale * length
    w = rhs
    for step in range(most):
        basis.append(w, length)
        w = apply(basis.room[step])
        column = columns[step, : step + 2]
        column[:] = basis.orthogonalise(w, 1e12)
        length = column[-1]
        _rotate(column, rotations, target)
        report(abs(target[step + 1]))
        if not abs(target[step + 1]) > reduction or length < 1e-15 * abs(column[-2]) or deadline.passed():
            break
    rhs[:] = 0
    subtract(basis.vectors, -scale * _back_substitute(columns, target[: basis.size]), basis.weights, rhs)
    return rhs, abs(float(target[basis.size]))
