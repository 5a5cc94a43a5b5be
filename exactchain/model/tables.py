"""Reading and checking the tables that define a device: a policy, a spending table, a stack of moves."""

import math
import re
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from exactchain.core import labelled, limits, numbers
from exactchain.core.errors import InputError

ROW_SLACK = 1e-12
"""How far rounding may take the sum of a row from 1. Such a row is then scaled to sum to 1 exactly."""
_PRINT_SLACK = 0.05
"""The same for a row that was rounded for print, under `normalize`."""

Entries = dict[tuple[int, int, int], float]


def policy_name(value: Any) -> str | None:
    if isinstance(value, str) and value.strip().isalpha() and value.strip().lower() not in ("nan", "inf"):
        word = value.strip().lower()
        if word not in ("always", "full"):
            raise InputError(
                f"`policy` must be always, full or a list such as 0,1, not {numbers.shown(value)}"
            )
        return word
    return None


def policy(value: Any, capacity: int) -> tuple[float, ...]:
    if name := policy_name(value):
        return (float(name == "always"),) * (capacity - 1) + (1.0,)
    items = numbers.entries(value, "`policy`", 2 * limits.CAPACITY)
    hint = " (write decimals with a point)" if isinstance(value, str) and "." not in value else ""
    try:
        shares = [numbers.probability(item, "each entry of `policy`") for item in items]
    except InputError as error:
        raise error._with(reason=error.reason + hint) from None
    if len(shares) == capacity + 1 and shares[0] == 0:
        del shares[0]
    if len(shares) != capacity:
        raise InputError(
            f"`policy` has {len(items)} entries, but the capacity is {capacity}: give one probability for "
            f"each level from 1 to {capacity}"
        )
    return tuple(shares)


def spending_rows(value: Any) -> list[list[Any]]:
    """The entries of each row, less the blanks with which a frame or an array pads it."""
    if isinstance(value, str):
        text = numbers.plain_text(value)
        if len(text) > 50 * limits.CAPACITY**2:
            raise InputError(f"`spending` is longer than a table of {limits.CAPACITY} levels", "shorten it")
        if re.match(r"[\[(]\s*[\[(]", text) or (";" in text and not re.search(r"[\])]\s*;", text)):
            text = numbers.unbracketed(text)
        value = re.split(r";|(?<=[\])])\s*,?\s*(?=[\[(])", text.removesuffix(";").removesuffix(","))
    rows = []
    for level, row in enumerate(numbers.entries(value, "`spending`", limits.CAPACITY), 1):
        items = numbers.entries(row, f"row {level} of `spending`", limits.CAPACITY)
        while len(items) > level and _blank(items[-1]):
            items.pop()
        rows.append(items)
    return rows


def _blank(item: Any) -> bool:
    return item is None or numbers.shown(item) in ("nan", "<NA>")


def _slack(items: list[Any]) -> float:
    return max([ROW_SLACK, *map(numbers.rounding, items)])


def spending(value: Any, capacity: int) -> tuple[tuple[float, ...], ...]:
    rows = spending_rows(value)
    if len(rows) != capacity:
        raise InputError(
            f"`spending` has {len(rows)} rows, but the capacity is {capacity}: give a row for each level, "
            "as in 0.2;0.3,0.5"
        )
    table = []
    for level, items in enumerate(rows, 1):
        name = f"row {level} of `spending`"
        shares = [numbers.probability(item, f"each entry in {name}") for item in items]
        if len(shares) < level or (len(shares) > level and (len(shares) != capacity or any(shares[level:]))):
            raise InputError(
                f"{name} has {len(shares)} entries: give the probabilities of spending 1 to {level} units"
            )
        if (total := math.fsum(shares)) > 1 + _slack(items):
            raise InputError(f"{name} sums to {total:.15g}: make it sum to at most 1")
        if total > 1 + ROW_SLACK:
            shares = [share / total for share in shares]
        table.append(tuple(shares[:level]))
    return tuple(table)


def _dense(matrix: Any) -> Any:
    """A SciPy sparse matrix or a `numpy.matrix` as a plain array, whose rows are flat."""
    if max(getattr(matrix, "shape", ()), default=0) > limits.DEVICE_STATES:
        raise InputError(
            f"moves has more than the limit of {limits.DEVICE_STATES} device states", "use fewer"
        )
    if hasattr(matrix, "toarray"):
        return matrix.toarray()
    return np.asarray(matrix) if hasattr(matrix, "__array__") else matrix


def moves(value: Any, normalize: bool = False) -> tuple[tuple[int, int, int], Entries]:
    """The shape of a stack, and its non-zero entries."""
    shape = "moves must be square matrices of one size, as moves[energy][state][next state]"
    if isinstance(value, str):
        raise InputError(f"{shape}, not text")
    matrices = labelled.aligned(numbers.entries(value, "moves (energies)", limits.CAPACITY + 1), "moves")
    stack = [
        numbers.entries(_dense(matrix), "moves (device states)", limits.DEVICE_STATES) for matrix in matrices
    ]
    size = len(stack[0]) if stack else 0
    if not size or any(len(matrix) != size for matrix in stack):
        raise InputError(shape)
    if len(stack) * size**2 > limits.DEVICE_ENTRIES:
        raise InputError(
            f"moves has more than {limits.DEVICE_ENTRIES:,} entries", "use fewer states or energies"
        )
    found, slacks = Entries(), [ROW_SLACK] * size
    for state in range(size):
        for energy, matrix in enumerate(stack):
            row = numbers.entries(matrix[state], "moves (device states)", limits.DEVICE_STATES)
            if len(row) != size or not hasattr(matrix[state], "__len__"):
                raise InputError(shape, f"state {state} at energy {energy} has {len(row)} entries")
            for target, item in enumerate(row):
                if isinstance(item, float | np.floating) and item == 0:
                    continue
                name = f"moves[{energy}][{state}][{target}], from state {state},"
                chance = numbers.clipped(item, name)
                # An entry above 1 is left for the sums to explain, if it may be in percent.
                if not 0 <= chance <= 100:
                    numbers.probability(item, name)
                if chance:
                    found[energy, state, target] = chance
                    slacks[state] = max(slacks[state], numbers.rounding(item))
    return (len(stack), size, size), _summing_to_one(found, slacks, normalize)


def _summing_to_one(found: Entries, slacks: list[float], normalize: bool) -> Entries:
    """The entries. A row that is off by more than doubles explain is scaled, so that it reads back."""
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
