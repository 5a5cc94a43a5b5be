"""The chain over (B, L), built from flows in exact arithmetic, and its average AoI by two routes."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import enumerators
from exactchain.checks.exact.algebra import Quotient, Vector, dot
from exactchain.checks.exact.problem import Problem, sending_energies
from exactchain.core.caching import cached_property

Profile = tuple[int, ...]
State = tuple[int, Profile]
Row = dict[State, Any]


@dataclass(frozen=True)
class LumpedChain:
    """Z has the rows [Q S] twice over, since a slot doesn't depend on the outcome of the one before."""

    problem: Problem
    fail: dict[State, Row]
    """Q, with its rows in the order of Z."""
    succeed: dict[State, Row]
    """S."""

    @cached_property
    def weights(self) -> Row:
        """ν ⊗ Multinomial(U − 1, ν) up to a factor, on the states where it isn't 0."""
        law = _device_law(self.problem)
        return {
            (own, profile): law[own] * _multinomial_term(profile, law)
            for own, profile in self.fail
            if own in law and all(state in law for state, count in enumerate(profile) if count)
        }

    @cached_property
    def refresh(self) -> Vector:
        """r, on those states."""
        return [sum(self.succeed[state].values()) for state in self.weights]

    @cached_property
    def refresh_rate(self) -> Quotient:
        return Quotient(dot(list(self.weights.values()), self.refresh), sum(self.weights.values()))

    def matrix(self) -> list[Vector]:
        """I − Q on those states, which the chain never leaves."""
        return [[int(a == b) - self.fail[a].get(b, 0) for b in self.weights] for a in self.weights]

    def average_aoi(self) -> tuple[Quotient, Quotient]:
        """½ + μ·N·1, and the paper's 1 + E[Y²]/(2E[Y])."""
        solve, matrix, r = self.problem.field.solve, self.matrix(), self.refresh
        (waits, e), bottom = solve(matrix, [[1] * len(r), [1 + chance for chance in r]])
        total = self.refresh_rate.bottom * bottom
        direct = Quotient(total + 2 * dot(list(self.weights.values()), waits), 2 * total)

        # A period starts from the refresh law μS, moved one slot on. Success in that slot means Y = 1.
        refreshed = moved(self.weights, self.succeed)
        at_once = sum(moved(refreshed, self.succeed).values())
        later = moved(refreshed, self.fail)
        start = [later[state] for state in self.weights]
        # start·e2 = (start·N)·(−1 + 2e + r), which spares a solve whose right side is as long as e.
        (visits,), scale = solve([list(column) for column in zip(*matrix, strict=True)], [start])
        source = [2 * mean + (chance - 1) * bottom for mean, chance in zip(e, r, strict=True)]
        first = (dot(start, e) + at_once * bottom) * scale
        second = dot(visits, source) + at_once * bottom * scale
        return direct, Quotient(2 * first + second, 2 * first)


def moved(law: Row, rows: dict[State, Row]) -> Row:
    """A row vector times a matrix."""
    result: Row = defaultdict(int)
    for state, weight in law.items():
        for target, chance in rows[state].items():
            result[target] += weight * chance
    return result


def build(problem: Problem) -> LumpedChain:
    system = problem.system
    profiles = list(map(tuple, enumerators.compositions(system.devices - 1, system.device.states).tolist()))
    states = [(own, profile) for own in range(system.device.states) for profile in profiles]
    fail: dict[State, Row] = {state: defaultdict(int) for state in states}
    succeed: dict[State, Row] = {state: defaultdict(int) for state in states}
    for profile in profiles:
        anyhow, decoded = profile_moves(problem, profile)
        for (energy, own, following), chance in problem.moves.items():
            for target, weight in anyhow.items():
                won = decoded[energy][target] if energy else 0
                fail[own, profile][following, target] += chance * (weight - won)
                succeed[own, profile][following, target] += chance * won
    return LumpedChain(problem, *({s: without_zeros(rows[s]) for s in states} for rows in (fail, succeed)))


def without_zeros(row: Row) -> Row:
    return {state: chance for state, chance in row.items() if chance != 0}


def profile_moves(problem: Problem, profile: Profile) -> tuple[dict[Profile, Any], dict[int, Any]]:
    """The row of P_L, and that of W_b for each energy b."""
    anyhow: dict[Profile, Any] = defaultdict(int)
    decoded: dict[int, Any] = {energy: defaultdict(int) for energy in sending_energies(problem.system)}
    for target, senders, weight in _flows(problem, profile):
        anyhow[target] += weight
        for energy, row in decoded.items():
            row[target] += weight * problem.decoding[energy, senders]
    return anyhow, decoded


def _flows(problem: Problem, profile: Profile) -> Iterator[tuple[Profile, tuple[int, ...], Any]]:
    used = {key: chance for key, chance in problem.moves.items() if profile[key[1]]}
    edges = [enumerators.Edge(state, target, energy) for energy, state, target in used]
    flows = enumerators.flows_from(profile, edges)
    targets = enumerators.destination(flows, edges, len(profile)).tolist()
    senders = enumerators.spent(flows, edges, problem.system.device.max_energy).tolist()
    for flow, target, m in zip(flows, targets, senders, strict=True):
        yield tuple(target), tuple(m), enumerators.flow_weight(flow, edges, list(used.values()))


def _device_law(problem: Problem) -> dict[int, Any]:
    """ν up to a factor, on the closed class in which the device ends up."""
    place = {state: i for i, state in enumerate(problem.system.device.structure.recurrent)}
    balance: list[Vector] = [[-int(i == j) for j in place] for i in place]
    for (_, state, target), chance in problem.moves.items():
        if state in place:
            balance[place[target]][place[state]] += chance
    balance[0] = [1] * len(place)
    (law,), _ = problem.field.solve(balance, [[1] + [0] * (len(place) - 1)])
    return dict(zip(place, law, strict=True))


def _multinomial_term(profile: Profile, law: dict[int, Any]) -> Any:
    ways = math.factorial(sum(profile)) // math.prod(map(math.factorial, profile))
    return math.prod((law[state] ** count for state, count in enumerate(profile) if count), start=ways)
