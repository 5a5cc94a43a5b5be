"""Options that were given as symbols, and the sample point that stands in for them in numerical work."""

import sys
from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple

from exactchain.core import numbers
from exactchain.core.errors import InputError
from exactchain.model.system import System

_PARAMETERS = {"alpha": "alpha", "load": "alpha", "eta": "eta", "energy_load": "eta"}
_SAMPLES = {"alpha": Fraction(3, 10), "eta": Fraction(1, 5)}
_LONGEST_NAME = 30


class Unknown(NamedTuple):
    """A parameter that equals symbol / divisor."""

    symbol: Any
    divisor: int


def is_symbol(value: Any) -> bool:
    if isinstance(value, str):
        name = value.strip()
        return name.isidentifier() and name.lower() not in ("nan", "inf", "infinity")
    return "sympy" in sys.modules and isinstance(value, sys.modules["sympy"].Symbol)


def split_symbols(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options that are symbols, and the rest."""
    symbols = {key: value for key, value in options.items() if key in _PARAMETERS and is_symbol(value)}
    return symbols, {key: value for key, value in options.items() if key not in symbols}


def stand_ins(symbols: Mapping[str, Any]) -> dict[str, Fraction]:
    """Numbers for these options, for a caller that has no system yet."""
    return {_PARAMETERS[key]: _SAMPLES[_PARAMETERS[key]] for key in symbols}


def with_unknowns(
    system: System, symbols: Mapping[str, Any]
) -> tuple[System, dict[str, Unknown], dict[Any, Fraction]]:
    """The system at the sample point, its unknowns by parameter, and each symbol's value there.

    The sample is the system's own value, unless that is 0 or 1, where the device's graph is another one.
    """
    import sympy

    if symbols and (system.device._custom or not hasattr(system.device, "alpha")):
        raise InputError(
            f"{next(iter(symbols))} has no meaning for a device given by its moves", "leave it out"
        )
    named: dict[str, Any] = {}
    unknowns, point = {}, dict[Any, Fraction]()
    for key, given in symbols.items():
        symbol = sympy.Symbol(given.strip()) if isinstance(given, str) else given
        if len(symbol.name) > _LONGEST_NAME:
            raise InputError(f"the symbol {numbers.shown(symbol)} is too long", "use a name such as a or h")
        symbol, name = named.setdefault(symbol.name, symbol), _PARAMETERS[key]
        unknowns[name] = Unknown(symbol, 1 if key == name else system.devices)
        own = getattr(system.device, name)
        sample = (numbers.as_written(own) if 0 < own < 1 else _SAMPLES[name]) * unknowns[name].divisor
        point[symbol] = min(point.get(symbol, sample), sample)
    values = {name: point[symbol] / divisor for name, (symbol, divisor) in unknowns.items()}
    return system.replace(**values) if values else system, unknowns, point
