"""A first guess for N·1: the projection's solution, a polynomial, evaluated at every profile."""

import math

import numpy as np

from exactchain.linalg.jit import in_parallel, kernel
from exactchain.linalg.rounding import Floats, Indices, norm
from exactchain.solvers.chain.operator import Operator
from exactchain.solvers.chain.profiles import Counts
from exactchain.solvers.projection import cost
from exactchain.solvers.projection.monomials import Monomials, monomials
from exactchain.solvers.projection.operator import Projection
from exactchain.solvers.projection.setting import Setting

_BLOCK = 128
_HIGHEST_DEGREE = 14


@kernel(fastmath={"contract"})
def _evaluate(
    part: int,
    parts: int,
    profiles: Counts,
    recipe: Indices,
    coefficients: Floats,
    low: float,
    high: float,
    out: Floats,
) -> None:
    """Σ_k coefficients[k]·Π_i C(ℓ_i, k_i). Row k of `recipe` has an earlier term, a place and its k_i."""
    states = out.shape[1]
    terms, counts, total = (
        np.ones((len(recipe), _BLOCK)),
        np.zeros((states, _BLOCK)),
        np.zeros((states, _BLOCK)),
    )
    end = len(out) * (part + 1) // parts
    for start in range(len(out) * part // parts, end, _BLOCK):
        for row in range(min(_BLOCK, end - start)):
            for state in range(states):
                counts[state, row], total[state, row] = profiles[start + row, state], coefficients[0, state]
        for k in range(1, len(recipe)):
            earlier, count, term = terms[recipe[k, 0]], counts[recipe[k, 1]], terms[k]
            before, share = recipe[k, 2] - 1.0, 1 / recipe[k, 2]
            for row in range(_BLOCK):
                term[row] = earlier[row] * (count[row] - before) * share
            for state in range(states):
                coefficient, target = coefficients[k, state], total[state]
                for row in range(_BLOCK):
                    target[row] += coefficient * term[row]
        for row in range(min(_BLOCK, end - start)):
            for state in range(states):
                out[start + row, state] = min(max(total[state, row], low), high)


def best_degree(setting: Setting, operator: Operator) -> int:
    """The degree that makes the whole solve quickest, where each one saves about a third of the products."""
    states = operator.grid[1]
    iteration = (
        5e-5 + 2e-10 * operator.others_move.work * states + 2e-9 * operator.size * operator.refresh.terms
    )
    unaided = iteration * min(60 + setting.others / 4, operator.size / 5)
    # Each degree gains about a factor of √U in accuracy.
    enough = min(2 + math.ceil(22 / math.log10(setting.others + 2)), _HIGHEST_DEGREE)
    best, least = 0, unaided
    for degree in range(2, min(cost.highest_degree(setting), enough) + 1):
        terms = math.comb(states - 1 + degree, degree)
        guessing = cost.seconds(setting, degree) / 2 + terms * (3e-5 + 1e-10 * operator.size)
        if guessing > least or terms > 1500:
            break
        if (seconds := guessing + unaided * 0.68**degree) < least:
            best, least = degree, seconds
    return best


def first_guess(setting: Setting, operator: Operator, degree: int) -> Floats | None:
    """N·1 less its mean, held within its proven range; None if the projection shows no sign of converging."""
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
    places = np.array(basis.states)
    variable = terms.variable[:, 1]
    recipe = np.column_stack(
        [terms.divisor[:, 1], places[variable - 1], terms.powers[np.arange(terms.size), variable]]
    )
    out = np.empty(operator.grid)
    by_place = np.ascontiguousarray(coefficients[np.argsort(places)].T)
    in_parallel(
        out.size * (terms.size / 2 + 4), _evaluate, operator.profiles.rows, recipe, by_place, *limits, out
    )
    return out.ravel()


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
