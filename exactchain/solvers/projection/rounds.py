"""The sets of monomials, round after round: each is chosen from the residuals of the one before."""

import math
from typing import NamedTuple

import numpy as np

from exactchain.core import limits
from exactchain.linalg.enclosure import VALUE
from exactchain.linalg.rounding import norm
from exactchain.solvers.projection import growth
from exactchain.solvers.projection.galerkin import Galerkin
from exactchain.solvers.projection.monomials import Monomials
from exactchain.solvers.projection.others import CircuitOthers
from exactchain.solvers.projection.proof import Proof
from exactchain.solvers.projection.setting import Setting

_FIRST_DEGREE = 10
_SPARED = 1e-3
"""What the wider set's circuit leaves out, as a share of the last residual."""


class Sizes(NamedTuple):
    """How many monomials a round may take."""

    solved: int
    wide: int
    """Those at which the residual is computed, the solved ones included."""
    contracted: int
    """More of those, for each side, that only serve the bound of `contraction`."""


def first_round(setting: Setting, sizes: Sizes) -> Proof:
    variables = setting.others.variables
    linear = Monomials.up_to(variables, 1)
    if not linear.complete:
        setting.turn(*growth.natural_modes(Galerkin(setting, linear)))
        linear = Monomials.up_to(variables := setting.others.variables, 1)
    weights, least = np.log(setting.weights), math.log(max(setting.rtol, 1e-14)) / 2 - 8
    pool, promised = growth.extended(
        linear, linear.sums(weights), weights, sizes.wide - linear.size, _wider(_FIRST_DEGREE), 1.5 * least
    )
    promised[pool.degrees <= 1] = math.inf
    terms = growth.top(pool, promised, min(sizes.solved, int(np.sum(promised > least))), _FIRST_DEGREE)
    return _proven(Galerkin(setting, terms), pool, sizes.contracted, max(setting.rtol**0.5, 1e-4))


def next_round(last: Proof, sizes: Sizes) -> Proof:
    """With the same solved set if `sizes` asks for no more."""
    galerkin, wide = last.galerkin, last.wide
    if sizes.solved > galerkin.terms.size:
        terms, known = galerkin.terms, growth.measured_sizes(last)
        degree = min(2 * terms.degree + 2, limits.DEGREE)
        weights = growth.measured_weights(wide, known, 3 * terms.size)
        pool, promised = growth.extended(wide, known, weights, sizes.wide, _wider(degree))
        promised[pool.find(terms.words)] = math.inf
        terms = growth.top(pool, promised, sizes.solved, degree)
        promised[pool.find(terms.words)] = math.inf
        wide = growth.top(pool, promised, sizes.wide, _wider(terms.degree))
        galerkin = Galerkin(last.setting, terms)
    wait = last.galerkin.pairs(last.setting.problem.wait)[0][1]
    return _proven(galerkin, wide, sizes.contracted, norm(last.leaks[wait].computed))


def of_degree(setting: Setting, degree: int, wider: int) -> Proof:
    """With all the monomials up to a degree, in whatever modes."""
    terms = Monomials.up_to(setting.others.variables, degree)
    setting.needs_sharp_leaks = True
    return Proof(
        Galerkin(setting, terms), Monomials.up_to(terms.variables, wider) if wider > degree else terms
    )


def _wider(degree: int) -> int:
    return min(degree + degree // 3 + 2, limits.DEGREE)


def _proven(galerkin: Galerkin, wide: Monomials, contracted: int, residual: float) -> Proof:
    setting, terms = galerkin.setting, galerkin.terms
    problem, spared = setting.problem, 0.0
    for adjoint in (False, True) if contracted and not wide.complete else ():
        link = galerkin.pairs(problem.wait)[0][not adjoint]
        step = setting.tagged(link.step)
        sizes = np.abs(galerkin.operators(link.step, adjoint)[VALUE].sent(link.argument))
        worth = norm(step.after_by_state[:, None] if adjoint else step.before_by_state, 2)
        worth = np.broadcast_to(worth, step.before_by_state.shape[:2])
        contraction = setting.contraction(adjoint)
        stretch, bound = contraction.best_stretch(terms, sizes, worth, contracted)
        if bound < np.sum(worth * contraction(terms, sizes, wide)) / 1.5:
            more = growth.largest(wide.variables, -stretch, contracted, _wider(_wider(terms.degree)), -40)
            wide = wide.with_words(more.words)
    if isinstance(setting.others, CircuitOthers):
        mean = float(problem.tagged.shares @ setting.others.circuit.sums.sum(axis=1))
        spared = (_SPARED * min(residual, 1e-2) * mean) ** 2 if residual > 0 else 0
    return Proof(galerkin, wide, spared)
