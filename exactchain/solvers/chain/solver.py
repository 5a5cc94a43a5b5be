"""The average AoI and its tails from the chain."""

import time

import numpy as np

from exactchain.core import progress
from exactchain.solvers.chain import cost
from exactchain.solvers.chain.paths import PathSolver
from exactchain.solvers.chain.shortcut import projected_tails
from exactchain.solvers.chain.tails import reduced_models
from exactchain.solvers.projection.setting import Setting
from exactchain.solvers.solution import Figure, Request, Solution, borrowed_tails
from exactchain.solvers.tails import Figures, settle

_LARGE = 10_000
"""Unknowns from which the projection is a cheaper way to the tails than Arnoldi on the chain."""


def solve_chain(setting: Setting, request: Request) -> Solution:
    began = time.perf_counter()
    chain = PathSolver(setting.problem, request.rtol, request.has_tails)
    built = time.perf_counter()
    wait, *_ = chain.values()
    with np.errstate(all="ignore"):
        tails, notes = _tails(chain, setting, request) if request.has_tails else (None, ())
    stats = {"iterations": chain.iterations, "unknowns": chain.slot.size, "operator": "staged"}
    seconds = {"build_seconds": built - began, "solve_seconds": time.perf_counter() - built}
    return Solution(
        "chain",
        Figure(*wait),
        setting.rate,
        tails,
        notes,
        stats | {"products": chain.slot.products} | seconds,
    )


def _tails(
    chain: PathSolver, setting: Setting, request: Request
) -> tuple[tuple[Figures, Figures], tuple[str, ...]]:
    if (chain.stiff or chain.slot.size > _LARGE) and not request.length:
        budget = 1.0 if chain.stiff else cost.estimate(setting.problem).seconds / 4
        if found := projected_tails(setting, request, chain.wait.value, budget):
            return found, (borrowed_tails("projection"),)
    with progress.task("age violation"):
        tails = settle(
            reduced_models(chain), request.thresholds, request.length, min(request.rtol, 1e-9) / 10
        )
        return tails.figures(setting.mixing, chain.lost), ()
