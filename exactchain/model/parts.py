"""What devices and channels share: their parameters, and copies with other values of them."""

import dataclasses
from fractions import Fraction
from typing import Any, Self, cast

import numpy as np

from exactchain.core import numbers
from exactchain.core.caching import cached_property
from exactchain.core.errors import InputError


class Part:
    """A device or a channel. If it is a dataclass, its fields are its parameters."""

    def parameters(self) -> dict[str, object]:
        """The parameters that `replace`, `vary` and sweeps can change.

        Returns
        -------
        dict
            The value of each, by name.
        """
        return {field.name: getattr(self, field.name) for field in _fields(self)}

    def replace(self, **changes: object) -> Self:
        """Make a copy with other parameters.

        Parameters
        ----------
        **changes
            New values, by name. One for a field of type `int`, `float` or `bool` may be text.

        Returns
        -------
        Device or Channel
            The copy, in the same class.
        """
        if unknown := sorted(changes.keys() - self.parameters().keys()):
            raise unchangeable(self, unknown[0])
        if not changes:
            return self
        if not self._replaceable:
            raise unchangeable(self)
        types = {field.name: getattr(field.type, "__name__", field.type) for field in _fields(self)}
        read = {name: self._read(name, value, types.get(name)) for name, value in changes.items()}
        return dataclasses.replace(cast(Any, self), **read)

    def _read(self, name: str, value: object, annotation: object) -> object:
        """A parameter as its class expects it, though a grid may give text or a fraction."""
        if annotation == "int":
            return numbers.whole(value, name, -(2**63), 2**63)
        if annotation == "bool":
            return numbers.switch(value, name)
        if annotation == "float" or isinstance(value, Fraction):
            return numbers.real(value, name)
        return value

    def _require_free_names(self, *taken: str) -> None:
        for field in _fields(self):
            if field.name in (*taken, "parameters", "replace"):
                raise InputError(
                    f"the field {field.name} of {type(self).__name__} hides an attribute of its base class",
                    "rename the field",
                )

    @property
    def _replaceable(self) -> bool:
        """Whether the class can make this part again from its fields alone."""
        if type(self).__module__.startswith("exactchain."):
            return dataclasses.is_dataclass(self)
        try:
            state, again = Part.__getstate__(self), Part.__getstate__(dataclasses.replace(cast(Any, self)))
        except TypeError:
            return False
        # A named policy is stored as its numbers, so its name doesn't come back.
        kept = state.keys() - {"_names", "_policy_name"}
        return all(key in again and _same(again[key], state[key]) for key in kept)

    def __getstate__(self) -> dict[str, Any]:
        # Caches are left behind: they can be rebuilt, and a stored part must outlive their form.
        cached = {name for name in vars(self) if isinstance(getattr(type(self), name, None), cached_property)}
        fields = {field.name for field in _fields(self)}
        return {name: value for name, value in vars(self).items() if name in fields or name not in cached}


def _fields(part: object) -> list[dataclasses.Field[Any]]:
    return (
        [field for field in dataclasses.fields(part) if field.init] if dataclasses.is_dataclass(part) else []
    )


def _same(first: object, second: object) -> bool:
    return first is second or bool(np.all(first == second))


def overrides(part: object, *names: str) -> bool:
    """Whether a class from outside this package gives `part` one of these attributes."""
    foreign = (kind for kind in type(part).__mro__ if not kind.__module__.startswith("exactchain."))
    return any(name in vars(kind) for kind in foreign for name in names)


def unchangeable(part: Part, unknown: str | None = None) -> InputError:
    """The refusal of new parameters, of which one may be `unknown` to the part."""
    name, own = type(part).__name__, ", ".join(part.parameters())
    advice = f"pass a new {name} in its place"
    if unknown is None:
        return InputError(f"your {name} can't be made again from its fields", advice)
    advice = (
        f"its parameters are {own}; change those, or {advice}" if own else f"{advice}, or make it a dataclass"
    )
    return InputError(f"{name} has no parameter `{unknown}`", advice)
