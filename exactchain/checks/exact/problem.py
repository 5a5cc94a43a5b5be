"""A system in exact numbers: as it was written, as its doubles, or with symbols."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import sympy

import enumerators
from exactchain.checks.exact.algebra import Polynomials, Rationals, rational
from exactchain.checks.exact.unknowns import Unknown
from exactchain.core import numbers
from exactchain.core.errors import InputError
from exactchain.model.channels import Collision
from exactchain.model.devices import Transitions, gathered
from exactchain.model.system import System

Slot = tuple[int, tuple[int, ...]]
"""The tagged packet's energy b, and m: how many others send with each energy from 1 up."""


@dataclass(frozen=True)
class Problem:
    system: System
    field: Rationals
    moves: Transitions
    decoding: dict[Slot, Any]


def _as_written(value: float) -> Any:
    return rational(numbers.as_written(value))


def sending_energies(system: System) -> list[int]:
    return sorted({energy for energy, _, _ in system.device._exact if energy})


def decoding_table(system: System) -> dict[Slot, Any]:
    """w_b(m) for every slot in which the tagged device sends, as the rationals of the channel's floats."""
    energies = sending_energies(system)
    counts = enumerators.compositions(system.devices - 1, len(energies) + 1)
    edges = [enumerators.Edge(0, 0, energy) for energy in (0, *energies)]
    others = enumerators.spent(counts, edges, system.device.max_energy)
    return {
        (energy, tuple(m)): rational(w)
        for energy in energies
        for m, w in zip(others.tolist(), system.channel(energy, others).tolist(), strict=True)
    }


def written(system: System) -> Problem:
    """0.3 is 3/10."""
    return Problem(system, Rationals(), system.device._transitions(_as_written), decoding_table(system))


def doubles(problem: Problem) -> Problem:
    """0.3 is the double nearest to it. The solvers' bounds refer to this system."""
    return replace(problem, moves=problem.system.device._transitions(rational))


def free_slots(problem: Problem) -> list[Slot]:
    """The slots whose w is not fixed at 0 or 1 by the channel's own rule."""
    channel = problem.system.channel
    if channel._custom:
        return [slot for slot, w in problem.decoding.items() if w not in (0, 1)]
    if isinstance(channel, Collision):
        return []
    return [(b, m) for b, m in problem.decoding if not (channel._solitary and any(m))]


def decoding_symbols(problem: Problem) -> dict[sympy.Symbol, Slot]:
    """w2 is for a lone packet of energy 2, and w2_1_1 for one that meets two of energy 1. A sole one is w."""
    slots = free_slots(problem)
    if len(slots) == 1:
        return {sympy.Symbol("w"): slots[0]}
    return {sympy.Symbol("w" + "_".join(map(str, [b, *interferers(m)]))): (b, m) for b, m in slots}


def interferers(m: tuple[int, ...]) -> list[int]:
    return [energy for energy, count in enumerate(m, 1) for _ in range(count)]


def symbolic(problem: Problem, unknowns: Mapping[str, Unknown], slots: Mapping[Any, Slot]) -> Problem:
    """`problem` with symbols in the place of α, η and these decoding probabilities."""
    own = list(dict.fromkeys(unknown.symbol for unknown in unknowns.values()))
    if taken := {symbol.name for symbol in own} & {symbol.name for symbol in slots}:
        raise InputError(f"the symbol {min(taken)} stands for a decoding probability", "choose another name")
    field = Polynomials([*own, *slots])
    decoding = problem.decoding | {slot: field.variables[symbol] for symbol, slot in slots.items()}
    values = {name: field.variables[unknown.symbol] / unknown.divisor for name, unknown in unknowns.items()}
    moves = gathered(problem.system.device._moves_over(_as_written, **values)) if values else problem.moves
    return Problem(problem.system, field, moves, decoding)
