"""The moves of all classes in one table, in the form that the compiled loop reads.

The states of the classes are numbered one after another. Staying put, in silence and with no reading that
could be sent later, is not a move: it is skipped with a geometric wait.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from exactchain.model.devices import Device
from exactchain.model.system import System

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

STAMP = -1
"""In place of a value: the packet carries the time of its reading."""
_SAME_ENERGY = 1e-12


class Moves(NamedTuple):
    """`scale` and `first` have an entry for each state, and the rest one for each move."""

    scale: Floats
    """Of the geometric wait for the next move."""
    first: Integers
    """The state's first move."""
    cumulative: Floats
    target: Integers
    level: Integers
    """The rank of the packet's received energy, or 0 for silence."""
    reported: NDArray[np.bool_]
    """Whether it sends a packet or changes the source's value."""
    reading: NDArray[np.bool_]
    value: Integers
    """A number for the source's value in the target, or `STAMP`."""


class Table:
    def __init__(self, system: System) -> None:
        groups = system.groups
        self.starts = np.cumsum([0, *(group.device.states for group in groups)])
        """The state 0 of each class, and then the number of states."""
        rows = np.array(
            [
                (start + state, energy, start + target, reading, chance)
                for group, start in zip(groups, self.starts.tolist(), strict=False)
                for state, energy, target, reading, chance in sorted(_entries(group.device))
            ]
        )
        (source, energy, target, reading), chance = rows[:, :4].T.astype(np.int64), rows[:, 4]
        moving = (source != target) | (energy > 0) | (reading > 0)
        stay = np.bincount(source[~moving], chance[~moving], self.starts[-1])
        kept = moving & (chance > 0)
        source, energy, target, reading, chance = (
            each[kept] for each in (source, energy, target, reading, chance)
        )
        self.source = source
        self.harvest = np.vstack([_harvest(group.device) for group in groups])
        """The mean energy offered and lost in a slot, in each state."""
        self.costs = np.array([energy > 0, energy, self.harvest[source, 1] > 0], float)
        """For each move: the packets sent, the energy spent, and whether its state loses energy."""
        gains = np.repeat([group.gain for group in groups], np.diff(self.starts))
        self.values = np.concatenate([_values(group.device) for group in groups])
        self.received, level = _levels(energy * gains[source])
        self.carries = bool((self.values != STAMP).any()) or any(
            group.device._exact_readings is not None for group in groups
        )
        """Whether any packet carries something that its slot doesn't tell."""

        first = np.searchsorted(source, np.arange(self.starts[-1] + 1))
        leave = np.bincount(source, chance, self.starts[-1])
        with np.errstate(divide="ignore", over="ignore"):
            scale = 1 / np.abs(np.where(leave < 0.5, np.log1p(-np.minimum(leave, 0.5)), np.log(stay)))
        cumulative = np.concatenate([row.cumsum() for row in np.split(chance, first[1:-1])]) / leave[source]
        reported = (energy > 0) | (self.values[source] != self.values[target])
        self.moves = Moves(
            scale, first, cumulative, target, level, reported, reading > 0, self.values[target]
        )


def double(exact: Any) -> float:
    """The double nearest to a rational. python-flint 0.7 has no conversion of its own."""
    return int(exact.numerator) / int(exact.denominator)


def _entries(device: Device) -> Iterator[tuple[int, int, int, bool, float]]:
    """State, energy, target, whether a reading is taken, and probability."""
    readings = device._exact_readings
    for (energy, state, target), chance in device._exact.items():
        fresh = readings.get((energy, state, target), 0) if readings is not None else chance if energy else 0
        for reading, part in ((True, fresh), (False, chance - fresh)):
            if part:
                yield state, energy, target, reading, double(part)


def _harvest(device: Device) -> Floats:
    if device._exact_harvest is None:
        return np.zeros((device.states, 2))
    return np.array([(double(offered), double(lost)) for offered, lost in device._exact_harvest])


def _values(device: Device) -> Integers:
    if device.values is None:
        return np.full(device.states, STAMP)
    numbers: dict[object, int] = {}
    return np.array([numbers.setdefault(value, len(numbers)) for value in device.values])


def _levels(energies: Floats) -> tuple[Floats, Integers]:
    """The distinct received energies from 0 up, and the rank of each of `energies`."""
    levels = [0.0]
    for energy in np.unique(energies):
        if energy > levels[-1] * (1 + _SAME_ENERGY):
            levels.append(energy)
    return np.array(levels), np.searchsorted(levels, energies, "right") - 1
