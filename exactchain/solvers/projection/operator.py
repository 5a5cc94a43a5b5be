"""I − Q on the functions of degree at most K, and its solution.

A function is an array x[i, k]: φ_i of the tagged device's state, times the basis function k of the profile.
The constant is x[0, 0]. Its row and column are as small as the refresh rate, so it is eliminated last.
"""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from exactchain.core import limits
from exactchain.core.caching import cached_property
from exactchain.linalg.rounding import TINY, Floats, gamma
from exactchain.solvers.projection import symmetric
from exactchain.solvers.projection.monomials import monomials
from exactchain.solvers.projection.setting import Setting

_DENSE_FIRST = 600
_DENSE_AT_MOST = 6000


@dataclass(frozen=True)
class Kronecker:
    """x → own·x + Σ_t left[t]·x·right[t]ᵀ."""

    own: Floats
    left: Floats
    right: Floats

    def __call__(self, x: Floats) -> Floats:
        """The product with one flat vector, or with each row of an array of them."""
        grid = x.reshape(-1, len(self.own), self.right.shape[1])
        out = self.own @ grid
        for left, right in zip(self.left, self.right, strict=True):
            out += left @ (grid.reshape(-1, len(right)) @ right.T).reshape(grid.shape)
        return out.reshape(x.shape)

    @property
    def T(self) -> "Kronecker":
        return Kronecker(self.own.T, self.left.swapaxes(1, 2), self.right.swapaxes(1, 2))

    def dense(self) -> Floats:
        states, size = len(self.own), self.right.shape[1]
        blocks = np.tensordot(self.left, self.right, (0, 0))
        blocks[:, :, np.arange(size), np.arange(size)] += self.own[:, :, None]
        return blocks.transpose(0, 2, 1, 3).reshape(states * size, -1)


class Projection:
    def __init__(self, setting: Setting, degree: int) -> None:
        self.setting, self.degree = setting, degree
        basis, senders = setting.basis, setting.senders
        self.terms = monomials(basis.size, degree)
        self.size = basis.size * self.terms.size
        self.complete = degree >= setting.others or basis.size == 1
        """Whether these are all the functions that there are."""
        self.sends, weights = basis.sends, senders.probability[:, None] * senders.decoded
        if len(weights) == 1:  # The W_b are then multiples of one matrix.
            self.sends = np.tensordot(senders.decoded[0], basis.sends, (0, 1))[:, None]
            weights = senders.probability[:, None]
        self.decoded = symmetric.averaged_power(
            basis.actions, setting.action_counts, weights, setting.others, self.terms
        )
        profile = symmetric.profile_generator(basis, self.terms)
        self.product, self.majorant = (
            Kronecker(
                sign * basis.generator[i],
                np.concatenate([sign * basis.step[i, None], self.sends[i]]),
                np.concatenate([profile[i, None], self.decoded[i]]),
            )
            for i, sign in enumerate((-1, 1))
        )
        in_entries = symmetric.roundings(basis, degree, len(weights)) + basis.roundings
        in_product = self.terms.size + basis.size + 2 * len(basis.energies) + 8
        self.rounding = gamma(in_entries + in_product) + 2 * senders.error
        """The error of a product is at most this times the majorant's product."""

    @cached_property
    def one(self) -> Floats:
        return np.eye(1, self.size)[0]

    def errors(self, x: Floats, adjoint: bool) -> Floats:
        """A bound on the error in each entry of the product with x."""
        majorant = self.majorant.T if adjoint else self.majorant
        return np.asarray(self.rounding * majorant(np.abs(x)) + TINY, float)

    def shape(self, adjoint: bool = False) -> Floats:
        """The solution of (I − Q)x = 1, or of its adjoint, scaled to have mean 1."""
        product = self.product.T if adjoint else self.product
        rhs = -product(self.one)[1:]
        rest = None if self.size <= _DENSE_FIRST else self._iterate(product, rhs)
        return np.concatenate([[1.0], self._eliminate(rhs, adjoint) if rest is None else rest])

    def _eliminate(self, rhs: Floats, adjoint: bool) -> Floats:
        if self.size <= _DENSE_FIRST:
            matrix = self._dense[1:, 1:]
            try:
                return np.asarray(np.linalg.solve(matrix.T if adjoint else matrix, rhs), float)
            except np.linalg.LinAlgError:
                return np.full_like(rhs, math.nan)
        from scipy.linalg import lu_solve

        return lu_solve(self._factors, rhs, trans=int(adjoint), check_finite=False)

    @cached_property
    def _dense(self) -> Floats:
        return self.product.dense()

    @cached_property
    def _factors(self) -> tuple[Floats, Floats]:
        from scipy.linalg import LinAlgWarning, lu_factor

        with warnings.catch_warnings(action="ignore", category=LinAlgWarning):
            return lu_factor(self.product.dense()[1:, 1:], overwrite_a=True, check_finite=False)

    def _iterate(self, product: Kronecker, rhs: Floats) -> Floats | None:
        """By GMRES, or None if that is slow and elimination would do better."""
        from exactchain.linalg.krylov import KrylovBasis, gmres

        def apply(rest: Floats) -> Floats:
            return product(np.concatenate([[0.0], rest]))[1:]

        can_eliminate = self.size <= _DENSE_AT_MOST and limits.fits(24 * self.size**2)
        if can_eliminate and "_factors" in vars(self):
            return None
        basis = KrylovBasis(np.ones(len(rhs)), 150 if can_eliminate else 400)
        rest, wanted = np.zeros_like(rhs), 1e-11
        for _ in range(1 if can_eliminate else 4):
            step, reached = gmres(apply, rhs - apply(rest), basis, wanted)
            rest += step
            if reached <= wanted:
                return rest
            wanted /= reached
        return None if can_eliminate else rest
