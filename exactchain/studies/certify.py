"""How far the paper's approximation is from the exact value, as a proven interval."""

import math
from dataclasses import asdict, dataclass, replace
from functools import cache
from typing import Any

from exactchain.core import numbers
from exactchain.core.errors import AccuracyError, InputError
from exactchain.io import summary
from exactchain.linalg.blas import single_threaded
from exactchain.linalg.rounding import UNIT
from exactchain.model.request import changed, system_changes
from exactchain.model.results import Error, Errors, Result, html_table, stamped
from exactchain.model.system import System
from exactchain.solvers.advice import either, other_methods
from exactchain.solvers.methods import bounded_approximation, checked_method, checked_request, prepared, solve
from exactchain.solvers.solution import Request
from exactchain.solvers.strategy import attempts

Interval = tuple[float, float]

_KEYWORDS = ("tolerance", "metric", "theta", "theta_per_device", "method", "rtol", "degree", "prove", "vary")
_GRID_KEYWORDS = ("out", "workers", "scheduler")
_SAME: Interval = (0.0, 0.0)


@dataclass(frozen=True)
class RelativeErrors:
    """For each metric, a proven interval around approx/exact − 1."""

    average_aoi: Interval
    avp: dict[float, Interval]
    throughput: Interval
    mean_inter_refresh: Interval


@dataclass(frozen=True)
class Certificate:
    exact: Result
    approx: Result
    relative_error: RelativeErrors
    tolerance: float | None = None
    metric: str = "aoi"

    @property
    def system(self) -> System:
        return self.exact.system

    @property
    def _judged(self) -> list[Interval]:
        errors = self.relative_error
        return [errors.average_aoi] if self.metric == "aoi" else list(errors.avp.values())

    @property
    def _width(self) -> float:
        return max(high - low for low, high in self._judged)

    @property
    def verdict(self) -> str | None:
        """`within` or `outside` the tolerance, by proof, or else `undecided`. None without a tolerance."""
        if self.tolerance is None:
            return None
        if any(low > self.tolerance or high < -self.tolerance for low, high in self._judged):
            return "outside"
        return (
            "within" if all(max(-low, high) <= self.tolerance for low, high in self._judged) else "undecided"
        )

    @property
    def summary(self) -> str:
        """The verdict in plain words."""
        low, high = max(self._judged, key=lambda interval: max(-interval[0], interval[1]))
        subject = "The approximation's " + ("average AoI" if self.metric == "aoi" else "AVP")
        subject += ", at its worst threshold," if len(self._judged) > 1 else ""
        least, most = _percent(min(abs(low), abs(high)), False), _percent(max(-low, high), True)
        if (low, high) == _SAME:
            found = f"{subject} is exact."
        elif low > 0 or high < 0:
            amount = f"at least {least}" if high == math.inf else f"{least} to {most}"
            found = f"{subject} is too {'high' if low > 0 else 'low'} by {amount}."
        else:
            found = (
                f"{subject} is off by at most {most}."
                if high < math.inf
                else f"{subject} has no proven error."
            )
        if self.tolerance is None:
            return found
        tolerance = f"the tolerance of {100 * self.tolerance:.6g}%"
        if self.verdict == "undecided":
            return f"{found} That doesn't decide whether it is within {tolerance}."
        return f"{found} It is proven to be {self.verdict} {tolerance}."

    def to_dict(self) -> dict[str, Any]:
        """The certificate as strict JSON, as `--json` prints it."""
        return stamped(
            {"system": self.system.to_dict(), "exact": self.exact.to_dict(), "approx": self.approx.to_dict()}
            | {"relative_error": asdict(self.relative_error)}
            | {name: getattr(self, name) for name in ("tolerance", "metric", "verdict", "summary")}
        )

    def _rows(self) -> list[tuple[str, str, str, str, str]]:
        errors, exact, approx = self.relative_error, self.exact, self.approx
        intervals = [errors.average_aoi, *errors.avp.values(), errors.throughput, errors.mean_inter_refresh]
        return [
            (label, value, error, other, str(summary.Interval(*interval)))
            for (label, value, error), (_, other, _), interval in zip(
                exact._rows(), approx._rows(), intervals, strict=False
            )
        ]

    def _repr_html_(self) -> str:
        header = "metric", "exact", "its error", "approximation", "approx/exact − 1"
        return html_table(self.summary, header, self._rows(), self.exact.notes)


def _percent(value: float, up: bool) -> str:
    percent = 100 * value * (1 + (2 if up else -2) * UNIT)
    return f"{float(summary.Interval(percent, percent).ends(3)[up]):.3g}%"


def _interval(approx: Any, own_error: Error, exact: Any, error: Error) -> Interval:
    """Around the ratio of the two true values, less 1, from the computed ones and their errors."""
    own, width = (math.inf if each.proven is None else each.proven for each in (own_error, error))
    if approx == exact and own == width == 0:
        return _SAME
    low = max(approx - own, 0) / (exact + width) * (1 - 6 * UNIT) - 1
    high = (approx + own) / (exact - width) * (1 + 6 * UNIT) - 1 if exact > width else math.inf
    return max(math.nextafter(low, -math.inf), -1.0), math.nextafter(high, math.inf)


def _compared(exact: Result, approx: Result, own_errors: Errors) -> RelativeErrors:
    aoi, throughput, mean = (
        _interval(*(getattr(part, name) for part in (approx, own_errors, exact, exact.error)))
        for name in ("average_aoi", "throughput", "mean_inter_refresh")
    )
    avp = {
        theta: _interval(approx.avp[theta], own_errors.avp[theta], p, exact.error.avp[theta])
        for theta, p in exact.avp.items()
    }
    return RelativeErrors(aoi, avp, throughput, mean)


@single_threaded()
def certify(
    system: System,
    *,
    tolerance: float | None = None,
    metric: str = "aoi",
    theta: Any = None,
    theta_per_device: Any = None,
    method: str = "auto",
    rtol: float = 1e-9,
    degree: int | None = None,
    prove: bool = False,
    vary: Any = None,
    **changes: Any,
) -> Any:
    """The exact and the approximate metrics side by side, as a `Certificate`; with `vary`, a sweep of them.

    With a `tolerance` on the relative error of `metric` ("aoi" or "avp"), it works only until the verdict
    is proven. Without one, it solves to `rtol`.
    """
    asked = {"theta": theta, "theta_per_device": theta_per_device, "rtol": rtol}
    if vary is not None:
        from exactchain.studies.sweep import sweep

        own: dict[str, Any] = {
            "tolerance": tolerance,
            "metric": metric,
            "method": method,
            "degree": degree,
            "prove": prove,
        }
        return sweep(system, study="certify", vary=vary, **asked, **own, **changes)
    if extra := [key for key in _GRID_KEYWORDS if key in changes]:
        raise InputError(f"{extra[0]} belongs to a grid", "give vary too, or leave it out")
    system = changed(system, system_changes(changes, *_KEYWORDS))
    method, degree = checked_method(method, degree)
    request = checked_request(system, rtol, theta, theta_per_device, prove)
    metric = numbers.choice(metric, "`metric`", ("aoi", "avp"))
    tolerance = None if tolerance is None else float(numbers.positive(tolerance, "`tolerance`"))
    if method in ("approx", "paper"):
        raise InputError(
            f"`method={method!r}` is not exact, so it can't certify", "use auto, chain or projection"
        )
    if metric == "avp" and not request.thresholds:
        raise InputError("`metric='avp'` needs a threshold", "give `theta`")

    @cache
    def approximation() -> tuple[Result, Errors]:
        try:
            return bounded_approximation(system, Request(min(tolerance or 1, 1e-9), request.thresholds))
        except AccuracyError as error:
            raise error._with(
                reason=f"the approximation has no value here: {error.reason}", result=None
            ) from None

    def certificate(exact: Result) -> Certificate:
        approx, own_errors = approximation()
        return Certificate(exact, approx, _compared(exact, approx, own_errors), tolerance, metric)

    if tolerance is None or degree is not None or not (setting := prepared(system, method, request)):
        try:
            return certificate(solve(system, method=method, degree=degree, prove=prove, **asked))
        except AccuracyError as error:
            error.result = error.result and certificate(error.result)
            raise

    # Only proofs decide, so the search goes on past an estimate, and past `rtol` if the verdict is close.
    found = None
    for goal in dict.fromkeys(
        [min(request.rtol, tolerance / 1000), min(request.rtol, tolerance / 1000, 1e-12)]
    ):
        asking = replace(request, rtol=goal, prove=True)
        for solution in attempts(setting, asking, method, every=True):
            if 0 < solution.wait.value < math.inf:
                latest = certificate(solution.result(system, asking))
                if latest.verdict != "undecided" and (not prove or solution.meets(request.rtol, proven=True)):
                    return latest
                found = latest if not found or latest._width <= found._width else found
        if not solution.meets(goal, proven=True):
            break
    if not found:
        remedies = other_methods(system, method, 1 / setting.rate.value)
        raise AccuracyError("no exact method found a usable number here", advice=either(remedies))
    if prove and found.verdict != "undecided":
        raise AccuracyError(
            f"the verdict is proven, but `rtol` {request.rtol:g} is not", found, advice="leave out `prove`"
        )
    return found
