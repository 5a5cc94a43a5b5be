"""The mean probability w̄_b that a packet is decoded, and the rates that follow from it alone.

docs/bounds.md sections 2 and 10 count the roundings.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from exactchain.linalg.rounding import SLACK, TINY, Floats, gamma, rounded
from exactchain.problem.device import Group
from exactchain.problem.senders import Senders

if TYPE_CHECKING:
    from exactchain.problem.circuit import Circuit

_UNDERFLOW = 750
"""Past this exponent a mean is under `TINY`."""


class Rate(NamedTuple):
    """Decoded packets of the tagged device in a slot."""

    value: float
    error: float
    lost: float
    """The part of `error` that comes from leaving out senders."""


class Delivery(NamedTuple):
    means: Floats
    """w̄ at each of the tagged device's energies."""
    error: float
    """Bounds the relative rounding error of each, beside `TINY` for underflow."""
    lost: float
    """Bounds Σ_b p_b·(what the senders that are left out add to w̄_b), for the device's chances p_b."""
    all_zero: bool = False
    """Whether the channel answered 0 for every possible outcome."""

    def rate(self, sending: Floats) -> Rate:
        """The rate of decoding for packets that are sent with these chances, at most the device's own."""
        value, in_sum = float(self.means @ sending), len(sending) + 4
        return Rate(value, SLACK * ((self.error + gamma(in_sum)) * value + self.lost) + TINY, self.lost)


def of_outcomes(senders: Senders, sending: Floats) -> Delivery:
    """From a list of outcomes, for a tagged device that sends with these chances."""
    outcomes = len(senders.counts)
    lost = SLACK * senders.lost * float(sending.sum())
    return Delivery(senders.means, senders.error + gamma(outcomes), lost, senders.complete and not outcomes)


def of_circuit(circuit: "Circuit", sending: Floats) -> Delivery:
    in_gates, in_sum = circuit.roundings, len(circuit.counts)
    error = circuit.error + gamma(in_gates + in_sum)
    return Delivery(circuit.sums.sum(axis=1), error, SLACK * circuit.lost * float(sending.sum()))


def of_product(factors: tuple[Floats, Floats], others: Sequence[Group]) -> Delivery:
    """w̄_b = alone_b·Π (p_0 + Σ_j p_j·each_bj)^n over the groups."""
    alone, each = factors
    exponent, possible, first = np.zeros(len(alone)), alone > 0, 0
    for devices, device, _ in others:
        own, sending = each[:, first : (first := first + len(device.energies))], device.sending
        complement, mean_factor = (1 - own) @ sending, own @ sending + rounded(device.chances.get(0, 0))
        with np.errstate(divide="ignore", invalid="ignore"):
            exponent += devices * np.where(complement < 0.5, np.log1p(-complement), np.log(mean_factor))
        possible &= own.any(axis=1) | (0 in device.chances)
    in_a_logarithm = 2 * (max((len(group.device.energies) for group in others), default=0) + 3) + 4
    in_exponent, in_power = in_a_logarithm + len(others) + 1, 5
    depth = -exponent[exponent > -_UNDERFLOW].min(initial=0)
    return Delivery(alone * np.exp(exponent), gamma(in_exponent * depth + in_power), 0.0, not possible.any())
