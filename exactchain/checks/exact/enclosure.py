"""The metrics of a rational chain in ball arithmetic, to hold the numerical methods to.

Each ball provably holds the exact value, and is far narrower than the spacing of doubles. The fractions
themselves would be needlessly long: at θ = 1e6 the AVP has millions of digits.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from typing import Any

import flint
from flint import arb, arb_mat

from exactchain.checks.exact.lumped import LumpedChain

_GOOD_BITS = 100

Metrics = dict[str | float, Any]
"""Keyed by the name of a result's field, or by the AVP's threshold."""


@contextmanager
def precision(bits: int) -> Iterator[None]:
    before, flint.ctx.prec = flint.ctx.prec, bits
    try:
        yield
    finally:
        flint.ctx.prec = before


def metrics(chain: LumpedChain, thresholds: Sequence[float]) -> Metrics:
    total = chain.refresh_rate.bottom
    law = [flint.fmpq(weight) / total for weight in chain.weights.values()]
    rate = flint.fmpq(chain.refresh_rate.top) / total
    if not rate:
        times = ("average_aoi", "mean_inter_refresh", "second_moment_inter_refresh", "mean_peak_aoi")
        return {**dict.fromkeys(times, math.inf), "throughput": arb(0), **dict.fromkeys(thresholds, arb(1))}
    wait = _mean_wait(chain, law)
    with precision(2 * _GOOD_BITS):
        return {
            "average_aoi": wait + 0.5,
            "throughput": arb(chain.problem.system.devices * rate),
            "mean_inter_refresh": arb(1 / rate),
            "second_moment_inter_refresh": (2 * wait - 1) / rate,
            "mean_peak_aoi": arb(1 + 1 / rate),
            **_violations(chain, law, thresholds),
        }


def _mean_wait(chain: LumpedChain, law: list[Any]) -> arb:
    """μ·N·1, at a precision that grows until it has outrun the matrix's condition."""
    matrix = flint.fmpq_mat(chain.matrix())
    for doublings in count():
        with precision(2 * _GOOD_BITS << doublings), suppress(ZeroDivisionError):
            wait = (arb_mat([law]) * arb_mat(matrix).solve(arb_mat([[1]] * len(law))))[0, 0]
            if wait.rel_accuracy_bits() >= _GOOD_BITS:
                break
    return wait


def _violations(chain: LumpedChain, law: list[Any], thresholds: Sequence[float]) -> Metrics:
    """μ·Q^(θ−1)·1, and linear between whole θ."""
    ends = {theta: (max(math.floor(theta) - 1, 0), max(math.ceil(theta) - 1, 0)) for theta in thresholds}
    powers = {power for pair in ends.values() for power in pair}
    length = max(powers, default=0).bit_length()
    # Q ≥ 0, so nothing cancels, and a squaring costs one bit.
    with precision(2 * _GOOD_BITS + length):
        rows = dict.fromkeys(powers, arb_mat([law]))
        square = arb_mat([[chain.fail[a].get(b, 0) for b in chain.weights] for a in chain.weights])
        for bit in range(length):
            square = square * square if bit else square
            rows |= {power: row * square for power, row in rows.items() if power >> bit & 1}
        left = {power: sum(row.entries()) for power, row in rows.items()}
        return {
            theta: left[low] + (left[high] - left[low]) * (theta % 1) for theta, (low, high) in ends.items()
        }
