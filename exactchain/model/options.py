"""The options that describe a system: their names, which replace which, and the parts that they build."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

from exactchain.core import limits, numbers
from exactchain.core.errors import InputError
from exactchain.model import channels, subclasses
from exactchain.model.devices import Device, Harvester, MarkovDevice, PartialHarvester

_BATTERY = ("capacity", "alpha", "load", "eta", "energy_load", "policy", "spending")
RADIO = ("blocklength", "rate", "noise_db")
SYSTEM_KEYS = ("devices", *_BATTERY, "moves", "normalize", "channel", *RADIO)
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
        replaced.update(_BATTERY)
    return {key: value for key, value in base.items() if key not in replaced} | dict(changes)


def device_count(value: Any) -> int:
    return numbers.whole(value, "--devices (-U)", 1, limits.DEVICES)


def _per_device(options: Mapping[str, Any], key: str, total_key: str, devices: int) -> Any:
    if key in options:
        return options[key]
    if total_key not in options:
        raise InputError(f"{flag(key)} is missing; give it, or {flag(total_key)} for all devices together")
    total = numbers.clipped(options[total_key], flag(total_key), devices)
    if not 0 <= total <= devices:
        raise InputError(f"{flag(total_key)} must be from 0 to the {devices} devices, not {total:g}")
    return numbers.as_written(total) / devices


def build_device(options: Mapping[str, Any], devices: int) -> Device:
    normalize = numbers.switch(options.get("normalize", False), "--normalize")
    if "moves" in options:
        if extra := [key for key in _BATTERY if key in options]:
            raise InputError(f"{flag(extra[0])} has no meaning for a device given by its moves; leave it out")
        return MarkovDevice(options["moves"], normalize=normalize)
    if normalize:
        raise InputError("--normalize is for a device given by its moves; leave it out")
    if "capacity" not in options:
        raise InputError("--capacity (-E) is missing; give the battery's size, as in -E 2")
    alpha = _per_device(options, "alpha", "load", devices)
    eta = _per_device(options, "eta", "energy_load", devices)
    if "spending" in options:
        return PartialHarvester(options["capacity"], alpha, eta, options["spending"])
    return Harvester(options["capacity"], alpha, eta, options.get("policy", "always"))


def changed_device(device: Device, options: Mapping[str, Any], devices: int) -> Device:
    """The device that `options` describe, in the class of `device` if that is a user's subclass."""
    plain = build_device(options, devices)
    if type(device) is type(plain):
        return plain
    if isinstance(device, type(plain)) and "moves" not in options:
        fields = plain._options() | {key: options[key] for key in options.keys() & {"policy"}}
        if copy := subclasses.rebuilt(device, **fields):
            return copy
    if device._custom:
        raise _unchangeable(device)
    return plain


def _changed_radio(radio: channels.Radio, changes: Mapping[str, Any]) -> channels.Radio:
    settings = {key: getattr(radio, key) for key in RADIO}
    wanted = channels.named(radio._name, **settings | dict(changes))
    if all(getattr(wanted, key) == value for key, value in settings.items()):
        return radio
    if copy := subclasses.rebuilt(radio, **changes):
        return copy
    if radio._custom:
        raise _unchangeable(radio)
    return wanted


def _unchangeable(part: object) -> InputError:
    name = type(part).__name__
    return InputError(f"your {name} can't be made again with these options; pass a new {name} in their place")


def build_channel(options: Mapping[str, Any]) -> Any:
    channel = options.get("channel", "capture")
    radio = {key: options[key] for key in RADIO if key in options}
    if not callable(channel):
        return channels.named(channel, **radio)
    if isinstance(channel, channels.Radio):
        return _changed_radio(channel, radio)
    if radio:
        raise InputError(f"{flag(next(iter(radio)))} has no meaning for your own channel; leave it out")
    return channel
