"""Reading and checking the rules by which a harvester sends: a policy, and a spending table."""

import math
import re
from typing import Any

from exactchain.core import limits, numbers
from exactchain.core.errors import InputError

ROW_SLACK = 1e-12
"""How far rounding may take the sum of a row from 1. Such a row is then scaled to sum to 1 exactly."""


def policy_name(value: Any, name: str = "`policy`") -> str | None:
    if isinstance(value, str) and value.strip().isalpha() and value.strip().lower() not in ("nan", "inf"):
        word = value.strip().lower()
        if word not in ("always", "full", "never"):
            words = "always, full" if name == "`policy`" else "never, always, full"
            raise InputError(f"{name} must be {words} or a list such as 0,1, not {numbers.shown(value)}")
        return word
    return None


def policy(value: Any, capacity: int, name: str = "`policy`") -> tuple[float, ...]:
    if word := policy_name(value, name):
        return (float(word == "always"),) * (capacity - 1) + (float(word != "never"),)
    items = numbers.entries(value, name, 2 * limits.CAPACITY)
    hint = " (write decimals with a point)" if isinstance(value, str) and "." not in value else ""
    try:
        shares = [numbers.probability(item, f"each entry of {name}") for item in items]
    except InputError as error:
        raise error._with(reason=error.reason + hint) from None
    if len(shares) == capacity + 1 and shares[0] == 0:
        del shares[0]
    if len(shares) != capacity:
        raise InputError(
            f"{name} has {len(items)} entries, but the capacity is {capacity}: "
            f"give one probability for each level from 1 to {capacity}",
            "to vary it, part its values by spaces" if capacity == 1 and items else None,
        )
    return tuple(shares)


def spending_rows(value: Any, name: str = "`spending`") -> list[list[Any]]:
    """The entries of each row, less the blanks with which a frame or an array pads it."""
    if isinstance(value, str):
        text = numbers.plain_text(value)
        if len(text) > 50 * limits.CAPACITY**2:
            raise InputError(f"{name} is longer than a table of {limits.CAPACITY} levels", "shorten it")
        if re.match(r"[\[(]\s*[\[(]", text) or (";" in text and not re.search(r"[\])]\s*;", text)):
            text = numbers.unbracketed(text)
        value = re.split(r";|(?<=[\])])\s*,?\s*(?=[\[(])", text.removesuffix(";").removesuffix(","))
    rows = []
    for level, row in enumerate(numbers.entries(value, name, limits.CAPACITY), 1):
        items = numbers.entries(row, f"row {level} of {name}", limits.CAPACITY)
        while len(items) > level and _blank(items[-1]):
            items.pop()
        rows.append(items)
    return rows


def either_rule(value: Any, name: str) -> Any:
    """A rule that may be a policy or a spending table: its name, its entries, or its rows of entries."""
    if word := policy_name(value, name):
        return word
    rows = spending_rows(value, name)
    return rows if len(rows) > 1 and max(map(len, rows)) > 1 else [item for row in rows for item in row]


def _blank(item: Any) -> bool:
    return item is None or numbers.shown(item) in ("nan", "<NA>")


def _slack(items: list[Any]) -> float:
    return max([ROW_SLACK, *map(numbers.rounding, items)])


def spending(value: Any, capacity: int, name: str = "`spending`") -> tuple[tuple[float, ...], ...]:
    rows = spending_rows(value, name)
    if len(rows) != capacity:
        raise InputError(
            f"{name} has {len(rows)} rows, but the capacity is {capacity}: "
            "give a row for each level, as in 0.2;0.3,0.5"
        )
    table = []
    for level, items in enumerate(rows, 1):
        row = f"row {level} of {name}"
        shares = [numbers.probability(item, f"each entry in {row}") for item in items]
        if len(shares) < level or (len(shares) > level and (len(shares) != capacity or any(shares[level:]))):
            raise InputError(
                f"{row} has {len(shares)} entries: give the probabilities of spending 1 to {level} units"
            )
        if (total := math.fsum(shares)) > 1 + _slack(items):
            raise InputError(f"{row} sums to {total:.15g}: make it sum to at most 1")
        if total > 1 + ROW_SLACK:
            shares = [share / total for share in shares]
        table.append(tuple(shares[:level]))
    return tuple(table)
