"""`solve`: checking a request, and choosing the method that answers it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from exactchain.chain import cost
from exactchain.chain.direct import with_direct_tails
from exactchain.chain.explicit import require_paper_device
from exactchain.chain.layout import Layout
from exactchain.model import limits, numbers
from exactchain.model.errors import AccuracyError, InputError, TooLargeError
from exactchain.model.request import changed, system_changes, thresholds_in_slots
from exactchain.model.results import Result
from exactchain.model.system import System, never_refreshes, require_aperiodic
from exactchain.numerics.blas import single_threaded
from exactchain.numerics.solution import AVP_RTOL, Request, Solution, never_refreshed
from exactchain.projection.ascent import Ascent
from exactchain.projection.cost import highest_degree
from exactchain.projection.mean_field import solve_mean_field
from exactchain.projection.setting import Setting

METHODS = ("auto", "chain", "projection", "approx", "paper")

_QUICK_PROOF = {"projection": 1.0, "auto": 4.0}
"""Seconds that a proof may cost once an estimate has met the request."""
_PATIENCE, _PATIENCE_TO_PROVE = 40.0, 600.0
"""Seconds that one degree may cost."""
_PATIENCE_IN_THE_DARK = 4.0
"""The same, while the degrees show neither a bound nor a trend."""
_PATIENCE_WITH_THE_CHAIN = 3600.0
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
        return never_refreshed(system, method, request)
    if method == "paper":
        from exactchain.chain.paper import solve_paper

        return solve_paper(system, request)
    if method == "approx":
        return _accepted(solve_mean_field(setting, request), setting, request)
    if degree is not None:
        solution = at_degree(setting, request, degree)
        return _accepted(solution, setting, request) if prove else _labelled(solution, setting, request)
    best = reduce(partial(better, request=request), attempts(setting, request, method))
    return _accepted(best, setting, request)


def checked_method(method: Any, degree: Any) -> tuple[str, int | None]:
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


def at_degree(setting: Setting, request: Request, degree: int) -> Solution:
    if degree > limits.DEGREE < setting.others:
        raise InputError(f"--degree must be at most {limits.DEGREE}, not {degree}")
    degree = min(degree, highest_degree(setting))
    ascent = Ascent(setting, request, last=degree)
    for _ in range(ascent.degree, degree + 1):
        solution = ascent.step()
    return ascent.with_tails(solution)


def better(best: Solution, new: Solution, request: Request) -> Solution:
    """The surer average AoI of the two, a proven one first, with the surer tails."""

    def rank(solution: Solution) -> tuple[bool, float]:
        doubt = solution.wait.proven if request.prove else solution.wait.doubt
        return not solution.meets(request.rtol, proven=True), doubt

    first, second = sorted([new.checked_by(best), best.checked_by(new)], key=rank)
    return first.with_tails_of(second)


def attempts(setting: Setting, request: Request, method: str, every: bool = False) -> Iterator[Solution]:
    """Ever better solutions, until the request is met or nothing affordable is left.

    Tails are dear, so unless `every` step is wanted they come only with the solutions that may be the last.
    """
    ascent = Ascent(setting, request)
    if method != "chain":
        size = cost.estimate(setting.system) if method == "auto" else None
        from_chain = size.seconds if size and size.fits else math.inf
        patience = _PATIENCE_TO_PROVE if request.prove else _PATIENCE
        last = False
        while not last:
            solution = ascent.step()
            proven, accurate = (solution.meets(request.rtol, strictly) for strictly in (True, request.prove))
            hopeful = solution.wait.doubt < math.inf or ascent.degree < 4
            budget = _QUICK_PROOF[method] if accurate else patience if hopeful else _PATIENCE_IN_THE_DARK
            last = ascent.stalled or ascent.next_seconds > min(budget, max(from_chain, 0.03) - ascent.spent)
            to_chain = from_chain < (budget if accurate else _PATIENCE_WITH_THE_CHAIN)
            if proven or every or (last and not to_chain):
                solution = ascent.with_tails(solution)
                if last or (proven and (ascent.tails_stalled or solution.has_settled_tails(request))):
                    solution = with_direct_tails(solution, setting, request)
                yield solution
                if proven and solution.has_settled_tails(request):
                    return
                last = last or (proven and ascent.tails_stalled)
        if not to_chain:
            return
    from exactchain.chain.solver import solve_chain

    try:
        found = solve_chain(setting, request)
    except TooLargeError:
        if method == "chain":
            raise
        yield ascent.with_tails(solution)
        return
    if method == "auto" and not found.meets(request.rtol, proven=True):
        yield ascent.with_tails(solution)
    found = with_direct_tails(found, setting, request)
    yield _with_surer_tails(found, ascent)


def _with_surer_tails(found: Solution, ascent: Ascent) -> Solution:
    """With two time scales the chain's tails lose digits that the projection's basis keeps."""
    wanted = AVP_RTOL if ascent.request.prove else 10 * max(ascent.request.rtol, 1e-9)
    while found.tail_doubt(ascent.request) > wanted and ascent.next_seconds < _QUICK_PROOF["projection"]:
        solution = ascent.step()
        if solution.meets(1e-6, proven=False):
            found = found.with_tails_of(ascent.with_tails(solution).checked_by(found))
        if ascent.stalled or ascent.tails_stalled:
            break
    return found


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
