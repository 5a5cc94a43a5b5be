"""`solve`: checking a request, and accepting or refusing what the methods return."""

import math
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from exactchain.core import limits, numbers
from exactchain.core.errors import AccuracyError, InputError
from exactchain.linalg.blas import single_threaded
from exactchain.linalg.rounding import UNIT
from exactchain.model.request import system_of, thresholds_in_slots
from exactchain.model.results import Errors, Result
from exactchain.model.system import System, require_aperiodic, require_fresh_and_identical
from exactchain.problem import Problem, compile_system
from exactchain.solvers.advice import either, other_methods, passing_rtol
from exactchain.solvers.chain import cost
from exactchain.solvers.chain.explicit import require_paper_device
from exactchain.solvers.mean_field import solve_mean_field
from exactchain.solvers.projection.setting import Setting
from exactchain.solvers.solution import Request, Solution, never_refreshed
from exactchain.solvers.strategy import at_degree, attempts, better

METHODS = ("auto", "chain", "projection", "approx", "paper")
_TAILS_OVER_RTOL, _LOOSEST_TAILS = 100, 1e-3
"""The tails are refused if their error is past both this multiple of rtol and this figure."""


@single_threaded()
def solve(
    system: System,
    *,
    method: str = "auto",
    rtol: float = 1e-9,
    theta: Any = None,
    theta_per_device: Any = None,
    degree: int | None = None,
    prove: bool = False,
    distribution: int | None = None,
    **changes: Any,
) -> Result:
    """The average AoI, the AVP at each threshold, the throughput and the inter-refresh time.

    `rtol` is the relative accuracy asked of the average AoI, and `prove` insists that it be proven.
    `degree` fixes the projection's degree, whatever accuracy that gives. `distribution=N` adds the law of
    the inter-refresh time up to N slots. Any other keyword changes an option of the system.
    """
    system = system_of(system, changes, solve)
    require_fresh_and_identical(system)
    method, degree = checked_method(method, degree)
    request = checked_request(system, rtol, theta, theta_per_device, prove, distribution)
    if method == "paper":
        require_paper_device(system)
        if request.length:
            raise InputError("`distribution` is not defined by the paper's chain", "leave out one of the two")
    if prove and method in ("approx", "paper"):
        raise InputError(f"`prove` needs an exact method, and {method} solves another model", "leave one out")
    problem = prepared(system, method, request)
    if problem is None:
        return never_refreshed(system, "projection" if method == "auto" else method, request)
    if method == "paper":
        from exactchain.solvers.chain.paper import solve_paper

        return solve_paper(system, request)
    if method == "approx":
        return _accepted(solve_mean_field(problem, request), system, request, method)
    setting = Setting(problem, request.rtol)
    if degree is not None:
        solution = at_degree(setting, request, degree)
        return (_accepted if prove else _labelled)(solution, system, request, method)
    best = reduce(partial(better, request=request), attempts(setting, request, method))
    return _accepted(best, system, request, method)


def bounded_approximation(system: System, request: Request) -> tuple[Result, Errors]:
    """The approximation's result, and how far its numbers can be from the mean field's true values."""
    problem = prepared(system, "approx", request)
    if problem is None:
        return never_refreshed(system, "approx", request), never_refreshed(system, "chain", request).error
    solution = solve_mean_field(problem, request, proofs=True)
    if not 0 < solution.wait.value < math.inf:
        raise AccuracyError("it is beyond a double")
    return solution.result(system, request), solution.result(system, request, own_errors=True).error


def checked_method(method: Any, degree: Any) -> tuple[str, int | None]:
    if isinstance(method, str) and method == "simulate":
        raise InputError("`method='simulate'` is for sweep", "for one system, use the simulate command")
    method = numbers.choice(method, "`method`", METHODS)
    if degree is None:
        return method, None
    if method not in ("auto", "projection"):
        raise InputError("`degree` belongs to the projection", f"leave it out with `method={method!r}`")
    return "projection", numbers.whole(degree, "`degree`", 0, limits.DEVICES)


def checked_request(
    system: System, rtol: Any, theta: Any, theta_per_device: Any, prove: Any, distribution: Any = None
) -> Request:
    if not 0 < (tolerance := numbers.real(rtol, "`rtol`")) < 1:
        raise InputError(f"`rtol` must lie between 0 and 1, as in 1e-9, not {numbers.shown(rtol)}")
    if not isinstance(prove, bool | np.bool_):
        raise InputError(f"`prove` must be true or false, not {numbers.shown(prove)}")
    length = (
        0 if distribution is None else numbers.whole(distribution, "`distribution`", 0, limits.DISTRIBUTION)
    )
    return Request(
        float(tolerance), thresholds_in_slots(system, theta, theta_per_device), length, bool(prove)
    )


def prepared(system: System, method: str, request: Request) -> Problem | None:
    """What the solvers start from, or None if no packet is ever decoded."""
    (problem,) = compile_system(system)
    if problem.undecodable:
        return None
    require_aperiodic(system)
    if method in ("chain", "paper"):
        cost.require_room(problem)
    tolerance = problem.tolerance(request.rtol, proofs=method not in ("approx", "paper"))
    if problem.never_decoded(tolerance):
        return None
    problem.require_in_range(problem.delivery(tolerance).rate(problem.tagged.sending))
    return problem


def _labelled(solution: Solution, system: System, request: Request, method: str) -> Result:
    """The result, with a note wherever it is less accurate than was asked."""
    if not 0 < solution.wait.value < math.inf:
        problem = f"`method={solution.method!r}` found no usable number here"
        raise AccuracyError(
            problem, advice=either(other_methods(*compile_system(system), method, 1 / solution.rate.value))
        )
    if not solution.meets(request.rtol, request.prove):
        solution = replace(
            solution, notes=(*solution.notes, f"The average AoI is not within rtol = {request.rtol:g}.")
        )
    return solution.result(system, request)


def _is_enough(solution: Solution, request: Request) -> bool:
    tails = solution.tail_doubt(request) <= max(_TAILS_OVER_RTOL * request.rtol, _LOOSEST_TAILS)
    return tails and solution.meets(request.rtol, request.prove)


def _accepted(solution: Solution, system: System, request: Request, method: str) -> Result:
    """The result, or a refusal that says what would do. `method` is the one that was asked for."""
    result = _labelled(solution, system, request, method)
    if _is_enough(solution, request):
        return result
    wait, tails, missed = (
        solution.wait,
        solution.tail_doubt(request),
        "proven" if request.prove else "reached",
    )
    reached = (wait.proven if request.prove else wait.doubt) / wait.value
    remedies = []
    if solution.meets(request.rtol, request.prove):
        what = " or ".join(["the AVP"] * bool(request.thresholds) + ["the law of Y"] * bool(request.length))
        problem = f"{what} was not {missed}: its error is {tails:.1e}, relative"
        remedies += ["lower `theta`" if request.thresholds else "leave out `distribution`"]
    else:
        how = f"the best error is {reached:.1e}, relative" if reached < math.inf else "no bound was found"
        problem = f"`rtol` {request.rtol:g} was not {missed}: {how}"
    tails = tails if tails > _LOOSEST_TAILS else 0
    if looser := passing_rtol(max(reached + 4 * UNIT, tails / _TAILS_OVER_RTOL)):
        remedies += [f"loosen `rtol` to {looser}"]
    if request.prove and _is_enough(solution, replace(request, prove=False)):
        remedies += ["leave out `prove`"]
    remedies += other_methods(*compile_system(system), method, wait.value, max(reached, tails))
    raise AccuracyError(problem, result, advice=either(remedies))
