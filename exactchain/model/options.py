"""The options that describe a system: their names, and which replace which."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

from exactchain.core import limits, numbers
from exactchain.core.errors import InputError

BATTERY = ("capacity", "alpha", "load", "eta", "energy_load", "policy", "spending")
RADIO = ("blocklength", "rate", "noise_db")
SYSTEM_KEYS = ("devices", *BATTERY, "moves", "normalize", "channel", *RADIO)
ALTERNATIVES = (
    ("alpha", "load"),
    ("eta", "energy_load"),
    ("policy", "spending"),
    ("theta", "theta_per_device"),
)
_SHORT = {"u": "devices", "e": "capacity"}
_ONLY_FLAGS = {
    "plot": "it is a flag of the commands. In Python, use plot_sweep, plot_age, plot_path or plot_scaling",
    "config": "it is a flag of the commands. In Python, use load_config",
    "json": "it is a flag of the commands. In Python, use the result's to_dict()",
}


def flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def known_key(name: Any, known: Iterable[str]) -> str:
    """The key that `name` spells, in any case and with `-` or `_`."""
    keys = list(known)
    key = numbers.plain_text(str(name)[:100]).lower().lstrip("-").replace("-", "_")
    key = _SHORT.get(key, key)
    if key not in keys:
        # energyLoad and "Energy Load" can mean nothing else.
        squeezed = {known.replace("_", ""): known for known in keys}
        key = squeezed.get(key.replace("_", "").replace(" ", ""), key)
    if key not in keys:
        near = difflib.get_close_matches(key, keys, n=1, cutoff=0.7)
        advice = f"did you mean {near[0]}?" if near else f"the options are {', '.join(keys)}"
        raise InputError(f"unknown option {numbers.shown(name)}; {_ONLY_FLAGS.get(key, advice)}")
    return key


def normalised(options: Mapping[Any, Any], known: Iterable[str]) -> dict[str, Any]:
    """`options` under their standard keys, without those that are None."""
    keys, found = list(known), dict[str, Any]()
    for name, value in options.items():
        key = known_key(name, keys)
        if key in found:
            raise InputError(f"{key} is given twice; keep one")
        if value is not None:
            found[key] = value
    for first, second in ALTERNATIVES:
        if first in found and second in found:
            raise InputError(f"{flag(first)} and {flag(second)} set the same thing; give only one")
    return found


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`base`, where each change replaces its key and that key's alternative."""
    replaced = {key for pair in ALTERNATIVES if not changes.keys().isdisjoint(pair) for key in pair}
    if "moves" in changes:
        replaced.update(BATTERY)
    return {key: value for key, value in base.items() if key not in replaced} | dict(changes)


def device_count(value: Any) -> int:
    return numbers.whole(value, "--devices (-U)", 1, limits.DEVICES)
