"""The average AoI as the paper prints it, for reproducing published curves."""

import math

from exactchain.core.errors import AccuracyError
from exactchain.solvers.chain import cost
from exactchain.solvers.interface import Solution, Solver
from exactchain.solvers.values import Value

NOTE = (
    "This is the paper's chain as printed, which is itself an approximation; "
    "it defines only the average AoI and the inter-refresh time."
)


class PaperChain(Solver):
    """A period starts at battery 0 with every profile equally likely. With x = N·1 averaged over that
    start, E[Y] is x and E[Y²] is 2·N·x − x.
    """

    name = "paper"
    _solved = False

    def require_room(self) -> None:
        cost.require_room(self.problem)

    def seconds(self) -> float:
        return math.inf if self._solved else 2 * cost.estimate(self.problem).seconds

    def solve(self) -> Solution:
        from exactchain.solvers.chain.entrywise import EntrywiseSolver

        self._solved, solver, rtol = True, EntrywiseSolver(self.problem, True), self.request.rtol / 4
        try:
            waits = solver.waits(rtol)
            scale = float(waits.value.max())
            twice = solver.solve(waits.value / scale, rtol)
        except AccuracyError as error:
            raise error._with(
                reason=f"the paper's chain has no result here: {error.reason}", result=None
            ) from None
        mean, repeated = (
            float(found.value.reshape(solver.slot.grid)[:, 0].mean()) for found in (waits, twice)
        )
        stats: dict[str, object] = {
            "iterations": waits.iterations + twice.iterations,
            "products": solver.slot.products,
        }
        return Solution((Value(repeated / mean * scale, math.inf),), stats, (NOTE,), own_interval=mean)
