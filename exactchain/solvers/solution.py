"""What a solver found, and the `Result` that follows from it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from exactchain.linalg.rounding import SLACK, UNIT
from exactchain.model.results import NO_ERROR, Distribution, Error, Errors, Result
from exactchain.model.system import System, never_refreshes
from exactchain.problem import ages
from exactchain.problem.delivery import Rate
from exactchain.solvers.tails import Figures

AVP_RTOL = 1e-6
"""An AVP that is proven this closely is reported as a bound, even if it is likely to be closer still."""


@dataclass(frozen=True)
class Request:
    rtol: float = 1e-9
    thresholds: tuple[float, ...] = ()
    length: int = 0
    """How many points of the law of Y are wanted."""
    prove: bool = False

    @property
    def has_tails(self) -> bool:
        return bool(self.thresholds or self.length)


class Figure(NamedTuple):
    value: float
    proven: float
    estimate: float = math.inf

    @property
    def doubt(self) -> float:
        return min(self.proven, self.estimate)


def borrowed_tails(method: str) -> str:
    return f"The AVP is from the {method}, which gives it here at less cost or more surely."


@dataclass(frozen=True)
class Solution:
    method: str
    wait: Figure
    """μ·N·1, which is the average AoI less ½."""
    rate: Rate
    tails: tuple[Figures, Figures] | None = None
    """The AVP at each threshold, and the law of Y."""
    notes: tuple[str, ...] = ()
    stats: dict[str, Any] = field(default_factory=dict)

    def meets(self, rtol: float, proven: bool) -> bool:
        return (
            self.wait.proven if proven else self.wait.doubt
        ) * SLACK**2 + 4 * UNIT * self.wait.value <= rtol * ages.average_age(self.wait.value)

    def tail_doubt(self, request: Request) -> float:
        """The worst error of the law of Y, or of an AVP relative to its value, down to where doubles end."""
        if not self.tails:
            return 0.0
        avp, law = (
            part.proven if request.prove else np.minimum(part.estimate, part.proven) for part in self.tails
        )
        return float(max((avp / (self.tails[0].values + 1e-285)).max(initial=0), law.max(initial=0)))

    def has_settled_tails(self, request: Request) -> bool:
        return self.tail_doubt(request) <= max(request.rtol, AVP_RTOL if request.prove else 1e-11)

    def checked_by(self, other: "Solution") -> "Solution":
        """This solution, without its estimates if the other's proof contradicts them."""
        if not abs(self.wait.value - other.wait.value) > self.wait.estimate + other.wait.proven:
            return self
        tails = self.tails and (self.tails[0].doubting(1), self.tails[1].doubting(1))
        return replace(self, wait=self.wait._replace(estimate=math.inf), tails=tails)

    def with_tails_of(self, other: "Solution") -> "Solution":
        """This solution, with each AVP and the law of Y from whichever of the two is surer."""
        if not (self.tails and other.tails):
            return self
        (avp, law), (other_avp, other_law) = self.tails, other.tails
        tails = avp.or_surer(other_avp), law.or_surer(other_law)
        note = borrowed_tails(other.method)
        same = all(np.array_equal(a.values, b.values) for a, b in zip(tails, self.tails, strict=True))
        silent = same or other.method == self.method or note in self.notes
        return replace(self, tails=tails, notes=self.notes if silent else (*self.notes, note))

    def result(self, system: System, request: Request, own_errors: bool = False) -> Result:
        """The approximation's result has no error figures, unless its `own_errors` are asked for: those
        against the mean field's true values, not the protocol's.
        """
        wait, rate, exact = self.wait, self.rate, own_errors or self.method != "approx"
        estimated = (
            not (request.prove or self.meets(request.rtol, proven=True)) and wait.estimate < wait.proven
        )

        def error(value: float, proven: float, estimate: float | None = None) -> Error:
            if not exact:
                return NO_ERROR
            proven = float(SLACK * proven + 4 * UNIT * value)
            if estimate is None:
                return Error.bound(proven)
            return Error("estimate", float(SLACK * estimate + 4 * UNIT * value), proven)

        def tail_error(value: float, proven: float, estimate: float) -> Error:
            tight = request.prove or proven <= max(max(request.rtol, AVP_RTOL) * value, 10 * estimate)
            return error(value, proven, None if tight else estimate)

        aoi, mean = ages.average_age(wait.value), 1 / rate.value
        mean_error = mean * rate.error / (rate.value - rate.error) if rate.error < rate.value else math.inf
        second = ages.second_moment(wait.value, mean)

        def second_error(doubt: float) -> float:
            return 2 * (doubt * (mean + mean_error) + wait.value * mean_error)

        notes, avp, avp_errors, law = self.notes, {}, {}, None
        if self.tails:
            at, of_y = self.tails
            for theta, value, estimate, proven in zip(
                request.thresholds, at.values.tolist(), at.estimate, at.proven, strict=True
            ):
                avp[theta], avp_errors[theta] = value, tail_error(value, proven, estimate)
            if request.length:
                pmf, tail = of_y.values
                law = Distribution(pmf, tail, tail_error(1, of_y.proven.max(), of_y.estimate.max()))
        if second == math.inf:
            notes += ("The second moment of the inter-refresh time is finite, but beyond a double.",)
        errors = Errors(
            error(aoi, wait.proven, wait.estimate if estimated else None),
            avp_errors,
            error(system.devices * rate.value, system.devices * rate.error),
            error(mean, mean_error),
            error(second, second_error(wait.proven), second_error(wait.estimate) if estimated else None)
            if second < math.inf
            else NO_ERROR,
            error(ages.mean_peak(mean), mean_error),
        )
        metrics = (
            system.devices * rate.value,
            mean,
            second if second < math.inf else None,
            ages.mean_peak(mean),
        )
        return Result(system, self.method, aoi, avp, *metrics, errors, notes, self.stats, law)


def never_refreshed(system: System, method: str, request: Request) -> Result:
    """The result when no packet is ever decoded."""
    sure = NO_ERROR if method in ("approx", "paper") else Error.bound(0)
    errors = Errors(sure, dict.fromkeys(request.thresholds, sure), sure, sure, sure, sure)
    law = Distribution(np.zeros(request.length), np.ones(request.length), sure) if request.length else None
    note = "In the long run no packet is decoded, so the age grows without limit."
    if not never_refreshes(system):
        note += " That takes each 0 from your channel as exact; if one is an underflow, the age is finite."
    avp = dict.fromkeys(request.thresholds, 1.0)
    return Result(system, method, math.inf, avp, 0.0, math.inf, math.inf, math.inf, errors, (note,), {}, law)
