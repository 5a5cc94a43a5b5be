"""Reading and checking the tables that define a device: a policy, a spending table, a stack of moves."""

import math
import re
from typing import Any

import numpy as np

from exactchain.core import limits, numbers
from exactchain.core.errors import InputError

ROW_SLACK = 1e-12
"""How far rounding may take the sum of a row from 1. Such a row is then scaled to sum to 1 exactly."""


def policy_name(value: Any) -> str | None:
    if isinstance(value, str) and value.strip().isalpha() and value.strip().lower() not in ("nan", "inf"):
        word = value.strip().lower()
        if word not in ("always", "full"):
            raise InputError(
                f"--policy must be always, full or a list such as 0,1, not {numbers.shown(value)}"
            )
        return word
    return None


def policy(value: Any, capacity: int) -> tuple[float, ...]:
    if name := policy_name(value):
        return (float(name == "always"),) * (capacity - 1) + (1.0,)
    items = numbers.entries(value, "--policy", 2 * limits.CAPACITY)
    hint = " (write decimals with a point)" if isinstance(value, str) and "." not in value else ""
    try:
        shares = [numbers.probability(item, "each entry of --policy") for item in items]
    except InputError as error:
        raise InputError(f"{error}{hint}") from None
    if len(shares) == capacity + 1 and shares[0] == 0:
        del shares[0]
    if len(shares) != capacity:
        raise InputError(
            f"--policy has {len(items)} entries, but the capacity is {capacity}: "
            f"give one probability for each level from 1 to {capacity}"
        )
    return tuple(shares)


def spending_rows(value: Any) -> list[Any]:
    if isinstance(value, str):
        text = numbers.plain_text(value)
        if len(text) > 50 * limits.CAPACITY**2:
            raise InputError(f"--spending is longer than a table of {limits.CAPACITY} levels; shorten it")
        if re.match(r"[\[(]\s*[\[(]", text) or (";" in text and not re.search(r"[\])]\s*;", text)):
            text = numbers.unbracketed(text)
        value = re.split(r";|(?<=[\])])\s*,?\s*(?=[\[(])", text.removesuffix(";").removesuffix(","))
    return numbers.entries(value, "--spending", limits.CAPACITY)


def spending(value: Any, capacity: int) -> tuple[tuple[float, ...], ...]:
    rows = spending_rows(value)
    if len(rows) != capacity:
        raise InputError(
            f"--spending has {len(rows)} rows, but the capacity is {capacity}: "
            "give a row for each level, as in 0.2;0.3,0.5"
        )
    table = []
    for level, row in enumerate(rows, 1):
        name = f"row {level} of --spending"
        items = numbers.entries(row, name, limits.CAPACITY)
        shares = [numbers.probability(item, f"each entry in {name}") for item in items]
        if len(shares) < level or (len(shares) > level and (len(shares) != capacity or any(shares[level:]))):
            raise InputError(
                f"{name} has {len(shares)} entries: give the probabilities of spending 1 to {level} units"
            )
        if (total := math.fsum(shares)) > 1 + ROW_SLACK:
            raise InputError(f"{name} sums to {total:.15g}: make it sum to at most 1")
        table.append(tuple(shares[:level]))
    return tuple(table)


def _dense(matrix: Any) -> Any:
    """A SciPy sparse matrix, a `numpy.matrix` or a data frame as a plain array, whose rows are flat."""
    if max(getattr(matrix, "shape", ()), default=0) > limits.DEVICE_STATES:
        raise InputError(f"moves has more than the limit of {limits.DEVICE_STATES} device states; use fewer")
    if hasattr(matrix, "toarray"):
        return matrix.toarray()
    return np.asarray(matrix) if hasattr(matrix, "__array__") else matrix


def moves(value: Any) -> tuple[tuple[int, int, int], dict[tuple[int, int, int], float]]:
    """The shape of a stack, and its non-zero entries."""
    shape = "moves must be square matrices of one size, as moves[energy][state][next state]"
    if isinstance(value, str):
        raise InputError(f"{shape}, not text")
    stack = [
        numbers.entries(_dense(matrix), "moves (device states)", limits.DEVICE_STATES)
        for matrix in numbers.entries(value, "moves (energies)", limits.CAPACITY + 1)
    ]
    size = len(stack[0]) if stack else 0
    if not size or any(len(matrix) != size for matrix in stack):
        raise InputError(shape)
    if len(stack) * size**2 > limits.DEVICE_ENTRIES:
        raise InputError(
            f"moves has more than {limits.DEVICE_ENTRIES:,} entries; use fewer states or energies"
        )
    found = {}
    for state in range(size):
        chances = []
        for energy, matrix in enumerate(stack):
            row = numbers.entries(matrix[state], "moves (device states)", limits.DEVICE_STATES)
            if len(row) != size or not hasattr(matrix[state], "__len__"):
                raise InputError(f"{shape}; state {state} at energy {energy} has {len(row)} entries")
            for target, item in enumerate(row):
                if isinstance(item, float) and item == 0:
                    continue
                name = f"moves[{energy}][{state}][{target}], from state {state},"
                if chance := numbers.probability(item, name):
                    found[energy, state, target] = chance
                    chances.append(chance)
        if abs((total := math.fsum(chances)) - 1) > ROW_SLACK:
            raise InputError(
                f"the moves from state {state} sum to {total:.15g}: make them sum to 1 over all energies"
            )
    return (len(stack), size, size), found
