"""What to try next, as a pure function of what has been tried and what each action would cost.

A method has up to two solvers: one that works in rounds of growing size (the projection), and a direct one
that needs a single attempt (the chain, or an approximate model). The averages come first, and then the tail.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, IntEnum, auto
from typing import NamedTuple

from exactchain.solvers import costs

ROUNDING = 1e-12
"""A relative error this small is rounding, which every method has."""


class Action(Enum):
    ROUND = auto()
    DIRECT = auto()
    ROUND_TAIL = auto()
    DIRECT_TAIL = auto()
    POWERS = auto()
    """The tail from powers of the assembled Q, which needs no attempt."""


ROUND, DIRECT, ROUND_TAIL, DIRECT_TAIL, POWERS = Action
TAIL_OF = {ROUND: ROUND_TAIL, DIRECT: DIRECT_TAIL}


class Grade(IntEnum):
    FAILED = auto()
    """No usable number, or a tail that would be refused."""
    ROUGH = auto()
    """Less accurate than was asked."""
    ESTIMATED = auto()
    PROVEN = auto()


FAILED, ROUGH, ESTIMATED, PROVEN = Grade


class Tried(NamedTuple):
    action: Action
    seconds: float
    """As predicted."""
    grade: Grade
    """Of an attempt's own averages, or of the tail from all routes so far."""
    error: float = math.inf
    """The relative one behind the grade."""


@dataclass(frozen=True)
class Goal:
    answering: tuple[Action, ...] = (ROUND, DIRECT)
    """The attempts that may give the averages. Other rounds serve only the tail."""
    prove: bool = False
    tail: bool = False
    every_tail: bool = False
    """Whether each attempt needs its tail, as when the caller judges by it."""
    satisfied: bool = False
    """Whether the caller has all the accuracy that it needs."""
    rounds_budget: float = costs.ROUNDS
    direct_budget: float = costs.DIRECT


def next_action(
    tried: Sequence[Tried], cost: Mapping[Action, float], goal: Goal, seconds_left: float = math.inf
) -> Action | None:
    """None when the work is over. `cost` is inf for what can't be done, or has been."""
    tail = TAIL_OF.get(tried[-1].action) if tried and tried[-1].grade > FAILED else None
    if goal.every_tail and tail and cost[tail] < seconds_left:
        return tail
    answers = [each for each in tried if each.action in goal.answering]
    if action := _for_averages(tried, answers, cost, goal, seconds_left if answers else math.inf):
        return action
    if not goal.tail or all(each.grade == FAILED for each in answers):
        return None
    tails = [each for each in tried if each.action not in TAIL_OF]
    if not tails:
        return _first_tail(tried, answers, cost, max(seconds_left, 10 * costs.NEGLIGIBLE))
    return None if goal.satisfied else _closer_tail(tried, tails, cost, goal, seconds_left)


def _for_averages(
    tried: Sequence[Tried], answers: list[Tried], cost: Mapping[Action, float], goal: Goal, left: float
) -> Action | None:
    """Rounds, until together they would cost more than the direct solver. An estimate cuts the budget."""
    if goal.satisfied or any(each.grade == PROVEN for each in answers):
        return None
    if any(each.action == DIRECT and each.error < ROUNDING for each in answers):
        return None
    spent = _seconds(tried, ROUND)
    budgets = {ROUND: goal.rounds_budget - spent, DIRECT: goal.direct_budget}
    if (extra := _left_once_met(tried, goal)) is not None:
        budgets = dict.fromkeys(budgets, extra)
    possible = [action for action in goal.answering if cost[action] < min(budgets[action], left)]
    if len(possible) == 2:
        return DIRECT if spent + cost[ROUND] > max(cost[DIRECT], costs.NEGLIGIBLE) else ROUND
    return possible[0] if possible else None


def _first_tail(
    tried: Sequence[Tried], answers: list[Tried], cost: Mapping[Action, float], left: float
) -> Action | None:
    """From the solver with the better answer, unless a few rounds give it for far less than a large chain."""
    routes = [ROUND_TAIL]
    if max(answers, key=lambda each: (each.grade, -each.error)).action == DIRECT:
        routes = [DIRECT_TAIL]
        if cost[DIRECT_TAIL] > costs.NEGLIGIBLE:
            if _round_is_accurate(tried):
                routes = sorted([DIRECT_TAIL, ROUND_TAIL], key=cost.__getitem__)
            elif _seconds(tried, ROUND) + cost[ROUND] < min(cost[DIRECT_TAIL] / 4, left):
                return ROUND
    return next((route for route in routes if cost[route] < left), None)


def _closer_tail(
    tried: Sequence[Tried], tails: list[Tried], cost: Mapping[Action, float], goal: Goal, left: float
) -> Action | None:
    """The cheapest other route. How much it may cost depends on what the tail still lacks."""
    grade, extra = tails[-1].grade, _left_once_met(tried, goal)
    solved = any(each.action == DIRECT and each.grade > FAILED for each in tried)
    if grade == PROVEN:
        return None
    if extra is None or grade == ESTIMATED:
        offers = [(cost[POWERS], costs.NEGLIGIBLE, POWERS)]
        if extra is not None and solved:
            offers.append((cost[DIRECT_TAIL], extra, DIRECT_TAIL))
    else:
        budget = extra if grade == ROUGH else goal.rounds_budget - _seconds(tried, ROUND)
        budget = max(budget, costs.NEGLIGIBLE)
        offers = [(cost[POWERS], budget, POWERS)]
        if solved:
            offers.append((cost[DIRECT_TAIL], goal.direct_budget, DIRECT_TAIL))
        else:
            offers.append((cost[DIRECT] + cost[DIRECT_TAIL], budget, DIRECT))
        errors = [each.error for each in tails if each.action == ROUND_TAIL]
        if _round_is_accurate(tried) and cost[ROUND_TAIL] < math.inf:
            offers.append((cost[ROUND_TAIL], budget, ROUND_TAIL))
        elif len(errors) < 3 or errors[-1] < errors[-3] / 4:
            offers.append((cost[ROUND], budget / 2, ROUND))
    affordable = {action: seconds for seconds, budget, action in offers if seconds < min(budget, left)}
    return min(affordable, key=affordable.__getitem__, default=None)


def _left_once_met(tried: Sequence[Tried], goal: Goal) -> float | None:
    """What is left of the budget that starts when an answer meets the request, or None if none has."""
    for place, each in enumerate(tried):
        if each.action in goal.answering and each.grade >= (PROVEN if goal.prove else ESTIMATED):
            later = tried[place + 1 :]
            first_tail = next((each.seconds for each in later if each.action not in TAIL_OF), 0)
            return costs.ONCE_MET + first_tail - sum(each.seconds for each in later)
    return None


def _round_is_accurate(tried: Sequence[Tried]) -> bool:
    last = next((each for each in reversed(tried) if each.action == ROUND), None)
    return last is not None and (last.grade >= ESTIMATED or last.error < 10 * ROUNDING)


def _seconds(tried: Sequence[Tried], action: Action) -> float:
    return sum(each.seconds for each in tried if each.action == action)
