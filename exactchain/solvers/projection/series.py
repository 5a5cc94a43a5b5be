"""Power series that are cut off to a set of monomials: their products, and the senders' circuit on them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from exactchain.core import deadline, limits
from exactchain.linalg.jit import in_parallel, kernel
from exactchain.linalg.numbering import Numbers
from exactchain.linalg.rounding import Floats
from exactchain.problem.circuit import Gates
from exactchain.solvers.projection.monomials import Monomials, Places, Splits

_REORDER = {"reassoc", "contract"}
_BETWEEN_CLOCKS = 10**8
"""Products of coefficients between two looks at the deadline."""


@kernel(fastmath={"contract"})
def _add_scaled(targets: Places, sources: Places, right: Places, by: Floats, x: Floats, out: Floats) -> None:
    for split in range(len(targets)):
        target, source, factor = targets[split], sources[split], by[right[split]]
        for column in range(x.shape[1]):
            out[target, column] += factor * x[source, column]


@kernel(fastmath={"contract"})
def _add_spread(targets: Places, sources: Places, right: Places, by: Floats, x: Floats, out: Floats) -> None:
    for split in range(len(targets)):
        target, source, term = targets[split], sources[split], right[split]
        for vector in range(x.shape[1]):
            for row in range(by.shape[1]):
                factor = x[source, vector, row]
                if factor != 0:
                    for column in range(by.shape[2]):
                        out[target, vector, column] += factor * by[term, row, column]


@kernel(fastmath=_REORDER)
def _add_gathered(
    targets: Places, sources: Places, right: Places, by: Floats, x: Floats, out: Floats
) -> None:
    for split in range(len(targets)):
        target, source, term = targets[split], sources[split], right[split]
        for vector in range(x.shape[1]):
            for row in range(by.shape[1]):
                total = 0.0
                for column in range(by.shape[2]):
                    total += x[source, vector, column] * by[term, row, column]
                out[target, vector, row] += total


def _directed(splits: Splits, transposed: bool) -> tuple[Places, Places, Places]:
    return (splits.left, splits.whole, splits.right) if transposed else splits


def scaled_sum(splits: Splits, by: Floats, x: Floats, transposed: bool = False) -> Floats:
    """Many series times one, or the transpose of that map."""
    flat = np.ascontiguousarray(x).reshape(len(x), -1)
    _add_scaled(*_directed(splits, transposed), by, flat, out := np.zeros_like(flat))
    return out.reshape(x.shape)


def matrix_sum(splits: Splits, by: Floats, x: Floats, transposed: bool, by_transposed: bool) -> Floats:
    """The same for series of row vectors, and one series of matrices."""
    out = np.zeros((*x.shape[:2], by.shape[1 if by_transposed else 2]))
    add = _add_gathered if by_transposed else _add_spread
    add(*_directed(splits, transposed), by, np.ascontiguousarray(x), out)
    return out


class GradedSplits(NamedTuple):
    """A set's splits, in order of the right factor's degree and then of the left one's."""

    splits: Splits
    ends: Places
    """Those with a right degree r and a left degree below l run from `ends[r, 0]` to `ends[r, l]`."""
    sizes: Places
    """The number of monomials up to each degree."""


class Products(NamedTuple):
    """How series multiply. A series is a matrix in row-major order, with one row if it is in s alone."""

    outer: GradedSplits
    inner: GradedSplits

    @property
    def work(self) -> int:
        """The products of coefficients in a typical gate, whose right factor has degree 1."""
        return math.prod(int(each.ends[:2].max()) for each in self)


def products(rows: Monomials, columns: Monomials | None = None) -> Products:
    """For series in s, or in s and t."""
    sets = (rows, columns) if columns else (Monomials.up_to(rows.variables, 0), rows)
    return Products(*map(_graded, sets))


def _graded(terms: Monomials) -> GradedSplits:
    splits, grades = terms.splits, terms.degree + 1
    degrees = terms.degrees.astype(np.int16)
    keys = degrees[splits.right] * np.int16(grades) + degrees[splits.left]
    order, ends = np.argsort(keys, kind="stable"), np.cumsum(np.bincount(keys, minlength=grades**2))
    ends = np.append(0, ends)[grades * np.arange(grades)[:, None] + np.arange(grades + 1)]
    sizes = np.array([block.stop for block in terms.blocks], np.uint32)
    return GradedSplits(Splits(*(column[order] for column in splits)), ends.astype(np.uint32), sizes)


@kernel
def _assign_slots(gates: Gates, kept: Numbers, slots: Numbers, size: int) -> int:
    """Give each node room from its first gate to its last. The first `size` nodes and `kept` ones stay."""
    last = np.full(len(slots), -1, np.int64)
    for i in range(len(gates.target)):
        last[gates.target[i]] = last[gates.left[i]] = last[gates.right[i]] = i
    for node in range(size):
        slots[node], last[node] = node, -1
    for node in kept:
        last[node] = -1
    free, count = np.empty(len(slots), np.int32), 0
    for i in range(len(gates.target)):
        nodes = gates.target[i], gates.left[i], gates.right[i]
        for node in nodes:
            if slots[node] < 0:
                slots[node] = free[count - 1] if count else size
                size, count = size + (count == 0), max(count - 1, 0)
        for node in nodes:
            if last[node] == i:
                free[count], count, last[node] = slots[node], count + 1, -1
    return size


@kernel(fastmath={"contract"})
def _run(
    part: int,
    parts: int,
    gates: Gates,
    slots: Numbers,
    senders: Numbers,
    terms: Products,
    owners: Numbers,
    room: Floats,
) -> None:
    """Values and majorants are apart along the first axis of `owners` and `room`.

    A node's degree, in s and in t, is at most its number of senders.
    """
    (rows, row_ends, heights), (columns, ends, widths) = terms
    (wholes, lefts, rights), width = columns, widths[-1]
    row_degree, degree, product = len(heights) - 1, len(widths) - 1, np.zeros(room.shape[2])
    # Each pair of rows is summed apart, which keeps the sums short.
    partial = np.zeros(width) if row_degree else product
    for side in range(part, 2, parts):
        series, owner = room[side], owners[side]
        for i in range(len(gates.target)):
            for node in (gates.target[i], gates.left[i], gates.right[i]):
                if owner[slots[node]] != node:
                    owner[slots[node]], fresh = node, series[slots[node]]
                    for term in range(len(fresh)):
                        fresh[term] = 0.0
            target, left, right = (
                series[slots[gates.target[i]]],
                series[slots[gates.left[i]]],
                series[slots[gates.right[i]]],
            )
            weight, on_left = gates.chance[i] * gates.decoded[i], senders[gates.left[i]]
            on_right, used = senders[gates.right[i]], widths[min(on_left, degree)]
            if on_right == 0:
                weight *= right[0]
                for row in range(heights[min(on_left, row_degree)]):
                    for term in range(row * width, row * width + used):
                        target[term] += weight * left[term]
                continue
            reached = widths[min(on_left + on_right, degree)]
            for r in range(min(on_right, row_degree) + 1):
                for pair in range(row_ends[r, 0], row_ends[r, min(on_left, row_degree) + 1]):
                    w, j, m = rows.whole[pair] * width, rows.left[pair] * width, rows.right[pair] * width
                    constant = right[m]
                    for term in range(used):
                        partial[term] = constant * left[j + term]
                    for c in range(1, min(on_right, degree) + 1):
                        for split in range(ends[c, 0], ends[c, min(on_left, degree) + 1]):
                            partial[wholes[split]] += left[j + lefts[split]] * right[m + rights[split]]
                    for term in range(reached if row_degree else 0):
                        product[w + term] += partial[term]
                        partial[term] = 0.0
            for row in range(heights[min(on_left + on_right, row_degree)]):
                for term in range(row * width, row * width + reached):
                    target[term] += weight * product[term]
                    product[term] = 0.0


def batches(gates: Gates, terms: Products, backwards: bool = False) -> Iterator[Gates]:
    """With a look at the deadline before each."""
    size = max(_BETWEEN_CLOCKS // terms.work, 1)
    starts = range(0, len(gates.target), size)
    for start in reversed(starts) if backwards else starts:
        deadline.check()
        yield Gates._make(column[start : start + size] for column in gates)


def evaluate(gates: Gates, senders: Numbers, outputs: Numbers, inputs: Floats, terms: Products) -> Floats:
    """Pairs of series at the `outputs`, from those at the first nodes."""
    slots, (_, first, length) = np.full(len(senders), -1, np.int32), inputs.shape
    size = _assign_slots(gates, outputs.ravel(), slots, first)
    limits.require_memory(16 * size * length, "this set of the projection", "loosen `rtol`")
    # An output that no gate reaches has the last slot.
    room, owners = np.empty((2, size + 1, length)), np.full((2, size + 1), -1, np.int32)
    room[:, :first], room[:, size], owners[:, :first] = inputs, 0, np.arange(first)
    for some in batches(gates, terms):
        in_parallel(len(some.target) * terms.work, _run, some, slots, senders, terms, owners, room)
    return room[:, slots[outputs]]
