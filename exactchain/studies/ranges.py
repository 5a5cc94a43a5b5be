"""The ranges that a search covers, as in `devices=10:1e5`, and the system at each value in them."""

import contextlib
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import TypeAlias

from exactchain.core import numbers
from exactchain.core.errors import InputError
from exactchain.core.numbers import Numbers
from exactchain.model import options, request
from exactchain.model.family import Family, SystemOrFamily
from exactchain.model.system import System, checked_system

Ranges: TypeAlias = Mapping[str, Numbers] | str | list[str] | tuple[str, ...]
"""Each name with its two ends, as in {"p": (0.001, 0.5)}, or texts such as "p=0.001:0.5"."""
Source: TypeAlias = SystemOrFamily | Mapping[str, object]
"""A system, a family, or options that the searched ones complete."""

_FORM = "write NAME=LOW:HIGH, as in devices=10:1e5"


@dataclass(frozen=True)
class Range:
    name: str
    low: float
    high: float
    is_count: bool = False

    def __str__(self) -> str:
        return f"{self.name}={self.low:.15g}:{self.high:.15g}"

    @property
    def is_logarithmic(self) -> bool:
        return self.high >= 8 * self.low > 0

    def at(self, share: float) -> float:
        """The value that is `share` of the way up, in the logarithm if the range is wide."""
        if not 0 < share < 1:
            return self.low if share <= 0 else self.high
        if self.is_logarithmic:
            return self.nearest(math.exp((1 - share) * math.log(self.low) + share * math.log(self.high)))
        return self.nearest((1 - share) * self.low + share * self.high)

    def share(self, value: float) -> float:
        """The inverse of `at`."""
        low, at, high = map(math.log if self.is_logarithmic else float, (self.low, value, self.high))
        return (at - low) / (high - low) if high > low else 0.0

    def nearest(self, value: float) -> float:
        """The value in the range that is nearest to `value`."""
        return min(max(round(value) if self.is_count else float(value), self.low), self.high)


def pairs(given: Ranges, option: str) -> list[tuple[str, object]]:
    """Each name as it was given, with its ends."""
    if isinstance(given, Mapping) and given:
        return [(str(name).strip(), ends) for name, ends in given.items()]
    texts = given if isinstance(given, list | tuple) and given else [given]
    for text in texts:
        if not isinstance(text, str) or "=" not in text:
            raise InputError(f"`{option}` {numbers.shown(given)} is no range", _FORM)
    return [(name.strip(), ends) for name, _, ends in (str(text).rpartition("=") for text in texts)]


def _ends(given: object, about: str) -> list[Fraction]:
    parts = (
        numbers.plain_text(given).split(":") if isinstance(given, str) else numbers.entries(given, about, 9)
    )
    if len(parts) != 2:
        raise InputError(f"{about} must have two ends, not {numbers.shown(given)}", _FORM)
    low, high = (numbers.exact(part, f"each end of {about}") for part in parts)
    if low > high:
        raise InputError(
            f"{about} runs from {float(low):g} down to {float(high):g}", "put the lower end first"
        )
    return [low, high]


@dataclass(frozen=True)
class Systems:
    """A source of systems, with the options or the family's keywords that are held."""

    source: Source
    held: Mapping[str, object]

    def at(self, values: Mapping[str, object]) -> System:
        if callable(self.source):
            return Family(self.source).system(options.merged(self.held, values))
        changes = options.merged(options.normalised(self.held, self._keys()), values)
        if isinstance(self.source, Mapping):
            return System.from_options(self.source, **changes)
        return self.source.replace(**changes) if changes else self.source

    def _keys(self) -> tuple[str, ...]:
        if callable(self.source):
            return (*Family(self.source).keywords, *request.system_keys(None))
        system = None if isinstance(self.source, Mapping) else checked_system(self.source)
        return request.system_keys(system, self.held)

    def ranges(self, given: Ranges, option: str, also: Collection[str] = ()) -> list[Range]:
        """The ranges that `option` gives. `also` has the names that it may search beside the system's."""
        found: dict[str, Range] = {}
        takes_any = callable(self.source) and Family(self.source).takes_any_keyword
        for name, given_ends in pairs(given, option):
            known = dict.fromkeys([*self._keys(), *also])
            key = (options.spelt_key(name, known) or name) if takes_any else options.known_key(name, known)
            if key in found:
                raise InputError(f"`{option}` {key} is given twice", "keep one")
            ends = _ends(given_ends, f"`{option}` {key}")
            is_count = options.described(key).kind == "count"
            is_count |= callable(self.source) and Family(self.source).is_count(key)
            if is_count and any(end.denominator != 1 for end in ends):
                raise InputError(f"`{option}` {key} is a count", "give whole numbers as its ends")
            low, high = (int(end) if end.denominator == 1 else numbers.Written(end) for end in ends)
            found[key] = Range(key, low, high, is_count)
        return list(found.values())

    def require_system(self, ranges: list[Range], share: float, option: str) -> None:
        """Refuse ranges that give no system at `share` of the way up."""
        values = {each.name: each.at(share) for each in ranges}
        try:
            self.at(values)
        except InputError as error:
            at = ", ".join(f"{name}={value:.15g}" for name, value in values.items())
            raise error._with(reason=f"`{option}` reaches {at}, where {error.reason}") from None

    def valid_share(self, ranges: list[Range], option: str) -> float:
        """How far up the ranges there is a system: at their upper ends, their lower ends, or midway."""
        for share in (1, 0, 0.5):
            with contextlib.suppress(InputError):
                self.require_system(ranges, share, option)
                return share
        self.require_system(ranges, 0, option)
        return 0

    def with_counts(self, ranges: list[Range], valid: float) -> list[Range]:
        """A range with whole ends is a count too if a system takes a whole number in it, but no fraction."""

        def is_refused(name: str, value: float) -> bool:
            try:
                self.at({each.name: each.at(valid) for each in ranges} | {name: value})
            except (ValueError, TypeError, IndexError):
                return True
            return False

        def wants_whole(each: Range) -> bool:
            if not (isinstance(each.low, int) and isinstance(each.high, int) and each.high > each.low):
                return False
            whole = round(each.at(valid))
            near = whole + (1e-3 if whole < each.high else -1e-3)
            return is_refused(each.name, near) and not is_refused(each.name, whole)

        return [replace(each, is_count=each.is_count or wants_whole(each)) for each in ranges]
