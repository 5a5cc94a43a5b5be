"""The sets of monomials, round after round: each is chosen from the residuals of the one before."""

import math

import numpy as np

from exactchain.core import limits
from exactchain.solvers.projection import growth
from exactchain.solvers.projection.cost import Sizes
from exactchain.solvers.projection.galerkin import Galerkin
from exactchain.solvers.projection.monomials import Monomials
from exactchain.solvers.projection.others import CircuitOthers
from exactchain.solvers.projection.proof import Proof
from exactchain.solvers.projection.setting import Setting
from exactchain.solvers.projection.widening import Aim, aims_after, widened, wider

_FIRST_DEGREE = 10
_MANY_MODES = 100
"""With more, the monomials of degree 2 alone outnumber any solved set."""
_MANY_GATES, _FOR_MODES = 100_000, 1e-5
"""A circuit this large is replaced, for finding the modes, by one with this tolerance."""


def first_round(setting: Setting, sizes: Sizes) -> Proof:
    problem, linear = setting.problem, Monomials.up_to(setting.others.variables, 1)
    if not linear.complete:
        dear = (
            isinstance(setting.others, CircuitOthers)
            and len(setting.others.circuit.gates.target) > _MANY_GATES
        )
        rough = Setting(problem, _FOR_MODES, _FOR_MODES) if dear else setting
        solved = Galerkin(rough, linear)
        if linear.size > _MANY_MODES:
            both = Galerkin(rough, Monomials.up_to(linear.variables, 0)), solved
            setting.low_degrees = {p: (both[0].value(p).value, both[1].value(p).value) for p in problem.paths}
        setting.turn(*growth.natural_modes(solved))
    weights, least = np.log(setting.weights), math.log(max(setting.rtol, 1e-14)) / 2 - 8
    pool, promised = growth.extended(
        linear, linear.sums(weights), weights, sizes.wide - linear.size, wider(_FIRST_DEGREE), 1.5 * least
    )
    promised[pool.degrees <= 1] = math.inf
    terms = growth.top(pool, promised, min(sizes.solved, int(np.sum(promised > least))), _FIRST_DEGREE)
    galerkin, aim = Galerkin(setting, terms), max(setting.rtol, 1e-9) ** 0.5 / 3
    return Proof(galerkin, *widened(galerkin, pool, sizes.contracted, [Aim(aim, 2 * aim)] * 2))


def next_round(last: Proof, sizes: Sizes) -> Proof:
    """With the same solved set if `sizes` asks for no more."""
    galerkin, wide, terms = last.galerkin, last.wide, last.galerkin.terms
    aims = aims_after(last, grows := sizes.solved > terms.size)
    if grows:
        known, degree = growth.measured_sizes(last), min(2 * terms.degree + 2, limits.DEGREE)
        weights = growth.measured_weights(wide, known, 3 * terms.size)
        pool, promised = growth.extended(wide, known, weights, sizes.wide, wider(degree))
        promised[pool.find(terms.words)] = math.inf
        terms = growth.top(pool, promised, sizes.solved, degree)
        promised[pool.find(terms.words)] = math.inf
        wide = growth.top(pool, promised, sizes.wide, wider(terms.degree))
        galerkin = Galerkin(last.setting, terms, 0 if terms.complete else min(aim.leak for aim in aims))
    wide, spared = widened(galerkin, wide, sizes.contracted, aims)
    return last if not grows and wide is last.wide else Proof(galerkin, wide, spared)


def of_degree(setting: Setting, degree: int, wide_degree: int) -> Proof:
    """With all the monomials up to a degree, in whatever modes."""
    terms = Monomials.up_to(setting.others.variables, degree)
    setting.needs_sharp_leaks = True
    return Proof(
        Galerkin(setting, terms),
        Monomials.up_to(terms.variables, wide_degree) if wide_degree > degree else terms,
    )
