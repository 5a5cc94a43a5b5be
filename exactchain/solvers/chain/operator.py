"""I − Q = I − P1 ⊗ P_L + S as a staged product. No matrix over the profiles is formed."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from exactchain.core.caching import cached_property
from exactchain.linalg import rounding
from exactchain.linalg.jit import in_parallel, kernel
from exactchain.linalg.rounding import Floats, Indices, gamma
from exactchain.problem.senders import Senders
from exactchain.solvers.chain import precise
from exactchain.solvers.chain.layout import Layout
from exactchain.solvers.chain.profiles import Profiles
from exactchain.solvers.chain.refresh import Refresh
from exactchain.solvers.chain.stages import SymmetricPower


@kernel
def _copy(part: int, parts: int, x: Floats, out: Floats) -> None:
    start, stop = len(x) * part // parts, len(x) * (part + 1) // parts
    piece, target = x[start:stop], out[start:stop]
    for i in range(len(piece)):
        target[i] = piece[i]


@kernel(fastmath={"contract"})
def _difference(part: int, parts: int, x: Floats, edges: Indices, chances: Floats, moved: Floats) -> None:
    """moved = x − P1·moved."""
    row = np.empty(x.shape[1])
    for profile in range(len(x) * part // parts, len(x) * (part + 1) // parts):
        for state in range(len(row)):
            row[state] = x[profile, state]
        for edge in range(len(edges)):
            row[edges[edge, 0]] -= chances[edge] * moved[profile, edges[edge, 1]]
        for state in range(len(row)):
            moved[profile, state] = row[state]


class Operator:
    """Vectors are flat. Pruning leaves out at most about `cutoff` of the largest entry of a vector."""

    paper = False

    def __init__(self, layout: Layout, senders: Senders, energies: Sequence[int], cutoff: float) -> None:
        self.layout = layout
        self.profiles = Profiles(layout.others, len(layout.states))
        self.grid = self.profiles.size, len(layout.states)
        self.size = math.prod(self.grid)
        self.others_move = SymmetricPower(layout.slot, self.profiles, cutoff)
        self.refresh = Refresh(layout, self.profiles, senders, energies, cutoff)
        self.cutoff = self.others_move.cutoff + self.refresh.silent_move.cutoff
        self.edges = np.array([(state, target) for state, row in enumerate(layout.step) for target in row])
        self.chances = np.array([rounding.split(p) for row in layout.step for p in row.values()]).T.copy()
        self.weights = self.profiles.law(layout.exact_law, layout.law).ravel()
        """μ."""
        self.mean_error = gamma(4 * len(layout.states) + 256 * len(layout.states) + 2048 + self.size / 256)
        """The error of a mean under μ is at most this times the mean of absolute values."""
        self.products = 0
        self.refreshes = np.zeros(self.size)
        """r = S·1."""
        self.rate = self.refresh.add(None, self.weights.reshape(self.grid), self.refreshes.reshape(self.grid))

    @cached_property
    def amplification(self) -> tuple[float, float]:
        """Of rounding by the stages' signs: in the sup norm, and in L¹(μ)."""
        slot, others = self.layout.slot, self.layout.others
        return math.exp(others * slot.growth), math.exp(others * slot.weighted_growth)

    def rounding(self, precisely: bool) -> float:
        """The error of (I − P)·x is at most this times the amplification times the norm of x."""
        own = 2 * max(map(len, self.layout.step)) + 6
        if precisely:
            return self.others_move.precise_error + own * precise.OPERATION
        return gamma(self.others_move.roundings + own)

    def __call__(self, x: Floats) -> tuple[Floats, float]:
        """(I − Q)·x and its mean, which is that of S·x. Two rows of x are one vector in double-double."""
        self.products += 1
        out = np.empty(self.grid)
        if x.ndim == 2:
            pair = x.reshape(2, *self.grid)
            moved, grid = pair.copy(), pair[0]
            self.others_move.precisely(moved)
            finish = self._refresher(grid, moved[0])
            in_parallel(30 * out.size, precise.difference, pair, moved, self.edges, self.chances, out)
        else:
            grid = x.reshape(self.grid)
            in_parallel(2 * out.size, _copy, x, out.ravel())
            self.others_move(out)
            finish = self._refresher(grid, out)
            in_parallel(5 * out.size, _difference, grid, self.edges, self.chances[0], out)
        return out.ravel(), finish(out)

    def _refresher(self, x: Floats, moved: Floats) -> Callable[[Floats], float]:
        """What adds S·x to an array and returns its mean. `moved` is P_L·x, until this call returns."""
        return partial(self.refresh.add, x, self.weights.reshape(self.grid))

    def accurately(self, x: Floats) -> tuple[Floats, float]:
        """The product with a vector of doubles, with no loss to cancellation."""
        return self(np.stack([x, np.zeros_like(x)]))
