"""Functions φ_0 = 1, φ_1, … of one device's state that are orthonormal under ν, and its matrices in them.

A function f is kept as √ν·f, and a matrix A as √ν·A/√ν, so that norms under ν are plain Euclidean ones.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import accumulate

import numpy as np

from exactchain.core.caching import cached_property
from exactchain.linalg.elimination import wide_floats, widened
from exactchain.linalg.enclosure import Enclosure, block_diagonal, nearest_orthogonal
from exactchain.linalg.rounding import Floats, Rational, rounded
from exactchain.model.devices import Transitions
from exactchain.problem import DeviceChain

FROM_WIDE = 2
"""Roundings that cover a double made from wide floats, the error of ν included."""


@dataclass(frozen=True, eq=False)
class Basis:
    device: DeviceChain
    roots: Sequence[Decimal]
    """√ν."""
    vectors: Enclosure
    """√ν·φ_i in column i: an orthogonal matrix."""

    @staticmethod
    def helmert(device: DeviceChain) -> "Basis":
        """φ_(i+1) contrasts the i-th rarest state with the likelier ones. As a rare state has a direction
        almost to itself, a fast rate out of it doesn't drown the slow rates among the others.
        """
        order = sorted(range(device.size), key=device.wide_law.__getitem__)
        with wide_floats():
            roots = [share.sqrt() for share in device.wide_law]
            tails = np.array([*accumulate(device.wide_law[state] for state in order[::-1])][::-1], float)
        root, vectors = np.array(roots, float)[order], np.empty((device.size, device.size))
        vectors[:, 0] = root
        vectors[:, 1:] = np.tril(-np.outer(root, root[:-1] / np.sqrt(tails[:-1] * tails[1:])))
        np.fill_diagonal(vectors[:, 1:], np.sqrt(tails[1:] / tails[:-1]))
        in_an_entry = 3 * FROM_WIDE + 4
        return Basis(device, roots, Enclosure.of(vectors[np.argsort(order)], in_an_entry))

    def turned(self, rotation: Floats) -> "Basis":
        """With φ_1, φ_2, … mixed by the columns of a matrix that is orthogonal up to rounding."""
        turn = block_diagonal([Enclosure.of([[1.0]]), nearest_orthogonal(rotation)])
        return replace(self, vectors=self.vectors @ turn)

    def balanced(self, part: Transitions, over: Decimal = Decimal(1)) -> Floats:
        """The sum of some moves, divided by `over`, from state to state."""
        total: dict[tuple[int, int], Rational] = defaultdict(int)
        for (_, state, target), chance in part.items():
            total[state, target] += chance
        matrix = np.zeros((self.device.size,) * 2)
        with wide_floats():
            for (state, target), chance in total.items():
                matrix[state, target] = widened(chance) * self.roots[state] / (self.roots[target] * over)
        return matrix

    def rotated(self, balanced: Floats) -> Enclosure:
        return self.vectors.T @ Enclosure.of(balanced, FROM_WIDE) @ self.vectors

    def density(self, measure: Sequence[Rational]) -> Enclosure:
        """The coordinates of a measure over ν."""
        if measure is self.device.exact_law:
            return Enclosure.of(np.eye(1, self.device.size)[0])
        with wide_floats():
            balanced = [widened(mass) / root for mass, root in zip(measure, self.roots, strict=True)]
        return self.vectors.T @ Enclosure.of(balanced, FROM_WIDE)

    @cached_property
    def generator(self) -> Enclosure:
        """P1 − I, whose first row and column are exactly 0."""
        less_one = {(-1, state, state): -1 for state in range(self.device.size)}
        return (
            self.rotated(self.balanced(self.device.moves | less_one)).replaced(0, 0).replaced(np.s_[:, 0], 0)
        )

    @cached_property
    def chances(self) -> Floats:
        """p_j, for silence and then for each of the device's `energies`."""
        return np.array([rounded(self.device.chances.get(j, 0)) for j in (0, *self.device.energies)])

    @cached_property
    def root_chances(self) -> Enclosure:
        return Enclosure.of([float(root) for root in self._root_chances], FROM_WIDE)

    @cached_property
    def _root_chances(self) -> list[Decimal]:
        with wide_floats():
            return [widened(self.device.chances.get(j, 0)).sqrt() for j in (0, *self.device.energies)]

    @cached_property
    def actions(self) -> Enclosure:
        """Ã_j/√p_j for the same j, which stays in range however rare the action is."""
        parts: dict[int, Transitions] = {j: {} for j in (0, *self.device.energies)}
        for key, chance in self.device.moves.items():
            parts[key[0]][key] = chance
        return self.rotated(np.array(list(map(self.balanced, parts.values(), self._root_chances))))

    def mixture(self, shares: Floats) -> Enclosure:
        """Ã_0 + Σ_j shares[j]·Ã_j over its first entry, which must not be 0."""
        size, counted = self.device.size, Enclosure.of(np.append(1.0, shares))
        whole, actions = Enclosure.of(np.ones(len(self.chances))), self.actions.reshape(-1, size * size)
        kept, lacking = ((self.root_chances * each) @ actions for each in (counted, whole - counted))
        # Where little is lacking, the exact zeros of the generator make the difference the sharper.
        step = self.generator + Enclosure.of(np.eye(size))
        matrix = kept.reshape(size, size).tighter(step - lacking.reshape(size, size))
        in_first_entry = FROM_WIDE + len(self.chances) + 1
        return (matrix * Enclosure.of(1 / (counted.mid @ self.chances), in_first_entry)).replaced((0, 0), 1)
