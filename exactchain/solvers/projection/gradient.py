"""The gradients of a problem's paths and tail within one set of monomials.

As the moves change, the constant's measure follows ν and each φ_i sheds its new mean. So the start stays the
constant and P_L keeps degrees, and the constant alone gives the mean field's own gradient.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from exactchain.core import deadline
from exactchain.linalg.elimination import wide_floats
from exactchain.linalg.enclosure import VALUE
from exactchain.linalg.rounding import Floats, norm, rounded
from exactchain.problem import Step
from exactchain.problem.paths import Sum
from exactchain.solvers.adjoint import Adjoint, Moves, Sloped, through_powers
from exactchain.solvers.projection import one_body
from exactchain.solvers.projection.basis import Basis
from exactchain.solvers.projection.galerkin import Galerkin

_MOST_PASSES = 40
"""Each adds two vectors to each of the tail's reduced models."""
_DEPENDENT = 1e-13


class ProjectionAdjoint(Adjoint):
    def __init__(self, galerkin: Galerkin) -> None:
        super().__init__(galerkin.setting.problem)
        self.galerkin, self.basis = galerkin, galerkin.setting.basis

    def of_sum(self, terms: Sum) -> Sloped:
        device, basis, galerkin = self.problem.tagged, self.basis, self.galerkin
        slopes, by_law, pairs = self.no_slopes(), np.zeros(device.size), []
        for path in terms.paths:
            links = galerkin.pairs(path)
            pairs += [(right.step, left.argument, right.argument) for left, right in links]
            first = links[-1][1].result[0]
            if path.start is not device.exact_law:
                # The start is ν·(I − O)⁻¹, for the moves O without a reading, and its sum is the constant.
                unread = basis.rotated(basis.balanced(device.readings or {})).mid - basis.generator.mid
                first = np.linalg.solve(unread, first + galerkin.one[0])
                by_entry = np.outer(basis.density(path.start).mid, first)
                slopes[0, self.tagged.place] += _by_move(self.tagged, basis, by_entry)
            by_law += first
        value = rounded(terms.constant) + sum(galerkin.value(path).value for path in terms.paths)
        return Sloped(value, slopes + self._slopes(pairs, by_law))

    def of_tail(self, steps: float) -> Sloped | None:
        """Σ_k y_k·x_(t−1−k)ᵀ has a low rank, so a reduced model of each side gives it."""
        if self.problem.measures.survival.unread:
            return None
        step, rtol, shape = self.problem.wait.steps[0], self.galerkin.setting.rtol, self.galerkin.one.shape
        left, right = (_Krylov(self.galerkin, step, adjoint) for adjoint in (True, False))
        for _ in range(_MOST_PASSES):
            known = left.grow(), right.grow()
            size, units = len(left.vectors), np.eye(len(left.vectors) + len(right.vectors))
            both = units.copy()
            both[:size, :size] -= left.complement.T
            both[size:, size:] -= right.complement
            column, by_entry = through_powers(both, units[0], units[size], steps)
            core = by_entry[:size, size:]
            if max(norm(core[known[0] :]), norm(core[:, known[1] :])) <= rtol * norm(core):
                ys, sizes, xs = np.linalg.svd(core, full_matrices=False)
                kept = sizes > rtol * sizes[0]
                ys, xs = (ys * sizes).T[kept] @ left.vectors, xs[kept] @ right.vectors
                pairs = [(step, y.reshape(shape), x.reshape(shape)) for y, x in zip(ys, xs, strict=True)]
                by_law = column[size:] @ right.vectors[:, : shape[1]]
                return Sloped(float(by_law[0]), self._slopes(pairs, by_law))
        return None

    def _slopes(self, pairs: list[tuple[Step, Floats, Floats]], by_law: Floats) -> Floats:
        """Of Σ ⟨y, T·x⟩ over some steps, plus the mean of a function of the tagged device's state."""
        galerkin, slopes = self.galerkin, self.no_slopes()
        slopes[:, self.tagged.place] += _by_move(
            self.tagged, self.basis, _through_law(self.basis, by_law[1:])
        )
        carried, sent = [], []
        for step, y, x in pairs:
            self._add_tagged(slopes, step, y, x)
            operator = galerkin.operators(step, subtracted=False)[VALUE]
            carried.append((y, x @ operator.carried.T))
            if len(operator.after):
                sent.append((operator.T.sent(y), operator.sent(x)[:, :, 0]))
        if not self.others or not sent:
            return slopes
        motions = one_body.of_motion(galerkin, *(np.hstack(each) for each in zip(*carried, strict=True)))
        decodings = one_body.of_decoding(galerkin, *(np.hstack(each) for each in zip(*sent, strict=True)))
        groups = zip(self.others, galerkin.setting.others.bases, motions, decodings, strict=True)
        for moves, basis, motion, by_action in groups:
            # A change κ in ν's coordinates adds K·Ã_j − Ã_j·K to each Ã_j, where K has κ as its first row.
            actions = basis.actions.mid * basis.root_chances.mid[:, None, None]
            turned = np.einsum("jb,jib->i", by_action[:, 0], actions)
            turned -= np.einsum("ja,jai->i", actions[:, :, 0], by_action)
            shared = _through_law(basis, turned[1:]) + np.pad(motion, (1, 0))
            slopes[:, moves.place] += _by_move(moves, basis, by_action + shared)
        return slopes

    def _add_tagged(self, slopes: Floats, step: Step, y: Floats, x: Floats) -> None:
        moves, vectors, others = self.tagged, self.basis.vectors.mid, self.galerkin.setting.others
        change, decoding = self.galerkin.transfers[VALUE]
        # All of a state's moves sum to 1 whatever the policy, so they don't see the large constant.
        rest = x * (1 - self.galerkin.one) if step.missed is moves.device.moves else x
        carried = _by_move(moves, self.basis, y.T @ (rest + change @ rest))
        sends, decoded = np.flatnonzero(moves.action), np.zeros(len(carried))
        targets, which = np.unique(moves.target[sends], return_inverse=True)
        images: Floats = np.tensordot(vectors @ y.T, decoding(x @ vectors[targets].T), 1) @ others.weights
        decoded[sends] = images[moves.state[sends], which, moves.action[sends] - 1]
        self.add_step(slopes, step, carried, decoded * _balances(moves, self.basis))


class _Krylov:
    """An orthonormal basis for the constant under powers of I − Q and of its inverse, or their adjoints."""

    def __init__(self, galerkin: Galerkin, step: Step, adjoint: bool) -> None:
        self.operator, one = galerkin.operators(step, adjoint)[VALUE], galerkin.one
        self.maps: list[Callable[[Floats], Floats]] = [
            self.operator,
            partial(galerkin.resolvent(step), adjoint=adjoint),
        ]
        self.vectors, self.images, self.latest = one.reshape(1, -1), [self.operator(one).ravel()], [one, one]

    @property
    def complement(self) -> Floats:
        """I − Q in this basis."""
        return self.vectors @ np.transpose(self.images)

    def grow(self) -> int:
        """By one more power of each. Returns the size before."""
        deadline.check()
        before = len(self.vectors)
        for place, each in enumerate(self.maps):
            new = image = each(self.latest[place]).ravel()
            for _ in range(2):
                new = new - (self.vectors @ new) @ self.vectors
            if norm(new) > _DEPENDENT * norm(image):
                self.latest[place] = (new / norm(new)).reshape(self.latest[place].shape)
                self.vectors = np.vstack([self.vectors, self.latest[place].ravel()])
                self.images.append(self.operator(self.latest[place]).ravel())
        return before


def _through_law(basis: Basis, by_law: Floats) -> Floats:
    """Slopes by the entries of P̃, from those by the means of φ_1, φ_2, … under ν."""
    found = np.zeros((basis.device.size,) * 2)
    found[0, 1:] = np.linalg.solve(-basis.generator.mid[1:, 1:], by_law)
    return found


def _balances(moves: Moves, basis: Basis) -> Floats:
    with wide_floats():
        return np.array([basis.roots[s] / basis.roots[t] for _, s, t in moves.device.moves], float)


def _by_move(moves: Moves, basis: Basis, by_entry: Floats) -> Floats:
    """From slopes by the entries of a matrix in the basis: one for all the actions, or one for each."""
    vectors = basis.vectors.mid
    rows = vectors @ by_entry
    own = rows[moves.state] if rows.ndim == 2 else rows[moves.action, moves.state]
    return (own * vectors[moves.target]).sum(axis=1) * _balances(moves, basis)
