"""The arguments that solvers, checks and studies all take."""

from collections.abc import Mapping
from typing import Any

from exactchain.core import numbers
from exactchain.core.errors import InputError
from exactchain.model import options
from exactchain.model.system import System, checked_system, never_refreshes, require_aperiodic


def system_changes(given: Mapping[str, Any], *keywords: str) -> dict[str, Any]:
    """A caller's extra keywords as options of the system. A misspelt one may be meant for `keywords`."""
    changes = options.normalised(given, (*options.SYSTEM_KEYS, "device", *keywords))
    if own := changes.keys() & keywords:
        raise InputError(f"write the keyword {min(own)} in lower case, with underscores")
    return changes


def changed(system: Any, changes: Mapping[str, Any]) -> System:
    return checked_system(system).replace(**changes) if changes else checked_system(system)


def thresholds_in_slots(system: System, theta: Any, theta_per_device: Any) -> tuple[float, ...]:
    given = {"theta": theta, "theta_per_device": theta_per_device}
    if "theta_per_device" in options.normalised(given, given):
        shares = numbers.thresholds(theta_per_device, "`theta_per_device`")
        theta = [numbers.as_written(share) * system.devices for share in shares]
    return numbers.thresholds(theta)


def require_one_long_run(system: System) -> None:
    """Starting phases don't matter if no packet is ever decoded."""
    if not never_refreshes(system):
        require_aperiodic(system)
