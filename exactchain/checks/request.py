"""The arguments that every check takes."""

from typing import Any

from exactchain.model import numbers, options
from exactchain.model.system import System, checked_system


def read_request(
    system: Any, theta: Any, theta_per_device: Any, system_options: dict[str, Any]
) -> tuple[System, tuple[float, ...]]:
    """The system with its options changed, and the AVP's thresholds in slots."""
    system = checked_system(system)
    if system_options:
        system = system.replace(**system_options)
    given = {"theta": theta, "theta_per_device": theta_per_device}
    if "theta_per_device" in options.normalised(given, given):
        shares = numbers.thresholds(theta_per_device, "--theta-per-device")
        theta = [numbers.as_written(share) * system.devices for share in shares]
    return system, numbers.thresholds(theta)
