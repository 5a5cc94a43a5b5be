import numpy as np
import pytest
from flint import fmpq, fmpq_mat

from exactchain.linalg.elimination import expected_steps


def exact(value):
    return fmpq(*float(value).as_integer_ratio())


@pytest.mark.parametrize("size", [1, 2, 5, 12])
def test_every_entry_keeps_its_digits_however_rare_the_exits(size):
    random = np.random.default_rng(size)
    moves, exits = 10 ** random.uniform(-20, -1, (size, size)), 10 ** random.uniform(-100, -60, size)
    matrix = -fmpq_mat([[exact(move) for move in row] for row in moves])
    for state in range(size):
        matrix[state, state] += exact(exits[state]) + sum(map(exact, moves[state]))
    steps, error = expected_steps(moves, exits, 0)
    assert error < 1e-12
    for found, true in zip(steps, matrix.solve(fmpq_mat([[1]] * size)).entries(), strict=True):
        assert abs(exact(found) / true - 1) <= exact(error)
