"""What a step makes of a function outside its set of monomials, for each state of the tagged device.

The part within a wider set is computed. Beyond that, P's part and a product channel's come from exact squared
norms, and any channel's from `contraction`. docs/bounds.md section 4 has the proofs.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from exactchain.core.caching import cached_property
from exactchain.linalg.enclosure import MAJORANT, VALUE
from exactchain.linalg.rounding import SLACK, TINY, Floats, gamma, norm
from exactchain.solvers.projection import symmetric
from exactchain.solvers.projection.decoding import ProductDecoding
from exactchain.solvers.projection.monomials import Monomials
from exactchain.solvers.projection.operator import Operator, TaggedStep
from exactchain.solvers.projection.others import CircuitOthers, ProductOthers

if TYPE_CHECKING:
    from exactchain.solvers.projection.galerkin import Galerkin


class Leak(NamedTuple):
    bound: Floats
    """On the norm at each tagged state, times √ν."""
    computed: Floats
    """The same without any allowance, and without what only `contraction` bounds."""
    by_term: Floats
    """The norm at each monomial of the wider set."""


class Leaks:
    """For steps or their adjoints. The wider set's part may leave out outcomes with this mean of w²."""

    def __init__(self, galerkin: "Galerkin", wide: Monomials, adjoint: bool, spared: float = 0) -> None:
        self.galerkin, self.wide, self.adjoint = galerkin, wide, adjoint
        self.setting, self.others, self.terms = galerkin.setting, galerkin.setting.others, galerkin.terms
        # The adjoint of a device that resets needs the circuit only on the narrow set, where it has been run.
        costly = isinstance(self.others, CircuitOthers) and not (adjoint and self.others.resets)
        self.spared, self.outside = spared if costly else 0, self.terms.find(wide.words) < 0
        assert wide.size - self.outside.sum() == self.terms.size
        self.transfers = galerkin.transfers
        if wide is not self.terms:
            sets = (self.terms, wide) if adjoint else (wide, self.terms)
            self.transfers = self.others.transfers(*sets, self.spared)

    def __call__(self, step: TaggedStep, x: Floats) -> Leak:
        if self.terms.complete:
            return Leak(np.zeros(x.shape[1]), np.zeros(x.shape[1]), np.zeros(self.wide.size))
        scale = np.abs(x).max() + TINY
        pair, operators = (
            (x, np.abs(x)),
            [op.T if self.adjoint else op for op in step.operators(self.transfers)],
        )
        image, majorant = (
            op.across(each) * self.outside[:, None] for op, each in zip(operators, pair, strict=True)
        )
        errors = self.others.errors(image, majorant, self.wide) + TINY * scale
        computed, bound = self.setting.by_state(image, errors)
        beyond, spared = np.zeros((2, x.shape[1])), 0.0
        if len(step.after[VALUE]):
            sent = np.stack([op.sent(each) for op, each in zip(operators, pair, strict=True)])
            reach = step.by_state(self.adjoint)
            if not self.wide.complete:
                beyond += np.sum(self._sent_beyond(sent)[..., None] * reach, axis=(1, 2))
            if self.spared:
                each = self.setting.contraction(self.adjoint)(
                    self.terms, self.sizes(sent), self.terms, self._spared_squares
                )
                spared = np.sum(each[..., None] * reach, axis=(0, 1))
        if self.wide.full_degree < self.terms.degree:
            beyond += self._carried_beyond(operators, pair)
        bound = np.nan_to_num(SLACK * (np.hypot(bound, beyond[1]) + spared), nan=np.inf, posinf=np.inf)
        return Leak(bound, np.hypot(computed, np.nan_to_num(beyond[0])), norm(image, 1))

    def sizes(self, pair: Floats) -> Floats:
        return np.abs(pair[VALUE]) + self.others.errors(pair[VALUE], pair[MAJORANT], self.terms)

    def _difference(self, whole: Floats, kept: Floats) -> Floats:
        """√(whole − kept) as it is likely to be and at most, from two pairs."""
        both = whole + kept
        errors = self.others.errors(both[VALUE], both[MAJORANT], self.wide, uses=3)
        in_squares, difference = self.wide.size + 2, whole[VALUE] - kept[VALUE]
        errors += gamma(in_squares) * both[MAJORANT] + TINY
        likely = np.abs(difference) + errors * self.others.likely_share(self.wide)
        return np.sqrt([likely, np.maximum(difference + errors, 0)])

    def _carried_beyond(self, operators: list[Operator], pair: tuple[Floats, Floats]) -> Floats:
        """Δ keeps degrees, so nothing leaks at those that the wider set has in full."""
        leaking = (self.terms.degrees > self.wide.full_degree)[:, None]
        states = self.setting.vectors
        f = np.stack(
            [leaking * (x @ op.carried.T @ h.T) for x, op, h in zip(pair, operators, states, strict=True)]
        )
        scale = f[MAJORANT].max(axis=0) + TINY
        whole, kept = np.empty((2, 2, f.shape[2]))
        for i, each in enumerate(f / scale):
            change = self.transfers[i].change
            whole[i] = np.sum(each * (self._change_squared[i] @ each), axis=0)
            kept[i] = np.sum(np.square((change.T if self.adjoint else change) @ each), axis=0)
        return scale * self._difference(whole, kept)

    @cached_property
    def _spared_squares(self) -> Floats:
        assert isinstance(self.others, CircuitOthers)
        return self.others.spared_squares(self.spared)

    @cached_property
    def _change_squared(self) -> list[symmetric.Blocks]:
        sides = zip(self.others.step, self.others.generator, self.galerkin.transfers, strict=True)
        if self.adjoint:
            return [symmetric.change_squared(m.T, x.T, transfer.change.T) for m, x, transfer in sides]
        return [symmetric.change_squared(m, x, transfer.change) for m, x, transfer in sides]

    def _sent_beyond(self, sent: Floats) -> Floats:
        """As computed and at most, by vector and matrix."""
        found = np.zeros((2, sent.shape[2], len(self.others.weights)))
        found[1] = np.inf
        if isinstance(self.others, ProductOthers):
            scale = sent[MAJORANT].max(axis=0) + TINY
            (squares, firsts), (whole, kept) = self._squares, np.empty((2, *found.shape))
            for i, each in enumerate(sent / scale):
                decoding = self.transfers[i].decoding
                assert isinstance(decoding, ProductDecoding)
                whole[i] = firsts[i] * np.sum(each * squares[i].each(each), axis=0)
                kept[i] = np.sum(np.square(decoding.each(each, self.adjoint)), axis=0)
            found = scale * self._difference(whole, kept)
            if not self.setting.needs_sharp_leaks and np.isfinite(found).all():
                return found
        bound = self.setting.contraction(self.adjoint)(self.terms, self.sizes(sent), self.wide)
        return np.stack([np.fmin(found[0], bound), np.fmin(found[1], bound)])

    @cached_property
    def _squares(self) -> tuple[list[ProductDecoding], Floats]:
        assert isinstance(self.others, ProductOthers)
        return self.others.squares(self.terms, self.adjoint)
