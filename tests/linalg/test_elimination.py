import decimal
from decimal import Decimal

import numpy as np
import pytest
from flint import fmpq_mat

from exactchain.linalg.elimination import WIDE_ERROR, as_rational, expected_visits


@pytest.mark.parametrize(("size", "density"), [(1, 1), (2, 1), (5, 1), (12, 1), (25, 0.15)])
def test_every_entry_keeps_its_digits_however_rare_the_exits(size, density):
    random = np.random.default_rng(size)
    moves = 10 ** random.uniform(-20, -1, (size, size)) * (random.random((size, size)) < density)
    exits, start = 10 ** random.uniform(-100, -60, size), random.random(size)
    matrix = -fmpq_mat([[as_rational(move) for move in row] for row in moves])
    for state in range(size):
        matrix[state, state] += as_rational(exits[state]) + sum(map(as_rational, moves[state]))
    rows = [dict(enumerate(map(Decimal, row))) for row in moves]
    with decimal.localcontext(prec=3):  # The caller's own context has no say.
        visits = expected_visits(rows, list(map(Decimal, exits)), list(map(Decimal, start)))
    exact = matrix.transpose().solve(fmpq_mat([[as_rational(share)] for share in start]))
    for found, true in zip(visits, exact.entries(), strict=True):
        assert abs(as_rational(found) / true - 1) <= as_rational(WIDE_ERROR)
