"""Fitting the wider set and its circuit to what a proof needs of them. Nothing here affects its validity."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from exactchain.core import limits
from exactchain.linalg.enclosure import VALUE
from exactchain.linalg.rounding import TINY, Floats, norm
from exactchain.solvers.projection import growth
from exactchain.solvers.projection.galerkin import Galerkin
from exactchain.solvers.projection.monomials import Monomials
from exactchain.solvers.projection.others import CircuitOthers
from exactchain.solvers.projection.proof import Proof

_FALL = 5
"""About the factor by which a larger set lessens each residual."""
_SPARED, _TRIAL = 0.2, 1e-9
"""The share that sparing the circuit may add to a residual, and a share of w to scale that from."""
_LEAST_GAIN, _STRETCHED_QUOTA = 1.5, 2.5
"""More monomials must lessen a bound by the first. The second raises their number, if that meets its aim."""


class Aim(NamedTuple):
    """For the norm of the wait's residual, or of its adjoint's."""

    leak: float
    """What `contraction` should bring its bound to."""
    spared: float
    """What the outcomes that are spared must stay well below."""


def wider(degree: int) -> int:
    return min(degree + degree // 3 + 2, limits.DEGREE)


def aims_after(last: Proof, grows: bool) -> list[Aim]:
    """The residuals that are expected, but no less on the dearer side than `rtol` needs."""
    wait, fall = last.setting.problem.wait, _FALL if grows else 1
    leaks = [last.leaks[link] for link in last.galerkin.pairs(wait)[0][::-1]]
    computed, bounds = np.array([[norm(leak.computed) + TINY, norm(leak.bound)] for leak in leaks]).T
    measured = last.measured[wait]
    likely = measured.computed * bounds[1] / computed[1] / fall**2
    slack = np.nan_to_num(last.setting.rtol * abs(measured.value) / (4 * likely), posinf=1)
    aims = computed / fall * [max(slack, 1), 1]
    likely_bounds = np.sqrt(computed * np.fmin(bounds, 100 * computed)) / _FALL
    return list(map(Aim, aims, np.fmax(aims, likely_bounds)))


def widened(
    galerkin: Galerkin, wide: Monomials, quota: int, aims: Sequence[Aim]
) -> tuple[Monomials, list[float]]:
    """With about `quota` monomials that help `contraction` on each side, and what its circuit may spare."""
    setting, terms, spared = galerkin.setting, galerkin.terms, [0.0, 0.0]
    for link in galerkin.pairs(setting.problem.wait)[0] if quota and not terms.complete else ():
        step, contraction, aim = (
            setting.tagged(link.step),
            setting.contraction(link.adjoint),
            aims[link.adjoint],
        )
        sizes = np.abs(galerkin.operators(link.step, link.adjoint)[VALUE].sent(link.argument))
        reach = step.by_state(link.adjoint)
        bounds = contraction(terms, sizes, wide)
        if (present := _total(bounds, reach)) > aim.leak:
            worth = np.broadcast_to(norm(reach, 2), bounds.shape)
            worth = worth * present / np.sum(worth * bounds)
            for count in (int(_STRETCHED_QUOTA * quota), quota):
                stretch, largest, bound = contraction.best_stretch(terms, sizes, worth, count)
                if bound <= aim.leak:
                    break
            if bound < present / _LEAST_GAIN:
                least = -largest - math.log(bound / aim.leak + TINY)
                more = growth.largest(wide.variables, -stretch, count, wider(wider(terms.degree)), least)
                wide = wide.with_words(more.words) if (wide.find(more.words) < 0).any() else wide
        if isinstance(setting.others, CircuitOthers):
            shares = setting.problem.tagged.shares
            trial = (_TRIAL * shares @ setting.others.circuit.sums.sum(axis=1)) ** 2
            effect = _total(contraction(terms, sizes, terms, np.full(len(shares), trial)), reach)
            spared[link.adjoint] = float(
                np.nan_to_num(trial * (_SPARED * aim.spared / effect) ** 2, posinf=0)
            )
    return wide, spared


def _total(bounds: Floats, reach: Floats) -> np.float64:
    return np.float64(norm(np.sum(bounds[..., None] * reach, axis=(0, 1))))
