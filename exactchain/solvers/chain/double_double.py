"""Kernels in double-double arithmetic, where a number is the sum of a high and a low double.

They make the tables of probabilities, which then round once, and the product for chains whose residual
doubles can't resolve.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from exactchain.linalg.jit import kernel
from exactchain.linalg.rounding import UNIT, Floats, Indices, Rational, split

Pair = tuple[float, float]

OPERATION = 16 * UNIT**2
"""A bound on the error of `_multiply_add`, over the sum of its terms' sizes."""


@intrinsic
def _fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return types.float64(types.float64, types.float64, types.float64), generate


@kernel
def _two_sum(a: float, b: float) -> Pair:
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@kernel
def _multiply_add(total: Pair, a: Pair, b: Pair) -> Pair:
    product = a[0] * b[0]
    low = _fma(a[0], b[0], -product) + (a[0] * b[1] + a[1] * b[0])  # type: ignore[call-arg]
    high, carry = _two_sum(total[0], product)
    return _two_sum(high, carry + (total[1] + low))


def binomial_band(most: int, p: Rational, floor: float, widest: int) -> tuple[Indices, Floats]:
    """C(a, u)·p^u·(1 − p)^(a − u) for a up to `most`, by Pascal's rule.

    Entries below `floor` at the ends of a row are dropped, at most a in all, and so is u > `widest`.
    Returns for each a the start of its row and its first u, and the entries as a high and a low row.
    """
    return _pascal(most, split(p), split(1 - p), floor, widest)


@kernel
def _pascal(most: int, move: Pair, stay: Pair, floor: float, widest: int) -> tuple[Indices, Floats]:
    rows, entries = np.zeros((most + 2, 2), np.int64), np.empty((2, 4 * most + 16))
    entries[0, 0], entries[1, 0], rows[1, 0] = 1.0, 0.0, 1
    for a in range(1, most + 1):
        before, start, first = rows[a - 1, 0], rows[a, 0], rows[a - 1, 1]
        width, end = start - before, start
        if start + width + 1 > entries.shape[1]:
            larger = np.empty((2, 2 * entries.shape[1]))
            for i in range(start):
                larger[0, i], larger[1, i] = entries[0, i], entries[1, i]
            entries = larger
        rows[a, 1] = first
        for i in range(min(width, widest - first) + 1):
            value = 0.0, 0.0
            if i < width:
                value = _multiply_add(value, stay, (entries[0, before + i], entries[1, before + i]))
            if i:
                value = _multiply_add(value, move, (entries[0, before + i - 1], entries[1, before + i - 1]))
            if end == start and abs(value[0]) < floor:
                rows[a, 1] += 1
            else:
                entries[0, end], entries[1, end] = value
                end += 1
        while end > start + 1 and abs(entries[0, end - 1]) < floor:
            end -= 1
        rows[a + 1, 0] = end
    return rows, entries[:, : rows[-1, 0]]


@kernel
def scaled_products(most: int, base: Pair, step: float) -> tuple[Floats, Indices]:
    """The running products of base, base + step, …, as mantissas and powers of two."""
    mantissas, powers = np.ones(most + 1), np.zeros(most + 1, np.int64)
    value = 1.0, 0.0
    for count in range(most):
        value = _multiply_add((0.0, 0.0), value, (base[0] + count * step, base[1]))
        mantissa, power = math.frexp(value[0])
        value = mantissa, math.ldexp(value[1], -power)
        mantissas[count + 1], powers[count + 1] = mantissa, powers[count] + power
    return mantissas, powers


@kernel
def stage(
    part: int, parts: int, x: Floats, line_starts: Indices, order: Any, rows: Indices, entries: Floats
) -> None:
    """One stage on x[0] + x[1], in place."""
    for line in range(part, len(line_starts) - 1, parts):
        start = line_starts[line]
        for a in range(line_starts[line + 1] - start - 1, 0, -1):
            for column in range(x.shape[2]):
                total = 0.0, 0.0
                for i in range(rows[a, 0], rows[a + 1, 0]):
                    source = order[start + a - rows[a, 1] - (i - rows[a, 0])]
                    value = x[0, source, column], x[1, source, column]
                    total = _multiply_add(total, (entries[0, i], entries[1, i]), value)
                x[0, order[start + a], column], x[1, order[start + a], column] = total


@kernel
def difference(
    part: int, parts: int, x: Floats, moved: Floats, edges: Indices, chances: Floats, out: Floats
) -> None:
    """out = x − M·moved, rounded once. The edges are in order of their source."""
    for profile in range(len(out) * part // parts, len(out) * (part + 1) // parts):
        edge = 0
        for state in range(out.shape[1]):
            total = x[0, profile, state], x[1, profile, state]
            while edge < len(edges) and edges[edge, 0] == state:
                value = moved[0, profile, edges[edge, 1]], moved[1, profile, edges[edge, 1]]
                total = _multiply_add(total, (-chances[0, edge], -chances[1, edge]), value)
                edge += 1
            out[profile, state] = total[0]


@kernel
def accumulate(x: Floats, step: Floats) -> None:
    """x[0] + x[1] += step, for flat vectors."""
    for i in range(len(step)):
        high, carry = _two_sum(x[0, i], step[i])
        x[0, i], x[1, i] = _two_sum(high, carry + x[1, i])
