"""The profiles of the other devices: their multinomial law, and the lines along which a stage acts."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

import enumerators
from exactchain.core.caching import cached_property
from exactchain.linalg import rounding
from exactchain.linalg.jit import in_parallel, kernel
from exactchain.linalg.rounding import Floats, Indices
from exactchain.solvers.chain.precise import scaled_products

Counts = NDArray[np.int32]


@kernel
def _order_lines(
    part: int, parts: int, lines: Counts, starts: Indices, pairs: Indices, ranks: Indices, out: Any
) -> None:
    places = len(ranks)
    tails = np.zeros(places + 1, np.int64)
    first = np.searchsorted(starts, starts[-1] * part // parts)
    last = np.searchsorted(starts, starts[-1] * (part + 1) // parts)
    for pair in range(len(pairs)):
        source, target = pairs[pair, 0], pairs[pair, 1]
        low, high, step = min(source, target), max(source, target), 1 if source > target else -1
        for line in range(first, last):
            column, fixed = places - 2, 0
            for place in range(places - 1, 0, -1):
                tails[place] = tails[place + 1]
                if place == target:
                    tails[place] += lines[line, 0]
                elif place != source:
                    tails[place] += lines[line, column]
                    column -= 1
                if not low < place <= high:
                    fixed += ranks[place, tails[place]]
            for a in range(lines[line, 0] + 1):
                rank = fixed
                for place in range(low + 1, high + 1):
                    rank += ranks[place, tails[place] + step * a]
                out[pair, starts[line] + a] = rank


@kernel
def _multinomial(
    part: int, parts: int, profiles: Counts, mantissas: Floats, powers: Indices, shares: Floats, out: Floats
) -> None:
    for row in range(len(out) * part // parts, len(out) * (part + 1) // parts):
        mantissa, power = 1.0, 0
        for place in range(profiles.shape[1]):
            mantissa *= mantissas[place, profiles[row, place]]
            power += powers[place, profiles[row, place]]
        value = math.ldexp(mantissa, power) if power > -2000 else 0.0
        for column in range(len(shares)):
            out[row, column] = value * shares[column]


class Profiles:
    """The ways to put `devices` in `places`."""

    def __init__(self, devices: int, places: int) -> None:
        self.devices, self.places = devices, places
        self.size = enumerators.count(devices, places)
        self.ranks = enumerators.rank_table(devices, places)
        self._orders: dict[tuple[tuple[int, int], ...], NDArray[np.uint32]] = {}

    @cached_property
    def rows(self) -> Counts:
        return enumerators.compositions(self.devices, self.places, np.int32)

    @cached_property
    def _lines(self) -> Counts:
        """A line holds the profiles that agree outside two places: their sum there, then all the rest."""
        return enumerators.compositions(self.devices, max(self.places - 1, 1), np.int32)

    @cached_property
    def line_starts(self) -> Indices:
        return np.concatenate([[0], np.cumsum(self._lines[:, 0] + 1, dtype=np.int64)])

    def line_orders(self, pairs: Sequence[tuple[int, int]]) -> tuple[NDArray[np.uint32], list[int]]:
        """Rows of ranks, line by line and by the count at a pair's source; and the row of each pair."""
        known = next((key for key in self._orders if set(key) >= set(pairs)), None)
        if known is None:
            known = tuple(dict.fromkeys(pairs))
            out = self._orders[known] = np.empty((len(known), self.size), np.uint32)
            table = np.array(known, np.int64).reshape(-1, 2)
            in_parallel(4 * out.size, _order_lines, self._lines, self.line_starts, table, self.ranks, out)
        row = {pair: i for i, pair in enumerate(known)}
        return self._orders[known], [row[pair] for pair in pairs]

    def law(self, exact: Sequence[Any], shares: Floats) -> Floats:
        """The multinomial law for these exact probabilities, times each of `shares`.

        Each entry is within 4·places + 6 roundings, at any number of devices.
        """
        factorial, factorial_power = scaled_products(self.devices, (1.0, 0.0), 1.0)
        mantissas = np.empty((self.places, self.devices + 1))
        powers = np.empty(mantissas.shape, np.int64)
        for place, chance in enumerate(exact):
            near_one, shift = rounding.scaled(chance)
            mantissa, power = scaled_products(self.devices, rounding.split(near_one), 0.0)
            mantissas[place] = mantissa / factorial
            powers[place] = power + shift * np.arange(self.devices + 1) - factorial_power
        mantissas[0] *= factorial[-1]
        powers[0] += factorial_power[-1]
        out = np.empty((self.size, len(shares)))
        in_parallel(8 * out.size, _multinomial, self.rows, mantissas, powers, shares, out)
        return out
