"""One device's matrices in a basis φ_0 = 1, φ_1, … that is orthonormal under ν.

Each matrix comes as a pair: index 0 is the value, and index 1 a majorant, the same sums with every term
taken positive. The rounding error of an entry is at most a known multiple of its majorant.
"""

import numpy as np

from exactchain.linalg import rounding
from exactchain.linalg.rounding import Floats, rounded
from exactchain.problem import DeviceChain


def paired(values: Floats) -> Floats:
    return np.stack([values, np.abs(values)])


class Basis:
    def __init__(self, device: DeviceChain) -> None:
        law = device.exact_law
        self.states = sorted(range(device.size), key=lambda state: law[state])
        """The recurrent states, rarest first."""
        self.size = size = len(self.states)
        self.chances = device.chances
        self.energies = [energy for energy in self.chances if energy]
        self.roundings = 5 * size + len(self.chances) + 24
        """An entry's error is at most this many roundings of its majorant."""

        mantissas, powers = zip(*(rounding.scaled(law[state]) for state in self.states), strict=True)
        mantissa, power = np.sqrt([rounded(value) for value in mantissas]), np.array(powers) // 2
        self.root = np.ldexp(mantissa, power)
        self.rotation = _helmert(self.root)
        """√ν·φ_i in column i: an orthogonal matrix."""

        place = {state: i for i, state in enumerate(self.states)}
        stack = device.stack([0, *self.energies])[:, self.states][:, :, self.states]
        stack[0] = stack.sum(axis=0)
        leaving = [0] * size
        for (_, state, target), chance in device.moves.items():
            if state in place and state != target:
                leaving[place[state]] += chance
        np.fill_diagonal(stack[0], [-rounded(chance) for chance in leaving])
        balanced = np.ldexp(stack * np.divide.outer(mantissa, mantissa), np.subtract.outer(power, power))
        self.balanced_sends = balanced[1:]
        """√ν·A_j/√ν for each energy j that is used."""

        rotation = paired(self.rotation)[:, None]
        rotated = rotation.swapaxes(2, 3) @ paired(balanced) @ rotation
        self.generator = rotated[:, 0]
        """P1 − I, whose first row and column are exactly 0."""
        self.generator[:, 0] = self.generator[:, :, 0] = 0
        self.sends = rotated[:, 1:]
        self.step = self.generator + np.eye(size)
        self.silence = self.step + np.array([-1, 1])[:, None, None] * self.sends.sum(axis=1)
        self.silence[:, 0, 0] = rounded(self.chances.get(0, 0))

    @property
    def actions(self) -> Floats:
        """The pair of stacks for the energies in `chances`: silence, if it can happen, and the sends."""
        return np.concatenate([self.silence[:, None], self.sends], axis=1)[:, int(0 not in self.chances) :]


def _helmert(root: Floats) -> Floats:
    """Column i + 1 contrasts state i with the likelier ones. As a rare state has a direction almost to
    itself, a fast rate out of it doesn't drown the slow rates among the others.
    """
    size = len(root)
    tails = np.cumsum(root[::-1] ** 2)[::-1]
    rotation = np.empty((size, size))
    rotation[:, 0] = root
    rotation[:, 1:] = np.tril(-np.outer(root, root[:-1] / np.sqrt(tails[:-1] * tails[1:])))
    rotation[np.arange(size - 1), np.arange(1, size)] = np.sqrt(tails[1:] / tails[:-1])
    return rotation
