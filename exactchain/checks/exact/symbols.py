"""Options that were given as symbols, and the sample point that stands in for them in numerical work."""

import sys
from collections.abc import Mapping
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NamedTuple

from exactchain.core import numbers
from exactchain.core.errors import InputError
from exactchain.model.building import TOTALS
from exactchain.model.classes import in_class
from exactchain.model.system import System

if TYPE_CHECKING:
    import sympy

_PARAMETERS = {key: name for name, total in TOTALS.items() for key in (name, total)}
_LONGEST_NAME = 30


class Unknown(NamedTuple):
    """A parameter of one group's device, which equals symbol / divisor."""

    group: str | None
    parameter: str
    symbol: "sympy.Symbol"
    divisor: int
    sample: Fraction
    """The symbol's value at the sample point."""


def _is_symbol(value: object) -> bool:
    if isinstance(value, str):
        name = value.strip()
        return name.isidentifier() and name.lower() not in ("nan", "inf", "infinity")
    return "sympy" in sys.modules and isinstance(value, sys.modules["sympy"].Symbol)


def split(options: Mapping[str, Any], system: System | None = None) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options that are symbols, and the rest."""
    parameters = [group.device.parameters() for group in system.groups] if system else []
    real = {*_PARAMETERS, *(key for each in parameters for key in each if isinstance(each[key], float))}
    found = {key: value for key, value in options.items() if key.split(".")[-1] in real and _is_symbol(value)}
    return found, {key: value for key, value in options.items() if key not in found}


def _sample(parameter: str) -> Fraction:
    return Fraction(1, 5) if parameter == "eta" else Fraction(3, 10)


def stand_ins(symbols: Mapping[str, object]) -> dict[str, Fraction]:
    """Numbers for these options, for a caller that has no system yet."""
    parts = (key.rpartition(".") for key in symbols)
    return {owner + dot + _PARAMETERS[key]: _sample(_PARAMETERS[key]) for owner, dot, key in parts}


def at_sample(
    system: System, changes: Mapping[str, object], symbols: Mapping[str, Any]
) -> tuple[System, list[Unknown]]:
    """The system with `changes` at the sample point, and its unknowns.

    The sample is the system's own value, unless that is 0 or 1, where the device's graph is another one.
    """
    import sympy

    # With numbers in their place, the system refuses the names that it doesn't take, and says why.
    system.replace(**changes, **dict.fromkeys(symbols, _sample("eta")))
    system = system.replace(**changes)
    groups = {group.name: group for group in system.groups}
    named: dict[str, sympy.Symbol] = {}
    found = []
    for dotted, given in symbols.items():
        owner, _, key = dotted.rpartition(".")
        group, name = groups.get(owner, system.groups[0]), _PARAMETERS.get(key, key)
        symbol = sympy.Symbol(given.strip()) if isinstance(given, str) else given
        with in_class(group.name):
            if len(symbol.name) > _LONGEST_NAME:
                raise InputError(f"the symbol {numbers.shown(symbol)} is too long", "use one such as a or h")
            if not group.device._takes_symbols or name not in group.device.parameters():
                raise InputError(
                    f"`{key}` can't be a symbol: your own class works out its moves in floats",
                    "give a number",
                )
        own, divisor = getattr(group.device, name), 1 if key == name else group.devices
        sample = (numbers.as_written(own) if 0 < own < 1 else _sample(name)) * divisor
        found.append(Unknown(group.name, name, named.setdefault(symbol.name, symbol), divisor, sample))
    found = [each._replace(sample=min(u.sample for u in found if u.symbol == each.symbol)) for each in found]
    values = {dotted_name(each.group, each.parameter): each.sample / each.divisor for each in found}
    return system.replace(**values) if values else system, found


def dotted_name(group: str | None, name: str) -> str:
    return name if group is None else f"{group}.{name}"
