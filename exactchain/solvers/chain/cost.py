"""What a solve of the chain will cost, known before anything is allocated."""

import math
from dataclasses import dataclass

from exactchain.core import limits
from exactchain.core.errors import TooLargeError
from exactchain.linalg.rounding import rounded
from exactchain.problem import Problem
from exactchain.solvers.chain.layout import Layout

FLOWS_KEPT_WHOLE = 20_000_000
"""Up to this many flows, assembly prunes none."""
_VECTORS = 7
"""Beside GMRES's own: μ, r, the solution, its residual, a product, and room for the senders' work."""
_SHORTEST_RESTART, _LONGEST_RESTART = 8, 800
_BASIS_BYTES = 9e9
PATIENCE = 3600.0
"""Seconds that the chain may cost when nothing else has met the request."""
_ADVICE = "use `method='projection'`, whose size doesn't grow with U, and which says what `rtol` it can reach"


@dataclass(frozen=True)
class Cost:
    unknowns: int
    memory: float
    """The bytes that a solve needs at least."""
    work: float
    """About the floating-point operations of one product."""
    nonzeros: float
    """About those of the assembled Z."""

    @property
    def fits(self) -> bool:
        return limits.fits(self.memory)

    @property
    def seconds(self) -> float:
        """A rough time for an ordinary solve on two cores."""
        return 0.005 + 80 * (self.work * 2e-10 + self.unknowns * 2e-8)


def _spread(mean: float, devices: int) -> float:
    """About how many values of a binomial count are not negligible."""
    return min(devices + 1, 4 + 17 * math.sqrt(mean), mean + 4 + 12 * math.sqrt(mean))


def estimate(problem: Problem) -> Cost:
    return of_layout(Layout(problem))


def of_layout(layout: Layout) -> Cost:
    states, others = len(layout.states), layout.others
    profiles = math.comb(others + states - 1, states - 1)
    if profiles > 10**15:  # Not worth factoring the device for.
        size = float(min(profiles * states, 10**300))
        return Cost(
            profiles * states,
            size * 8 * (_VECTORS + _SHORTEST_RESTART),
            size * 100,
            _nonzeros(layout, profiles),
        )
    memory, work = profiles * states * (8.0 * (_VECTORS + _SHORTEST_RESTART) + 4), 0.0
    for factoring, columns in ((layout.slot, states), (layout.silent_slot, 1)):
        size, typical = float(min(factoring.size(others), 10**300)), others // factoring.places
        chances = [
            min(abs(rounded(stage.chance)), abs(rounded(1 - stage.chance))) for stage in factoring.stages
        ]
        work += 2 * size * columns * sum(_spread(typical * p, typical) for p in chances)
        memory += 50.0 * others * sum(_spread(others * p, others) for p in chances)
        if factoring.places > states:
            memory += size * (16 * states + 4 * len(chances) + 16)
        elif columns == states:
            memory += size * 4 * len(chances)
        if size >= 2**32:  # Ranks are stored in 32 bits.
            memory = max(memory, size * 1e6)
    return Cost(profiles * states, memory, work, _nonzeros(layout, profiles))


def _nonzeros(layout: Layout, profiles: int) -> float:
    reach = min(profiles, layout.flows // profiles + 1)
    if layout.flows > FLOWS_KEPT_WHOLE:
        typical = layout.others // len(layout.states) + 1
        leaving = sorted(rounded(1 - row.get(state, 0)) for state, row in enumerate(layout.step))
        # The likely flows fill about a simplex, whose sides are the spreads out of each state.
        sides = (2 * _spread(typical * chance, 2 * typical) for chance in leaving[1:])
        reach = min(
            reach, int(min(math.prod(side / (i + 1) ** 0.5 for i, side in enumerate(sides)), 1e300)) + 1
        )
    return float(min(2 * (len(layout.moves) + len(layout.sends)) * profiles * reach, 10**300))


def require_room(layout: Layout) -> None:
    states = len(layout.states)
    if layout.others < 100 and math.comb(layout.others + 2 * states - 1, layout.others) * states < 10**6:
        return  # It would fit even with a spare place for every state.
    what = f"the chain has {limits.brief(layout.problem.states)} states, and a solve"
    needed = of_layout(layout).memory
    if needed > 1e18:
        raise TooLargeError(f"{what} needs more memory than any machine has", _ADVICE)
    limits.require_memory(needed, what, _ADVICE)


def restart_length(unknowns: int, wanted: int, held: int = 0) -> int:
    """How many Krylov vectors to keep, when `held` of them are in memory already."""
    wanted = min(wanted, unknowns, _LONGEST_RESTART, max(int(_BASIS_BYTES / 8 / unknowns), _SHORTEST_RESTART))
    if limits.fits(8 * unknowns * (wanted - held + 3)):
        return wanted
    room = held + int(0.8 * limits.available_memory() / 8 / unknowns) - 3
    return min(wanted, max(room, _SHORTEST_RESTART))
