"""What a gradient is to the solvers: a value's derivative by every move of every class.

A path's value changes by ⟨d(start), x⟩ + Σ ⟨y, dT·x⟩ over its steps, where x is carried from the path's end
to the step and y from its start. docs/model.md has the mathematics.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from exactchain.linalg.rounding import Floats, Indices, rounded
from exactchain.model.devices import Transitions
from exactchain.problem import DeviceChain, Problem, Step
from exactchain.problem.paths import Sum


@dataclass(frozen=True)
class Sloped:
    value: float
    slopes: Floats
    """By the part of each move without a reading, and in a second row by the part with one. The classes are
    side by side. Only changes that keep the sum of a state's moves at 1 have a meaning."""

    def __add__(self, other: "Sloped") -> "Sloped":
        return Sloped(self.value + other.value, self.slopes + other.slopes)

    def __mul__(self, factor: float) -> "Sloped":
        return Sloped(factor * self.value, factor * self.slopes)


class Moves:
    """A device's moves as arrays, and where their slopes are."""

    def __init__(self, device: DeviceChain, place: slice) -> None:
        self.device, self.place = device, place
        energy, self.state, self.target = np.array(list(device.moves)).T
        self.action: Indices = np.asarray(np.searchsorted([0, *device.energies], energy))
        """0 for silence, and then the place among the device's `energies` from 1."""

    def chances(self, part: Transitions) -> Floats:
        return np.array([rounded(part.get(key, 0)) for key in self.device.moves])

    def within(self, part: Transitions) -> Floats:
        return np.array([key in part for key in self.device.moves], float)


def moves_of(problem: Problem) -> list[Moves]:
    devices = [group.device for group in problem.population.groups]
    ends = pairwise(accumulate((len(device.moves) for device in devices), initial=0))
    return [Moves(device, slice(*each)) for device, each in zip(devices, ends, strict=True)]


class Adjoint(ABC):
    """One model's gradients for one problem. They have no error figures."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.moves = problem, moves_of(problem)
        self.tagged = self.moves[problem.place]
        self.others = [moves for moves in self.moves if moves is not self.tagged or problem.class_size > 1]
        """In the order of `problem.others`."""

    @abstractmethod
    def of_sum(self, terms: Sum) -> Sloped: ...

    @abstractmethod
    def of_tail(self, steps: float) -> Sloped | None:
        """ζ at this time, or None if the model has no adjoint for it."""

    def no_slopes(self) -> Floats:
        return np.zeros((2, self.moves[-1].place.stop))

    def add_step(self, slopes: Floats, step: Step, carried: Floats, decoded: Floats) -> None:
        """Add the tagged device's part of a step, from y·P_L·x and y·W_b·x at each of its moves."""
        missed, kept = self.tagged.within(step.missed), self.tagged.within(step.decoded)
        rows = slice(None) if step.reading is None else int(step.reading)
        slopes[rows, self.tagged.place] += missed * carried + (kept - missed) * decoded


def through_powers(matrix: Floats, start: Floats, end: Floats, steps: float) -> tuple[Floats, Floats]:
    """T^t·end, and the derivatives of start·T^t·end by the entries of T. Both are linear between whole t."""
    whole, fraction = int(steps), steps % 1
    columns, powers = [end + fraction * (matrix @ end - end)], [matrix]
    for bit in range(whole.bit_length()):
        columns.append(powers[bit] @ columns[bit] if whole >> bit & 1 else columns[bit])
        powers.append(powers[bit] @ powers[bit])
    slopes, row = np.zeros_like(matrix), start
    for bit in reversed(range(whole.bit_length())):
        slopes = slopes @ powers[bit].T + powers[bit].T @ slopes
        if whole >> bit & 1:
            slopes, row = slopes + np.outer(row, columns[bit]), row @ powers[bit]
    return columns[-1], slopes + fraction * np.outer(row, end)
