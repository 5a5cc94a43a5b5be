"""The compiled stage: along a line, x(a) becomes Σ_u C(a, u)·p^u·q^(a − u)·x(a − u), in place."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from exactchain.linalg.jit import kernel
from exactchain.linalg.rounding import Floats, Indices

_index = np.uint64  # Unsigned indices spare Numba the test for a negative one.
_ONE, _TWO = _index(1), _index(2)
_LONG = 40
"""From this length on, a line is copied out and worked on by diagonals, which vectorises."""
_BEYOND_CACHE, _AHEAD = 2**18, 32
"""Short lines jump about in memory, so in an array this large, rows are fetched this far ahead."""
_FINISHED = 8  # A cache line away from the count of tasks taken.
COUNTERS = 16


@intrinsic
def _atomic_add(typing: Any, array: Any, index: Any, amount: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [arguments[1]]), arguments[2], "seq_cst")

    return types.int64(array, types.int64, types.int64), generate


@intrinsic
def _llvm_prefetch(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        flags = [cgutils.int32_t(flag) for flag in (1, 3, 1)]  # To write, to keep, and as data.
        kind = ir.FunctionType(ir.VoidType(), [address.type, *(flag.type for flag in flags)])
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), [address, *flags]
        )

    return types.void(array, types.int64), generate


_fetch_and_add: Any = _atomic_add
_prefetch: Any = _llvm_prefetch


@kernel(fastmath={"contract"})
def sweep(
    part: int,
    parts: int,
    counters: Indices,
    x: Floats,
    absent: Indices,
    stages: Indices,
    line_starts: Indices,
    orders: Any,
    all_rows: Indices,
    entries: Floats,
    all_diagonals: Indices,
    by_diagonal: Floats,
) -> None:
    """All the stages in turn. The threads share out each one through `counters`, which start at 0."""
    columns = x.shape[1]
    before, after = np.empty((columns, line_starts[1])), np.empty((columns, line_starts[1]))
    pieces = 16 * parts if parts > 1 else 1
    while True:
        task = _fetch_and_add(counters, 0, 1)
        if task >= len(stages) * pieces:
            return
        stage, piece = task // pieces, task % pieces
        # Tasks are taken in order, so all that this one waits for are already under way.
        while _fetch_and_add(counters, _FINISHED, 0) < stage * pieces:
            pass
        source, target, order = stages[stage, 0], stages[stage, 1], orders[stages[stage, 2]]
        rows, diagonals = all_rows[stages[stage, 3]], all_diagonals[stages[stage, 3]]
        apart = len(absent) > 0 and (source == 0 or target == 0)
        together = 0 if apart else columns - columns % 3
        begin = np.searchsorted(line_starts, line_starts[-1] * piece // pieces)
        for line in range(begin, np.searchsorted(line_starts, line_starts[-1] * (piece + 1) // pieces)):
            start = line_starts[line]
            length = line_starts[line + 1] - start
            if length >= _LONG:
                _long_line(
                    x,
                    order[start : start + length],
                    absent,
                    apart,
                    source == 0,
                    diagonals,
                    by_diagonal,
                    before,
                    after,
                )
                continue
            if x.size > _BEYOND_CACHE:
                for ahead in range(start + _AHEAD, min(start + length + _AHEAD, len(order))):
                    _prefetch(x, order[ahead] * columns)
                    _prefetch(x, order[ahead] * columns + columns - 1)
            for a in range(length - 1, 0, -1):
                first, last = _index(rows[_index(a), 0]), _index(rows[_index(a + 1), 0])
                nearest, here = _index(start + a - rows[_index(a), 1]), order[_index(start + a)]
                for column in range(_index(0), _index(together), _index(3)):
                    one = two = three = 0.0
                    for i in range(first, last):
                        weight, there = entries[i], order[nearest - (i - first)]
                        one += weight * x[there, column]
                        two += weight * x[there, column + _ONE]
                        three += weight * x[there, column + _TWO]
                    x[here, column], x[here, column + _ONE], x[here, column + _TWO] = one, two, three
            for column in range(_index(together), _index(columns)):
                gone = absent[column] if apart else 0
                begins = start + gone if source == 0 else start
                for a in range(length - gone - 1, 0, -1):
                    first, last = _index(rows[_index(a), 0]), _index(rows[_index(a + 1), 0])
                    nearest, one = _index(begins + a - rows[_index(a), 1]), 0.0
                    for i in range(first, last):
                        one += entries[i] * x[order[nearest - (i - first)], column]
                    x[order[_index(begins + a)], column] = one
        _fetch_and_add(counters, _FINISHED, 1)


@kernel(fastmath={"contract"})
def _long_line(
    x: Floats,
    order: Any,
    absent: Indices,
    apart: bool,
    from_empty: bool,
    diagonals: Indices,
    entries: Floats,
    before: Floats,
    after: Floats,
) -> None:
    columns, length = _index(x.shape[1]), _index(len(order))
    for a in range(length):
        for column in range(columns):
            before[column, a], after[column, a] = x[order[a], column], 0.0
    for column in range(columns):
        gone = absent[column] if apart else 0
        shift, end = gone if from_empty else 0, len(order) - gone
        for u in range(min(len(diagonals), end)):
            first, start = diagonals[u, 0], _index(diagonals[u, 2])
            into, out_of = _index(first + shift), _index(first + shift - u)
            for i in range(_index(max(min(diagonals[u, 1], end) - first, 0))):
                after[column, into + i] += entries[start + i] * before[column, out_of + i]
    for a in range(length):
        for column in range(columns):
            x[order[a], column] = after[column, a]


@kernel
def by_diagonals(all_rows: Indices, entries: Floats) -> tuple[Indices, Floats]:
    """The same tables, by u: the first a that has it, the end of those, and where their entries start."""
    tables, rows = all_rows.shape[0], all_rows.shape[1] - 1
    diagonals, size, widest = np.zeros((tables, rows, 3), np.int64), 0, 0
    for table in range(tables):
        for a in range(rows):
            first = all_rows[table, a, 1]
            for u in range(first, first + all_rows[table, a + 1, 0] - all_rows[table, a, 0]):
                if diagonals[table, u, 1] == 0:
                    diagonals[table, u, 0] = a
                diagonals[table, u, 1], widest = a + 1, max(widest, u + 1)
        for u in range(rows):
            diagonals[table, u, 2] = size
            size += diagonals[table, u, 1] - diagonals[table, u, 0]
    out = np.zeros(size)
    for table in range(tables):
        for a in range(rows):
            for i in range(all_rows[table, a, 0], all_rows[table, a + 1, 0]):
                u = all_rows[table, a, 1] + i - all_rows[table, a, 0]
                out[diagonals[table, u, 2] + a - diagonals[table, u, 0]] = entries[i]
    return diagonals[:, :widest].copy(), out
