"""Sparse Gaussian elimination without subtraction, after Grassmann, Taksar and Heyman, in wide floats.

Wide floats are decimals of 57 digits with an exponent that never runs out, so a probability of 1e-5000 keeps
its digits. docs/bounds.md section 7 proves the bound.
"""

import decimal
import heapq
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from decimal import Decimal

from exactchain.linalg.rounding import Rational

WIDE_ERROR = 1e-30
"""Bounds the relative error of whatever is solved for here, and of sums and products of such numbers."""
_WIDE = decimal.Context(57, decimal.ROUND_HALF_EVEN, decimal.MIN_EMIN, decimal.MAX_EMAX, clamp=0)
_WIDE.traps = dict.fromkeys(_WIDE.traps, False) | {
    decimal.DivisionByZero: True,
    decimal.InvalidOperation: True,
}


def wide_floats() -> AbstractContextManager[decimal.Context]:
    """Within this, arithmetic on decimals is that of wide floats, whatever the caller's own context."""
    return decimal.localcontext(_WIDE)


def widened(exact: Rational) -> Decimal:
    return _WIDE.divide(int(exact.numerator), int(exact.denominator))


def as_rational(value: Decimal | float) -> Rational:
    from flint import fmpq

    return fmpq(*value.as_integer_ratio())


def expected_visits(
    moves: Sequence[Mapping[int, Decimal]], exits: Sequence[Decimal], start: Sequence[Decimal]
) -> list[Decimal]:
    """start·(I − T)⁻¹, where `moves[s]` is row s of T, and `exits[s]` is what that row lacks of 1.

    The diagonal is never read: a pivot is the sum of the ways out of its state. Every state must lead to
    an exit. The state whose elimination costs least goes first, which keeps a sparse T sparse.
    """
    rows = [{j: chance for j, chance in row.items() if j != i and chance} for i, row in enumerate(moves)]
    exits, visits = list(exits), list(start)
    sources: list[set[int]] = [set() for _ in rows]
    for i, row in enumerate(rows):
        for j in row:
            sources[j].add(i)
    queue = [(len(sources[i]) * len(row), i) for i, row in enumerate(rows)]
    heapq.heapify(queue)
    eliminated: dict[int, list[tuple[int, Decimal]]] = {}
    with wide_floats():
        while queue:
            work, state = heapq.heappop(queue)
            row = rows[state]
            if state in eliminated or work != len(sources[state]) * len(row):
                continue
            pivot = sum(row.values(), exits[state])
            visits[state] /= pivot
            shares = eliminated[state] = [(i, rows[i].pop(state) / pivot) for i in sources[state]]
            for i, share in shares:
                exits[i] += share * exits[state]
                target = rows[i]
                for j, chance in row.items():
                    if j in target:
                        target[j] += share * chance
                    elif j != i:
                        target[j] = share * chance
                        sources[j].add(i)
            for j, chance in row.items():
                visits[j] += visits[state] * chance
                sources[j].remove(state)
            for i in sources[state] | row.keys():
                heapq.heappush(queue, (len(sources[i]) * len(rows[i]), i))
        for state, shares in reversed(eliminated.items()):
            visits[state] += sum(visits[i] * share for i, share in shares)
    return visits
