"""A system: identical, independent devices that share one channel."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from exactchain.core import numbers
from exactchain.core.errors import InputError
from exactchain.model import building, options
from exactchain.model.channels import Capture, Channel, CustomChannel, Radio
from exactchain.model.devices import Device, Harvester
from exactchain.model.subclasses import overrides


@dataclass(frozen=True)
class System:
    """`devices` copies of `device` on `channel`, which may be your own function w(b, m)."""

    devices: int
    device: Device
    channel: Any = field(default_factory=Capture)

    def __post_init__(self) -> None:
        if not isinstance(self.device, Device):
            raise InputError(
                "device must be a Harvester, PartialHarvester or MarkovDevice, "
                f"not {numbers.shown(self.device)}"
            )
        if overrides(self.device, "moves"):
            raise InputError(
                f"{type(self.device).__name__} overrides moves, which the solvers don't read",
                "pass MarkovDevice(device.moves)",
            )
        channel = self.channel
        if isinstance(channel, type):
            raise InputError(f"channel must be an instance: write {channel.__name__}(), with the brackets")
        if not isinstance(channel, Channel):
            channel = (
                CustomChannel(channel) if callable(channel) else building.build_channel({"channel": channel})
            )
        vars(self).update(devices=options.device_count(self.devices), channel=channel)

    @classmethod
    def from_options(cls, given: Mapping[str, Any] | None = None, /, **more: Any) -> "System":
        """A system from options as the command or a config has them, or from a result's `system`."""
        found = options.merged(
            *(
                options.normalised(part, options.SYSTEM_KEYS)
                for part in ({} if given is None else given, more)
            )
        )
        if "devices" not in found:
            raise InputError("`devices` is missing", "give the number of devices, as in `devices=30`")
        devices = options.device_count(found["devices"])
        return cls(devices, building.build_device(found, devices), building.build_channel(found))

    def replace(self, **changes: Any) -> "System":
        """A copy with another `device`, or with any options changed. α and η stay as they are when only
        `devices` changes; pass `load` and `energy_load` to hold those instead.
        """
        device = changes.pop("device", self.device)
        changes = options.normalised(changes, options.SYSTEM_KEYS)
        devices = options.device_count(changes.pop("devices", self.devices))
        air = {key: changes.pop(key) for key in ("channel", *options.RADIO) if key in changes}
        if isinstance(self.channel, Radio) and not callable(air.get("channel", self.channel)):
            air = self.channel._options() | air
        system = System(devices, device, building.build_channel({"channel": self.channel} | air))
        if not changes:
            return system
        found = options.merged(system._device_options(), changes)
        return System(devices, building.changed_device(device, found, devices), system.channel)

    def _device_options(self) -> dict[str, Any]:
        found = self.device._options()
        if isinstance(self.device, Harvester) and self.device._policy_name:
            found["policy"] = self.device._policy_name
        return found

    def to_dict(self) -> dict[str, Any]:
        """The options that give this system again: a valid config."""
        return _plain({"devices": self.devices} | self.device._saved() | self.channel._options())

    @property
    def states(self) -> int:
        """The size of the chain Z."""
        size = self.device.states
        return 2 * size * math.comb(self.devices + size - 2, size - 1)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return float(value) if isinstance(value, float) else value


def checked_system(system: Any) -> System:
    if not isinstance(system, System):
        raise InputError(f"the first argument must be a System, not {numbers.shown(system)}")
    return system


def require_aperiodic(system: System) -> None:
    """Refuse a system whose long-run behaviour depends on the phases in which its devices start."""
    period = system.device.structure.period
    if period > 1 and system.devices > 1:
        raise InputError(
            f"the device is periodic (period {period}), so the devices keep their starting phases for ever "
            "and the stationary formulas don't apply",
            "make a move random (`alpha` or `eta` below 1), or use `devices=1`",
        )


def never_refreshes(system: System) -> bool:
    """Whether the device's graph alone shows that, in the long run, no packet is decoded."""
    recurrent = set(system.device.structure.recurrent)
    energies = {energy for energy, state, _ in system.device._exact if state in recurrent}
    jammed = 0 not in energies and system.devices > 1 and system.channel._solitary
    return jammed or energies == {0}
