"""The devices and channels that options describe."""

from collections.abc import Mapping
from typing import Any

from exactchain.core import numbers
from exactchain.core.errors import InputError
from exactchain.model import channels, options
from exactchain.model.channels import Channel, CustomChannel, Radio
from exactchain.model.devices import Device, Harvester, MarkovDevice, PartialHarvester
from exactchain.model.parts import unchangeable

TOTALS = {"alpha": "load", "eta": "energy_load"}
"""The options that give a probability for all devices together."""


def _per_device(given: Mapping[str, Any], key: str, devices: int) -> Any:
    total_key = TOTALS[key]
    if key in given:
        return given[key]
    if total_key not in given:
        raise InputError(f"`{key}` is missing", f"give it, or `{total_key}` for all devices together")
    total = numbers.clipped(given[total_key], f"`{total_key}`", devices)
    if not 0 <= total <= devices:
        raise InputError(f"`{total_key}` must be from 0 to the {devices} devices, not {total:g}")
    return numbers.as_written(total) / devices


def build_device(given: Mapping[str, Any], devices: int) -> Device:
    normalize = numbers.switch(given.get("normalize", False), "`normalize`")
    beside = {key: given[key] for key in ("readings", "values", "harvest") if key in given}
    if "moves" in given:
        if extra := [key for key in options.BATTERY if key in given]:
            raise InputError(f"`{extra[0]}` has no meaning for a device given by its moves", "leave it out")
        return MarkovDevice(given["moves"], normalize=normalize, **beside)
    if extra := ["normalize"] * normalize + list(beside):
        raise InputError(f"`{extra[0]}` is for a device given by its moves", "leave it out")
    if "capacity" not in given:
        raise InputError("`capacity` is missing", "give the battery's size, as in `capacity=2`")
    battery = given["capacity"], _per_device(given, "alpha", devices), _per_device(given, "eta", devices)
    if "spending" in given:
        return PartialHarvester(*battery, given["spending"], given.get("resend"))
    return Harvester(*battery, given.get("policy", "always"), given.get("resend"))


def changed_device(device: Device, changes: Mapping[str, Any], devices: int) -> Device:
    """`device` with other parameters or, where options ask for that, a built-in device of another kind."""
    own, changes = device.parameters(), dict(changes)
    if "moves" not in changes and not numbers.switch(changes.get("normalize", False), "`normalize`"):
        changes.pop("normalize", None)
    for key, total_key in TOTALS.items():
        if key in own and total_key in changes and total_key not in own:
            changes[key] = _per_device({total_key: changes.pop(total_key)}, key, devices)
    if not changes or (changes.keys() <= own.keys() and device._replaceable):
        return device.replace(**changes)
    if device._custom:
        unknown = sorted(changes.keys() - own.keys())
        raise unchangeable(device, unknown[0] if unknown else None)
    return build_device(options.merged(device._options() | device._named_options(), changes), devices)


def as_channel(channel: object) -> Channel:
    """A channel from itself, its name, or a function w(b, m)."""
    if isinstance(channel, type):
        raise InputError(f"channel must be an instance: write {channel.__name__}(), with the brackets")
    if isinstance(channel, Channel):
        return channel
    return CustomChannel(channel) if callable(channel) else channels.named(channel)


def changed_channel(present: Channel, changes: Mapping[str, Any]) -> Channel:
    """`present`, or another `channel`, with other parameters. A channel given by name keeps the radio."""
    changes = dict(changes)
    wanted = changes.pop("channel", present)
    if not callable(wanted):
        radio = {key: getattr(present, key) for key in options.RADIO} if isinstance(present, Radio) else {}
        wanted = channels.named(wanted, **radio)
    channel = as_channel(wanted)
    if unknown := sorted(changes.keys() - channel.parameters().keys()):
        whose = "your own channel" if channel._custom else f"the channel {channel.name}"
        raise InputError(f"`{unknown[0]}` has no meaning for {whose}", "leave it out")
    if isinstance(channel, Radio) and not channel._replaceable and changes.keys() <= set(options.RADIO):
        settings = {key: getattr(channel, key) for key in options.RADIO}
        plain = channels.named(channel._name, **settings | changes)
        if all(getattr(plain, key) == value for key, value in settings.items()):
            return channel
        if not channel._custom:
            return plain
    return channel.replace(**changes)
