"""A first guess for N·1: the projection's solution, a polynomial, evaluated at every profile."""

import math

import numpy as np

import enumerators
from exactchain.linalg.rounding import Floats, norm
from exactchain.solvers.chain.banded import Band, BandedProduct
from exactchain.solvers.chain.operator import Slot
from exactchain.solvers.chain.profiles import Profiles
from exactchain.solvers.projection import cost
from exactchain.solvers.projection.monomials import Monomials, monomials
from exactchain.solvers.projection.operator import Projection
from exactchain.solvers.projection.setting import Setting

_HIGHEST_DEGREE = 14


def _best_degree(setting: Setting, slot: Slot) -> int:
    """The degree that makes the whole solve quickest, where each one saves about a third of the products."""
    states = slot.grid[1]
    iteration = 5e-5 + 1e-10 * (slot.others_move.work * states + slot.decoding.work) + 5e-9 * slot.size
    unaided = iteration * min(60 + setting.others / 4, slot.size / 5)
    # Each degree gains about a factor of √U in accuracy.
    enough = min(2 + math.ceil(22 / math.log10(setting.others + 2)), _HIGHEST_DEGREE)
    best, least = 0, unaided
    for degree in range(2, min(cost.highest_degree(setting), enough) + 1):
        terms = math.comb(states - 1 + degree, degree)
        guessing = cost.seconds(setting, degree) / 2 + terms * 3e-5 + iteration
        if guessing > least or terms > 1500:
            break
        if (seconds := guessing + unaided * 0.68**degree) < least:
            best, least = degree, seconds
    return best


def first_guess(slot: Slot, rtol: float) -> Floats | None:
    """N·1 less its mean, held within its proven range; None if the projection wouldn't pay, or converge."""
    if len(slot.problem.population.groups) > 1 or not (
        degree := _best_degree(setting := Setting(slot.problem, rtol), slot)
    ):
        return None
    basis = setting.basis
    with np.errstate(all="ignore"):
        projection = Projection(setting, degree)
        shape = projection.shape()
        x = shape.reshape(basis.size, -1) / projection.product(shape)[0]
        limits, x[0, 0] = (-abs(x[0, 0]), setting.mixing.delay), 0
        by_degree = np.array([norm(block) for block in np.split(x, projection.terms.upto[:-1], axis=1)])
        if not by_degree[-1] < 0.1 * by_degree.max() < 10 * setting.mixing.delay:
            return None
        terms = monomials(basis.size, int(np.flatnonzero(by_degree > 1e-14 * by_degree.max())[-1]))
        functions = basis.rotation / basis.root[:, None]
        coefficients = _in_binomials(functions @ x[:, : terms.size], functions, terms, setting.others)
    if not np.isfinite(coefficients).all():
        return None
    # Variable i of a term is the count in the i-th rarest state, and the likeliest holds the devices left.
    counts = np.roll(terms.powers, -1, axis=1)
    counts[:, -1] = setting.others - terms.degrees
    by_state, out = np.argsort(basis.states), np.zeros(slot.grid)
    out[enumerators.rank(counts[:, by_state])] = coefficients[by_state].T
    _binomial_transform(setting.others, basis.states[-1], terms.degree, out)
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


def _in_binomials(x: Floats, functions: Floats, terms: Monomials, others: int) -> Floats:
    """Coordinates on the products Π C(ℓ_i, k_i) over all states but the likeliest, which is last.

    The basis has the generating function Π g_i^(ℓ_i), with g_i = 1 + φ(i)·s. Expanded about the last g,
    that is Σ_k Π C(ℓ_i, k_i)·(g_i − g)^(k_i)·g^(n − |k|).
    """
    slopes = functions / math.sqrt(max(others, 1))
    slopes[:, 0] = 0  # Slot 0 of a monomial, and every unused slot, has variable 0.
    products = np.zeros((terms.size, terms.size))
    products[0, 0] = 1
    for start, stop in zip(terms.upto[:-1], terms.upto[1:], strict=True):
        factors = slopes[terms.variable[start:stop, 1] - 1] - slopes[-1]
        earlier = products[terms.divisor[start:stop, 1]]
        pieces = factors[:, terms.variable[start:stop]] * earlier[:, terms.divisor[start:stop]]
        products[start:stop, start:stop] = pieces.sum(axis=2)
    times_slope = np.zeros_like(products)
    np.add.at(times_slope, (np.arange(terms.size)[:, None], terms.divisor), slopes[-1][terms.variable])
    term = functional = x * terms.normalisation(others)
    for j in range(terms.degree):
        term = term @ times_slope * ((others - terms.degree - j) / (j + 1))
        functional = functional + term
    out = np.empty_like(functional)
    for degree in range(terms.degree, -1, -1):
        out[:, terms.degrees == degree] = functional @ products[terms.degrees == degree].T
        functional = functional + functional @ times_slope
    return out
