"""The profiles of the other devices: their multinomial law, and the lines along which a stage acts.

A profile counts each group's devices in each of its places. Ranks run through the last group fastest.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import enumerators
from exactchain.core.caching import cached_property
from exactchain.linalg import rounding
from exactchain.linalg.jit import in_parallel, kernel
from exactchain.linalg.rounding import Floats, Indices, Rational
from exactchain.problem.device import Group
from exactchain.solvers.chain.double_double import scaled_products

Counts = NDArray[np.int32]
Ranks = NDArray[np.uint32]
Pair = tuple[int, int]


_WINDOW = 256
"""Lines are sorted by length in windows of this many, whose profiles are near enough to share the cache."""


class Lines(NamedTuple):
    """For a pair of places, a line holds the profiles that agree outside it."""

    pairs: Sequence[Pair]
    """A source and a target."""
    rows: list[int]
    """For each pair, its row of the next two tables."""
    starts: Ranks
    """Where each line starts in `orders`, and last where they end. Lines of one profile are left out."""
    orders: Ranks
    """Ranks, line by line, and within a line by the count at the source."""
    longest: int
    typical: int
    """The mean count in a place."""


@kernel
def _list_lines(
    part: int,
    parts: int,
    lines: Counts,
    pairs: Indices,
    ranks: Indices,
    outer: int,
    inner: int,
    starts: Ranks,
    orders: Ranks,
) -> None:
    """A row of `lines` is a profile in which the pair's earlier place is merged into its later one.

    `ranks` is for this group alone, and the groups before and after it have `outer` and `inner` profiles.
    """
    places, size = len(ranks), ranks[:, -1].sum() + 1
    tails, line_ranks = np.zeros(places + 1, np.int64), np.empty(ranks.shape[1], np.int64)
    heads, following = np.full(ranks.shape[1], -1), np.empty(_WINDOW, np.int64)
    for pair in range(part, len(pairs), parts):
        source, target = pairs[pair, 0], pairs[pair, 1]
        low, high, step = min(source, target), max(source, target), 1 if source > target else -1
        listed = position = starts[pair, 0] = 0
        for window in range(0, len(lines), _WINDOW):
            for line in range(min(window + _WINDOW, len(lines)) - 1, window - 1, -1):
                following[line - window], heads[lines[line, high - 1]] = heads[lines[line, high - 1]], line
            for before in range(outer):
                for count in range(len(heads) - 1, 0, -1):
                    line = heads[count]
                    while line >= 0:
                        fixed = before * size
                        for place in range(places - 1, 0, -1):
                            tails[place] = tails[place + 1]
                            if place == target:
                                tails[place] += count
                            elif place != source:
                                tails[place] += lines[line, place - (place > low)]
                            if not low < place <= high:
                                fixed += ranks[place, tails[place]]
                        for a in range(count + 1):
                            rank = fixed
                            for place in range(low + 1, high + 1):
                                rank += ranks[place, tails[place] + step * a]
                            line_ranks[a] = rank * inner
                        for after in range(inner):
                            for a in range(count + 1):
                                orders[pair, position + a] = line_ranks[a] + after
                            listed, position = listed + 1, position + count + 1
                            starts[pair, listed] = position
                        line = following[line - window]
            heads[:] = -1


@kernel
def _products(
    part: int, parts: int, profiles: Counts, mantissas: Floats, powers: Indices, out: Floats
) -> None:
    for row in range(len(out) * part // parts, len(out) * (part + 1) // parts):
        mantissa, power = 1.0, 0
        for place in range(profiles.shape[1]):
            mantissa *= mantissas[place, profiles[row, place]]
            power += powers[place, profiles[row, place]]
        out[row] = math.ldexp(mantissa, power) if power > -2000 else 0.0


class Profiles:
    """The ways to put `devices[g]` in `places[g]`, for every group g."""

    def __init__(self, devices: Sequence[int], places: Sequence[int]) -> None:
        self.devices, self.places = tuple(devices), tuple(places)
        self.shape = tuple(map(enumerators.count, devices, places))
        self.size = math.prod(self.shape)
        self.firsts = np.cumsum([0, *places])
        """Where each group's places start in a row of counts, and last where they end."""
        self._lines: list[tuple[int, Lines]] = []
        self._widened: dict[tuple[int, int], tuple[Profiles, Indices]] = {}

    @staticmethod
    def of(groups: Sequence[Group]) -> "Profiles":
        return Profiles([group.devices for group in groups], [group.device.size for group in groups])

    @cached_property
    def rows(self) -> Counts:
        """The counts of every profile, with the groups side by side."""
        parts = [
            enumerators.compositions(*group, np.int32)
            for group in zip(self.devices, self.places, strict=True)
        ]
        if len(parts) == 1:
            return parts[0]
        rows = np.empty((self.size, self.firsts[-1]), np.int32)
        for group, part in enumerate(parts):
            by_group = rows.reshape(math.prod(self.shape[:group]), len(part), -1, rows.shape[1])
            by_group[..., self.firsts[group] : self.firsts[group + 1]] = part[:, None]
        return rows

    @cached_property
    def ranks(self) -> Indices:
        """T with rank = Σ T[place, the count from that place to the end of its group]."""
        table = np.zeros((self.firsts[-1], max(self.devices, default=0) + 1), np.int64)
        for group, (devices, places) in enumerate(zip(self.devices, self.places, strict=True)):
            own = enumerators.rank_table(devices, places) * math.prod(self.shape[group + 1 :])
            table[self.firsts[group] : self.firsts[group + 1], : devices + 1] = own
        return table

    def widened(self, group: int, places: int) -> tuple["Profiles", Indices]:
        """The profiles with more places for one group, and the ranks there of those that leave them empty."""
        if (group, places) not in self._widened:
            wide = Profiles(self.devices, (*self.places[:group], places, *self.places[group + 1 :]))
            own = enumerators.compositions(self.devices[group], self.places[group], np.int32)
            own = enumerators.rank(np.pad(own, [(0, 0), (0, places - self.places[group])]))
            outer, inner = math.prod(self.shape[:group]), math.prod(self.shape[group + 1 :])
            ranks = np.add.outer(
                np.add.outer(np.arange(outer) * wide.shape[group], own) * inner, range(inner)
            )
            self._widened[group, places] = wide, ranks.ravel()
        return self._widened[group, places]

    def rank(self, counts: NDArray[np.integer]) -> Indices:
        """The rank of each row of counts."""
        ranks = np.zeros(len(counts), np.int64)
        for size, (first, end) in zip(self.shape, pairwise(self.firsts), strict=True):
            ranks = ranks * size + enumerators.rank(counts[:, first:end])
        return ranks

    def tails(self, counts: Indices) -> Indices:
        """For each row of counts, the sum from each place to the end of its group."""
        tails = np.empty_like(counts)
        for first, end in pairwise(self.firsts):
            tails[:, first:end] = counts[:, first:end][:, ::-1].cumsum(axis=1)[:, ::-1]
        return tails

    def lines(self, group: int, pairs: Sequence[Pair]) -> Lines:
        """The lines for these pairs of one group's places."""
        for owner, known in self._lines:
            if owner == group and set(known.pairs) >= set(pairs):
                row = dict(zip(known.pairs, known.rows, strict=True))
                return known._replace(pairs=pairs, rows=[row[pair] for pair in pairs])
        devices, places = self.devices[group], self.places[group]
        row = {pair: i for i, pair in enumerate(dict.fromkeys(pairs))}
        lines = enumerators.compositions(devices, max(places - 1, 1), np.int32)
        outer, inner = math.prod(self.shape[:group]), math.prod(self.shape[group + 1 :])
        alone = int(np.count_nonzero(lines[:, 0] == 0))
        starts = np.empty((len(row), (len(lines) - alone) * outer * inner + 1), np.uint32)
        orders = np.empty((len(row), self.size - alone * outer * inner), np.uint32)
        tables = lines, np.array(list(row), np.int64).reshape(-1, 2), enumerators.rank_table(devices, places)
        in_parallel(4 * orders.size, _list_lines, *tables, outer, inner, starts, orders)
        found = Lines(pairs, [row[pair] for pair in pairs], starts, orders, devices + 1, devices // places)
        self._lines.append((group, found))
        return found

    def law(self, chances: Sequence[Sequence[Rational]]) -> Floats:
        """The product of the groups' multinomial laws, each entry within `law_roundings` at any size."""
        mantissas, powers = self._powers(chances)
        for (first, end), devices in zip(pairwise(self.firsts), self.devices, strict=True):
            factorial, factorial_power = scaled_products(devices, (1.0, 0.0), 1.0)
            mantissas[first:end, : devices + 1] /= factorial
            powers[first:end, : devices + 1] -= factorial_power
            mantissas[first] *= factorial[-1]
            powers[first] += factorial_power[-1]
        return self._evaluated(mantissas, powers)

    def monomial(self, bases: Sequence[Sequence[Rational]]) -> Floats:
        """Π base^count over all the places, each entry within `law_roundings`."""
        return self._evaluated(*self._powers(bases))

    @property
    def law_roundings(self) -> int:
        """Those of an entry of `law` or `monomial`: docs/bounds.md section 3.5."""
        in_place = 4  # A power, a factorial, their quotient and a product.
        in_group = 3  # A factorial, a product, and all the double-double arithmetic behind its tables.
        return in_place * sum(self.places) + in_group * len(self.places)

    @property
    def weight_roundings(self) -> int:
        """Those of an entry of μ."""
        in_tagged = 2  # The tagged device's share, and its product with the profile's.
        in_device_laws = 1  # The error of ν, raised to the number of devices.
        return self.law_roundings + in_tagged + in_device_laws

    def _powers(self, bases: Sequence[Sequence[Rational]]) -> tuple[Floats, Indices]:
        most = max(self.devices, default=0)
        mantissas = np.empty((self.firsts[-1], most + 1))
        powers = np.empty(mantissas.shape, np.int64)
        for place, base in enumerate(base for group in bases for base in group):
            near_one, shift = rounding.scaled(base)
            mantissas[place], powers[place] = scaled_products(most, rounding.split(near_one), 0.0)
            powers[place] += shift * np.arange(most + 1)
        return mantissas, powers

    def _evaluated(self, mantissas: Floats, powers: Indices) -> Floats:
        out = np.empty(self.size)
        in_parallel(8 * self.rows.size, _products, self.rows, mantissas, powers, out)
        return out


def profile_law(groups: Sequence[Group], profiles: Profiles | None = None) -> Floats:
    """The long-run law of these groups' profile."""
    return (profiles or Profiles.of(groups)).law([group.device.exact_law for group in groups])
