"""How soon all the devices forget where they started, proven from each class's own chain.

A device's separation ε after t slots is the least with P1^t ≥ (1 − ε)·ν in every entry. The whole system then
has P^t ≥ Π (1 − ε)^U·μ, and so has its time reversal. docs/bounds.md section 1 has the proofs.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from threading import RLock
from typing import Generic, TypeVar

import numpy as np

from exactchain.core import deadline, forking
from exactchain.linalg.rounding import SLACK, Floats, gamma
from exactchain.model.devices import Transitions
from exactchain.problem.device import DeviceChain, Group

Matrix = TypeVar("Matrix")

_MOST_STATES, _MOST_STATES_IN_ARB = 4000, 256
"""For dense powers in doubles, and in ball arithmetic. Beyond that nothing is proven."""
_MOST_DOUBLINGS = 1000
_REFINEMENTS = 4
"""How many more bits t gets after the leading one."""
_RAREST_STATE, _MOST_ROUNDING = 1e-280, 1e-3
"""Doubles serve down to this entry of ν, and up to this relative error of a power."""
_precision_is_global = forking.guard(RLock())


@dataclass(frozen=True)
class Mixing:
    slots: float
    separations: tuple[tuple[int, float], ...]
    """For each class, its number of devices and their separation after `slots`."""
    period: int = 1
    """That of the whole system. A periodic one has a `delay`, but no `power_norm_factor`."""

    @property
    def unmixed(self) -> float:
        """−log of the share of μ that every row of P^slots has."""
        return sum(-n * math.log1p(-each) if each < 1 else math.inf for n, each in self.separations)

    @property
    def delay(self) -> float:
        """τ with ‖N‖ ≤ μ·N·1 + τ, in every L^p(μ) norm."""
        growth = math.exp(self.unmixed) if self.unmixed < 700 else math.inf
        return (self.slots + (self.period - 1) / 2) * growth * SLACK

    def power_norm_factor(self, rate: float) -> float:
        """C with sup_t e^(rate·t)·‖Q^t‖ ≤ C·sup_t e^(rate·t)·μ·Q^t·1, or inf if none is known."""
        best = math.inf
        for repeats in (1, 2, 3, 4, 6, 10, 20) if self.period == 1 else ():
            growth = math.exp(min(rate * repeats * self.slots, 700))
            if (unmixed := growth * sum(n * each**repeats for n, each in self.separations)) < 0.99:
                best = min(best, growth / (1 - unmixed))
        return best

    def error(self, wait: float, rounding: float, defect: float, lost: float) -> float:
        """A bound on the error of `wait` as μ·N·1, given that it is at most rounding + ‖N‖·defect in a chain
        that lacks `lost` of the decoding rate.
        """
        if not (defect < 0.99 and wait > 0):
            return math.inf
        norm = (wait + rounding + self.delay) / (1 - defect)
        return rounding + norm * (defect + norm * lost) if norm < math.inf else math.inf


def mixing(groups: Sequence[Group]) -> Mixing:
    """With about the t that makes the delay least."""
    counts: dict[DeviceChain, int] = {}
    for devices, device, _ in groups:
        counts[device.recurrent] = counts.get(device.recurrent, 0) + devices
    period = math.lcm(*(device.period for device in counts))
    # Two devices whose periods share a factor keep their phases for ever.
    locked = period != math.prod(device.period ** min(count, 2) for device, count in counts.items())
    best = Mixing(math.inf, ((1, 1.0),), period)
    if locked or max(device.size for device in counts) > _MOST_STATES:
        return best
    separations = [(count, _Separation(device, 1e-4 / count)) for device, count in counts.items()]

    def after(slots: int) -> Mixing:
        nonlocal best
        found = Mixing(float(slots), tuple((count, each(slots)) for count, each in separations), period)
        best = found if found.delay < best.delay else best
        return found

    slots = 1
    while (latest := after(slots)).unmixed > 0.1 and slots < min(best.delay, 2.0**_MOST_DOUBLINGS):
        if deadline.passed() and max(device.size for device in counts) > _MOST_STATES_IN_ARB:
            return best
        slots *= 2
    for step in filter(None, [slots >> bit + 2 for bit in range(_REFINEMENTS)]):
        if (sooner := after(slots - step)).delay < latest.delay:
            slots, latest = slots - step, sooner
    return best


class _Powers(Generic[Matrix]):
    """Powers of a matrix, for exponents that double and then have a few more bits."""

    def __init__(self, matrix: Matrix, multiply: Callable[[Matrix, Matrix], Matrix]) -> None:
        self.known, self.multiply = {1: matrix}, multiply

    def __call__(self, exponent: int) -> Matrix:
        while 2 * (top := max(t for t in self.known if not t & t - 1)) <= exponent:
            self.known[2 * top] = self.multiply(self.known[top], self.known[top])
            self.known = {t: power for t, power in self.known.items() if t >= top >> _REFINEMENTS + 1}
        if exponent not in self.known:
            lowest = exponent & -exponent
            self.known[exponent] = self.multiply(self(exponent - lowest), self.known[lowest])
        return self.known[exponent]


class _Separation:
    """Bounds on one device's separation. A periodic one is measured against its limit in the right phase."""

    def __init__(self, device: DeviceChain, negligible: float) -> None:
        self.device, self.negligible, self.phases = device, negligible, _phases(device)
        self.found: dict[int, float] = {}
        self.doubles = _Powers(device.stack([0], _whole(device))[0], self._multiply)
        self.balls: dict[int, _Powers] = {}

    def __call__(self, slots: int) -> float:
        # Separation is submultiplicative.
        bounds = [1.0, *(SLACK * each ** min(slots // t, 20) for t, each in self.found.items() if t <= slots)]
        # Each factor of the power brings these roundings again.
        in_entry, in_sum, in_underflow, in_ratio = 1, self.device.size, 1, 8
        rounding = 2 * slots * gamma(in_entry + in_sum + in_underflow)
        if min(bounds) > self.negligible:
            if rounding < _MOST_ROUNDING and self.device.law.min() > _RAREST_STATE:
                ratios = self.doubles(slots) / (self.device.period * self.device.law)
                bounds.append(1 - float(ratios[self._in_phase(slots)].min()) + rounding + gamma(in_ratio))
            elif self.device.size <= _MOST_STATES_IN_ARB:
                bounds.append(self._in_arb(slots))
        self.found[slots] = max(min(bounds), 1e-300)
        return self.found[slots]

    def _in_phase(self, slots: int) -> np.ndarray:
        return (self.phases[:, None] + slots % self.device.period) % self.device.period == self.phases

    def _multiply(self, first: Floats, second: Floats) -> Floats:
        """A lower bound serves, and products of tiny entries would be slow."""
        if len(first) > _MOST_STATES_IN_ARB and np.count_nonzero(first) < first.size / 50:
            from scipy.sparse import csr_array

            product = csr_array(first) @ second
        else:
            product = first @ second
        product[product < 1e-100 * self.device.law] = 0
        return product

    def _in_arb(self, slots: int) -> float:
        from flint import arb, arb_mat, ctx

        device = self.device
        # Each squaring doubles the radii, so the precision has to outlast the squarings.
        precision = next(bits for bits in (128, 320, 2 * _MOST_DOUBLINGS) if bits > slots.bit_length() + 64)
        with _precision_is_global:
            saved, ctx.prec = ctx.prec, precision
            try:
                if precision not in self.balls:
                    rows = [[0] * device.size for _ in device.states]
                    for (_, state, target), chance in _whole(device).items():
                        rows[state][target] = chance
                    self.balls = {precision: _Powers(arb_mat(rows), arb_mat.__mul__)}
                power, worst = self.balls[precision](slots), 0.0
                limit = [device.period * arb(share) for share in device.exact_law]
                for state, target in np.argwhere(self._in_phase(slots))[::-1].tolist():
                    if not (gap := float((1 - power[state, target] / limit[target]).upper())) < 0.999:
                        return 1.0
                    worst = max(worst, gap)
            finally:
                ctx.prec = saved
        return SLACK * (worst + device.law_error)


def _whole(device: DeviceChain) -> Transitions:
    """P1, with every move under energy 0."""
    whole: Transitions = {}
    for (_, state, target), chance in device.moves.items():
        whole[0, state, target] = whole.get((0, state, target), 0) + chance
    return whole


def _phases(device: DeviceChain) -> np.ndarray:
    """The cyclic class of each state: its distance from state 0, modulo the period."""
    if device.period == 1:
        return np.zeros(device.size, int)
    from scipy.sparse import csgraph, csr_array

    _, states, targets = np.array(list(device.moves), np.int32).T
    graph = csr_array((np.ones(len(states)), (states, targets)), (device.size,) * 2)
    return csgraph.dijkstra(graph, indices=0, unweighted=True).astype(int) % device.period
