"""A first guess for N·1: the projection's solution, a polynomial, evaluated at every profile."""

import math

import numpy as np

import enumerators
from exactchain.core import deadline
from exactchain.linalg.rounding import Floats, norm
from exactchain.solvers.chain.banded import Band, BandedProduct
from exactchain.solvers.chain.operator import Slot
from exactchain.solvers.chain.profiles import Profiles
from exactchain.solvers.projection import symmetric
from exactchain.solvers.projection.cost import CostModel, full_shape
from exactchain.solvers.projection.galerkin import Galerkin
from exactchain.solvers.projection.monomials import Monomials
from exactchain.solvers.projection.setting import Setting
from exactchain.solvers.projection.variables import variables_of

_HIGHEST_DEGREE, _MOST_TERMS = 14, 3500


def _best_degree(slot: Slot, rtol: float) -> int:
    """The degree that makes the whole solve quickest, where each one saves about a third of the products."""
    states, others = slot.grid[1], slot.problem.class_size - 1
    iteration = 5e-5 + 1e-10 * (slot.others_move.work * states + slot.decoding.work) + 5e-9 * slot.size
    unaided = iteration * min(60 + others / 4, slot.size / 5)
    # Each degree gains about a factor of √U in accuracy.
    enough = min(2 + math.ceil(22 / math.log10(others + 2)), _HIGHEST_DEGREE, others if states > 1 else 0)
    best, least, model = 0, unaided, CostModel(slot.problem, rtol)
    for degree in range(2, enough + 1):
        shape = full_shape(variables_of(slot.problem), degree, degree)
        guessing = model.start.seconds + model.solve(shape).seconds + iteration
        if guessing > min(least, deadline.seconds_left() / 4) or shape.solved > _MOST_TERMS:
            break
        if (seconds := guessing + unaided * 0.68**degree) < least:
            best, least = degree, seconds
    return best


def first_guess(slot: Slot, rtol: float) -> Floats | None:
    """N·1 less its mean, held within its proven range; None if the projection wouldn't pay, or converge."""
    problem = slot.problem
    if len(problem.population.groups) > 1 or not (degree := _best_degree(slot, rtol)):
        return None
    others, delay = problem.class_size - 1, problem.mixing.delay
    with np.errstate(all="ignore"):
        setting = Setting(problem, rtol)
        galerkin = Galerkin(setting, terms := Monomials.up_to(setting.others.variables, degree))
        x = galerkin.resolvent(problem.wait.steps[0])(galerkin.one)
        limits, x[0, 0] = (-abs(x[0, 0]), delay), 0
        by_degree = np.array([norm(x[block]) for block in terms.blocks])
        if not by_degree[-1] < 0.1 * by_degree.max() < 10 * delay:
            return None
        terms = Monomials.up_to(terms.variables, int(np.flatnonzero(by_degree > 1e-14 * by_degree.max())[-1]))
        vectors, likeliest = setting.basis.vectors.mid, int(problem.tagged.law.argmax())
        functions = vectors / vectors[:, :1]
        coefficients = _in_binomials(x[: terms.size] @ functions.T, functions[:, 1:], likeliest, terms)
    if not np.isfinite(coefficients).all():
        return None
    # The variables now count the devices in the other states, and the likeliest holds those that are left.
    counts = terms.sums(np.eye(len(terms.variables), dtype=np.int64))
    out = np.zeros(slot.grid)
    out[enumerators.rank(np.insert(counts, likeliest, others - terms.degrees, axis=1))] = coefficients
    _binomial_transform(others, likeliest, terms.degree, out)
    return np.clip(out, *limits, out=out).ravel()


def _binomial_transform(devices: int, likeliest: int, degree: int, x: Floats) -> None:
    """x(ℓ) becomes Σ_k x(k)·Π C(ℓ_i, k_i), over all states i but the likeliest, by a stage for each."""
    a, states = np.arange(devices + 1), x.shape[1]
    binomials = np.ones((devices + 1, degree + 1))
    for k in range(degree):
        binomials[:, k + 1] = binomials[:, k] * (a - k) / (k + 1)
    # A row's weights run from the highest k down to 0.
    highest = np.minimum(a, degree)
    weights = binomials[:, ::-1][np.arange(degree, -1, -1) <= highest[:, None]]
    rows = np.column_stack([np.append(0, np.cumsum(highest + 1)), np.append(a - highest, 0)])
    pairs = [(state, likeliest) for state in range(states) if state != likeliest]
    lines = Profiles([devices], [states]).lines(0, pairs)
    BandedProduct(lines, [Band(rows, np.stack([weights, 0 * weights]))], [0] * len(pairs))(x)


def _in_binomials(x: Floats, modes: Floats, likeliest: int, terms: Monomials) -> Floats:
    """Coordinates on the products Π C(ℓ_i, k_i) over all states but the likeliest.

    The basis has the generating function Π g_i^(ℓ_i), with g_i = 1 + φ(i)·s. Expanded about the likeliest
    state's g, that is Σ_k Π C(ℓ_i, k_i)·(g_i − g)^(k_i)·g^(n − |k|).
    """
    (others,), roots = terms.variables.devices, np.sqrt(terms.factorials)[:, None]
    slopes = modes / math.sqrt(others)
    products = symmetric.power(np.delete(slopes, likeliest, axis=0) - slopes[likeliest], terms, terms)

    def times_slope(functional: Floats) -> Floats:
        """The functional that first multiplies by g − 1. Products outside the set count as 0."""
        return slopes[likeliest] @ np.vstack([functional, 0 * functional[:1]])[terms.times]

    term = functional = x * symmetric.normalisation(terms)[:, None]
    for j in range(terms.degree):
        term = times_slope(term) * ((others - terms.degree - j) / (j + 1))
        functional = functional + term
    out = np.empty_like(functional)
    for block, product in zip(terms.blocks[::-1], products.blocks[::-1], strict=True):
        out[block] = roots[block] * (product @ (functional / roots)[block])
        functional = functional + times_slope(functional)
    return out
