"""Whether exact arithmetic can finish, judged before it starts.

The costs are rough seconds on one core, fitted to measured runs. They depend on the system alone, so what is
refused is the same on every machine.
"""

import bisect
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import enumerators
from exactchain.checks.exact import problem as problems
from exactchain.core.errors import TooLargeError
from exactchain.model.system import System

_MOST_DEVICES = 2000
_MOST_UNKNOWNS = 400
_MOST_LISTED = 25_000
"""States of Z, unreachable ones included; moves of the device; or decoding probabilities."""
_MOST_TERMS = 2_000_000
"""In the sums that make the entries of Z."""
_SECONDS = 30
_SECONDS_IN_ONE_CALL = 2.5
"""For python-flint's two solves, which Ctrl-C has to wait for."""


def fits(system: System, parameters: int, symbolic_decoding: bool) -> bool:
    """For `parameters` symbols among α and η."""
    device, others = system.device, system.devices - 1
    if others >= _MOST_DEVICES or others * math.log2(device.states) > 20:
        return False
    recurrent, edges = len(device.structure.recurrent), len(device._exact)
    size = recurrent * enumerators.count(others, recurrent)
    flows = enumerators.count(others, edges)
    energies = len(problems.sending_energies(system))
    slots = energies * enumerators.count(others, energies + 1)
    if (
        size > _MOST_UNKNOWNS
        or max(system.states, edges, slots) > _MOST_LISTED
        or flows * edges > _MOST_TERMS
    ):
        return False

    problem = problems.written(system)
    free = problems.free_slots(problem) if symbolic_decoding else []
    move_bits = system.devices * _bits(problem.moves.values())
    bits = move_bits + (0 if free else _bits(problem.decoding.values()))
    arrangements = sum(device.states**placed for placed in range(others + 1))
    joint = arrangements * flows / enumerators.count(others, device.states) * _operation(move_bits)
    double_bits = system.devices * _bits(device._exact.values())
    listing = 2 * joint + 2 * flows * edges * (_operation(bits) + _operation(double_bits))
    if not parameters and not free:
        return listing < _SECONDS and size**3 * (8 + 3 * (bits / 64) ** 2) * 1e-9 < _SECONDS_IN_ONE_CALL

    # The determinant's degree in the decoding probabilities is at most the rank of S.
    rank = len({target for energy, _, target in problem.moves if energy}) * size // recurrent
    terms = (size * system.devices) ** parameters * math.comb(len(free) + min(rank, size), len(free))
    if terms > 1e7:
        return False
    elimination = 7e-9 * size**3 * terms**1.3 * (1 + size * bits / 192)
    printing = 1.2e-3 * terms / 2**parameters
    return listing * system.devices**parameters + elimination + printing < _SECONDS


def _bits(values: Iterable[Any]) -> int:
    return math.lcm(*{int(value.denominator) for value in values}).bit_length()


def _operation(bits: int) -> float:
    return 1e-6 * (1 + (bits / 600) ** 1.5)


def require_fit(system: System, parameters: int, symbolic_decoding: bool) -> None:
    if fits(system, parameters, symbolic_decoding):
        return

    def too_large(devices: int) -> bool:
        return not fits(replace(system, devices=devices), parameters, symbolic_decoding)

    # Doubling first keeps the search among sizes that are quick to judge.
    beyond = next(2**power for power in range(64) if 2**power >= system.devices or too_large(2**power))
    largest = bisect.bisect_left(range(1, min(beyond, system.devices)), True, key=too_large)
    symbols = bool(parameters or symbolic_decoding)
    advice = (
        f"the largest that would do with this device and channel is `devices={largest}`"
        if largest
        else "even `devices=1` is, so use a device with fewer states or numbers with fewer digits"
    )
    raise TooLargeError(
        f"U = {system.devices} is too large for exact arithmetic in {'symbols' if symbols else 'rationals'}: "
        f"{advice}. {'Fewer symbols reach further' if symbols else 'simulate checks larger systems'}"
    )
