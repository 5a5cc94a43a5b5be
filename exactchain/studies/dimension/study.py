"""`dimension`: reading the question, and saying how sure the answer is."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, overload

from exactchain.core import numbers
from exactchain.core.errors import AccuracyError, InfeasibleError, InputError
from exactchain.core.numbers import Number, Numbers
from exactchain.linalg.blas import single_threaded
from exactchain.model import options
from exactchain.model.results import Result
from exactchain.model.system import System
from exactchain.solvers.methods import checked_method, checked_request
from exactchain.solvers.registry import METHODS
from exactchain.studies.dimension.answer import Dimension
from exactchain.studies.dimension.search import Search
from exactchain.studies.dimension.steps import Step, Steps
from exactchain.studies.grid import Vary, require_no_grid
from exactchain.studies.optimize.objective import Objective
from exactchain.studies.optimize.plan import Plan
from exactchain.studies.optimize.policies import Policies, parameters_of
from exactchain.studies.ranges import Range, Ranges, Source, Systems
from exactchain.studies.requirements import (
    Evidence,
    Points,
    Require,
    Requirement,
    listed,
    read_requirements,
    shortfall,
)

if TYPE_CHECKING:
    from exactchain.studies.sweep import Rows

_POINTS = tuple(asdict(Points()))


@overload
def dimension(system: Source, *, vary: None = None, **options: Any) -> Dimension: ...
@overload
def dimension(system: Source, *, vary: Vary, **options: Any) -> "Rows": ...
@single_threaded()
def dimension(
    system: Source,
    *,
    require: Require | None = None,
    largest: Ranges | None = None,
    smallest: Ranges | None = None,
    optimize: bool = False,
    theta: Numbers | None = None,
    theta_per_device: Numbers | None = None,
    quantile: Numbers | None = None,
    method: str = "auto",
    rtol: Number | None = None,
    degree: Number | None = None,
    prove: bool = False,
    search: str | None = None,
    starts: Number | None = None,
    seed: Number | None = None,
    vary: Vary | None = None,
    **changes: object,
) -> "Dimension | Rows":
    """Find the largest or smallest value of an option at which some requirements hold.

    Parameters
    ----------
    system
        A system, a family (a function from keywords to a `System`), or a mapping of a system's options.
    require
        "METRIC<=X" or "METRIC>=X", or several. METRIC may name a class, a threshold or a level, as in
        "far.aoi", "avp(1000)" and "quantile(0.99)".
    largest, smallest
        The option and its range, as in "devices=10:1e5" or {"devices": (10, 1e5)}; give one of the two.
        It may be any of the system's, a keyword of the family, `theta`, `theta_per_device` or `quantile`.
    optimize
        Whether to search for the best policy at each step.
    theta, theta_per_device, quantile, method, degree
        As for `solve`.
    rtol
        The accuracy asked of the two reported results. By default it is 1e-5, or what the verdict needs.
    prove
        Whether to refuse a verdict that rests on an estimate. A proof is tried in any case.
    search, starts, seed
        As for `optimize`.
    vary
        A grid, as for `sweep`, whose `out`, `workers` and `scheduler` may then be given too.
    **changes
        Options of the system to change, or the family's keywords. Pass `load` to keep U·α as `devices` moves.

    Returns
    -------
    Dimension or Rows
        Its `value` is None if nothing meets the requirements. With `vary`, a row for each point of the grid.

    Raises
    ------
    AccuracyError
        If the answer's neighbour can't be decided. Its `result` is the `Dimension` that was reached.

    Examples
    --------
    >>> import exactchain as ec
    >>> aloha = ec.gallery.classical_aloha(p=0.01)
    >>> found = ec.dimension(aloha, largest="devices=1:1000", require="aoi<=200")
    >>> found.value, found.proven, round(found.beyond.average_aoi, 2)
    (69, True, 200.57)
    """
    given: dict[str, Any] = {
        "largest": largest,
        "smallest": smallest,
        "search": search,
        "starts": starts,
        "seed": seed,
    }
    given = {key: value for key, value in given.items() if value is not None}
    points, requirements = Points(theta, theta_per_device, quantile), read_requirements(require)
    if vary is not None:
        from exactchain.studies.sweep import sweep

        own = {"optimize": optimize, "method": method, "rtol": rtol, "degree": degree, "prove": prove}
        own |= {"require": list(map(str, requirements)) or None} | given | asdict(points)
        return sweep(system, vary, study="dimension", **dict[str, Any](own | changes))
    require_no_grid(changes)
    goal = _goal(given, requirements)
    systems = Systems(system, changes)
    searched, *more = systems.ranges(given.pop(goal), goal, _POINTS)
    if more:
        raise InputError(f"`{goal}` takes one option", f"`vary` {more[0].name} to map the boundary")
    optimize = numbers.switch(optimize, "`optimize`")
    if given and not optimize:
        raise InputError(f"`{min(given)}` belongs to the search for a policy", "add `optimize`")
    if optimize and searched.name.rpartition(".")[2] == "capacity":
        systems = _with_any_capacity(systems, searched.name)
    if searched.name not in _POINTS:
        for share in (0, 1):
            systems.require_system([searched], share, goal)
        (searched,) = systems.with_counts([searched], 1)

    def points_at(value: float) -> Points:
        moved = {searched.name: value} if searched.name in _POINTS else {}
        return Points(**options.merged(asdict(points), moved))

    def given_at(value: float) -> System:
        return systems.at({} if searched.name in _POINTS else {searched.name: value})

    method, degree = checked_method(method, degree)
    request = checked_request(given_at(searched.low), 1e-9 if rtol is None else rtol, None, None, prove)
    if prove and not METHODS[method].exact:
        raise InputError(f"`prove` needs an exact method, and {method} solves another model", "leave one out")
    for each in requirements:
        each.pinned(points_at(searched.low), given_at(searched.low))
    solving: dict[str, Any] = {"method": method} | ({} if degree is None else {"degree": degree})
    plan = Plan.read(method, degree, rtol=1e-6, **given)

    def best_at(value: float) -> System:
        """A policy meets all the requirements if the best for the first does, under the rest."""
        first, *rest = requirements
        objective = Objective(first.quantity, first.sign, tuple(rest), points_at(value))
        try:
            return plan.run(Policies(given_at(value)), objective).system
        except (AccuracyError, InfeasibleError) as error:
            if error.result is None:
                raise
            return error.result.system

    system_at = best_at if optimize else given_at
    steps = Steps(
        searched.name, system_at, points_at, requirements, solving, None if rtol is None else request.rtol
    )
    return _answer(
        Search(steps, searched, 1 if goal == "largest" else -1, not optimize), goal, optimize, prove
    )


def _goal(given: Mapping[str, object], requirements: Sequence[Requirement]) -> str:
    goals = [key for key in ("largest", "smallest") if key in given]
    if len(goals) != 1:
        raise InputError(
            "exactly one of `largest` and `smallest` is needed",
            "name the option to search and its range, as in `largest='devices=10:1e5'`",
        )
    if not requirements:
        raise InputError("`require` is missing", "say what must hold, as in `require='aoi<=500'`")
    return goals[0]


def _with_any_capacity(systems: Systems, name: str) -> Systems:
    """A rule that lists the levels fits one capacity only. It is searched anyway, so any other will do."""
    source, owner = systems.source, name.removesuffix("capacity")
    if callable(source):
        return systems
    built = System.from_options(source) if isinstance(source, Mapping) and "classes" in source else source
    keys = [*systems.held, *(built if isinstance(built, Mapping) else parameters_of(built))]
    kinds = {key: options.described(key).kind for key in keys if key == owner + key.rpartition(".")[2]}

    def family(**values: Any) -> System:
        table = [[0] * level + [1] for level in range(min(values[name], 1000))]
        rules = {"policy": "always", "spending": table, "rule": "never"}
        return systems.at({key: rules[kind] for key, kind in kinds.items() if kind in rules} | values)

    return Systems(family, {})


def _answer(search: Search, goal: str, optimized: bool, prove: bool) -> Dimension:
    within, other = search.run()
    steps, searched = search.steps, search.range
    if other and other.failure and not (within or other.result):
        raise other.failure._with(reason=f"at {_at(searched, other)}, {other.failure.reason}")
    shown = [step for step in (within, other) if step]
    evidence = min(step.verdict.evidence for step in shown)
    beyond, nearest = (other, None) if within else (None, other)
    found = Dimension(
        searched.name,
        *_pair(within),
        *_pair(beyond),
        *_pair(nearest),
        proven=evidence is Evidence.PROOF,
        require=tuple(map(str, steps.requirements)),
        parameters=parameters_of(within.result.system) if optimized and within and within.result else {},
        crossings=tuple(search.crossings()),
        steps={step.value: step.result for step in search.ordered()[:: -search.direction] if step.result},
        summary=_summary(searched, goal, steps.requirements, within, other, optimized),
        notes=tuple(_notes(search, within, other, evidence, optimized)),
        _goal=(goal, searched),
    )
    for step in shown:
        at = _at(searched, step)
        if step.result and not step.is_decided:
            why = shortfall(step.requirements, step.result)
            raise AccuracyError(
                f"at {at} the limit is within the error: {why}", found, advice="move the limit"
            )
        if step.failure and (step.is_unsolved or (steps.rtol and _misses(step, steps.rtol))):
            reason = f"at {at}, {step.failure.reason}"
            raise AccuracyError(reason, found, advice=step.failure.advice)
        if step.verdict.met != (step is within):
            raise AccuracyError(f"the verdicts near {at} contradict each other", replace(found, proven=False))
        if prove and step.verdict.evidence < Evidence.PROOF:
            raise AccuracyError(f"the verdict at {at} is not proven", found, advice="leave out `prove`")
    return found


def _misses(step: Step, rtol: float) -> bool:
    result = step.result
    return not result or (result.error.average_aoi.half_width or 0) > rtol * (result.average_aoi or 0)


def _pair(step: Step | None) -> tuple[float | None, Result | None]:
    return (step.value, step.result) if step else (None, None)


def _at(searched: Range, step: Step) -> str:
    return f"{searched.name} = {step.value:.15g}"


def _summary(
    searched: Range,
    goal: str,
    requirements: Sequence[Requirement],
    within: Step | None,
    other: Step | None,
    optimized: bool,
) -> str:
    wanted = listed(requirements)
    if not within:
        assert other and other.result
        return (
            f"No value of {searched.name} from {searched.low:.15g} to {searched.high:.15g} was found to meet "
            f"{wanted}. The nearest miss is {other.value:.15g}, "
            f"where {shortfall(other.requirements, other.result)}."
        )
    found = f"The {goal} value of {searched.name} with {wanted} is {within.value:.15g}"
    if not other:
        return f"{found}, the end of the range."
    if min(within.verdict.evidence, other.verdict.evidence) is Evidence.PROOF:
        under = " under the best policy found" * optimized
        return f"{found}. That is proven to hold there, and to fail at {other.value:.15g}{under}."
    if not other.is_decided:
        return f"{found}, as far as can be decided. At {other.value:.15g} it can't."
    return f"{found}, and {other.value:.15g} fails. That is not proven."


def _notes(
    search: Search, within: Step | None, other: Step | None, evidence: Evidence, optimized: bool
) -> list[str]:
    notes, name = [], search.range.name
    if evidence is Evidence.MODEL:
        notes += [
            f"`method={search.steps.solving['method']!r}` has no error figures, so nothing here is proven."
        ]
    if evidence is Evidence.ESTIMATE:
        notes += ["The verdict rests on an estimate of the error: no proof was tight enough."]
    if optimized and other:
        notes += [
            f"At {other.value:.15g} the best policy that was found fails; a better one is not ruled out."
        ]
    if within and not other:
        notes += ["The requirements hold at the end of the range; widen it to find their limit."]
    crossings = search.crossings()
    if len(crossings) > bool(other):
        places = ", and ".join(f"between {low:.8g} and {high:.8g}" for low, high in crossings)
        count = f"{len(crossings)} crossings" if len(crossings) > 1 else "a crossing"
        notes += [
            f"The search found {count} ({places}), so the requirements don't hold at every "
            f"{'smaller' if search.direction > 0 else 'larger'} value of {name}."
        ]
    if unsolved := [step for step in search.ordered() if step.is_unsolved and step is not other]:
        more = f" and {len(unsolved) - 1} more" if len(unsolved) > 1 else ""
        notes += [
            f"{_at(search.range, unsolved[-1])}{more} could not be solved, and so may hide a crossing: "
            f"{unsolved[-1].failure}."
        ]
    return notes
