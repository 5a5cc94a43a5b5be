"""`solve`: checking a request, and accepting or refusing what the methods return."""

import math
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from exactchain.core import limits, numbers
from exactchain.core.errors import AccuracyError, InputError
from exactchain.linalg.blas import single_threaded
from exactchain.model.request import changed, system_changes, thresholds_in_slots
from exactchain.model.results import Result
from exactchain.model.system import System, never_refreshes, require_aperiodic
from exactchain.solvers.chain import cost
from exactchain.solvers.chain.explicit import require_paper_device
from exactchain.solvers.chain.layout import Layout
from exactchain.solvers.projection.mean_field import solve_mean_field
from exactchain.solvers.projection.setting import Setting
from exactchain.solvers.solution import Request, Solution, never_refreshed
from exactchain.solvers.strategy import at_degree, attempts, better

METHODS = ("auto", "chain", "projection", "approx", "paper")

_KEYWORDS = ("method", "rtol", "theta", "theta_per_device", "degree", "prove", "distribution")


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
    system = changed(system, system_changes(changes, *_KEYWORDS))
    method, degree = checked_method(method, degree)
    request = checked_request(system, rtol, theta, theta_per_device, prove, distribution)
    if method == "paper":
        require_paper_device(system)
        if request.length:
            raise InputError(
                "--distribution is not defined by the paper's chain; use --method chain or approx"
            )
    if prove and method in ("approx", "paper"):
        raise InputError(f"--prove needs an exact method, and {method} solves another model; leave one out")
    setting = prepared(system, method, request)
    if setting is None:
        return never_refreshed(system, "projection" if method == "auto" else method, request)
    if method == "paper":
        from exactchain.solvers.chain.paper import solve_paper

        return solve_paper(system, request)
    if method == "approx":
        return _accepted(solve_mean_field(setting, request), setting, request)
    if degree is not None:
        solution = at_degree(setting, request, degree)
        return _accepted(solution, setting, request) if prove else _labelled(solution, setting, request)
    best = reduce(partial(better, request=request), attempts(setting, request, method))
    return _accepted(best, setting, request)


def checked_method(method: Any, degree: Any) -> tuple[str, int | None]:
    if isinstance(method, str) and method == "simulate":
        raise InputError("--method simulate is for sweep; for one system, use the simulate command")
    method = numbers.choice(method, "--method", METHODS)
    if degree is None:
        return method, None
    if method not in ("auto", "projection"):
        raise InputError(f"--degree belongs to the projection; leave it out with --method {method}")
    return "projection", numbers.whole(degree, "--degree", 0, limits.DEVICES)


def checked_request(
    system: System, rtol: Any, theta: Any, theta_per_device: Any, prove: Any, distribution: Any = None
) -> Request:
    if not 0 < (tolerance := numbers.real(rtol, "--rtol")) < 1:
        raise InputError(f"--rtol must lie between 0 and 1, as in 1e-9, not {numbers.shown(rtol)}")
    if not isinstance(prove, bool | np.bool_):
        raise InputError(f"--prove must be true or false, not {numbers.shown(prove)}")
    length = (
        0 if distribution is None else numbers.whole(distribution, "--distribution", 0, limits.DISTRIBUTION)
    )
    return Request(
        float(tolerance), thresholds_in_slots(system, theta, theta_per_device), length, bool(prove)
    )


def prepared(system: System, method: str, request: Request) -> Setting | None:
    """What the solvers start from, or None if no packet is ever decoded."""
    if never_refreshes(system):
        return None
    require_aperiodic(system)
    if method in ("chain", "paper"):
        cost.require_room(Layout(system, system.device.structure.recurrent))
    setting = Setting(system, request.rtol, proofs=method not in ("approx", "paper"))
    if setting.never_decoded:
        return None
    setting.require_in_range()
    return setting


def _labelled(solution: Solution, setting: Setting, request: Request) -> Result:
    """The result, with a note wherever it is less accurate than was asked."""
    if not 0 < solution.wait.value < math.inf:
        raise AccuracyError(f"--method {solution.method} found no usable number here; try another method")
    if not solution.meets(request.rtol, request.prove):
        solution = replace(
            solution, notes=(*solution.notes, f"The average AoI is not within rtol = {request.rtol:g}.")
        )
    return solution.result(setting.system, request)


def _accepted(solution: Solution, setting: Setting, request: Request) -> Result:
    result = _labelled(solution, setting, request)
    if not solution.meets(request.rtol, request.prove):
        reached = (solution.wait.proven if request.prove else solution.wait.doubt) / solution.wait.value
        how = f"the best error is {reached:.1e}, relative" if reached < math.inf else "no bound was found"
        other = {"projection": "chain", "chain": "projection"}.get(solution.method, "auto")
        raise AccuracyError(
            f"--rtol {request.rtol:g} was not {'proven' if request.prove else 'reached'}: {how}; "
            f"loosen --rtol, or try --method {other}",
            result,
        )
    if (doubt := solution.tail_doubt(request)) > max(100 * request.rtol, 1e-3):
        raise AccuracyError(
            f"the AVP was not {'proven' if request.prove else 'reached'}: "
            f"its error is {doubt:.1e}, relative; try a lower --theta or another --method",
            result,
        )
    return result
