"""Choosing the model to search on, and reporting what the search found."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from exactchain.core import numbers, progress
from exactchain.core.errors import AccuracyError, ExactchainError, InputError, TooLargeError
from exactchain.model.request import system_of
from exactchain.model.results import Result
from exactchain.model.system import System
from exactchain.solvers.methods import solve
from exactchain.studies.certify import certify
from exactchain.studies.optimize.objective import OBJECTIVES, Model, Objective, is_periodic
from exactchain.studies.optimize.optimum import Optimum
from exactchain.studies.optimize.policies import Point, Policies, table_of
from exactchain.studies.optimize.search import OPTIMIZERS, Search
from exactchain.studies.worker import on_one_thread

STARTS = 12
MOST_STARTS = 10_000
SOUND = 1e-3
"""The mean field is trusted to choose the policy if it is this close to the exact value there."""
_CHEAP_NOISE, _EXACT_NOISE = 1e-11, 1e-7


def optimize(
    system: Any,
    *,
    objective: str = "aoi",
    theta: Any = None,
    theta_per_device: Any = None,
    method: str = "auto",
    rtol: Any = 1e-9,
    degree: Any = None,
    prove: bool = False,
    search: str = "auto",
    optimizer: str = OPTIMIZERS[0],
    starts: Any = STARTS,
    seed: Any = 0,
    vary: Any = None,
    out: Any = None,
    workers: Any = None,
    scheduler: Any = None,
    **system_options: Any,
) -> Any:
    """The best policy found for `objective` ("aoi", "avp" or "throughput"), as an `Optimum`.

    It descends from `starts` policies with `optimizer`, on the mean field where `certify` finds that sound
    and on the exact model where it doesn't; `search="approx"` or `"exact"` decides that by hand. The metrics
    are then solved by `method`. With `vary` it returns a row for each point of a grid, as `sweep` does.
    """
    from exactchain.solvers.methods import checked_method, checked_request

    plan: dict[str, Any] = {
        "objective": numbers.choice(objective, "`objective`", OBJECTIVES),
        "method": checked_method(method, degree)[0],
        "search": numbers.choice(search, "`search`", ("auto", "approx", "exact")),
        "optimizer": numbers.choice(optimizer, "`optimizer`", OPTIMIZERS),
        "starts": numbers.whole(starts, "`starts`", 1, MOST_STARTS),
        "seed": numbers.whole(seed, "`seed`", 0, 2**64 - 1),
    }
    accuracy = {"rtol": rtol, "degree": degree, "prove": prove}
    grid: dict[str, Any] = {"out": out, "workers": workers, "scheduler": scheduler}
    if vary is not None:
        from exactchain.studies.sweep import sweep

        given = plan | accuracy | {"theta": theta, "theta_per_device": theta_per_device} | system_options
        return sweep(system, vary, study="optimize", **grid, **given)
    if stray := [key for key, value in grid.items() if value is not None]:
        raise InputError(f"{stray[0]} belongs to a grid", "add vary, or leave it out")
    system = system_of(system, system_options, optimize)
    thresholds = checked_request(system, rtol, theta, theta_per_device, prove).thresholds
    goal = _goal(plan.pop("objective"), thresholds, plan["method"])
    return _Study(Policies(system), goal, accuracy | {"theta": thresholds}, **plan).run()


def _goal(name: str, thresholds: tuple[float, ...], method: str) -> Objective:
    if method == "paper" and name != "aoi":
        raise InputError(
            f"`method='paper'` defines no {OBJECTIVES[name]}", "use `objective='aoi'`, or another method"
        )
    if name != "avp":
        return Objective(name)
    if len(thresholds) != 1:
        raise InputError("`objective='avp'` needs exactly one threshold", "give one `theta`, or `vary` it")
    return Objective(name, thresholds[0])


def _mean_field(system: System, goal: Objective) -> float:
    from exactchain.solvers.mean_field import quick_metric

    return quick_metric(system, goal.name, goal.theta)


@dataclass
class _Study:
    policies: Policies
    goal: Objective
    report: dict[str, Any]
    """What `solve` is asked for the reported metrics."""
    method: str
    search: str
    optimizer: str
    starts: int
    seed: int
    notes: list[str] = field(default_factory=list)

    def run(self) -> Optimum:
        if self.search == "exact" and self.method in ("approx", "paper"):
            raise InputError(
                f"`method={self.method!r}` is not exact", "leave it out, or leave out `search='exact'`"
            )
        baselines, failures = self._baselines()
        model = "approx"
        search = self._searcher(_mean_field, _CHEAP_NOISE)
        # Its matrices are tiny, and threads would only wait for each other.
        minima = on_one_thread(partial(search.run, "Searching on the mean field", self.starts), self.seed)
        evaluations = {model: search.evaluations}
        values: Model = _mean_field
        if not self._mean_field_will_do(minima, baselines):
            model, values = "paper" if self.method == "paper" else "exact", self._solved
            search = self._searcher(values, _EXACT_NOISE)
            minima = search.run(f"Searching on the {model} model", -(-self.starts // 4), self.seed, minima)
            evaluations[model] = search.evaluations
        self.notes.append(
            f"This is the best of {len(minima)} local optima found from seed {self.seed}; "
            "it is not proven to be the global one."
            if len(minima) > 1
            else f"Every start (seed {self.seed}) led to this optimum; it is not proven to be the global one."
        )
        systems = [self.policies.system(point) for point in minima]
        record = {"model": model, "optimizer": self.optimizer, "starts": self.starts, "seed": self.seed}
        record |= {
            "evaluations": evaluations,
            "local_optima": [
                {"policy": table_of(each), "value": values(each, self.goal)} for each in systems[:5]
            ],
        }

        def optimum(result: Result) -> Optimum:
            notes = (*self.notes, *self._remarks(result))
            return Optimum(self.goal.name, result, baselines, record, notes, failures)

        try:
            return optimum(solve(systems[0], method=self.method, **self.report))
        except AccuracyError as error:
            if error.result is None:
                raise
            raise error._with(
                reason=f"at the best policy, {error.reason}", result=optimum(error.result)
            ) from None

    def _searcher(self, model: Model, noise: float) -> Search:
        def cost(point: Point) -> float:
            with progress.listening(None):
                return self.goal.cost(self.policies.system(point), model)

        return Search(self.policies, cost, self.optimizer, noise)

    def _solved(self, system: System, goal: Objective) -> float:
        """The objective by the method that was asked for, as accurately as a search needs it."""
        options = {"method": self.method, "degree": self.report["degree"], "rtol": _EXACT_NOISE / 10}
        try:
            return goal.of(solve(system, theta=goal.theta, **options))
        except AccuracyError as error:
            close = (
                error.result
                and (error.result.error.average_aoi.half_width or 0) < SOUND * error.result.average_aoi
            )
            return goal.of(error.result) if close else math.nan
        except (InputError, TooLargeError):
            return math.nan

    def _baselines(self) -> tuple[dict[str, Result | None], dict[str, dict[str, Any]]]:
        results: dict[str, Result | None] = {}
        failures = {}
        for name, point in self.policies.baselines().items():
            system = self.policies.system(point)
            try:
                with progress.task(f"Solving the baseline {name}"):
                    results[name] = solve(system, method=self.method, **self.report)
            except ExactchainError as error:
                if isinstance(error, InputError) and not is_periodic(system):
                    raise
                results[name] = getattr(error, "result", None)
                failures[name] = {"system": system.to_dict(), "failure": str(error)}
                self.notes.append(f"The baseline {name} failed: {error}.")
        return results, failures

    def _mean_field_will_do(self, minima: list[Point], baselines: dict[str, Result | None]) -> bool:
        """Whether the mean field's choice stands. The reason goes into the notes."""
        if self.method == "approx" or self.search == "approx":
            self.notes.append("The search ran on the mean field, which was not certified.")
            return True
        if self.method == "paper":
            return False
        if self.goal.name == "throughput":
            self.notes.append("The search ran on the mean field, whose throughput is exact.")
            return True
        if self.search == "exact":
            return False
        sound, reason = self._certified(minima, baselines)
        self.notes.append(f"The search ran on the {'mean field' if sound else 'exact model'}: {reason}.")
        return sound

    def _certified(self, minima: list[Point], baselines: dict[str, Result | None]) -> tuple[bool, str]:
        system = self.policies.system(minima[0])
        try:
            certificate = certify(system, tolerance=SOUND, metric=self.goal.name, theta=self.goal.theta)
        except AccuracyError:
            return False, "the mean field could not be certified at its own optimum"
        exact, approx = self.goal.of(certificate.exact), self.goal.of(certificate.approx)
        gap = abs(self.goal.gain(approx, exact))
        if certificate.verdict == "outside" or not gap <= SOUND:
            return False, f"the mean field is {100 * gap:.2g}% off at its own optimum"
        rivals = [self.goal.of(result) for result in baselines.values() if result]
        if any(self.goal.gain(rival, exact) > SOUND for rival in rivals):
            return False, "a baseline beats the mean field's optimum under the exact model"
        how = "proven" if certificate.verdict == "within" else "estimated, but not proven,"
        return True, f"at this policy it is {how} to be within {SOUND:.1%} of the exact model"

    def _remarks(self, result: Result) -> list[str]:
        if result.average_aoi == math.inf:
            return ["No policy that was tried ever refreshes, so this one is as good as any."]
        if self.goal.name == "avp" and not 0 < self.goal.of(result) < 1:
            return ["The AVP at this threshold can't tell policies apart, so the average AoI chose."]
        return []
