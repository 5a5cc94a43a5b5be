"""Simulating the protocol itself: sampled harvests, sends and decoding."""

import secrets
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from exactchain.checks.simulation.estimates import Questions, estimate
from exactchain.core import limits, numbers, progress
from exactchain.core.errors import TooLargeError
from exactchain.core.numbers import Number, Numbers
from exactchain.model import request
from exactchain.model.family import SystemOrFamily
from exactchain.model.results import Result

MOST_SLOTS = 10**15
_BLOCKS = 80


@dataclass(frozen=True, kw_only=True)
class Simulation(Result):
    """The metrics of one run, each with a 95% confidence interval.

    Attributes
    ----------
    slots : int
        The length of the run, warm-up included.
    seed : int
        Passing it again repeats the run.
    reliable : bool
        False if the run was too short to mean anything. Its half-widths are then infinite. With classes,
        it is False if that is so for any of them.
    path : array of int, or None
        One device's age at the start of each of the run's last slots, if it was asked for.
    system, method, error, classes, notes, stats, distribution
        As in a `Result`.
    average_aoi, avp, quantiles, throughput, mean_inter_refresh, second_moment_inter_refresh, mean_peak_aoi
        The metrics of a `Result`.
    average_aoii, mismatch_probability, energy_per_update, decoded_share, overflow_share
        Those that only some systems have.
    """

    slots: int
    seed: int
    reliable: bool
    path: NDArray[np.int64] | None = field(default=None, compare=False, repr=False)

    def to_dict(self) -> dict[str, Any]:
        record = super().to_dict() | {"slots": self.slots, "seed": self.seed, "reliable": self.reliable}
        return record if self.path is None else record | {"path": self.path.tolist()}


def simulate(
    system: SystemOrFamily,
    *,
    slots: Number = 1_000_000,
    seed: Number | None = None,
    theta: Numbers | None = None,
    theta_per_device: Numbers | None = None,
    quantile: Numbers | None = None,
    path: bool | Number | None = False,
    **system_options: object,
) -> Simulation:
    """Run the protocol itself, with every device starting in state 0.

    Parameters
    ----------
    system
        The system, or a function from keywords to one.
    slots
        The length of the run, warm-up included.
    seed
        Repeats a run. By default a fresh one is drawn, and kept in the result.
    theta, theta_per_device
        Thresholds for the AVP, in slots or as multiples of the number of devices.
    quantile
        Levels q, between 0 and 1. The q-quantile of the age is the least θ with AVP(θ) ≤ 1 − q.
    path
        Keep the age of one device, of the first class, over this many last slots, or over all if True.
    **system_options
        Changes to the system, as for `System.replace`.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> import exactchain as ec
    >>> run = ec.simulate(ec.gallery.classical_aloha(2, 0.5), slots=100_000, seed=1)
    >>> run.reliable, abs(run.average_aoi - 4.5) < 2 * run.error.average_aoi.half_width < 0.2
    (True, True)
    """
    system = request.system_of(system, system_options, simulate)
    thresholds = request.thresholds_in_slots(system, theta, theta_per_device)
    slots = numbers.whole(slots, "`slots`", 1, MOST_SLOTS)
    questions = Questions(thresholds, request.quantile_levels(quantile), slots)
    seed = secrets.randbits(32) if seed is None else numbers.whole(seed, "`seed`", 0, 2**64 - 1)
    kept = _path_length(path, slots)
    request.require_one_long_run(system)
    if system.devices > limits.SIMULATED_DEVICES:
        raise TooLargeError(
            f"the simulator takes at most {limits.SIMULATED_DEVICES:,} devices", "use solve for more"
        )
    ages, counts = questions.ages, [group.devices for group in system.groups]
    limits.require_memory(
        32 * _BLOCKS * len(counts) * len(ages), "the tally of ages", "ask for fewer thresholds"
    )

    from exactchain.checks.simulation.protocol import Run
    from exactchain.checks.simulation.tally import Tally

    run = Run(system, seed)
    tally = Tally(counts, run.table.values[run.table.starts[:-1]], ages, path_start=slots - kept)
    blocks = min(slots, _BLOCKS)
    with progress.task("Simulating", slots) as update:
        for block in range(1, blocks + 1):
            end = slots * block // blocks
            while run.now < end:
                tally.add(run.advance(end), keep_path=kept > 0)
                update(run.now)
            tally.close_block(end, run.spending())
    found = estimate(system, questions, tally.blocks)
    found["stats"]["events"] = run.events
    path_kept = tally.path() if kept else None
    return Simulation.from_metrics(system, "simulate", **found, slots=slots, seed=seed, path=path_kept)


def _path_length(path: object, slots: int) -> int:
    if path is None or isinstance(path, bool | np.bool_):
        length = slots if path else 0
    else:
        length = min(numbers.whole(path, "`path`", 0, MOST_SLOTS), slots)
    limits.require_memory(32 * length, f"a path of {length:,} slots", "ask for fewer, as in path=10000")
    return length
