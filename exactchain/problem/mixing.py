"""How soon all the devices forget where they started, proven from one device's chain in ball arithmetic.

If P1^t ≥ (1 − separation)·ν in every entry, then the whole system has P^t ≥ (1 − separation)^U·μ, and so has
its time reversal. The expected wait for a refresh from any state is then at most its mean plus `delay`.
"""

import math
from dataclasses import dataclass
from threading import RLock

from exactchain.core import forking
from exactchain.model.system import System

_precision_is_global = forking.guard(RLock())


@dataclass(frozen=True)
class Mixing:
    devices: int
    slots: float
    separation: float
    lazy: bool
    """Whether this is for (I + P1)/2, which gives a lone periodic device a `delay` but no `excess`."""

    @property
    def delay(self) -> float:
        """τ with ‖N‖ ≤ μ·N·1 + τ, in every L^p(μ) norm."""
        return self.slots * math.exp(-self.devices * math.log1p(-self.separation))

    def excess(self, rate: float) -> float:
        """C with sup_t e^(rate·t)·‖Q^t‖ ≤ C·sup_t e^(rate·t)·μ·Q^t·1, or inf if none is known."""
        best = math.inf
        for repeats in () if self.lazy else (1, 2, 3, 4, 6, 10, 20):
            growth = math.exp(min(rate * repeats * self.slots, 700))
            if (unmixed := growth * self.devices * self.separation**repeats) < 0.99:
                best = min(best, growth / (1 - unmixed))
        return best


def mixing(system: System) -> Mixing:
    from flint import arb, arb_mat, ctx

    device = system.device
    place = {state: i for i, state in enumerate(device.structure.recurrent)}
    size, lazy = len(place), device.structure.period > 1
    rows = [[int(lazy and i == j) for j in range(size)] for i in range(size)]
    for (_, state, target), chance in device._exact.items():
        if state in place:
            rows[place[state]][place[target]] += chance
    # Each squaring doubles the radii, so the precision has to outlast the squarings.
    for squarings in (40, 200, 1000):
        with _precision_is_global:
            saved, ctx.prec = ctx.prec, squarings + 80
            try:
                power = arb_mat(rows) / (1 + lazy)
                law = [arb(device._exact_stationary[state]) for state in place]
                floor = [share * (1 - 0.3 / system.devices) for share in law]
                for step in range(squarings):
                    if all(power[i, j] > floor[j] for i in range(size) for j in reversed(range(size))):
                        ratios = (entry / law[i % size] for i, entry in enumerate(power.entries()))
                        worst = max(float((1 - ratio).upper()) for ratio in ratios)
                        return Mixing(system.devices, 2.0**step, max(worst, 0) * 1.001, lazy)
                    power *= power
            finally:
                ctx.prec = saved
    return Mixing(system.devices, math.inf, 0.5 / system.devices, lazy)
