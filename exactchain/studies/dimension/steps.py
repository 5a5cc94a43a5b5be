"""Whether the requirements hold at one value, solving only as accurately as that takes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from exactchain.core import limits, progress
from exactchain.core.errors import AccuracyError, ExactchainError, InputError
from exactchain.model.results import Result
from exactchain.model.system import System
from exactchain.solvers.methods import solve
from exactchain.solvers.registry import APPROX, METHODS
from exactchain.studies.requirements import (
    Evidence,
    Points,
    Requirement,
    Verdict,
    judged,
    logarithm,
    with_proofs,
)

LOOSEST, TIGHTEST = 1e-2, 1e-12
_REPORTED = 1e-5
"""The loosest rtol of a result that is reported."""
_FAR = 2 * logarithm(math.inf)
"""An excess beyond that of any result."""
_AGES = ("average_aoi", "mean_peak_aoi", "mean_inter_refresh")


@dataclass(frozen=True)
class Step:
    value: float
    verdict: Verdict
    requirements: Sequence[Requirement] = ()
    """With their thresholds at this value."""
    result: Result | None = None
    failure: ExactchainError | None = None
    """Why there is no result, or no more accurate one."""

    @property
    def is_decided(self) -> bool:
        return self.verdict.evidence > Evidence.UNDECIDED

    @property
    def is_unsolved(self) -> bool:
        return self.result is None and not self.is_decided


@dataclass
class Steps:
    """The steps of one search, each kept in its most accurate form."""

    name: str
    system_at: Callable[[float], System]
    points_at: Callable[[float], Points]
    requirements: Sequence[Requirement]
    solving: dict[str, Any]
    """`method`, and the other keywords of every solve."""
    rtol: float | None
    """What the user asks of the reported results."""
    taken: dict[float, Step] = field(default_factory=dict)
    solves: int = 0

    def __post_init__(self) -> None:
        self._systems: dict[float, System] = {}

    def probe(self, value: float, loosest: float = LOOSEST, tightest: float = 1e-8) -> Step:
        """A step that only guides the search, so that an estimate will do."""
        if value not in self.taken:
            self.taken[value] = self._take(value, Evidence.MODEL, loosest, tightest)
        return self.taken[value]

    def prove(self, value: float) -> Step:
        """A step to report, proven if it can be."""
        nearness = abs(self.taken[value].verdict.excess) if value in self.taken else 1e-6
        loosest = min(self.rtol or _REPORTED, max(nearness / 10, TIGHTEST))
        step = self._take(value, Evidence.PROOF, loosest, min(loosest, TIGHTEST))
        self.taken[value] = replace(step, result=step.result and with_proofs(step.requirements, step.result))
        return self.taken[value]

    def _take(self, value: float, wanted: Evidence, rtol: float, tightest: float) -> Step:
        with progress.task(f"Trying {self.name} = {value:.8g}"):
            try:
                if value not in self._systems:
                    self._systems[value] = self.system_at(value)
            except ExactchainError as error:
                return _unsolved(value, error)
            system, points = self._systems[value], self.points_at(value)
            requirements = [each.pinned(points, system) for each in self.requirements]
            asked = self.solving | points.keywords(system, (each.quantity for each in requirements))
            if wanted < Evidence.PROOF and (step := self._screened(value, system, requirements, asked)):
                return step
            best, prove = None, False
            while True:
                step = self._solved(value, system, requirements, asked | {"rtol": rtol, "prove": prove})
                evidence = step.verdict.evidence
                best = step if not best or (step.result and evidence >= best.verdict.evidence) else best
                if evidence >= wanted or evidence is Evidence.MODEL or step.failure or "degree" in asked:
                    return best
                if evidence is Evidence.ESTIMATE and not prove:
                    prove = True
                elif rtol <= tightest:
                    return best
                else:
                    rtol = max(min(rtol / 100, abs(step.verdict.excess) / 10), tightest)

    def _solved(
        self, value: float, system: System, requirements: list[Requirement], asked: dict[str, Any]
    ) -> Step:
        self.solves += 1
        try:
            result, failure = solve(system, **asked), None
        except ExactchainError as error:
            if not (isinstance(error, AccuracyError) and error.result):
                return _unsolved(value, error)
            result, failure = error.result, error
        return Step(value, judged(requirements, result), requirements, result, failure)

    def _screened(
        self, value: float, system: System, requirements: list[Requirement], asked: dict[str, Any]
    ) -> Step | None:
        """The step, if the mean field settles it. Its throughput is exact, and a congested system, which is
        the dearest to solve, often fails by that alone.
        """
        cheap = {key: asked[key] for key in asked.keys() - {"degree"}} | {"method": APPROX.name}
        step = self._solved(value, system, requirements, cheap | {"rtol": 1e-6})
        # Only an age beyond a double leaves the mean field with no number.
        is_out_of_range = step.result is None and isinstance(step.failure, AccuracyError)
        throughput = step.result.throughput if step.result else system.devices * limits.SMALLEST_RATE
        if step.result and METHODS[asked["method"]] is APPROX:
            return step
        if step.is_unsolved and not is_out_of_range:
            return None if isinstance(step.failure, InputError) else step
        if not METHODS[asked["method"]].only_averages and any(
            _ruled_out(each, system, throughput or 0) for each in requirements
        ):
            return Step(value, Verdict(False, Evidence.ESTIMATE, max(step.verdict.excess, 1e-2)))
        return None


def _unsolved(value: float, error: ExactchainError) -> Step:
    return Step(value, Verdict(False, Evidence.UNDECIDED, _FAR), failure=error)


def _ruled_out(requirement: Requirement, system: System, throughput: float) -> bool:
    """Whether too few packets are decoded in all, with 1% to spare. A device that is refreshed at a rate λ
    has a mean age of at least 1/(2λ), and an age below θ for at most a share λθ of the time.
    """
    quantity, limit = requirement.quantity, requirement.limit
    devices = sum(group.devices for group in system.groups if quantity.class_name in (None, group.name))
    rate = 1.01 * throughput / devices
    if not requirement.at_most:
        return quantity.metric.key == "throughput" and rate * devices < limit
    if quantity.metric.key == "avp":
        return 1 - rate * (quantity.point or 0) > limit
    if quantity.metric.key == "quantiles":
        return rate * limit < (quantity.point or 0)
    return quantity.metric.key in _AGES and 2 * rate * limit < 1
