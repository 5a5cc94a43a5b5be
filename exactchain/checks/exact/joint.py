"""The chain of all joint states, with every device told apart. It uses no flows and no counting formula."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from exactchain.checks.exact.lumped import LumpedChain, Row, without_zeros
from exactchain.checks.exact.problem import Problem

Outcomes = dict[int, Any]
"""The law of what some devices do in a slot. The key's digits, in base U, count the devices that end in
each state, and then those that spend each energy.
"""


def lumping_fault(chain: LumpedChain) -> tuple[int, ...] | None:
    """A joint state, tagged device first, whose row summed by profile isn't the row of its lump."""
    problem = chain.problem
    states = range(problem.system.device.states)
    seen: dict[tuple[int, ...], Outcomes] = {}
    for others, outcomes in _arrangements(problem):
        profile = tuple(map(others.count, states))
        # Equal outcomes give equal rows, and those were compared already.
        if seen.get(profile) == outcomes:
            continue
        seen[profile] = outcomes
        for own, (fail, succeed) in enumerate(_rows(problem, outcomes)):
            if fail != chain.fail[own, profile] or succeed != chain.succeed[own, profile]:
                return own, *others
    return None


def _arrangements(problem: Problem) -> Iterator[tuple[tuple[int, ...], Outcomes]]:
    """Every assignment of states to the other devices, with its outcomes, built a device at a time."""
    base, size = problem.system.devices, problem.system.device.states
    steps: list[list[tuple[int, Any]]] = [[] for _ in range(size)]
    for (energy, state, target), chance in problem.moves.items():
        steps[state].append((base**target + base ** (size + energy), chance))
    pending: list[tuple[tuple[int, ...], Outcomes]] = [((), {0: 1})]
    while pending:
        others, outcomes = pending.pop()
        if len(others) == base - 1:
            yield others, outcomes
            continue
        for state in range(size):
            grown: Outcomes = defaultdict(int)
            for step, chance in steps[state]:
                for key, weight in outcomes.items():
                    grown[key + step] += weight * chance
            pending.append(((*others, state), grown))


def _rows(problem: Problem, outcomes: Outcomes) -> list[tuple[Row, Row]]:
    """For each state of the tagged device, where it and the others go without and with a refresh."""
    base, device = problem.system.devices, problem.system.device
    rows: list[tuple[Row, Row]] = [(defaultdict(int), defaultdict(int)) for _ in range(device.states)]
    for key, weight in outcomes.items():
        digits = tuple(key // base**place % base for place in range(device.states + device.max_energy + 1))
        profile, senders = digits[: device.states], digits[device.states + 1 :]
        for (energy, own, target), chance in problem.moves.items():
            w = problem.decoding[energy, senders] if energy else 0
            rows[own][0][target, profile] += weight * chance * (1 - w)
            rows[own][1][target, profile] += weight * chance * w
    return [(without_zeros(fail), without_zeros(succeed)) for fail, succeed in rows]
