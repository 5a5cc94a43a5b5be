"""S, the part of a slot in which the tagged device's packet is decoded, without a matrix.

A term fixes how many of the others send from each state, and where they land. The rest are silent, so all
terms with the same landings share one symmetric power of the silent move, over fewer devices.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from exactchain.linalg import rounding
from exactchain.linalg.jit import in_parallel, kernel
from exactchain.linalg.rounding import Floats, Indices, rounded
from exactchain.problem.senders import Senders
from exactchain.solvers.chain import precise
from exactchain.solvers.chain.layout import Layout
from exactchain.solvers.chain.profiles import Counts, Profiles
from exactchain.solvers.chain.stages import SymmetricPower


@kernel
def _rank_after(profiles: Counts, row: int, changes: Indices, which: int, sign: int, ranks: Indices) -> int:
    """The rank of a profile with a row of `changes` added or taken away; place 0 has no part in a rank."""
    rank = tail = 0
    for place in range(profiles.shape[1] - 1, 0, -1):
        tail += profiles[row, place] + sign * changes[which, place]
        rank += ranks[place, tail]
    return rank


@kernel
def _land(
    part: int,
    parts: int,
    x: Floats,
    profiles: Counts,
    ranks: Indices,
    landings: Indices,
    targets: Indices,
    out: Floats,
) -> None:
    """For each group, x as a function of where the silent devices end up."""
    for group in range(len(landings)):
        senders = landings[group].sum()
        for row in range(len(out) * part // parts, len(out) * (part + 1) // parts):
            possible, source = profiles[row, 0] >= senders, row
            if possible and senders > landings[group, 0]:
                source = _rank_after(profiles, row, landings, group, 1, ranks)
            for t in range(len(targets)):
                out[row, group * len(targets) + t] = x[source, targets[t]] if possible else 0.0


@kernel(fastmath={"contract"})
def _collect(
    part: int,
    parts: int,
    landed: Floats,
    profiles: Counts,
    ranks: Indices,
    departures: Indices,
    groups: Indices,
    coefficients: Floats,
    binomials: Floats,
    weights: Floats,
    out: Floats,
) -> float:
    """Add these terms of S·x to out, and return their mean. An empty `landed` stands for x = 1."""
    states, targets, mean = out.shape[1], coefficients.shape[1], 0.0
    total = np.empty(states)
    # Profiles come in order of how full they are, so the threads take blocks of them in turn.
    for begin in range(part * 256, len(out), parts * 256):
        block_mean = 0.0
        for row in range(begin, min(begin + 256, len(out))):
            for state in range(states):
                total[state] = 0.0
            for term in range(len(departures)):
                chance = 1.0
                for place in range(states - 1, -1, -1):
                    chance *= binomials[place, profiles[row, place], departures[term, place]]
                    if chance == 0.0:
                        break
                if chance == 0.0:
                    continue
                source = _rank_after(profiles, row, departures, term, -1, ranks) if len(landed) else 0
                for t in range(targets):
                    value = chance * landed[source, groups[term] * targets + t] if len(landed) else chance
                    for state in range(states):
                        total[state] += value * coefficients[term, t, state]
            for state in range(states):
                out[row, state] += total[state]
                block_mean += weights[row, state] * total[state]
        mean += block_mean
    return mean


@dataclass(frozen=True)
class _Batch:
    """The terms of a few groups, which go through the silent move together."""

    landings: Indices
    absent: Indices
    departures: Indices
    groups: Indices
    coefficients: Floats


class Refresh:
    """`senders` has a kind for each of the layout's sends, and a column for each of `energies`."""

    def __init__(
        self, layout: Layout, profiles: Profiles, senders: Senders, energies: Sequence[int], cutoff: float
    ) -> None:
        self.profiles, states = profiles, profiles.places
        targets = sorted({target for *_, target in layout.sends})
        self.targets = np.array(targets, np.int64)
        tagged = np.zeros((len(energies), len(targets), states))
        for (energy, state, target), chance in layout.sends.items():
            tagged[energies.index(energy), targets.index(target), state] = rounded(chance)
        terms = _terms(layout, senders)
        self.terms = sum(map(len, terms.values()))
        most = max((max(departure) for group in terms.values() for departure in group), default=0)
        self.binomials = np.array([_binomials(layout.others, chance, most) for chance in layout.sending])
        self.silent_move = SymmetricPower(layout.silent_slot, profiles, cutoff)

        # A batch takes about the memory of one vector, unless the chain is small.
        together = max(max(states, 2**18 // self.silent_move.profiles.size) // max(len(targets), 1), 1)
        self.batches, landings = [], list(terms)
        for start in range(0, len(landings), together):
            batch = landings[start : start + together]
            listed = [(g, *term) for g, landing in enumerate(batch) for term in terms[landing].items()]
            groups, departures, decoded = (np.array(column) for column in zip(*listed, strict=True))
            absent = np.repeat([sum(landing) for landing in batch], len(targets))
            coefficients = np.einsum("te,eps->tps", decoded, tagged, order="C")
            self.batches.append(_Batch(np.array(batch), absent, departures, groups, coefficients))
        in_tables = len(senders.counts) + len(energies) + 2 * states + 8
        self.rounding = rounding.gamma(
            in_tables + self.silent_move.roundings + self.terms * (len(targets) + 1)
        )
        """The error of S·x is at most this times S·|x|, apart from the silent move's cutoff."""

    def add(self, x: Floats | None, weights: Floats, out: Floats) -> float:
        """out += S·x, where None stands for 1. Returns the mean of S·x under `weights`."""
        rows, ranks, mean = self.profiles.rows, self.profiles.ranks, 0.0
        for batch in self.batches:
            landed = np.empty((0 if x is None else len(out), len(batch.absent)))
            if x is not None:
                in_parallel(4 * landed.size, _land, x, rows, ranks, batch.landings, self.targets, landed)
                self.silent_move(landed, batch.absent)
            terms = batch.departures, batch.groups, batch.coefficients, self.binomials
            work = 3 * out.size * len(batch.groups)
            mean += sum(in_parallel(work, _collect, landed, rows, ranks, *terms, weights, out))
        return mean


def _terms(layout: Layout, senders: Senders) -> dict[tuple[int, ...], dict[tuple[int, ...], Any]]:
    """By landings and then by departures: w times the chance of the landings, given the departures."""
    edges = [
        (state, target, chance / layout.sending[state]) for (_, state, target), chance in layout.sends.items()
    ]
    terms: dict[tuple[int, ...], dict[tuple[int, ...], Any]] = defaultdict(lambda: defaultdict(float))
    for counts, decoded in zip(senders.counts.tolist(), senders.decoded, strict=True):
        departure, landing, chance = [0] * len(layout.states), [0] * len(layout.states), 1
        for (state, target, share), count in zip(edges, counts, strict=True):
            if count:
                departure[state] += count
                landing[target] += count
                chance *= math.comb(departure[state], count) * share**count
        terms[tuple(landing)][tuple(departure)] += rounded(chance) * decoded
    return terms


def _binomials(devices: int, chance: Any, most: int) -> Floats:
    """P(d of a devices send), for d up to `most`."""
    _, entries = precise.binomial_band(devices, rounding.split(chance), rounding.split(1 - chance), 0.0, most)
    possible = np.arange(most + 1) <= np.arange(devices + 1)[:, None]
    table = np.zeros(possible.shape)
    table[possible] = entries[0, : np.count_nonzero(possible)]
    return table
