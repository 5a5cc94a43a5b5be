"""The protocol, event by event.

Devices don't hear each other, so each runs through a window of slots alone, jumping from one change to the
next. Their packets are then sorted by slot, and the receiver takes them in that order. An idle slot costs
nothing.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from exactchain.checks.simulation.tally import Refreshes
from exactchain.linalg.jit import kernel
from exactchain.model.channels import Capture, Collision, NoCapture, Radio
from exactchain.model.devices import Device
from exactchain.model.system import System

# A packet is one integer, which sorts by slot and then by energy: the slot within the window, the energy,
# and the device, from the high bits down.
_ENERGY_SHIFT = 20
_SLOT_SHIFT = 28
_DEVICE_MASK = 2**_ENERGY_SHIFT - 1
_ENERGY_MASK = 2 ** (_SLOT_SHIFT - _ENERGY_SHIFT) - 1
_LONGEST_WINDOW = 2 ** (62 - _SLOT_SHIFT)
_NEVER = 2.0**61
_EVENTS_IN_A_WINDOW = 2**17

Integers = NDArray[np.int64]


class Run:
    """One run of a system. Every device starts in state 0, with an age of 1."""

    def __init__(self, system: System, seed: int) -> None:
        self.now = 0
        self.events = 0
        self._system = system
        self._random = np.random.default_rng(seed)
        self._table = _move_table(system.device)
        self._state = np.zeros(system.devices, np.int64)
        with np.errstate(over="ignore"):
            waits = self._random.standard_exponential(system.devices) * self._table[0][0]
        self._due = np.fmin(waits, _NEVER).astype(np.int64)
        self._refreshed = np.zeros(system.devices, np.int64)
        self._window = 1
        self._budget = max(_EVENTS_IN_A_WINDOW, 4 * system.devices)
        # A quota keeps a sudden burst from taking unbounded time and memory.
        self._quota = 8 * self._budget // system.devices
        self._buffer = np.empty(self._quota * system.devices, np.int64)
        self._early = self._buffer[:0]

    def ages(self) -> Integers:
        return 1 + self.now - self._refreshed

    def advance(self, limit: int) -> Refreshes:
        """Run one window, which ends at slot `limit` or before."""
        start, end = self.now, min(self.now + self._window, limit)
        sent, events, self.now = _run_devices(
            self._random, start, end, self._quota, self._state, self._due, *self._table, self._buffer
        )
        self.events += events
        length = self.now - start
        if self.now < limit or events > self._budget:
            growth = min(2, self._budget / max(events, 1))
            self._window = min(math.ceil(length * growth), _LONGEST_WINDOW)
        # If a device ran out of quota, what the others sent after that slot waits for the next window.
        packets = np.concatenate([self._early, self._buffer[:sent]])
        packets.sort()
        packets, later = np.split(packets, [np.searchsorted(packets, length << _SLOT_SHIFT)])
        self._early = later - (length << _SLOT_SHIFT)
        decoded = packets[self._decoded(packets)]
        devices, times = decoded & _DEVICE_MASK, start + 1 + (decoded >> _SLOT_SHIFT)
        return Refreshes(devices, times, _peak_ages(devices, times, self._refreshed))

    def _decoded(self, packets: Integers) -> NDArray[np.bool_]:
        channel = self._system.channel
        slots, energies = packets >> _SLOT_SHIFT, (packets >> _ENERGY_SHIFT) & _ENERGY_MASK
        if not isinstance(channel, Radio) or type(channel) not in (Capture, NoCapture, Collision):
            return self._random.random(len(packets)) < _chances(self._system, slots, energies)
        if isinstance(channel, Collision):
            return _alone(slots)
        gain = 10 ** (-channel.noise_db / 10) / channel.blocklength
        radio = gain, float(channel.blocklength), float(channel.rate)
        if isinstance(channel, Capture):
            return _receive(self._random, slots, energies, bool(channel.sic), *radio)
        decoded = _alone(slots)
        decoded[decoded] = _receive(self._random, slots[decoded], energies[decoded], False, *radio)
        return decoded


def _alone(slots: Integers) -> NDArray[np.bool_]:
    gaps = np.diff(slots, prepend=-1, append=_LONGEST_WINDOW + 1) > 0
    return gaps[:-1] & gaps[1:]


def _chances(system: System, slots: Integers, energies: Integers) -> NDArray[np.float64]:
    """The user's w for each packet, asked once for each slot and energy."""
    row = np.cumsum(np.diff(slots, prepend=-1) > 0) - 1
    senders = np.zeros((row.max(initial=-1) + 1, system.device.max_energy), np.int32)
    np.add.at(senders, (row, energies - 1), 1)
    chances = np.empty(len(slots))
    for energy in np.unique(energies):
        rows, packet_row = np.unique(row[energies == energy], return_inverse=True)
        others = senders[rows]
        others[:, energy - 1] -= 1
        chances[energies == energy] = system.channel(energy, others)[packet_row]
    return chances


def _move_table(device: Device) -> tuple[NDArray[Any], ...]:
    """For each state the scale of its geometric wait and its first move; for each move its cumulative
    probability, energy and target. Staying put in silence is not a move.
    """
    moves = device.moves.transpose(1, 0, 2).copy()
    own = np.arange(device.states)
    stay = moves[own, 0, own]
    moves[own, 0, own] = 0
    leave = moves.sum(axis=(1, 2))
    with np.errstate(divide="ignore", over="ignore"):
        scale = 1 / np.abs(np.where(leave < 0.5, np.log1p(-np.minimum(leave, 0.5)), np.log(stay)))
    source, energy, target = np.nonzero(moves)
    cumulative = [np.cumsum(row[row > 0]) / total for row, total in zip(moves, leave, strict=True)]
    first = np.searchsorted(source, np.arange(device.states + 1))
    return scale, first, np.concatenate(cumulative), energy.copy(), target.copy()


@kernel
def _run_devices(
    random: np.random.Generator,
    start: int,
    end: int,
    quota: int,
    state: Integers,
    due: Integers,
    scale: NDArray[np.float64],
    first: Integers,
    cumulative: NDArray[np.float64],
    energy: Integers,
    target: Integers,
    packets: Integers,
) -> tuple[int, int, int]:
    """Fill `packets`. Returns how many, the number of events, and the slot that every device has reached."""
    sent = events = 0
    for device in range(len(state)):
        here, slot, left = state[device], due[device], quota
        while slot < end and left:
            move, last = first[here], first[here + 1] - 1
            if move < last:
                draw = random.random()
                while move < last:
                    middle = (move + last) >> 1
                    if draw < cumulative[middle]:
                        last = middle
                    else:
                        move = middle + 1
            if energy[move]:
                packets[sent] = (slot - start) << _SLOT_SHIFT | energy[move] << _ENERGY_SHIFT | device
                sent += 1
            here = target[move]
            wait = random.standard_exponential() * scale[here]
            slot += 1 + int(wait if wait < _NEVER else _NEVER)
            left -= 1
        state[device], due[device] = here, slot
        events += quota - left
        end = min(end, slot)
    return sent, events, end


@kernel
def _receive(
    random: np.random.Generator,
    slots: Integers,
    energies: Integers,
    cancel: bool,
    gain: float,
    blocklength: float,
    rate: float,
) -> NDArray[np.bool_]:
    """Try the packets of each slot, strongest first, against all that has not been cancelled."""
    decoded = np.zeros(len(slots), np.bool_)
    first = 0
    while first < len(slots):
        after, total, squares = first, 0, 0
        while after < len(slots) and slots[after] == slots[first]:
            total += energies[after]
            squares += energies[after] ** 2
            after += 1
        packet = after - 1
        while packet >= first:
            energy = energies[packet]
            margin = _margin(gain * energy, gain * (total - energy), gain**2 * (squares - energy**2), rate)
            tried = lost = 0
            while packet >= first and energies[packet] == energy:
                decoded[packet] = random.standard_normal() < math.sqrt(blocklength) * margin
                lost += not decoded[packet]
                tried += 1
                packet -= 1
            if cancel:
                if lost:
                    break
                total -= tried * energy
                squares -= tried * energy**2
        first = after
    return decoded


@kernel
def _margin(power: float, interference: float, squares: float, rate: float) -> float:
    """(C − R)/√V′ in the paper's own form, so that it is a second witness to the channels' code."""
    noise = 1 + interference
    spread = 1 + 2 * interference + max(interference**2 - squares, 0.0)
    dispersion = (power**2 * spread + 2 * power * noise**3) / (2 * noise**2 * (power + noise) ** 2)
    return (0.5 * math.log1p(power / noise) - rate * math.log(2)) / math.sqrt(dispersion)


@kernel
def _peak_ages(devices: Integers, times: Integers, refreshed: Integers) -> Integers:
    peaks = np.empty_like(times)
    for i, device in enumerate(devices):
        peaks[i] = 1 + times[i] - refreshed[device]
        refreshed[device] = times[i]
    return peaks
