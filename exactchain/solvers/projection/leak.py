"""Bounds on ‖(I − Π)·S·x‖: how far a refresh takes a function of low degree out of those degrees.

docs/bounds.md proves both forms.
"""

import math

import numpy as np

from exactchain.core.caching import cached_property
from exactchain.linalg import rounding
from exactchain.linalg.rounding import SLACK, TINY, Floats, gamma, norm, rounded
from exactchain.solvers.projection import symmetric
from exactchain.solvers.projection.operator import Projection


class Leak:
    """The bound for S, or for its adjoint, which is S of the time-reversed device."""

    def __init__(self, projection: Projection, adjoint: bool) -> None:
        self.projection, self.adjoint = projection, adjoint
        self.setting, self.basis = projection.setting, projection.setting.basis

    def _oriented(self, matrices: Floats) -> Floats:
        return matrices.swapaxes(-1, -2) if self.adjoint else matrices

    def __call__(self, vectors: Floats) -> Floats:
        """A bound for each row."""
        grids = vectors.reshape(len(vectors), self.basis.size, -1)
        if self.projection.complete:
            return np.zeros(len(vectors))
        with np.errstate(all="ignore"):
            bound = self._for_any_channel(grids)
            if not self.setting.senders.counts.any():
                bound = np.fmin(bound, self._without_capture(grids))
        return SLACK * np.nan_to_num(bound, nan=math.inf, posinf=math.inf) + TINY

    def _without_capture(self, grids: Floats) -> Floats:
        """Exactly, as ‖S·x‖² − ‖Π·S·x‖²."""
        sends = self._oriented(self.projection.sends[:, 0])
        sent, sent_size = sends[0] @ grids, sends[1] @ np.abs(grids)
        scale = sent_size.max(axis=(1, 2), keepdims=True) + TINY
        sent, sent_size = sent / scale, sent_size / scale
        (square, square_size), error = self._square
        decoded, decoded_size = self._oriented(self.projection.decoded[:, 0])
        whole = (sent @ square * sent).sum(axis=(1, 2))
        kept = np.square(sent @ decoded.T).sum(axis=(1, 2))
        sizes = (sent_size @ square_size * sent_size + np.square(sent_size @ decoded_size.T)).sum(axis=(1, 2))
        error += 3 * self.projection.rounding + gamma(self.projection.size)
        return scale.ravel() * np.sqrt(np.maximum(whole - kept, 0) + error * sizes + TINY)

    @cached_property
    def _square(self) -> tuple[Floats, float]:
        """The symmetric power of Ã_0ᵀ·Ã_0 with its majorant, and the error of its entries over that."""
        device, others = self.setting.problem.tagged, self.setting.others
        law = device.exact_law
        silent = dict.fromkeys(self.basis.states, 0)
        for (energy, state, target), chance in device.moves.items():
            if not energy and law[state]:
                silent[target if self.adjoint else state] += law[state] * chance
        corner = sum(mass**2 / law[state] for state, mass in silent.items())
        silence = self._oriented(self.basis.silence)
        square = silence.swapaxes(1, 2) @ silence
        square[:, 0, 0] = rounded(corner)
        exponent = others * rounding.log(corner)
        weight, counts = np.array([[math.exp(exponent)]]), np.array([[others]])
        if exponent < -680:
            weight[:] = math.nan
        power = symmetric.averaged_power(square[:, None], counts, weight, others, self.projection.terms)
        operations = 3 * symmetric.roundings(self.basis, self.projection.degree, 1) + 12 * (1 - exponent)
        return power[:, 0], gamma(operations)

    def _for_any_channel(self, grids: Floats) -> Floats:
        basis, senders, terms = self.basis, self.setting.senders, self.projection.terms
        # ω_b is at most the root mean square of w_b less any constant.
        means, error = senders.means, senders.error + gamma(len(senders.counts) + 4)
        inside = norm(np.sqrt(senders.probability)[:, None] * (senders.decoded - means), 0)
        outside = math.sqrt(max(1 - senders.probability.sum(), 0) + 2 * error) * means
        spread = np.tensordot(np.hypot(inside, outside), self._oriented(basis.balanced_sends), 1)
        by_state = np.abs(basis.rotation @ grids)
        by_state += gamma(2 * basis.size + 8) * (np.abs(basis.rotation) @ np.abs(grids))
        scale = by_state.max(axis=(1, 2), keepdims=True)
        by_degree = np.add.reduceat(np.square(by_state / scale) + TINY, [0, *terms.upto[:-1]], axis=2)
        shrink, stretch, growth = self._weights
        sizes = np.sqrt(by_degree @ shrink ** (-2.0 * np.arange(terms.degree + 1)[:, None]))
        factor = np.exp((growth - (terms.degree + 1) * np.log(stretch)).min(axis=1))
        return scale.ravel() * np.fmin.reduce(norm(spread @ sizes, 1) * factor, axis=1)

    @property
    def _weights(self) -> tuple[Floats, Floats, Floats]:
        """A grid of ε, the z to try with each, and n·log h at each pair. They serve every degree."""
        cache = self.setting.leak_weights
        if self.adjoint not in cache:
            others, basis = self.setting.others, self.basis
            actions = self._oriented(basis.actions)
            actions = actions / np.sqrt([rounded(chance) for chance in basis.chances.values()])[:, None, None]
            constant = np.einsum("pja,pjb->pab", actions[..., 0], actions[..., 0])
            varying = np.einsum("pjac,pjbc->pab", actions[..., 1:], actions[..., 1:])
            shrink = np.geomspace(0.3 / math.sqrt(others), 1, 12)
            gram = constant[:, None] + shrink[:, None, None] ** 2 * varying[:, None]
            if not np.isfinite(gram).all():
                return shrink, np.ones((len(shrink), 1)), np.full((len(shrink), 1), math.inf)
            # h stays near 1 until z² times the lower block reaches 1, so the best z lies about there.
            edge = np.linalg.eigvalsh(gram[0, :, 1:, 1:])[:, -1:] + 1e-30
            stretch = np.sqrt(np.maximum(np.array([0, 0.1, 0.4, 0.7, 0.9, 0.98, 1.3, 2.5]) / edge, 1))
            diagonal = np.where(np.arange(basis.size) > 0, stretch[..., None], 1)
            value, size = gram[:, :, None] * diagonal[..., None] * diagonal[..., None, :]
            error = gamma(3 * basis.roundings + len(basis.chances) * basis.size + 32 * basis.size**2)
            square = np.linalg.eigvalsh(value)[..., -1] + error * size.sum(axis=-1).max(axis=-1)
            cache[self.adjoint] = shrink, stretch, others / 2 * np.log(square)
        return cache[self.adjoint]
