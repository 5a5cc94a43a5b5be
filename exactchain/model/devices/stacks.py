"""Reading, checking and saving a stack of moves, dense or sparse, and what goes with it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from exactchain.core import labelled, limits, numbers
from exactchain.core.errors import InputError
from exactchain.model.tables import ROW_SLACK

_PRINT_SLACK = 0.05
"""How far from 1 a row may be that was rounded for print, under `normalize`."""
_COLUMNS = ("energy", "state", "target", "probability")
"""The lists of the sparse form."""

Key = tuple[int, int, int]
Entries = dict[Key, float]
Items = Iterator[tuple[Key, Any]]


class Stack(NamedTuple):
    shape: Key
    entries: Entries
    """Those that are not 0."""
    slacks: list[float]
    """How far rounding may have taken the sum of each state's row."""


def read(value: Any, name: str, shape: Key | None = None) -> Stack:
    """A stack from dense or sparse matrices, or from the sparse form, whose shape is `shape` by default."""
    shape, items = _sparse_form(value, name, shape) if isinstance(value, Mapping) else _matrices(value, name)
    found, slacks = Entries(), [ROW_SLACK] * shape[1]
    for count, ((energy, state, target), item) in enumerate(items):
        if count == limits.DEVICE_ENTRIES:
            raise _too_many(name)
        chance = item
        if type(item) is not float or not 0 <= item <= 1:
            place = f"{name}[{energy}][{state}][{target}], from state {state},"
            chance = numbers.clipped(item, place)
            # An entry above 1 is left for the sums to explain, if it may be in percent.
            if not 0 <= chance <= 100:
                numbers.probability(item, place)
            slacks[state] = max(slacks[state], numbers.rounding(item) if chance else 0)
        if chance:
            found[energy, state, target] = chance
    return Stack(shape, dict(sorted(found.items(), key=lambda item: (item[0][1], *item[0]))), slacks)


def index(value: Any, name: str, most: int) -> int:
    """`numbers.whole` from 0, made quick for the many plain integers of a large device."""
    if (type(value) is int or isinstance(value, np.integer)) and 0 <= value <= most:
        return int(value)
    return numbers.whole(value, name, 0, most)


def _too_many(name: str) -> InputError:
    return InputError(
        f"{name} has more than {limits.DEVICE_ENTRIES:,} entries",
        "use fewer states or energies, or give sparse matrices, whose zeros don't count",
    )


def _matrices(value: Any, name: str) -> tuple[Key, Items]:
    form = f"{name} must be square matrices of one size, as {name}[energy][state][next state]"
    if isinstance(value, str):
        raise InputError(f"{form}, not text")
    if hasattr(value, "tocoo"):
        raise InputError(form, "give a list with a sparse matrix for each energy")
    matrices = labelled.aligned(numbers.entries(value, f"{name} (energies)", limits.CAPACITY + 1), name)
    stack = [_rows(matrix, name) for matrix in matrices]
    sizes = {size for rows in stack for size in getattr(rows, "shape", None) or [len(rows)]}
    if len(sizes) != 1 or not (size := sizes.pop()):
        raise InputError(form)
    if sum(getattr(rows, "nnz", size**2) for rows in stack) > limits.DEVICE_ENTRIES:
        raise _too_many(name)

    def items() -> Items:
        for energy, rows in enumerate(stack):
            if hasattr(rows, "tocoo"):
                matrix = rows.tocoo(copy=True)
                matrix.sum_duplicates()
                data = matrix.data.tolist() if matrix.dtype == float else matrix.data
                for state, target, item in zip(matrix.row.tolist(), matrix.col.tolist(), data, strict=True):
                    yield (energy, state, target), item
                continue
            for state, given in enumerate(rows):
                row = numbers.entries(given, f"{name} (device states)", limits.DEVICE_STATES)
                if len(row) != size or not hasattr(given, "__len__"):
                    raise InputError(form, f"state {state} at energy {energy} has {len(row)} entries")
                for target, item in enumerate(row):
                    if not isinstance(item, float | np.floating | int) or item != 0 or item is False:
                        yield (energy, state, target), item

    return (len(stack), size, size), items()


def _rows(matrix: Any, name: str) -> Any:
    """A SciPy sparse matrix as it is, and any other as a list of its rows."""
    if max(getattr(matrix, "shape", ()), default=0) > limits.DEVICE_STATES:
        raise InputError(
            f"{name} has more than the limit of {limits.DEVICE_STATES:,} device states", "use fewer"
        )
    if hasattr(matrix, "tocoo") and matrix.ndim == 2:
        return matrix
    # The rows of a `numpy.matrix` are not flat.
    plain = np.asarray(matrix) if hasattr(matrix, "__array__") else matrix
    return numbers.entries(plain, f"{name} (device states)", limits.DEVICE_STATES)


def _sparse_form(table: Mapping[Any, Any], name: str, shape: Key | None) -> tuple[Key, Items]:
    if table.keys() - {"shape"} != set(_COLUMNS):
        raise InputError(
            f"{name} must be a list of matrices in order, or a table of the lists {', '.join(_COLUMNS)}, "
            f"not {numbers.shown(table)}"
        )
    *places, chances = (
        numbers.entries(table[key], f"{name}.{key}", limits.DEVICE_ENTRIES) for key in _COLUMNS
    )
    if any(len(column) != len(chances) for column in places) or not (chances or shape):
        raise InputError(f"the lists of {name} must have one length, with an item for each move")
    largest = limits.CAPACITY + 1, limits.DEVICE_STATES, limits.DEVICE_STATES
    if "shape" in table:
        sizes = numbers.entries(table["shape"], f"{name}.shape", 3)
        sizes = [
            numbers.whole(size, f"{name}.shape", 1, most) for size, most in zip(sizes, largest, strict=False)
        ]
        if len(sizes) != 3 or sizes[1] != sizes[2]:
            raise InputError(f"{name}.shape must be [energies, states, states], not {numbers.shown(sizes)}")
        shape = sizes[0], sizes[1], sizes[2]
    energies, states, targets = (
        [index(item, f"each item of {name}.{key}", size - 1) for item in column]
        for key, column, size in zip(_COLUMNS, places, shape or largest, strict=False)
    )
    keys = list(zip(energies, states, targets, strict=True))
    seen: set[Key] = set()
    for key in keys:
        if key in seen:
            raise InputError(f"{name} lists the move (energy, state, target) = {key} twice", "keep one")
        seen.add(key)
    if shape is None:
        size = 1 + max(*states, *targets)
        shape = 1 + max(energies), size, size
    return shape, zip(keys, chances, strict=True)


def saved(
    shape: Key, moves: Entries | None, readings: Entries | None, values: Sequence[object] | None
) -> dict[str, Any]:
    """A device's options as plain data: nested lists if it is small, and otherwise the sparse form."""
    found: dict[str, Any] = {}
    for name, entries in (("moves", moves), ("readings", readings)):
        if entries is None:
            continue
        if shape[1] > limits.DENSE_STATES or math.prod(shape) > limits.DEVICE_ENTRIES:
            rows = [(*key, entries[key]) for key in sorted(entries)]
            found[name] = {"shape": list(shape)} | {
                key: [row[i] for row in rows] for i, key in enumerate(_COLUMNS)
            }
        else:
            found[name] = np.zeros(shape).tolist()
            for (energy, state, target), chance in entries.items():
                found[name][energy][state][target] = chance
    return found if values is None else found | {"values": list(values)}


def readings(value: Any, moves: Stack, scaled: Entries) -> Entries:
    """The part of each of `moves` that takes a reading, once they have been `scaled` to sum to 1."""
    stack = read(value, "readings", moves.shape)
    if stack.shape != moves.shape:
        raise InputError(f"readings has the shape {stack.shape}", f"give it that of moves, {moves.shape}")
    found = Entries()
    for key, part in stack.entries.items():
        whole, slack = moves.entries.get(key, 0.0), max(moves.slacks[key[1]], stack.slacks[key[1]])
        if part > whole * (1 + slack):
            place = "[{}][{}][{}]".format(*key)
            raise InputError(
                f"readings{place} is {part:.15g}, above moves{place}, which is {whole:.15g}",
                "give the part of that move's probability in which a reading is taken",
            )
        # What differs from the whole move by rounding alone leaves no stale packet.
        if part >= whole * (1 - (slack if slack > ROW_SLACK else numbers.rounding(part))):
            found[key] = scaled[key]
        else:
            found[key] = part if scaled[key] == whole else part * (scaled[key] / whole)
    return found


def values(value: Any, states: int) -> tuple[object, ...]:
    """A source's value in each state: numbers or words, of which only equality matters."""
    items = numbers.entries(value, "values", limits.DEVICE_STATES)
    if len(items) != states:
        raise InputError(
            f"values has {len(items)} entries, but the device has {states} states: give one for each"
        )
    return tuple(map(_value, items))


def _value(item: Any) -> object:
    if isinstance(item, bool | np.bool_):
        return int(item)
    try:
        number = numbers.exact(item, "each entry of values")
    except InputError:
        if isinstance(item, str) and item.strip():
            return item.strip()
        raise
    return int(number) if number.denominator == 1 else float(number)


def harvest(value: Any, states: int) -> list[tuple[float, float]]:
    """For each state, the mean energy offered in a slot and the mean lost to a full battery."""
    pairs = [
        numbers.entries(pair, "each row of harvest", 2)
        for pair in numbers.entries(value, "harvest", limits.DEVICE_STATES)
    ]
    if len(pairs) != states or any(len(pair) != 2 for pair in pairs):
        raise InputError(f"harvest must have a pair (offered, lost) for each of the device's {states} states")
    found = [(numbers.real(got, "harvest"), numbers.real(lost, "harvest")) for got, lost in pairs]
    for state, (got, lost) in enumerate(found):
        if not 0 <= lost <= got * (1 + ROW_SLACK):
            raise InputError(
                f"harvest loses {lost:g} of {got:g} in state {state}: lose from 0 to what is offered"
            )
    return [(got, min(lost, got)) for got, lost in found]


def summing_to_one(stack: Stack, normalize: bool) -> Entries:
    """The entries. A row that is off by more than doubles explain is scaled, so that it reads back."""
    _, found, slacks = stack
    rows, columns = (_sums(found, axis, len(slacks)) for axis in (1, 2))
    if (abs(rows - 1) > slacks).any():
        _require_scalable(rows, columns, normalize)
    scaled = {key: chance for key, chance in found.items() if abs(rows[key[1]] - 1) > ROW_SLACK}
    if not normalize:
        return found | {key: chance / float(rows[key[1]]) for key, chance in scaled.items()}
    # In rationals, so that 0.333 three times gives thirds.
    exact, totals = (
        {key: numbers.as_written(chance) for key, chance in scaled.items()},
        [Fraction()] * len(rows),
    )
    for (_, state, _), share in exact.items():
        totals[state] += share
    return found | {key: numbers.Written(share / totals[key[1]]) for key, share in exact.items()}


def _sums(found: Entries, axis: int, size: int) -> NDArray[np.float64]:
    groups: list[list[float]] = [[] for _ in range(size)]
    for key, chance in found.items():
        groups[key[axis]].append(chance)
    return np.array([math.fsum(group) for group in groups])


def _require_scalable(rows: NDArray[np.float64], columns: NDArray[np.float64], normalize: bool) -> None:
    """Refuse rows that don't sum to 1, with the likeliest cause, unless `normalize` covers that cause."""
    unit = 100 if rows.mean() > 10 else 1
    row_error, column_error = (abs(sums / unit - 1).max() for sums in (rows, columns))
    if row_error > 0.01 and column_error < min(row_error / 10, _PRINT_SLACK):
        advice = "it is the columns that add up, so it looks transposed; give each state a row"
    elif row_error > _PRINT_SLACK:
        advice = "make them sum to 1 over all energies"
    elif normalize:
        return
    elif unit == 100:
        advice = "they look like percent; divide them by 100, or pass `normalize=True`"
    else:
        advice = "make them sum to 1, or, if they were rounded, pass `normalize=True`"
    state = abs(rows - unit).argmax()
    raise InputError(f"the moves from state {state} sum to {rows[state]:.15g}: {advice}")
