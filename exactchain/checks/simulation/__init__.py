"""Simulating the protocol itself: sampled harvests, sends and decoding."""

import secrets
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from exactchain.checks.simulation.estimates import estimate
from exactchain.checks.simulation.tally import Tally
from exactchain.core import limits, numbers, progress
from exactchain.core.errors import TooLargeError
from exactchain.model import request
from exactchain.model.results import Result
from exactchain.model.system import System, require_fresh_and_identical

MOST_SLOTS = 10**15
_BLOCKS = 80


@dataclass(frozen=True, kw_only=True)
class Simulation(Result):
    """The metrics of one run, each with a 95% confidence interval."""

    slots: int
    seed: int
    """Passing it again repeats the run."""
    reliable: bool
    """False if the run was too short to mean anything. Its half-widths are then infinite."""
    path: NDArray[np.int64] | None = field(default=None, compare=False, repr=False)
    """One device's age at the start of each of the run's last slots, if it was asked for."""

    def to_dict(self) -> dict[str, Any]:
        record = super().to_dict() | {"slots": self.slots, "seed": self.seed, "reliable": self.reliable}
        return record if self.path is None else record | {"path": self.path.tolist()}


def simulate(
    system: System,
    *,
    slots: Any = 1_000_000,
    seed: Any = None,
    theta: Any = None,
    theta_per_device: Any = None,
    path: Any = False,
    **system_options: Any,
) -> Simulation:
    """Run the protocol for `slots` slots, warm-up included, with every device starting in state 0.

    `path=N` keeps one device's age over the last N slots, and `path=True` over all of them.
    """
    system = request.system_of(system, system_options, simulate)
    require_fresh_and_identical(system)
    thresholds = request.thresholds_in_slots(system, theta, theta_per_device)
    slots = numbers.whole(slots, "`slots`", 1, MOST_SLOTS)
    seed = secrets.randbits(32) if seed is None else numbers.whole(seed, "`seed`", 0, 2**64 - 1)
    kept = _path_length(path, slots)
    request.require_one_long_run(system)
    if system.devices > limits.SIMULATED_DEVICES:
        raise TooLargeError(
            f"the simulator takes at most {limits.SIMULATED_DEVICES:,} devices", "use solve for more"
        )

    from exactchain.checks.simulation.protocol import Run

    run, tally = Run(system, seed), Tally(system.devices, thresholds, path_start=slots - kept)
    blocks = min(slots, _BLOCKS)
    with progress.task("Simulating", slots) as update:
        for block in range(1, blocks + 1):
            end = slots * block // blocks
            while run.now < end:
                tally.add(run.advance(end))
                update(run.now)
            tally.close_block(end, run.ages())
    found = estimate(system, thresholds, tally.blocks())
    found["stats"]["events"] = run.events
    return Simulation(
        system, "simulate", **found, slots=slots, seed=seed, path=tally.path() if kept else None
    )


def _path_length(path: Any, slots: int) -> int:
    if path is None or isinstance(path, bool | np.bool_):
        length = slots if path else 0
    else:
        length = min(numbers.whole(path, "`path`", 0, MOST_SLOTS), slots)
    limits.require_memory(32 * length, f"a path of {length:,} slots", "ask for fewer, as in path=10000")
    return length
