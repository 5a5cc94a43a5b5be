"""The sets of monomials, round after round: each is chosen from the residuals of the one before."""

import math
from collections.abc import Sequence

import numpy as np

from exactchain.core import limits
from exactchain.linalg.enclosure import VALUE
from exactchain.linalg.rounding import norm
from exactchain.solvers.projection import growth
from exactchain.solvers.projection.cost import Sizes
from exactchain.solvers.projection.galerkin import Galerkin
from exactchain.solvers.projection.monomials import Monomials
from exactchain.solvers.projection.others import CircuitOthers
from exactchain.solvers.projection.proof import Proof
from exactchain.solvers.projection.setting import Setting

_FIRST_DEGREE = 10
_MANY_GATES, _FOR_MODES = 100_000, 1e-5
"""A circuit this large is replaced, for finding the modes, by one with this tolerance."""
_SPARED, _TRIAL = 0.03, 1e-9
"""The share that sparing the wider set's circuit may add to a residual, and a share of w to scale from."""
_NOTHING = -40
"""The log of a size that is never worth a monomial."""


def first_round(setting: Setting, sizes: Sizes) -> Proof:
    variables = setting.others.variables
    linear = Monomials.up_to(variables, 1)
    if not linear.complete:
        problem = setting.problem
        dear = (
            isinstance(setting.others, CircuitOthers)
            and len(setting.others.circuit.gates.target) > _MANY_GATES
        )
        rough = Setting(problem, _FOR_MODES, _FOR_MODES) if dear else setting
        setting.turn(*growth.natural_modes(Galerkin(rough, linear)))
        linear = Monomials.up_to(setting.others.variables, 1)
    weights, least = np.log(setting.weights), math.log(max(setting.rtol, 1e-14)) / 2 - 8
    pool, promised = growth.extended(
        linear, linear.sums(weights), weights, sizes.wide - linear.size, _wider(_FIRST_DEGREE), 1.5 * least
    )
    promised[pool.degrees <= 1] = math.inf
    terms = growth.top(pool, promised, min(sizes.solved, int(np.sum(promised > least))), _FIRST_DEGREE)
    galerkin, residuals = Galerkin(setting, terms), [max(setting.rtol, 1e-9) ** 0.5] * 2
    return Proof(galerkin, *_widened(galerkin, pool, sizes.contracted, residuals))


def next_round(last: Proof, sizes: Sizes) -> Proof:
    """With the same solved set if `sizes` asks for no more."""
    galerkin, wide = last.galerkin, last.wide
    leaks = (last.leaks[link] for link in last.galerkin.pairs(last.setting.problem.wait)[0][::-1])
    residuals = [
        math.sqrt(norm(leak.computed) * min(norm(leak.bound), 100 * norm(leak.computed))) for leak in leaks
    ]
    if sizes.solved > galerkin.terms.size:
        terms, known = galerkin.terms, growth.measured_sizes(last)
        degree = min(2 * terms.degree + 2, limits.DEGREE)
        weights = growth.measured_weights(wide, known, 3 * terms.size)
        pool, promised = growth.extended(wide, known, weights, sizes.wide, _wider(degree))
        promised[pool.find(terms.words)] = math.inf
        terms = growth.top(pool, promised, sizes.solved, degree)
        promised[pool.find(terms.words)] = math.inf
        wide = growth.top(pool, promised, sizes.wide, _wider(terms.degree))
        galerkin = Galerkin(last.setting, terms, 0 if terms.complete else min(residuals))
    wide, spared = _widened(galerkin, wide, sizes.contracted, residuals)
    return last if galerkin is last.galerkin and wide is last.wide else Proof(galerkin, wide, spared)


def of_degree(setting: Setting, degree: int, wider: int) -> Proof:
    """With all the monomials up to a degree, in whatever modes."""
    terms = Monomials.up_to(setting.others.variables, degree)
    setting.needs_sharp_leaks = True
    return Proof(
        Galerkin(setting, terms), Monomials.up_to(terms.variables, wider) if wider > degree else terms
    )


def _wider(degree: int) -> int:
    return min(degree + degree // 3 + 2, limits.DEGREE)


def _widened(
    galerkin: Galerkin, wide: Monomials, contracted: int, residuals: Sequence[float]
) -> tuple[Monomials, list[float]]:
    """The wider set with the monomials that help `contraction`, and what its circuit may spare on each side.

    `residuals` has about the norm that is expected of the wait's residual, and of its adjoint's.
    """
    setting, terms, spared = galerkin.setting, galerkin.terms, [0.0, 0.0]
    for link in galerkin.pairs(setting.problem.wait)[0] if contracted and not terms.complete else ():
        step, contraction = setting.tagged(link.step), setting.contraction(link.adjoint)
        sizes = np.abs(galerkin.operators(link.step, link.adjoint)[VALUE].sent(link.argument))
        worth = np.broadcast_to(norm(step.by_state(link.adjoint), 2), step.before_by_state.shape[:2])
        stretch, bound = contraction.best_stretch(terms, sizes, worth, contracted)
        if bound < np.sum(worth * contraction(terms, sizes, wide)) / 1.5:
            more = growth.largest(
                wide.variables, -stretch, contracted, _wider(_wider(terms.degree)), _NOTHING
            )
            wide = wide.with_words(more.words)
        if isinstance(setting.others, CircuitOthers):
            shares = setting.problem.tagged.shares
            trial = (_TRIAL * shares @ setting.others.circuit.sums.sum(axis=1)) ** 2
            effect = np.sum(worth * contraction(terms, sizes, terms, trial / shares))
            spared[link.adjoint] = float(
                np.nan_to_num(trial * (_SPARED * residuals[link.adjoint] / effect) ** 2, posinf=0)
            )
    return wide, spared
