"""From the blocks of a run to metrics with 95% intervals, by batch means.

Warm-up and batches are measured in the system's memory: the longer of the average age and the time that a
device takes to forget its state. A batch sums over all devices, so their correlation is allowed for too.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from exactchain.checks.simulation.tally import Blocks
from exactchain.model.results import Error, Errors
from exactchain.model.system import System, never_refreshes

_FEW_REFRESHES = 500
_FEW_CROSSINGS = 100
_FEWEST_BATCHES, _MOST_BATCHES = 4, 36
_SHORTEST_BATCH, _LONG_BATCH = 5, 20
"""In memories."""
_ROUNDING = 1e-13
_TIMES = ("average_aoi", "mean_inter_refresh", "second_moment_inter_refresh", "mean_peak_aoi")


def estimate(system: System, thresholds: Sequence[float], blocks: Blocks) -> dict[str, Any]:
    """The fields of a simulation's result."""
    if never_refreshes(system):
        return _no_success(thresholds)
    slots = blocks.slots.sum()
    late = slice(len(blocks.slots) // 10, None)
    age = blocks.area[late].sum() / blocks.slots[late].sum() / system.devices
    memory = max(age, _relaxation_time(system))
    # The more devices, the narrower the interval, and the further the start's bias has to decay.
    warm_up = max(slots / 10, memory * (5 + math.log(system.devices) / 2))
    first = min(int(np.searchsorted(np.cumsum(blocks.slots), warm_up)) + 1, len(blocks.slots) // 2)
    measured, refreshes = blocks.slots[first:].sum(), int(blocks.refreshes[first:].sum())
    count = int(np.clip(measured / (_LONG_BATCH * memory), _FEWEST_BATCHES, _MOST_BATCHES))
    starts = np.unique(np.linspace(first, len(blocks.slots), count, endpoint=False).astype(int))
    batches = Blocks(*(np.add.reduceat(column, starts) for column in blocks))

    needed = 1.1 * max(warm_up + _FEWEST_BATCHES * _SHORTEST_BATCH * memory, 2 * warm_up)
    notes = _shortfalls(slots, needed, refreshes, memory)
    reliable = not notes
    values, errors = _metrics(system.devices, batches, reliable)
    avp, avp_errors, rare = _violations(system.devices, thresholds, batches, reliable, memory)
    if rare:
        notes.append(
            f"The age seldom passed θ = {min(rare):.15g}{' and beyond' if len(rare) > 1 else ''}, so the "
            "AVP's interval there is widened and only rough; raise `slots`, or use solve."
        )
    return values | {
        "avp": avp,
        "error": Errors(avp=avp_errors, **errors),
        "notes": tuple(notes),
        "reliable": reliable,
        "stats": {"warm_up": int(slots - measured), "batches": len(starts), "refreshes": refreshes},
    }


def _no_success(thresholds: Sequence[float]) -> dict[str, Any]:
    exact: dict[str, Any] = dict.fromkeys([*_TIMES, "throughput"], Error.bound(0))
    return dict.fromkeys(_TIMES, math.inf) | {
        "throughput": 0.0,
        "avp": dict.fromkeys(thresholds, 1.0),
        "error": Errors(avp=dict.fromkeys(thresholds, Error.bound(0)), **exact),
        "notes": (
            "In the long run no packet is decoded. The device's graph shows it, whatever the run saw.",
        ),
        "reliable": True,
        "stats": {"warm_up": 0, "batches": 0, "refreshes": 0},
    }


def _relaxation_time(system: System) -> float:
    """Taken from the device's matrix, since a run can't reveal a slow mode that it never left."""
    states = system.device.structure.reachable
    modes = np.linalg.eigvals(system.device.transition_matrix[np.ix_(states, states)])
    modes = np.delete(modes, np.argmin(abs(1 - modes)))
    # A lone device's cycle averages out, but several devices must also drift out of phase.
    gaps = abs(1 - modes) if system.devices == 1 else 1 - abs(modes)
    transient = len(states) - len(system.device.structure.recurrent)
    return transient + 1 / max(gaps.min(initial=1), 1e-16)


def _shortfalls(slots: float, needed: float, refreshes: int, memory: float) -> list[str]:
    if refreshes < _FEW_REFRESHES:
        return [
            f"Too few refreshes to mean anything: {refreshes} after the warm-up, where {_FEW_REFRESHES} are "
            "needed. Raise `slots`, or use solve."
        ]
    if slots < needed:
        return [
            "Too few refreshes for each device, or too slow a device: the system's memory is at least "
            f"{memory:.3g} slots, so this run is too short to mean anything. Raise `slots` to "
            f"{2 * needed:.0e} or more, or use solve."
        ]
    return []


def _ratio(totals: NDArray[np.float64], exposure: NDArray[np.float64]) -> tuple[float, NDArray[np.float64]]:
    """Σtotals/Σexposure, and each batch's part in its deviation."""
    value = totals.sum() / exposure.sum()
    return float(value), (totals - value * exposure) / exposure.sum()


def _half_width(value: float, parts: NDArray[np.float64], reliable: bool) -> float:
    from scipy.special import stdtrit

    if not reliable:
        return math.inf
    freedom = len(parts) - 1
    deviation = math.sqrt(np.square(parts).sum() * len(parts) / freedom)
    return float(stdtrit(freedom, 0.975) * deviation + _ROUNDING * value)


def _metrics(devices: int, batches: Blocks, reliable: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    exposure = devices * batches.slots
    found = {"throughput": _ratio(batches.refreshes, batches.slots)}
    if batches.refreshes.any():
        period, parts = found["mean_inter_refresh"] = _ratio(exposure, batches.refreshes)
        found["mean_peak_aoi"] = 1 + period, parts
        found["average_aoi"] = _ratio(batches.area, exposure)
        # A period of Y slots has an area of Y + Y²/2.
        found["second_moment_inter_refresh"] = _ratio(2 * (batches.area - exposure), batches.refreshes)
    values = dict.fromkeys(_TIMES) | {name: value for name, (value, _) in found.items()}
    widths = dict.fromkeys(_TIMES, math.inf) | {name: _half_width(*found[name], reliable) for name in found}
    return values, {name: Error("confidence", width) for name, width in widths.items()}


def _violations(
    devices: int, thresholds: Sequence[float], batches: Blocks, reliable: bool, memory: float
) -> tuple[dict[float, float], dict[float, Error], list[float]]:
    """The AVP at each threshold, its error, and the thresholds that were seldom crossed."""
    exposure = devices * batches.slots
    values, errors, rare = {}, {}, []
    for theta, above, crossings in zip(thresholds, batches.above.T, batches.crossings.sum(0), strict=True):
        value, parts = _ratio(above, exposure)
        width = _half_width(value, parts, reliable)
        if reliable and theta > 1 and crossings < _FEW_CROSSINGS:
            # The spread of a few excursions says little. Count them as Poisson, each about a memory long.
            width = max(width, float((4 + 3 * math.sqrt(crossings)) * memory / exposure.sum()))
            rare.append(theta)
        values[theta], errors[theta] = min(max(value, 0.0), 1.0), Error("confidence", width)
    return values, errors, rare
