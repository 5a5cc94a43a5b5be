"""The average AoI and its tails from the chain, with bounds from a recomputed residual.

The bounds weight each state by μ, so unlikely profiles need only a rough answer. docs/bounds.md has them.
"""

import math
import time
from collections.abc import Iterator

import numpy as np

from exactchain.core import progress
from exactchain.linalg.reduction import Reduced, arnoldi
from exactchain.linalg.rounding import FINEST, SLACK, TINY, UNIT, Floats, gamma
from exactchain.problem.delivery import of_outcomes
from exactchain.problem.senders import Kind, senders_within
from exactchain.solvers.chain import cost, guess
from exactchain.solvers.chain.iteration import Iteration, Judgement, sizes
from exactchain.solvers.chain.layout import Layout
from exactchain.solvers.chain.operator import Operator
from exactchain.solvers.chain.shortcut import projected_tails
from exactchain.solvers.projection.setting import Setting
from exactchain.solvers.solution import Figure, Request, Solution, borrowed_tails
from exactchain.solvers.tails import Figures, settle

_LARGE = 10_000
"""Unknowns from which the projection is a cheaper way to the tails than Arnoldi on the chain."""


def solve_chain(setting: Setting, request: Request) -> Solution:
    began = time.perf_counter()
    chain = _Chain(setting, request)
    built = time.perf_counter()
    with np.errstate(all="ignore"):
        iteration = chain.iterate()
        stats = {"iterations": iteration.iterations, "unknowns": chain.operator.size}
        del iteration
        tails, notes = chain.tails() if request.has_tails else (None, ())
    seconds = {"build_seconds": built - began, "solve_seconds": time.perf_counter() - built}
    stats |= {"operator": "staged", "products": chain.operator.products} | seconds  # type: ignore[arg-type]
    return Solution("chain", chain.best, setting.rate, tails, notes, stats)


class _Chain:
    def __init__(self, setting: Setting, request: Request) -> None:
        self.setting, self.request = setting, request
        problem = setting.problem
        layout = Layout(problem)
        cost.require_room(layout)
        senders, energies = setting.senders, problem.tagged.energies
        if [energy for energy, *_ in layout.sends] != energies or not layout.others:
            kinds = [Kind(key[0], layout.exact_law[key[1]] * chance) for key, chance in layout.sends.items()]
            shares, tolerance = problem.tagged.shares, problem.tolerance(request.rtol)
            senders = senders_within(tolerance, problem.decoder, energies, shares, kinds, [layout.others])
        self.lost = of_outcomes(senders, problem.tagged.sending).lost
        # A refresh may be far likelier from some states, and N·1 then varies by that factor.
        self.best_decoding = float(senders.decoded.max())
        likeliest = senders.decoded.max(axis=0) @ problem.tagged.stack(energies).sum(axis=2)
        skew = float(likeliest.max()) / setting.rate.value
        delay = min(setting.mixing.delay, 1e100)
        self.cap = min(1e13 * skew, 1e290)
        reach = min((1 + delay) * skew * (1 + delay * setting.rate.value), 1e280)
        cutoff = min(max(request.rtol, FINEST), 1e-9) * 1e-3 / reach * (1e-9 if request.has_tails else 1)
        with progress.task("building the chain"):
            self.operator = Operator(layout, senders, energies, cutoff)
        self.stiff = max(self.operator.amplification) * delay > 1e9
        self.degree = guess.best_degree(setting, self.operator)
        self.best = Figure(math.nan, math.inf)

    def iterate(self) -> Iteration:
        operator = self.operator
        start = guess.first_guess(self.setting, operator, self.degree) if self.degree else None
        iteration = Iteration(operator, np.ones(1), operator.weights, start)
        del start
        iteration.cap, iteration.excess, iteration.stiff = self.cap, 2 * self.setting.mixing.delay, self.stiff
        iteration.run(self._judge, "solving the chain")
        return iteration

    def _judge(self, iteration: Iteration) -> Judgement:
        operator, setting, rtol = self.operator, self.setting, max(self.request.rtol, FINEST)
        rest = sizes(iteration.high, operator.weights)
        residual = sizes(iteration.residual, operator.weights, rtol / 2)
        wait, largest = iteration.constant + rest.mean, abs(iteration.constant) + rest.largest
        # Errors of the form ε·r or ε·1 in the residual cost only ε or ε·wait, as N·r = 1.
        direct = (operator.refresh.rounding + gamma(8)) * largest + operator.mean_error * rest.mean_size
        everywhere = gamma(4) + operator.cutoff * rest.largest + TINY * operator.size * residual.largest
        stages = operator.rounding(iteration.precise)
        uniform = stages * operator.amplification[0] * rest.largest
        weighted = stages * operator.amplification[1] * (rest.mean_size + TINY * operator.size * rest.largest)

        def proven(level: float, mean: float) -> float:
            # The error is at most direct + level·μ·N·1 + ‖N‖·mean.
            level += everywhere
            if not level < 0.5:
                return math.inf
            share = (direct + level * abs(wait)) / (1 - level)
            return SLACK * setting.mixing.error(wait, share, SLACK * mean / (1 - level), self.lost)

        splits = (0, residual.mean_size), (min(rtol / 2, residual.largest), residual.mean_excess)
        error = min(
            proven(level + a, mean + b) for level, mean in splits for a, b in ((uniform, 0), (0, weighted))
        )
        if error < self.best.proven or self.best.proven == math.inf:
            self.best = Figure(wait, error)
        sensitivity = 1 + min(setting.mixing.delay / abs(wait), 1e30) if wait else 1
        floor = min(uniform, sensitivity * weighted) / rtol
        left = min(residual.largest, sensitivity * residual.mean_size) / rtol
        return Judgement((error * SLACK**3 + 8 * UNIT * wait) / (rtol * (abs(wait) + 0.5)), floor, left)

    def tails(self) -> tuple[tuple[Figures, Figures], tuple[str, ...]]:
        request, setting = self.request, self.setting
        if (self.stiff or self.operator.size > _LARGE) and not request.length:
            budget = 1.0 if self.stiff else cost.of_layout(self.operator.layout).seconds / 4
            if found := projected_tails(setting, request, self.best.value, budget):
                return found, (borrowed_tails("projection"),)
        with progress.task("age violation"):
            tails = settle(self._models(), request.thresholds, request.length, min(request.rtol, 1e-9) / 10)
            return tails.figures(setting.mixing, self.lost), ()

    def _models(self) -> Iterator[Reduced]:
        operator = self.operator
        relative = operator.refresh.rounding + operator.mean_error + gamma(2)

        def product(vector: Floats) -> tuple[Floats, float, float]:
            image, mean = operator.accurately(vector) if self.stiff else operator(vector)
            size = sizes(vector, operator.weights)
            error = operator.rounding(self.stiff) * operator.amplification[1] * size.mean_size
            refreshed = min(operator.rate * size.largest, self.best_decoding * size.mean_size)
            return (
                image,
                mean,
                error + (operator.refresh.rounding + gamma(2)) * refreshed + operator.cutoff * size.largest,
            )

        first = operator.refreshes, operator.rate, relative * operator.rate
        most = cost.restart_length(operator.size, 200 if self.stiff else 500)
        return arnoldi(np.ones(operator.size), first, product, operator.weights, most, self.cap)
