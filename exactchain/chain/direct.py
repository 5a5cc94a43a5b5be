"""A second route to the AVP for small chains, through the assembled Q."""

from dataclasses import replace

import enumerators
from exactchain.chain.layout import Layout
from exactchain.model.system import System
from exactchain.numerics import positive
from exactchain.numerics.rounding import gamma
from exactchain.numerics.solution import AVP_RTOL, Request, Solution


def with_direct_tails(solution: Solution, system: System, request: Request) -> Solution:
    """The solution, with any AVP that is not closely proven replaced by a surer one, if that is cheap."""
    if not solution.tails or (solution.tails[0].proven <= AVP_RTOL * solution.tails[0].values + 1e-290).all():
        return solution
    layout = Layout(system, system.device.structure.recurrent)
    states, others, flows = len(layout.states), layout.others, layout.flows
    budget = 0.05 if solution.has_settled_tails(request) else 5.0
    if flows * 3e-7 > budget:
        return solution
    profiles = enumerators.count(others, states)
    entries = min(flows, profiles**2) * len(layout.moves)
    if min(positive.seconds(profiles * states, entries, request.thresholds)) > budget:
        return solution
    from exactchain.chain.assembly import Assembly

    assembly = Assembly(layout, cutoff=0)
    in_a_flow = others * (len(layout.moves) + 2) + states
    error = gamma(in_a_flow + assembly.most_flows + len(assembly.energies) + 4 * states + 12)
    avp = positive.positive_tails(assembly.failure, layout.stationary().T.ravel(), error, request.thresholds)
    return replace(solution, tails=(solution.tails[0].or_surer(avp), solution.tails[1]))
