"""Two more routes to the AVP, for when the reduced model proves it only loosely."""

import math
from dataclasses import replace

import numpy as np

import enumerators
from exactchain.linalg.rounding import SLACK, gamma
from exactchain.problem.ages import steps_to
from exactchain.solvers import positive
from exactchain.solvers.chain.layout import Layout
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
    layout = Layout(setting.problem)
    states, others, flows = len(layout.states), layout.others, layout.flows
    budget = 0.05 if solution.has_settled_tails(request) else 5.0
    if flows > budget / 3e-7:
        return None
    profiles = enumerators.count(others, states)
    entries = min(flows, profiles**2) * len(layout.moves)
    if min(positive.seconds(profiles * states, entries, request.thresholds)) > budget:
        return None
    from exactchain.solvers.chain.assembly import Assembly

    assembly = Assembly(layout, cutoff=0)
    in_a_flow = others * (len(layout.moves) + 2) + states
    error = gamma(in_a_flow + assembly.most_flows + len(assembly.energies) + 4 * states + 12)
    return positive.positive_tails(assembly.failure, layout.stationary().T.ravel(), error, request.thresholds)
