"""Symmetric powers of one device's matrices, between two sets of monomials.

In the orthonormal basis, the power of a matrix A on n devices has the entries N_k·N_l·[s^k·t^l] σⁿ, where
σ = (1, s/√n)·A·(1, t/√n)ᵀ and N is `normalisation`. Every formula here only adds and multiplies, so it
serves for majorants too.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from exactchain.linalg.jit import kernel
from exactchain.linalg.rounding import Floats, Indices
from exactchain.solvers.projection import series
from exactchain.solvers.projection.monomials import Divisors, Monomials


@dataclass(frozen=True)
class Blocks:
    """A matrix that keeps degrees."""

    rows: Monomials
    columns: Monomials
    blocks: list[Floats]

    @property
    def T(self) -> "Blocks":
        return Blocks(self.columns, self.rows, [block.T for block in self.blocks])

    def __matmul__(self, x: Floats) -> Floats:
        out = np.zeros((self.rows.size, x.shape[1]))
        for block, rows, columns in zip(self.blocks, self.rows.blocks, self.columns.blocks, strict=False):
            np.matmul(block, x[columns], out=out[rows])
        return out


@kernel(fastmath={"contract"})
def _add_tensor(
    matrix: Floats, below: Floats, rows: Divisors, columns: Divisors, firsts: Indices, out: Floats
) -> None:
    """out += matrix ⊗ below. `firsts` has the first row and column of `out`, and then those of `below`."""
    start, stop = columns.starts[firsts[1]], columns.starts[firsts[1] + out.shape[1]]
    place, quotient = np.empty(stop - start, np.uint32), np.empty(stop - start, np.uint32)
    for column in range(out.shape[1]):
        for entry in range(columns.starts[firsts[1] + column], columns.starts[firsts[1] + column + 1]):
            place[entry - start], quotient[entry - start] = column, columns.quotient[entry] - firsts[3]
    variable, root = columns.variable[start:stop], columns.root[start:stop]
    for row in range(out.shape[0]):
        own = rows.starts[firsts[0] + row]
        factors, earlier = matrix[rows.variable[own]] / rows.root[own], below[rows.quotient[own] - firsts[2]]
        target = out[row]
        for entry in range(len(place)):
            target[place[entry]] += root[entry] * factors[variable[entry]] * earlier[quotient[entry]]


def _tensor(rows: Monomials, columns: Monomials, degree: int, *terms: tuple[Floats, Floats]) -> Floats:
    """A block of Σ matrix ⊗ below, for a sum that commutes with permuting the devices."""
    ranges = [each.blocks[d] for d in (degree, degree - 1) for each in (rows, columns)]
    out, firsts = np.zeros([r.stop - r.start for r in ranges[:2]]), np.array([r.start for r in ranges])
    for matrix, below in terms:
        factors = np.ascontiguousarray(matrix), np.ascontiguousarray(below)
        _add_tensor(*factors, rows.divisors, columns.divisors, firsts, out)
    return out


def _identities(rows: Monomials, columns: Monomials) -> Iterator[tuple[int, Floats]]:
    """Each common degree from 1, with the identity's block of the degree below."""
    places = rows.find(columns.words)
    for degree in range(1, min(rows.degree, columns.degree) + 1):
        below = rows.blocks[degree - 1]
        yield (
            degree,
            1.0 * (np.arange(below.start, below.stop)[:, None] == places[columns.blocks[degree - 1]]),
        )


def power(matrix: Floats, rows: Monomials, columns: Monomials) -> Blocks:
    """Γ(M), which applies a matrix M on the modes to each occupied one."""
    blocks = [np.ones((1, 1))]
    for degree in range(1, min(rows.degree, columns.degree) + 1):
        blocks.append(_tensor(rows, columns, degree, (matrix, blocks[-1])))
    return Blocks(rows, columns, blocks)


def change(step: Floats, generator: Floats, rows: Monomials, columns: Monomials) -> Blocks:
    """Δ = Γ(M) − I for M = I + X, as M ⊗ Δ + X ⊗ I, so that slow rates keep their digits."""
    blocks = [np.zeros((1, 1))]
    for degree, identity in _identities(rows, columns):
        blocks.append(_tensor(rows, columns, degree, (step, blocks[-1]), (generator, identity)))
    return Blocks(rows, columns, blocks)


def change_squared(step: Floats, generator: Floats, changes: Blocks) -> Blocks:
    """ΔᵀΔ on a set, with the product taken over all monomials, from Δ on that set."""
    terms, blocks = changes.rows, [np.zeros((1, 1))]
    both, mixed, neither = step.T @ step, step.T @ generator, generator.T @ generator
    for (degree, identity), below in zip(_identities(terms, terms), changes.blocks, strict=False):
        pieces = (both, blocks[-1]), (mixed, below.T), (mixed.T, below), (neither, identity)
        blocks.append(_tensor(terms, terms, degree, *pieces))
    return Blocks(terms, terms, blocks)


def falling(terms: Monomials, counts: Indices, units: Indices) -> Floats:
    """Π_g c_g·(c_g − 1)⋯/unit_g^d to each monomial's degree d in each group, for each row c of `counts`."""
    out = np.ones((terms.size, len(counts)))
    for degrees, count, unit in zip(terms.by_group.T, counts.T, units, strict=True):
        factors = np.maximum(count - np.arange(terms.degree)[:, None], 0) / unit
        out *= np.cumprod(np.vstack([np.ones(len(count)), factors]), axis=0)[degrees]
    return out


def normalisation(terms: Monomials) -> Floats:
    devices = terms.variables.devices
    return np.sqrt(terms.factorials / falling(terms, devices[None], devices)[:, 0])


class Form(NamedTuple):
    """σ = (1 + a·s/n)·(1 + b·t/n) + sᵀ·M·t/n, with the variables of all the groups side by side."""

    a: Floats
    b: Floats
    middle: Floats

    @property
    def T(self) -> "Form":
        return Form(self.b, self.a, self.middle.T)


class _Side:
    def __init__(self, terms: Monomials, linear: Floats, counts: Indices) -> None:
        self.splits, self.exponential = terms.splits, terms.exponential(linear)
        self.falling = falling(terms, counts, terms.variables.devices)[:, None]
        self.roots = np.sqrt(terms.factorials)[:, None, None]
        self.inverse = np.divide(1, self.falling * self.roots, where=self.falling > 0, out=0 * self.falling)


class SymmetricPower:
    """The coefficients of Π_g σ_g^(c_g) for each row c of `counts`, kept as three factors.

    Arrays are indexed by monomial, then by vector, then by row of `counts`.
    """

    def __init__(self, form: Form, rows: Monomials, columns: Monomials, counts: Indices) -> None:
        self.sides = _Side(rows, form.a, counts), _Side(columns, form.b, counts)
        self.middle = power(form.middle, rows, columns)

    def __call__(self, x: Floats, transposed: bool = False) -> Floats:
        out, into = self.sides[::-1] if transposed else self.sides
        x = series.scaled_sum(into.splits, into.exponential, x * into.falling, transposed=True) / into.roots
        moved = (self.middle.T if transposed else self.middle) @ x.reshape(len(x), -1)
        x = moved.reshape(-1, *x.shape[1:]) * out.inverse
        return series.scaled_sum(out.splits, out.exponential, x) * out.falling
