"""Decoding, by sampling the noise and the fading. The built-in channels' own code is never called.

Packets come sorted by slot and then by received energy.
"""

import math

import numpy as np
from numpy.typing import NDArray

from exactchain.checks.simulation.moves import Floats, Integers
from exactchain.linalg.jit import kernel
from exactchain.model.channels import Capture, Collision, Radio, Rayleigh
from exactchain.model.system import System

Flags = NDArray[np.bool_]

_REMEMBERED = 1024


class Receiver:
    def __init__(self, system: System) -> None:
        self._system = system
        channel = system.channel
        self._radio = channel if isinstance(channel, Radio) and not channel._custom else None

    def decode(self, random: np.random.Generator, slots: Integers, energies: Floats) -> Flags:
        if (channel := self._radio) is None:
            return random.random(len(slots)) < _chances(self._system, slots, energies.astype(np.int64))
        if isinstance(channel, Collision):
            return _alone(slots)
        gain = 10 ** (-channel.noise_db / 10) / channel.blocklength
        if isinstance(channel, Rayleigh):
            powers = gain * energies * random.standard_exponential(len(slots))
            row = _rows(slots)
            interference = np.bincount(row, powers)[row] - powers
            return 0.5 * np.log2(1 + powers / (1 + interference)) >= channel.rate
        radio = gain, float(channel.blocklength), float(channel.rate)
        if isinstance(channel, Capture):
            return _receive(random, slots, energies, bool(channel.sic), *radio)
        decoded = _alone(slots)
        decoded[decoded] = _receive(random, slots[decoded], energies[decoded], False, *radio)
        return decoded


def _alone(slots: Integers) -> Flags:
    gaps = np.ones(len(slots) + 1, np.bool_)
    np.not_equal(slots[1:], slots[:-1], out=gaps[1:-1])
    return gaps[:-1] & gaps[1:]


def _rows(slots: Integers) -> Integers:
    """The place of each packet's slot among the slots that have a packet."""
    return np.cumsum(np.diff(slots, prepend=-1) > 0) - 1


def _chances(system: System, slots: Integers, energies: Integers) -> Floats:
    """The user's w for each packet, asked once for each slot and energy."""
    row = _rows(slots)
    senders = np.zeros((row.max(initial=-1) + 1, system.max_energy), np.int64)
    np.add.at(senders, (row, energies - 1), 1)
    chances = np.empty(len(slots))
    for energy in np.unique(energies):
        rows, packet_row = np.unique(row[energies == energy], return_inverse=True)
        others = senders[rows]
        others[:, energy - 1] -= 1
        chances[energies == energy] = system.channel._answers(energy, others)[packet_row]
    return chances


@kernel
def _receive(
    random: np.random.Generator,
    slots: Integers,
    energies: Floats,
    cancel: bool,
    gain: float,
    blocklength: float,
    rate: float,
) -> Flags:
    """Try the packets of each slot, strongest first, against all that has not been cancelled."""
    decoded = np.zeros(len(slots), np.bool_)
    known = np.zeros((_REMEMBERED, 4))
    after = 0
    while after < len(slots):
        first = after
        while after < len(slots) and slots[after] == slots[first]:
            after += 1
        packet, lost = after - 1, False
        total = squares = 0.0
        while packet >= first and not (cancel and lost):
            if cancel or packet == after - 1:
                # Summed afresh: to subtract a far stronger packet would leave its rounding behind.
                total = squares = 0.0
                for other in range(first, packet + 1):
                    total += energies[other]
                    squares += energies[other] ** 2
            energy = energies[packet]
            # The same few mixtures of packets recur, and a logarithm costs more than a look-up.
            place = int(min(31 * energy + 7 * total + squares, 1e18)) & (_REMEMBERED - 1)
            if known[place, 0] != energy or known[place, 1] != total or known[place, 2] != squares:
                margin = _margin(
                    gain * energy, gain * (total - energy), gain**2 * (squares - energy**2), rate
                )
                known[place, 0], known[place, 1], known[place, 2] = energy, total, squares
                known[place, 3] = math.sqrt(blocklength) * margin
            while packet >= first and energies[packet] == energy:
                decoded[packet] = random.standard_normal() < known[place, 3]
                lost |= not decoded[packet]
                packet -= 1
    return decoded


@kernel
def _margin(power: float, interference: float, squares: float, rate: float) -> float:
    """(C − R)/√V′ in the paper's own form, so that it is a second witness to the channels' code."""
    noise = 1 + interference
    spread = 1 + 2 * interference + max(interference**2 - squares, 0.0)
    dispersion = (power**2 * spread + 2 * power * noise**3) / (2 * noise**2 * (power + noise) ** 2)
    return (0.5 * math.log1p(power / noise) - rate * math.log(2)) / math.sqrt(dispersion)
