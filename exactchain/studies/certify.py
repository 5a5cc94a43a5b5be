"""How far the paper's approximation is from the exact value, as a proven interval."""

import math
from dataclasses import dataclass, field, replace
from functools import cache
from typing import TYPE_CHECKING, Any, overload

from exactchain.core import numbers
from exactchain.core.errors import AccuracyError, InputError
from exactchain.core.numbers import Number, Numbers
from exactchain.io import cells
from exactchain.linalg.blas import single_threaded
from exactchain.linalg.rounding import UNIT
from exactchain.model import metrics
from exactchain.model.family import SystemOrFamily
from exactchain.model.metrics import METRICS, OptionalMetrics
from exactchain.model.request import system_of
from exactchain.model.results import Entry, Error, Errors, Result, entries, html_table, stamped
from exactchain.model.system import System, require_fresh_and_identical
from exactchain.solvers.advice import either, other_methods
from exactchain.solvers.methods import bounded_approximation, checked_method, checked_request, prepared, solve
from exactchain.solvers.projection.setting import Setting
from exactchain.solvers.solution import Request
from exactchain.solvers.strategy import attempts
from exactchain.studies.grid import Vary

if TYPE_CHECKING:
    from exactchain.studies.sweep import Rows

Interval = tuple[float, float]

_SAME: Interval = (0.0, 0.0)
_UNKNOWN: Interval = (-1.0, math.inf)


@dataclass(frozen=True)
class RelativeErrors(OptionalMetrics[Interval]):
    """For each metric, a proven interval around approx/exact − 1, or None where it is undefined."""

    average_aoi: Interval
    avp: dict[float, Interval]
    throughput: Interval
    mean_inter_refresh: Interval
    classes: dict[str, "RelativeErrors"] = field(default_factory=dict, kw_only=True, repr=False)

    def _at(self, entry: Entry) -> Interval | None:
        found = getattr(
            self if entry.class_name is None else self.classes[entry.class_name], entry.metric.key
        )
        return found if entry.point is None else found.get(entry.point)

    def _record(self) -> dict[str, object]:
        found = {each.key: getattr(self, each.key) for each in _COMPARED}
        found = {key: value for key, value in found.items() if value or not METRICS[key].optional}
        classes = {name: each._record() for name, each in self.classes.items()}
        return found | ({"classes": classes} if classes else {})


_COMPARED = [metric for key, metric in METRICS.items() if key in RelativeErrors.__dataclass_fields__]


@dataclass(frozen=True)
class Certificate:
    """How far the mean-field approximation is from the exact model, for one system.

    Attributes
    ----------
    exact, approx : Result
        The two results. With a tolerance, `exact` is only as accurate as the verdict needed.
    relative_error : RelativeErrors
        Under each metric's name, a proven interval around approx/exact − 1; under `classes`, each class's.
    tolerance : float or None
        The relative error that was allowed.
    metric : str
        What the verdict is on: the network's value of this metric or, if it has none, that of every class.
    """

    exact: Result
    approx: Result
    relative_error: RelativeErrors
    tolerance: float | None = None
    metric: str = "aoi"

    @property
    def system(self) -> System:
        """The system that was certified."""
        return self.exact.system

    @property
    def _judged(self) -> list[Interval]:
        found = [each for each in entries(self.exact) if each.metric.name == self.metric]
        network = [each for each in found if each.class_name is None]
        return [self.relative_error._at(each) or _UNKNOWN for each in network or found]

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
        metric = metrics.named(self.metric)
        subject = f"The approximation's {metric.column if metric.keyed_by else metric.label}"
        worst = "threshold" if metric.keyed_by == "theta" and not self.exact.classes else "case"
        subject += f", at its worst {worst}," if len(self._judged) > 1 else ""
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
            | {"relative_error": self.relative_error._record()}
            | {name: getattr(self, name) for name in ("tolerance", "metric", "verdict", "summary")}
        )

    def _rows(self) -> list[tuple[str, str, str, str, str]]:
        approx = {label: value for label, value, _ in self.approx._rows()}
        return [
            (label, value, error, approx.get(label, ""), str(cells.Interval(*interval)))
            for entry, (label, value, error) in zip(entries(self.exact), self.exact._rows(), strict=True)
            if entry.metric in _COMPARED and (interval := self.relative_error._at(entry))
        ]

    def _repr_html_(self) -> str:
        header = "metric", "exact", "its error", "approximation", "approx/exact − 1"
        return html_table(self.summary, header, self._rows(), self.exact.notes)


def _percent(value: float, up: bool) -> str:
    percent = 100 * value * (1 + (2 if up else -2) * UNIT)
    return f"{float(cells.Interval(percent, percent).ends(3)[up]):.3g}%"


def _interval(approx: float | None, own_error: Error, exact: float | None, error: Error) -> Interval | None:
    """Around the ratio of the two true values, less 1, from the computed ones and their errors."""
    if approx is None or exact is None:
        return None
    own, width = (
        each.proven if each and each.proven is not None else math.inf for each in (own_error, error)
    )
    if approx == exact and own == width == 0:
        return _SAME
    if exact + width == 0 or math.inf in (approx, exact):
        return _UNKNOWN
    low = max(approx - own, 0) / (exact + width) * (1 - 6 * UNIT) - 1
    high = (approx + own) / (exact - width) * (1 + 6 * UNIT) - 1 if exact > width else math.inf
    return max(math.nextafter(low, -math.inf), -1.0), math.nextafter(high, math.inf)


def _compared(exact: Result, approx: Result, own_errors: Errors) -> RelativeErrors:
    found: dict[str, Any] = {}
    for metric in _COMPARED:
        parts = [getattr(part, metric.key) for part in (approx, own_errors, exact, exact.error)]
        if metric.keyed_by:
            found[metric.key] = {at: _interval(*(part.get(at) for part in parts)) for at in parts[2]}
        else:
            found[metric.key] = _interval(*parts)
    classes = {
        name: _compared(each, approx.classes[name], own_errors.classes[name])
        for name, each in exact.classes.items()
    }
    return RelativeErrors(**found, classes=classes)


@overload
def certify(system: SystemOrFamily, *, vary: None = None, **options: Any) -> Certificate: ...
@overload
def certify(system: SystemOrFamily, *, vary: Vary, **options: Any) -> "Rows": ...
@single_threaded()
def certify(
    system: SystemOrFamily,
    *,
    tolerance: Number | None = None,
    metric: str = "aoi",
    theta: Numbers | None = None,
    theta_per_device: Numbers | None = None,
    method: str = "auto",
    rtol: Number = 1e-9,
    degree: Number | None = None,
    prove: bool = False,
    vary: Vary | None = None,
    **changes: object,
) -> "Certificate | Rows":
    """Prove how far the mean-field approximation is from the exact model.

    Parameters
    ----------
    system
        The system, or a family: a function from keywords to a `System`.
    tolerance
        The relative error to allow. With one, the work stops once the verdict is proven. Without one, it
        solves to `rtol`.
    metric
        What the verdict is on: "aoi", "avp", "throughput", or another metric that the system has.
    theta, theta_per_device, rtol, degree, prove
        As for `solve`.
    method
        The exact method: "auto", "chain" or "projection".
    vary
        A grid, as for `sweep`, whose `out`, `workers` and `scheduler` may then be given too.
    **changes
        Options of the system to change, or the family's keywords.

    Returns
    -------
    Certificate or Rows
        With `vary`, a row for each point of the grid.

    Examples
    --------
    >>> import exactchain as ec
    >>> ec.certify(ec.gallery.fig4(), tolerance=0.01).verdict
    'within'
    """
    asked: dict[str, Any] = {"theta": theta, "theta_per_device": theta_per_device, "rtol": rtol}
    if vary is not None:
        from exactchain.studies.sweep import sweep

        own: dict[str, Any] = {
            "tolerance": tolerance,
            "metric": metric,
            "method": method,
            "degree": degree,
            "prove": prove,
        }
        return sweep(system, vary, study="certify", **dict[str, Any](asked | own | changes))
    if extra := [key for key in ("out", "workers", "scheduler") if key in changes]:
        raise InputError(f"{extra[0]} belongs to a grid", "give vary too, or leave it out")
    system = system_of(system, changes, certify)
    require_fresh_and_identical(system)
    method, degree = checked_method(method, degree)
    request = checked_request(system, rtol, theta, theta_per_device, prove)
    metric = metrics.named(metric, among=_COMPARED).name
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
        found = Certificate(exact, approx, _compared(exact, approx, own_errors), tolerance, metric)
        if not found._judged:
            raise InputError(f"`metric={metric!r}` is undefined for this system", "choose another")
        return found

    if tolerance is None or degree is not None or not (problem := prepared(system, method, request)):
        try:
            return certificate(solve(system, method=method, degree=degree, prove=prove, **asked))
        except AccuracyError as error:
            error.result = error.result and certificate(error.result)
            raise

    # Only proofs decide, so the search goes on past an estimate, and past `rtol` if the verdict is close.
    found = decided = None
    setting = Setting(problem, request.rtol)
    for goal in dict.fromkeys(
        [min(request.rtol, tolerance / 1000), min(request.rtol, tolerance / 1000, 1e-12)]
    ):
        asking = replace(request, rtol=goal, prove=True)
        for solution in attempts(setting, asking, method, every=True):
            if 0 < solution.wait.value < math.inf:
                latest = certificate(solution.result(system, asking))
                if latest.verdict != "undecided" and (not prove or solution.meets(request.rtol, proven=True)):
                    # Degree 0 is the approximation again, and it takes one more step to see the error's size.
                    if decided or latest.exact.stats.get("degree") != 0:
                        return latest
                    decided = latest
                elif decided:
                    return decided
                found = latest if not found or latest._width <= found._width else found
        if decided:
            return decided
        if not solution.meets(goal, proven=True):
            break
    if not found:
        remedies = other_methods(problem, method, 1 / setting.rate.value)
        raise AccuracyError("no exact method found a usable number here", advice=either(remedies))
    if prove and found.verdict != "undecided":
        raise AccuracyError(
            f"the verdict is proven, but `rtol` {request.rtol:g} is not", found, advice="leave out `prove`"
        )
    return found
