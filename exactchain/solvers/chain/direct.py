"""Two more routes to the AVP, for when the reduced model proves it only loosely."""

import math
from dataclasses import replace

import numpy as np

from exactchain.linalg.rounding import SLACK, gamma
from exactchain.problem.ages import steps_to
from exactchain.solvers import positive
from exactchain.solvers.chain import cost
from exactchain.solvers.projection.setting import Setting
from exactchain.solvers.solution import AVP_RTOL, Request, Solution
from exactchain.solvers.tails import Figures


def with_direct_tails(solution: Solution, setting: Setting, request: Request) -> Solution:
    for route in (_memoryless, _assembled):
        if not solution.tails:
            break
        avp, law = solution.tails
        if (avp.proven > AVP_RTOL * avp.values + 1e-290).any() and (
            other := route(solution, setting, request)
        ):
            solution = replace(solution, tails=(avp.or_surer(other), law))
    return solution


def _memoryless(solution: Solution, setting: Setting, request: Request) -> Figures | None:
    """When refreshes are far rarer than the devices mix, the wait for one is all but geometric."""
    spread = setting.mixing.delay + 2 * solution.wait.proven
    longest = solution.wait.value + solution.wait.proven + setting.mixing.delay
    if not spread < longest / 100 < math.inf:
        return None
    steps, share = np.divmod(steps_to(request.thresholds), 1)
    values = np.exp(steps * math.log1p(-1 / longest)) * (1 - share / longest)
    proven = np.full(len(values), SLACK * spread / longest + gamma(16))
    return Figures(values, proven, proven)


def _assembled(solution: Solution, setting: Setting, request: Request) -> Figures | None:
    """Powers of Q itself, if the chain is small enough."""
    problem, flows = setting.problem, cost.flows(setting.problem)
    budget = 0.05 if solution.has_settled_tails(request) else 5.0
    if flows > budget / 3e-7:
        return None
    states = problem.tagged.size
    profiles = problem.states // 2 // states
    entries = min(flows, profiles**2) * len(problem.tagged.moves)
    if min(positive.seconds(profiles * states, entries, request.thresholds)) > budget:
        return None
    from exactchain.solvers.chain.assembly import Assembly
    from exactchain.solvers.chain.profiles import Profiles, profile_law

    assembly, law = (
        Assembly(problem, cutoff=0),
        np.outer(problem.tagged.law, profile_law(problem.others)).ravel(),
    )
    error = assembly.error + gamma(Profiles.of(problem.others).law_roundings + 3)
    return positive.positive_tails(
        assembly.matrix(problem.measures.survival.failure), law, error, request.thresholds
    )
