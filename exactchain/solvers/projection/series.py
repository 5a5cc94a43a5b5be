"""Power series that are cut off to a set of monomials: their products, and the senders' circuit on them."""

from typing import NamedTuple

import numpy as np

from exactchain.core import deadline, limits
from exactchain.linalg.jit import in_parallel, kernel
from exactchain.linalg.numbering import Numbers
from exactchain.linalg.rounding import Floats, Indices
from exactchain.problem.circuit import ONE, Circuit, Gates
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


class Products(NamedTuple):
    """The splits of a series' terms, but for those with a constant right factor."""

    splits: Splits
    stops: Indices
    """How many of them a right factor needs if it comes from 0, 1, 2, … senders."""
    most: int
    """The most that one term has."""


def products(rows: Monomials, columns: Monomials | None = None) -> Products:
    """For series in s, or in s and t with their terms in row-major order."""
    splits, senders, most = rows.splits, rows.degrees[rows.splits.right], int(rows.ways.max())
    if columns:
        size = 40 * len(splits.whole) * len(columns.splits.whole)
        limits.require_memory(size, "this set of the projection", "loosen `rtol`")
        senders = np.maximum.outer(
            senders.astype(np.int8), columns.degrees[columns.splits.right].astype(np.int8)
        )
        order, most = np.argsort(senders.ravel(), kind="stable"), most * int(columns.ways.max())
        pairs = (
            np.add.outer(s * np.uint32(columns.size), t) for s, t in zip(splits, columns.splits, strict=True)
        )
        splits, senders = Splits(*(each.ravel()[order] for each in pairs)), senders.ravel()[order]
    stops = np.cumsum(np.bincount(senders))
    return Products(Splits(*(column[stops[0] :] for column in splits)), stops - stops[0], most)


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
    """Values and majorants are apart along the first axis of `owners` and `room`."""
    product, (whole, lefts, rights) = np.empty(room.shape[2]), terms.splits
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
            weight, constant = gates.chance[i] * gates.decoded[i], right[0]
            stop = terms.stops[min(senders[gates.right[i]], len(terms.stops) - 1)]
            if stop == 0:
                for term in range(len(product)):
                    target[term] += weight * constant * left[term]
                continue
            for term in range(len(product)):
                product[term] = constant * left[term]
            for split in range(stop):
                product[whole[split]] += left[lefts[split]] * right[rights[split]]
            for term in range(len(product)):
                target[term] += weight * product[term]


def evaluate(gates: Gates, senders: Numbers, inputs: Floats, outputs: Numbers, terms: Products) -> Floats:
    """Pairs of series at the `outputs`, from those at the first nodes."""
    slots, (_, first, length) = np.full(len(senders), -1, np.int32), inputs.shape
    size = _assign_slots(gates, outputs.ravel(), slots, first)
    limits.require_memory(16 * size * length, "this set of the projection", "loosen `rtol`")
    # An output that no gate reaches has the last slot.
    room, owners = np.empty((2, size + 1, length)), np.full((2, size + 1), -1, np.int32)
    room[:, :first], room[:, size], owners[:, :first] = inputs, 0, np.arange(first)
    work = length + int(terms.stops[:2].max())
    for start in range(0, len(gates.target), batch := max(_BETWEEN_CLOCKS // work, 1)):
        deadline.check()
        some = Gates._make(column[start : start + batch] for column in gates)
        in_parallel(len(some.target) * work, _run, some, slots, senders, terms, owners, room)
    return room[:, slots[outputs]]


def through(circuit: Circuit, kinds: Floats, terms: Products) -> Floats:
    """The circuit's outputs for a pair of series at each kind of sender."""
    inputs = np.insert(kinds, ONE, np.eye(1, kinds.shape[2])[0], axis=1)
    return evaluate(circuit.gates, circuit.senders, inputs, circuit.outputs, terms)
