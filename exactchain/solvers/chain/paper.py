"""The average AoI as the paper prints it, for reproducing published curves."""

from exactchain.core.errors import AccuracyError
from exactchain.model.results import NO_ERROR, Errors, Result
from exactchain.model.system import System
from exactchain.solvers.chain.explicit import build_chain
from exactchain.solvers.solution import Request

NOTE = (
    "This is the paper's chain as printed, which is itself an approximation; "
    "it defines only the average AoI and the inter-refresh time."
)


def solve_paper(system: System, request: Request) -> Result:
    """A period starts at battery 0 with every profile equally likely. With x = N·1 averaged over that
    start, E[Y] is x and E[Y²] is 2·N·x − x.
    """
    solver = build_chain(system, "paper")._solver
    rtol = request.rtol / 4
    try:
        waits = solver.waits(rtol)
        scale = float(waits.value.max())
        twice = solver.solve(waits.value / scale, rtol)
    except AccuracyError as error:
        raise error._with(
            reason=f"the paper's chain has no result here: {error.reason}", result=None
        ) from None
    mean, repeated = (float(found.value.reshape(solver.slot.grid)[:, 0].mean()) for found in (waits, twice))
    aoi = 0.5 + repeated / mean * scale
    second = 2 * (aoi - 1) * mean
    errors = Errors(avp=dict.fromkeys(request.thresholds, NO_ERROR))
    stats = {"iterations": waits.iterations + twice.iterations, "products": solver.slot.products}
    moments = mean, second if second < float("inf") else None, 1 + mean
    return Result(
        system, "paper", aoi, dict.fromkeys(request.thresholds), None, *moments, errors, (NOTE,), stats
    )
