"""A system in exact numbers: as it was written, as its doubles, or with symbols."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import sympy

import enumerators
from exactchain.checks.exact.algebra import Polynomials, Rationals, Scalar, rational
from exactchain.checks.exact.symbols import Unknown
from exactchain.core import numbers
from exactchain.core.errors import InputError
from exactchain.model.channels import Collision
from exactchain.model.devices import Device, Transitions
from exactchain.model.devices.base import Number
from exactchain.model.system import System

Slot = tuple[int, tuple[int, ...]]
"""The level at which the tagged packet arrives, and how many others arrive at each level from 1 up."""


class Group(NamedTuple):
    """One class of devices."""

    device: Device
    levels: dict[int, int]
    """For each energy that it may spend, its rank among all received energies. Silence is 0."""
    moves: Transitions
    unread: Transitions | None
    """With stale packets, the part of each move that takes no reading."""


def _group(device: Device, levels: dict[int, int], number: Number, **symbols: Scalar) -> Group:
    moves, readings = device._transitions(number, **symbols), device._readings(number, **symbols)
    if readings is None:
        return Group(device, levels, moves, None)
    unread = {key: rest for key, chance in moves.items() if (rest := chance - readings.get(key, 0)) != 0}
    return Group(device, levels, moves, unread)


def _as_written(value: float) -> Scalar:
    return rational(numbers.as_written(value))


def others(system: System, tagged: int) -> list[int]:
    """The devices of each class, less the tagged one."""
    return [group.devices - (place == tagged) for place, group in enumerate(system.groups)]


@dataclass(frozen=True)
class ExactSystem:
    system: System
    field: Rationals
    groups: list[Group]
    received: list[float]
    """The energy of each level, from 1 up."""
    decoding: dict[Slot, Scalar]
    """w for every slot in which a tagged device may send."""

    @classmethod
    def written(cls, system: System) -> "ExactSystem":
        """0.3 is 3/10, and w has the rationals of the channel's floats."""
        arriving = [
            {energy: energy * group.gain for energy, _, _ in sorted(group.device._exact) if energy}
            for group in system.groups
        ]
        received = sorted({energy for each in arriving for energy in each.values()})
        groups = [
            _group(group.device, {0: 0} | {b: received.index(e) + 1 for b, e in each.items()}, _as_written)
            for group, each in zip(system.groups, arriving, strict=True)
        ]
        decoding = {}
        for tagged in (place for place, each in enumerate(arriving) if each):
            senders = np.zeros((1, len(received)), np.int64)
            for group, count in zip(groups, others(system, tagged), strict=True):
                edges = [enumerators.Edge(0, 0, level) for level in group.levels.values()]
                own = enumerators.spent(enumerators.compositions(count, len(edges)), edges, len(received))
                senders = (senders[:, None] + own).reshape(-1, len(received))
            table = system.channel._table([*arriving[tagged].values()], received, senders, system.max_energy)
            for energy, column in zip(arriving[tagged], table.T.tolist(), strict=True):
                for m, w in zip(senders.tolist(), column, strict=True):
                    decoding[groups[tagged].levels[energy], tuple(m)] = rational(w)
        return cls(system, Rationals(), groups, received, decoding)

    def doubles(self) -> "ExactSystem":
        """0.3 is the double nearest to it. The solvers' bounds refer to this system."""
        return replace(self, groups=[_group(group.device, group.levels, rational) for group in self.groups])

    def symbolic(self, unknowns: Sequence[Unknown], slots: Mapping[sympy.Symbol, Slot]) -> "ExactSystem":
        """With symbols in the place of these parameters and these decoding probabilities."""
        own = list(dict.fromkeys(unknown.symbol for unknown in unknowns))
        if taken := {symbol.name for symbol in own} & {symbol.name for symbol in slots}:
            raise InputError(
                f"the symbol {min(taken)} stands for a decoding probability", "choose another name"
            )
        field, groups = Polynomials([*own, *slots]), []
        for named, group in zip(self.system.groups, self.groups, strict=True):
            values = {
                u.parameter: field.variables[u.symbol] / u.divisor for u in unknowns if u.group == named.name
            }
            groups.append(_group(group.device, group.levels, _as_written, **values))
        decoding = self.decoding | {slot: field.variables[symbol] for symbol, slot in slots.items()}
        return replace(self, field=field, groups=groups, decoding=decoding)

    def free_slots(self) -> list[Slot]:
        """The slots whose w is not fixed at 0 or 1 by the channel's own rule."""
        channel = self.system.channel
        if channel._custom:
            return [slot for slot, w in self.decoding.items() if w not in (0, 1)]
        if isinstance(channel, Collision):
            return []
        return [(level, m) for level, m in self.decoding if not (channel._solitary and any(m))]

    def energies(self, slot: Slot) -> list[float]:
        """Of the tagged packet, and then of each other."""
        level, m = slot
        return [self.received[level - 1], *np.repeat(self.received, m).tolist()]

    def labels(self, slot: Slot) -> list[str]:
        """`energies` or, if gains make some fractional, their ranks."""
        whole = all(energy.is_integer() for energy in self.received)
        return [str(int(each) if whole else self.received.index(each) + 1) for each in self.energies(slot)]

    def decoding_symbols(self) -> dict[sympy.Symbol, Slot]:
        """w2 is for a lone packet of energy 2, w2_1_1 for one against two of energy 1. A sole one is w."""
        slots = self.free_slots()
        return {sympy.Symbol("w" + "_".join(self.labels(slot)) * (len(slots) > 1)): slot for slot in slots}
