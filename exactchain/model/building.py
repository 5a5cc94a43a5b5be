"""The devices and channels that options describe."""

from collections.abc import Mapping
from typing import Any

from exactchain.core import numbers
from exactchain.core.errors import InputError
from exactchain.model import channels, subclasses
from exactchain.model.devices import Device, Harvester, MarkovDevice, PartialHarvester
from exactchain.model.options import BATTERY, RADIO


def _per_device(options: Mapping[str, Any], key: str, total_key: str, devices: int) -> Any:
    if key in options:
        return options[key]
    if total_key not in options:
        raise InputError(f"`{key}` is missing", f"give it, or `{total_key}` for all devices together")
    total = numbers.clipped(options[total_key], f"`{total_key}`", devices)
    if not 0 <= total <= devices:
        raise InputError(f"`{total_key}` must be from 0 to the {devices} devices, not {total:g}")
    return numbers.as_written(total) / devices


def build_device(options: Mapping[str, Any], devices: int) -> Device:
    normalize = numbers.switch(options.get("normalize", False), "`normalize`")
    if "moves" in options:
        if extra := [key for key in BATTERY if key in options]:
            raise InputError(f"`{extra[0]}` has no meaning for a device given by its moves", "leave it out")
        return MarkovDevice(options["moves"], normalize=normalize)
    if normalize:
        raise InputError("`normalize` is for a device given by its moves", "leave it out")
    if "capacity" not in options:
        raise InputError("`capacity` is missing", "give the battery's size, as in `capacity=2`")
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
    return InputError(
        f"your {name} can't be made again with these options", f"pass a new {name} in their place"
    )


def build_channel(options: Mapping[str, Any]) -> Any:
    channel = options.get("channel", "capture")
    radio = {key: options[key] for key in RADIO if key in options}
    if not callable(channel):
        return channels.named(channel, **radio)
    if isinstance(channel, channels.Radio):
        return _changed_radio(channel, radio)
    if radio:
        raise InputError(f"`{next(iter(radio))}` has no meaning for your own channel", "leave it out")
    return channel
