import decimal
from decimal import Decimal

import numpy as np
import pytest
from flint import fmpq_mat

from exactchain.linalg.elimination import WIDE_ERROR, as_rational, expected_visits


def assert_exact(visits, moves, exits, start):
    matrix = -fmpq_mat([[as_rational(move) for move in row] for row in moves])
    for state in range(len(moves)):
        matrix[state, state] += as_rational(exits[state]) + sum(map(as_rational, moves[state]))
    exact = matrix.transpose().solve(fmpq_mat([[as_rational(share)] for share in start]))
    for found, true in zip(visits, exact.entries(), strict=True):
        assert abs(as_rational(found) / true - 1) <= as_rational(WIDE_ERROR)


@pytest.mark.parametrize(("size", "density"), [(1, 1), (2, 1), (5, 1), (12, 1), (25, 0.15)])
def test_every_entry_keeps_its_digits_however_rare_the_exits(size, density):
    random = np.random.default_rng(size)
    moves = 10 ** random.uniform(-20, -1, (size, size)) * (random.random((size, size)) < density)
    exits, start = 10 ** random.uniform(-100, -60, size), random.random(size)
    rows = [dict(enumerate(map(Decimal, row))) for row in moves]
    with decimal.localcontext(prec=3):  # The caller's own context has no say.
        visits = expected_visits(rows, list(map(Decimal, exits)), list(map(Decimal, start)))
    assert_exact(visits, moves, exits, start)


@pytest.mark.parametrize("rarest", [1e-2, 1e-9, 1e-40])
def test_so_does_a_chain_that_fills_in(rarest):
    """Doubles and refinement take over, but for the last, which is too stiff for them."""
    random, size = np.random.default_rng(0), 60
    moves, exits, start = (
        random.random((size, size)) / size,
        rarest * random.random(size),
        random.random(size),
    )
    rows = [dict(enumerate(map(Decimal, row))) for row in moves]
    visits = expected_visits(rows, list(map(Decimal, exits)), list(map(Decimal, start)))
    assert_exact(visits, moves, exits, start)
