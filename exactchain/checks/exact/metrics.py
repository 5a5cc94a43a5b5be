"""Every metric of a rational system in ball arithmetic, to hold the numerical methods to.

The balls are far narrower than the spacing of doubles. The fractions themselves would be needlessly long: at
θ = 1e6 the AVP has millions of digits.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from fractions import Fraction
from typing import NamedTuple

from flint import arb, arb_mat, fmpq

from exactchain.checks.exact.algebra import Balls, Quotient, Scalar, dot, precision, rational
from exactchain.checks.exact.lumped import LumpedChain
from exactchain.checks.exact.receiver import ReceiverChain
from exactchain.core.errors import AccuracyError
from exactchain.core.numbers import as_written

_GOOD_BITS, _MOST_DOUBLINGS = 100, 8
_PERIODS = ("mean_inter_refresh", "second_moment_inter_refresh", "mean_peak_aoi")
_MEANS = ("average_aoi", "average_aoii", "mismatch_probability")
_RATIOS = {
    "energy_per_update": ("spent", "refreshes"),
    "decoded_share": ("decoded", "sent"),
    "overflow_share": ("lost", "offered"),
}

Metrics = dict[tuple[str, float | None], arb]
"""Keyed by the metric, and its threshold or level if it has several numbers. Undefined ones are left out."""


class _Class(NamedTuple):
    devices: int
    means: dict[str, arb]
    """The metrics of one device, and how much it spends, sends and so on in a slot."""
    tail: Callable[[int], arb]
    """The probability that the age at the end of a slot is above a whole number."""


def metrics(
    chains: Sequence[LumpedChain], thresholds: Sequence[float], levels: Sequence[float]
) -> dict[str | None, Metrics]:
    """The system's under None, and each class's under its name.

    The precision doubles until it has outrun the matrices' condition.
    """
    receivers = [ReceiverChain(chain) if chain.refreshes else None for chain in chains]
    names = [group.name for group in chains[0].exact.system.groups]
    # No matrix has a negative entry, so a squaring costs one bit.
    bits = 2 * _GOOD_BITS + int(max(thresholds, default=0)).bit_length()
    for doublings in range(_MOST_DOUBLINGS):
        with precision(bits << doublings), suppress(ZeroDivisionError):
            classes = list(map(_class, chains, receivers))
            if not _are_narrow([ball for each in classes for ball in each.means.values()]):
                continue
            parts = {None: classes} | {name: [each] for name, each in zip(names, classes, strict=True)}
            found = {name: _together(part, thresholds, levels) for name, part in parts.items()}
            if _are_narrow([ball for each in found.values() for ball in each.values()]):
                return found
    raise AccuracyError("the exact chain is too ill-conditioned for ball arithmetic")


def _are_narrow(balls: Sequence[arb]) -> bool:
    return all(ball.is_exact() or ball.rel_accuracy_bits() >= _GOOD_BITS for ball in balls)


def _ball(quotient: Quotient) -> arb:
    return arb(quotient.top) / quotient.bottom


def _class(chain: LumpedChain, receiver: ReceiverChain | None) -> _Class:
    law, device = chain.laws[chain.tagged], chain.group.device
    sends = [(energy, law.get(state, 0) * chance) for (energy, state, _), chance in chain.group.moves.items()]
    totals = {
        "spent": sum(energy * p for energy, p in sends),
        "sent": sum(p for energy, p in sends if energy),
    }
    if harvest := device._exact_harvest:
        for key, column in zip(("offered", "lost"), zip(*harvest, strict=True), strict=True):
            totals[key] = sum(share * column[state] for state, share in law.items())
    means = {key: _ball(Quotient(total, sum(law.values()))) for key, total in totals.items()}
    means["decoded"] = _ball(chain.rate(chain.whole.succeed))
    if receiver is None:
        never = dict.fromkeys(("average_aoi", *_PERIODS), arb(math.inf)) | {"refreshes": arb(0)}
        return _Class(chain.devices, means | never, lambda _: arb(1))
    return _Class(chain.devices, means | _ages(receiver), _tail(chain))


def _ages(receiver: ReceiverChain) -> dict[str, arb]:
    """Each age's mean by state follows from its balance over one slot."""
    field, weights = Balls(), receiver.law(Balls())
    total = arb(sum(weights))
    law = [arb(weight) / total for weight in weights]
    since = age = field.visits(law, receiver.matrix(lambda step: not step.refresh))[0]
    if receiver.chain.unread:
        # A packet that is decoded without a new reading hands the reading's own age to the receiver.
        reading = field.visits(law, receiver.matrix(lambda step: not step.reading))[0]
        handed = receiver.moved(reading, lambda step: step.decoded and not step.reading)
        start = [share + extra for share, extra in zip(law, handed, strict=True)]
        age = field.visits(start, receiver.matrix(lambda step: not step.decoded))[0]
    refresh = list(map(sum, receiver.matrix(lambda step: step.refresh)))
    rate = dot(law, refresh)
    periods = 1 / rate, (2 * sum(since) - 1) / rate, 1 + dot(age, refresh) / rate
    found = {"average_aoi": sum(age) + 0.5, "refreshes": rate} | dict(zip(_PERIODS, periods, strict=True))
    if receiver.chain.group.device.values is not None:
        found |= {key: _ball(quotient) for key, quotient in receiver.incorrect(field, law).items()}
    return found


def _tail(chain: LumpedChain) -> Callable[[int], arb]:
    """By state, the receiver's age has the tail g' = g·Q + h·S_O, where the reading's has h' = h·P_O."""
    total, size = sum(chain.weights.values()), len(chain.weights)
    start, rows = [fmpq(weight) / total for weight in chain.weights.values()], chain.dense(chain.whole.fail)
    if chain.unread:
        missed, late = map(chain.dense, chain.unread)
        unread = [[*s, *map(sum, zip(q, s, strict=True))] for q, s in zip(missed, late, strict=True)]
        start, rows = 2 * start, [*(row + [0] * size for row in rows), *unread]
    squares = [arb_mat(rows)]

    def tail(steps: int) -> arb:
        row = arb_mat([start])
        for bit in range(steps.bit_length()):
            if bit == len(squares):
                squares.append(squares[-1] * squares[-1])
            row = row * squares[bit] if steps >> bit & 1 else row
        return sum(row.entries()[:size], arb(0))

    return tail


def _together(classes: Sequence[_Class], thresholds: Sequence[float], levels: Sequence[float]) -> Metrics:
    """The metrics over all the devices of these classes."""
    counts = [each.devices for each in classes]
    shared = set.intersection(*(set(each.means) for each in classes))
    totals = {key: dot(counts, [each.means[key] for each in classes]) for key in shared}
    means = shared & {*_MEANS, *_PERIODS * (len(classes) == 1)}
    found = {key: totals[key] / sum(counts) for key in means} | {"throughput": totals["decoded"]}
    for key, (top, bottom) in _RATIOS.items():
        if top in totals and not (totals[top].is_zero() and totals[bottom].is_zero()):
            found[key] = arb(math.inf) if totals[bottom].is_zero() else totals[top] / totals[bottom]

    def tail(steps: int) -> arb:
        return dot(counts, [each.tail(steps) for each in classes]) / sum(counts)

    def violation(theta: float) -> arb:
        steps, part = divmod(Fraction(max(theta, 1)) - 1, 1)
        return tail(steps) * rational(1 - part) + (tail(steps + 1) * rational(part) if part else 0)

    refreshed = Fraction(sum(each.devices for each in classes if each.means["refreshes"] > 0), sum(counts))
    result: Metrics = {(key, None): ball for key, ball in found.items()}
    result |= {("avp", theta): violation(theta) for theta in thresholds}
    for level in levels:
        finite = max(Fraction(level), as_written(level)) < refreshed
        result["quantiles", level] = 1 + _crossing(tail, 1 - rational(level)) if finite else arb(math.inf)
    return result


def _crossing(tail: Callable[[int], arb], share: Scalar) -> arb:
    """Where a tail that is linear between whole numbers falls to `share`."""
    low, high = 0, 1
    while tail(high) > share:
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if tail(middle) > share else (low, middle)
    return low + (tail(low) - share) / (tail(low) - tail(high))
