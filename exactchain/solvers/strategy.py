"""Which degrees and methods to try for an exact answer, in what order, and when to stop."""

import math
from collections.abc import Iterator

from exactchain.core import limits
from exactchain.core.errors import InputError, TooLargeError
from exactchain.solvers.chain import cost
from exactchain.solvers.chain.direct import with_direct_tails
from exactchain.solvers.projection.ascent import Ascent
from exactchain.solvers.projection.cost import highest_degree
from exactchain.solvers.projection.setting import Setting
from exactchain.solvers.solution import AVP_RTOL, Request, Solution

_QUICK_PROOF = {"projection": 1.0, "auto": 4.0}
"""Seconds that a proof may cost once an estimate has met the request."""
_PATIENCE, _PATIENCE_TO_PROVE = 40.0, 600.0
"""Seconds that one degree may cost."""
_PATIENCE_IN_THE_DARK = 4.0
"""The same, while the degrees show neither a bound nor a trend."""


def at_degree(setting: Setting, request: Request, degree: int) -> Solution:
    if degree > limits.DEGREE < setting.others:
        raise InputError(f"`degree` must be at most {limits.DEGREE}, not {degree}")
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
        size = cost.estimate(setting.problem) if method == "auto" else None
        from_chain = size.seconds if size and size.fits else math.inf
        patience = _PATIENCE_TO_PROVE if request.prove else _PATIENCE
        last = False
        while not last:
            solution = ascent.step()
            proven, accurate = (solution.meets(request.rtol, strictly) for strictly in (True, request.prove))
            hopeful = solution.wait.doubt < math.inf or ascent.degree < 4
            budget = _QUICK_PROOF[method] if accurate else patience if hopeful else _PATIENCE_IN_THE_DARK
            last = ascent.stalled or ascent.next_seconds > min(budget, max(from_chain, 0.03) - ascent.spent)
            to_chain = from_chain < (budget if accurate else cost.PATIENCE)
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
    from exactchain.solvers.chain.solver import solve_chain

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
