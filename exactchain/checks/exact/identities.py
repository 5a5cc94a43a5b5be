"""The checks that hold exactly, with no tolerance."""

import math
from collections import defaultdict
from collections.abc import Iterator

from exactchain.checks.exact.algebra import Quotient, Scalar
from exactchain.checks.exact.lumped import LumpedChain, Profile, Row, State, moved, without_zeros
from exactchain.checks.exact.report import Check
from exactchain.checks.exact.system import others
from exactchain.core import limits

Outcomes = dict[int, Scalar]
"""The law of what some devices do in a slot. The key's digits, in base U, count the devices that end in
each state, and then those that arrive at each level, from 0 up.
"""


def _check(name: str, claim: str, fault: str, places: Iterator[State]) -> Check:
    place = next(places, None)
    return Check(name, place is None, claim if place is None else f"{fault} at (B, L) = {place}")


def row_sums(chain: LumpedChain) -> Check:
    fail, succeed = chain.whole
    return _check(
        "row-sums",
        f"each of the {2 * len(fail)} rows of Z sums to 1",
        "the row doesn't sum to 1",
        (state for state in fail if sum(fail[state].values()) + sum(succeed[state].values()) != 1),
    )


def stationary(chain: LumpedChain) -> Check:
    failed, decoded = (moved(chain.weights, rows) for rows in chain.whole)
    return _check(
        "stationary",
        f"μ = ν ⊗ Multinomial({'U − 1, ν' if len(chain.laws) == 1 else 'n, ν of each class'}) is stationary",
        "a slot changes μ",
        (
            state
            for state in chain.whole.fail
            if failed[state] + decoded[state] != chain.weights.get(state, 0)
        ),
    )


def lumping(chain: LumpedChain) -> Check:
    states = math.prod(group.device.states**group.devices for group in chain.exact.system.groups)
    return _check(
        "lumping",
        f"the flow-built chain is the exact lumping of all {limits.brief(states)} joint states",
        "the flow-built chain differs from the joint chain",
        _lumping_faults(chain),
    )


def two_routes(chain: LumpedChain, first: Quotient, second: Quotient) -> Check:
    ok = first.equals(second)
    outcome = "equals" if ok else "differs from"
    if chain.unread is None:
        return Check("first-step", ok, f"1 + E[Y²]/(2E[Y]) {outcome} ½ + μ·N·1")
    return Check("age-balance", ok, f"the age from its balance {outcome} that from the undelivered readings")


def _joint_outcomes(chain: LumpedChain) -> dict[Profile, Outcomes]:
    """For each profile, built a device at a time, with no flows and no counting formula.

    The devices' factors commute, so one order stands for every joint state with that profile.
    """
    base, size = chain.exact.system.devices, chain.places[-1].stop
    steps = defaultdict(list)
    for (state, target, level), chance in chain.edges.items():
        steps[state].append((base**target + base ** (size + level), chance))
    found: dict[Profile, Outcomes] = {(0,) * size: {0: 1}}
    for places, count in zip(chain.places, others(chain.exact.system, chain.tagged), strict=True):
        for _ in range(count):
            sources = {
                (*profile[:state], profile[state] + 1, *profile[state + 1 :]): (outcomes, state)
                for profile, outcomes in found.items()
                for state in places
            }
            found = {profile: defaultdict(int) for profile in sources}
            for profile, (outcomes, state) in sources.items():
                for step, chance in steps[state]:
                    for key, weight in outcomes.items():
                        found[profile][key + step] += weight * chance
    return found


def _lumping_faults(chain: LumpedChain) -> Iterator[State]:
    """The states whose rows aren't those of the joint chain, summed by profile."""
    exact, group = chain.exact, chain.group
    base, size = exact.system.devices, chain.places[-1].stop
    for profile, outcomes in _joint_outcomes(chain).items():
        digits = [[key // base**i % base for i in range(size + 1 + len(exact.received))] for key in outcomes]
        ends = [(tuple(each[:size]), tuple(each[size + 1 :])) for each in digits]
        for moves, split in ((group.moves, chain.whole), (group.unread, chain.unread)):
            if moves is None or split is None:
                continue
            rows: list[list[Row]] = [[defaultdict(int), defaultdict(int)] for _ in range(group.device.states)]
            for (end, senders), weight in zip(ends, outcomes.values(), strict=True):
                for (energy, own, target), chance in moves.items():
                    w = exact.decoding[group.levels[energy], senders] if energy else 0
                    rows[own][0][target, end] += weight * chance * (1 - w)
                    rows[own][1][target, end] += weight * chance * w
            for own, pair in enumerate(rows):
                if list(map(without_zeros, pair)) != [part[own, profile] for part in split]:
                    yield own, profile
