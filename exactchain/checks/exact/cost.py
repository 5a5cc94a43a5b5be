"""Whether exact arithmetic can finish, judged before it starts.

The costs are rough seconds on one core, fitted to measured runs. They depend on the system alone, so what is
refused is the same on every machine.
"""

import bisect
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import enumerators
from exactchain.checks.exact.algebra import Scalar
from exactchain.checks.exact.system import ExactSystem, others
from exactchain.core.errors import TooLargeError
from exactchain.model.system import Network, System

_MOST_DEVICES = 2000
_MOST_UNKNOWNS = 400
"""With the receiver's state, where there are stale packets or values."""
_MOST_LISTED = 25_000
"""States of Z, unreachable ones included; moves of the device; or decoding probabilities."""
_MOST_TERMS = 2_000_000
"""In the sums that make the entries of Z."""
_SECONDS = 30
_SECONDS_IN_ONE_CALL = 2.5
"""For python-flint's two solves, which Ctrl-C has to wait for."""


class _Size(NamedTuple):
    """Of the chain in which one class is tagged."""

    unknowns: int
    receiver_states: int
    flows: int
    moves: int


def _size(system: System, tagged: int) -> _Size | None:
    """None if it is past a limit."""
    devices, counts = [group.device for group in system.groups], others(system, tagged)

    def listed(kinds: Iterable[int]) -> int:
        return math.prod(map(enumerators.count, counts, kinds))

    own, closed = devices[tagged], [len(device.structure.recurrent) for device in devices]
    values = 1 if own.values is None else len({own.values[state] for state in own.structure.recurrent})
    flows, moves = listed(len(device._exact) for device in devices), len(own._exact)
    size = _Size(
        closed[tagged] * listed(closed), 2 if own._exact_readings is not None else values, flows, moves
    )
    energies = [len({0, *(energy for energy, _, _ in device._exact)}) for device in devices]
    within = (
        size.unknowns * size.receiver_states <= _MOST_UNKNOWNS
        and max(moves, (energies[tagged] - 1) * listed(energies)) <= _MOST_LISTED
        and flows * moves <= _MOST_TERMS
    )
    return size if within else None


def fits(system: System, parameters: int, symbolic_decoding: bool, with_receiver: bool = False) -> bool:
    """For this many symbols among the devices' parameters. The AoII is solved `with_receiver`."""
    if system.devices > _MOST_DEVICES or system.states > _MOST_LISTED:
        return False
    sizes = [found for tagged in range(len(system.groups)) if (found := _size(system, tagged))]
    if len(sizes) < len(system.groups):
        return False

    exact, devices = ExactSystem.written(system), system.devices
    free = len(exact.free_slots()) if symbolic_decoding else 0
    counts = [group.devices for group in system.groups]
    move_bits, double_bits = (
        sum(
            n * _bits([*g.moves.values(), *(g.unread or {}).values()])
            for n, g in zip(counts, each.groups, strict=True)
        )
        for each in (exact, exact.doubles())
    )
    bits = move_bits + (0 if free else _bits(exact.decoding.values()))
    seconds = 0.0
    for group, (unknowns, receiver_states, flows, moves) in zip(exact.groups, sizes, strict=True):
        size = unknowns * receiver_states if with_receiver and group.unread is None else unknowns
        terms = flows * moves * (1 if group.unread is None else 2)
        joint = flows * (devices + moves) * _operation(move_bits)
        seconds += 2 * (joint + terms * (_operation(bits) + _operation(double_bits))) * devices**parameters
        if not parameters and not free:
            solving = size**3 * (8 + 3 * (bits / 64) ** 2) * 1e-9
            seconds += solving if solving < _SECONDS_IN_ONE_CALL else math.inf
            continue
        # The determinant's degree in the decoding probabilities is at most the rank of S.
        rank = len({target for energy, _, target in group.moves if energy}) * size
        rank = min(rank // len(group.device.structure.recurrent), size)
        # The network's age has the product of its classes' denominators.
        terms, in_network = (
            (k * size * devices) ** parameters * math.comb(free + k * rank, free) for k in (1, len(sizes))
        )
        if in_network > 1e7:
            return False
        elimination = 7e-9 * size**3 * terms**1.3 * (1 + size * bits / 192)
        seconds += elimination + 1.2e-3 * in_network / 2**parameters
    return seconds < _SECONDS


def _bits(values: Iterable[Scalar]) -> int:
    return math.lcm(*{int(value.denominator) for value in values}).bit_length()


def _operation(bits: int) -> float:
    return 1e-6 * (1 + (bits / 600) ** 1.5)


def require_fit(system: System, parameters: int, symbolic_decoding: bool) -> None:
    if fits(system, parameters, symbolic_decoding):
        return
    named, most = isinstance(system, Network), max(group.devices for group in system.groups)

    def too_large(devices: int) -> bool:
        capped = {str(g.name): replace(g, devices=min(g.devices, devices)) for g in system.groups}
        smaller = Network(capped, system.channel) if named else replace(system, devices=devices)
        return not fits(smaller, parameters, symbolic_decoding)

    # Doubling first keeps the search among sizes that are quick to judge.
    beyond = next(2**power for power in range(64) if 2**power >= most or too_large(2**power))
    largest = bisect.bisect_left(range(1, min(beyond, most)), True, key=too_large)
    symbols = bool(parameters or symbolic_decoding)
    size = f"{max(largest, 1)} in each class" if named else f"`devices={max(largest, 1)}`"
    advice = (
        f"the largest that would do with {'these devices' if named else 'this device'} and channel is {size}"
        if largest
        else f"even {size} is, so use {'fewer classes, ' * named}a device with fewer states or numbers with "
        "fewer digits"
    )
    raise TooLargeError(
        f"U = {system.devices} is too large for exact arithmetic in {'symbols' if symbols else 'rationals'}: "
        f"{advice}. {'Fewer symbols reach further' if symbols else 'simulate checks larger systems'}"
    )
