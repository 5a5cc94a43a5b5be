"""The protocol, event by event.

Devices don't hear each other, so each runs through a window of slots alone, jumping from one change to the
next. Their packets are then sorted by slot, and the receiver takes them in that order. An idle slot costs
nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from exactchain.checks.simulation.moves import STAMP, Floats, Integers, Moves, Table
from exactchain.checks.simulation.receiver import Flags, Receiver
from exactchain.linalg.jit import kernel
from exactchain.model.system import System

# A report is one integer, which sorts by slot and then by received energy: the slot within the window, the
# rank of that energy, and the device, from the high bits down. Rank 0 is a change of value with no packet.
_LEVEL_SHIFT = 20
_FEWEST_LEVEL_BITS = 8
_DEVICE_MASK = 2**_LEVEL_SHIFT - 1
_NEVER = 2.0**61
_EVENTS_IN_A_WINDOW = 2**17


class Reports(NamedTuple):
    """In order of time: decoded packets and, of devices that watch a source, every change of value."""

    devices: Integers
    times: Integers
    """The end of the slot."""
    decoded: Flags
    payloads: Integers
    """The source's value, or else the end of the slot in which the packet's reading was taken."""


class Run:
    """One run of a system. Every device starts in state 0, with a reading that has just been delivered."""

    def __init__(self, system: System, seed: int) -> None:
        self.now = 0
        self.events = 0
        self.table = table = Table(system)
        self._receiver = Receiver(system)
        self._random = np.random.default_rng(seed)
        self._state = np.repeat(table.starts[:-1], [group.devices for group in system.groups])
        with np.errstate(over="ignore"):
            waits = self._random.standard_exponential(system.devices) * table.moves.scale[self._state]
        self._due = np.fmin(waits, _NEVER).astype(np.int64)
        self._entered, self._stamp = np.zeros((2, system.devices), np.int64)
        self._watching = table.values[self._state] != STAMP
        self._occupied, self._taken = np.zeros(table.starts[-1]), np.zeros(len(table.source), np.int64)
        self._slot_shift = _LEVEL_SHIFT + max(len(table.received).bit_length(), _FEWEST_LEVEL_BITS)
        self._window = 1
        self._budget = max(_EVENTS_IN_A_WINDOW, 4 * system.devices)
        # A quota keeps a sudden burst from taking unbounded time and memory.
        self._quota = 8 * self._budget // system.devices
        self._buffer = np.empty(self._quota * system.devices, np.int64)
        self._payloads = np.empty(len(self._buffer) * table.carries, np.int64)
        self._early, self._early_payloads = self._buffer[:0], self._payloads[:0]

    def advance(self, limit: int) -> Reports:
        """Run one window, which ends at slot `limit` or before."""
        start, end, shift = self.now, min(self.now + self._window, limit), self._slot_shift
        count, events, self.now = _run_devices(
            self._random,
            (start, end, self._quota, shift),
            (self._state, self._due, self._entered, self._stamp),
            tuple(self.table.moves),
            (self._buffer, self._payloads, self._occupied, self._taken),
        )
        self.events += events
        length = self.now - start
        if self.now < limit or events > self._budget:
            growth = min(2, self._budget / max(events, 1))
            self._window = min(math.ceil(length * growth), 2 ** (62 - shift))
        reports, payloads = self._in_order(count, length)
        slots, energies = _packets(reports, shift, self.table.received)
        decoded = self._receiver.decode(self._random, slots, energies)
        return Reports(*_heard(reports, payloads, decoded, self._watching, start, shift))

    def _in_order(self, count: int, length: int) -> tuple[Integers, Integers]:
        """The reports of the window's `length` slots, and their payloads if there are any.

        If a device ran out of quota, what the others did after that slot waits for the next window.
        """
        reports, payloads = self._buffer[:count], self._payloads[:count]
        if len(self._early):
            reports, payloads = np.append(self._early, reports), np.append(self._early_payloads, payloads)
        if self.table.carries:
            order = reports.argsort()
            reports, payloads = reports[order], payloads[order]
        else:
            reports.sort()
        cut = np.searchsorted(reports, length << self._slot_shift)
        self._early = reports[cut:] - (length << self._slot_shift)
        self._early_payloads = payloads[cut:].copy()
        return reports[:cut], payloads[:cut]

    def spending(self) -> Floats:
        """What the devices sent and harvested since the last call, once a window has reached its limit.

        Each class has a row, with the columns of `Blocks` from `sent` to `lost`. The harvest is each state's
        mean times the slots that started in it.
        """
        table = self.table
        slots = self._occupied + np.bincount(self._state, self.now - self._entered, len(self._occupied))
        by_state = np.array(
            [np.bincount(table.source, self._taken * each, len(slots)) for each in table.costs]
        )
        totals = np.add.reduceat(np.vstack([by_state, slots * table.harvest.T]), table.starts[:-1], axis=1)
        self._entered[:], self._occupied[:], self._taken[:] = self.now, 0, 0
        return totals.T


@kernel
def _run_devices(
    random: np.random.Generator,
    window: tuple[int, int, int, int],
    devices: tuple[Integers, Integers, Integers, Integers],
    moves: Moves,
    output: tuple[Integers, Integers, Floats, Integers],
) -> tuple[int, int, int]:
    """Fill `output`. Returns how many reports and events, and the slot that every device has reached."""
    start, end, quota, shift = window
    state, due, entered, stamp = devices
    scale, first, cumulative, target, level, reported, reading, value = moves
    reports, payloads, occupied, taken = output
    count = events = 0
    for device in range(len(state)):
        here, slot, since, left = state[device], due[device], entered[device], quota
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
            if len(payloads):
                if reading[move]:
                    stamp[device] = slot + 1
                payloads[count] = stamp[device] if value[move] < 0 else value[move]
            # Always written, and kept only if it counts: a branch here would often be guessed wrong.
            reports[count] = (slot - start) << shift | level[move] << _LEVEL_SHIFT | device
            count += reported[move]
            taken[move] += 1
            occupied[here] += slot + 1 - since
            here, since = target[move], slot + 1
            wait = random.standard_exponential() * scale[here]
            slot += 1 + int(wait if wait < _NEVER else _NEVER)
            left -= 1
        state[device], due[device], entered[device] = here, slot, since
        events += quota - left
        end = min(end, slot)
    return count, events, end


@kernel
def _packets(reports: Integers, shift: int, received: Floats) -> tuple[Integers, Floats]:
    """The slot and the received energy of each report that is a packet."""
    slots, energies, count = np.empty_like(reports), np.empty(len(reports)), 0
    for report in reports:
        level = (report & ((1 << shift) - 1)) >> _LEVEL_SHIFT
        slots[count], energies[count] = report >> shift, received[level]
        count += level > 0
    return slots[:count], energies[:count]


@kernel
def _heard(
    reports: Integers, payloads: Integers, decoded: Flags, watching: Flags, start: int, shift: int
) -> tuple[Integers, Integers, Flags, Integers]:
    """The fields of `Reports`, given which of the packets among `reports` were `decoded`."""
    devices, times, carried = np.empty_like(reports), np.empty_like(reports), np.empty_like(reports)
    flags = np.empty(len(reports), np.bool_)
    count = packet = 0
    for i, report in enumerate(reports):
        device, time, heard = report & _DEVICE_MASK, start + 1 + (report >> shift), False
        if (report & ((1 << shift) - 1)) >> _LEVEL_SHIFT:
            heard = decoded[packet]
            packet += 1
        devices[count], times[count], flags[count] = device, time, heard
        carried[count] = payloads[i] if len(payloads) else time
        count += heard | watching[device]
    return devices[:count], times[:count], flags[:count], carried[:count]
