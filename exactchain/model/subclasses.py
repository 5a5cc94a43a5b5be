"""Users' subclasses of the devices and channels: what they change, and how to copy them."""

import dataclasses
from typing import Any

import numpy as np


def overrides(part: object, *names: str) -> bool:
    """Whether a class from outside this package gives `part` one of these attributes."""
    foreign = (kind for kind in type(part).__mro__ if not kind.__module__.startswith("exactchain."))
    return any(name in vars(kind) for kind in foreign for name in names)


def rebuilt(part: Any, **changes: Any) -> Any:
    """A copy with other fields, or None if its class can't make `part` again from its fields alone."""
    try:
        state, again = part.__getstate__(), dataclasses.replace(part).__getstate__()
    except TypeError:
        return None
    # A named policy is stored as its numbers, so its name doesn't come back.
    kept = (np.all(again.get(key) == state[key]) for key in state.keys() - {"_policy_name"})
    return dataclasses.replace(part, **changes) if all(kept) else None
