"""What every degree of one system's projection shares."""

import math

import numpy as np

from exactchain.core import limits
from exactchain.core.caching import cached_property
from exactchain.core.errors import AccuracyError
from exactchain.linalg.rounding import rounded
from exactchain.model.channels import CustomChannel
from exactchain.model.system import System
from exactchain.problem.mixing import Mixing, mixing
from exactchain.problem.senders import sending_energies, stationary_senders
from exactchain.solvers.projection.basis import Basis
from exactchain.solvers.solution import refresh_rate


class Setting:
    """A system that is to be solved to about `rtol`. Both exact methods start from it."""

    def __init__(self, system: System, rtol: float, proofs: bool = True) -> None:
        self.system, self.others = system, system.devices - 1
        self.states = len(system.device.structure.recurrent)
        self.tolerance = min(max(rtol, 1e-14) * 1e-3, 1e-9)
        """The share of the refresh rate that may be left out with the unlikely senders."""
        if proofs:
            sending = rounded(sum(sending_energies(system).values()))
            sensitivity = 1 + min(sending * self.mixing.delay, 1e10)
            self.tolerance = min(max(rtol, 1e-14) * 1e-2 / sensitivity**2, 1e-8)
        self.senders = stationary_senders(system, self.tolerance)
        self.rate = refresh_rate(system, self.senders)
        self.leak_weights: dict[bool, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    @property
    def never_decoded(self) -> bool:
        """Whether a user's own channel returned 0 for every outcome. The built-in ones only underflow."""
        senders = self.senders
        return isinstance(self.system.channel, CustomChannel) and senders.complete and not len(senders.counts)

    def require_in_range(self) -> None:
        if not self.rate.value >= limits.SMALLEST_RATE:
            happen = "happen, if at all," if isinstance(self.system.channel, CustomChannel) else "happen, but"
            raise AccuracyError(
                f"the age is out of range: refreshes {happen} in fewer than {limits.SMALLEST_RATE:g} of the "
                "slots, which is beyond a double",
                advice="they must be likelier, through less noise, fewer collisions or more sends",
            )

    @cached_property
    def mixing(self) -> Mixing:
        return mixing(self.system)

    @cached_property
    def basis(self) -> Basis:
        return Basis(self.system.device)

    @cached_property
    def action_counts(self) -> np.ndarray:
        """For each outcome, how many of the others take each of the basis's actions."""
        counts = self.senders.counts.astype(np.int64)
        if 0 in self.basis.chances:
            return np.column_stack([self.others - counts.sum(axis=1), counts])
        return counts

    def proven(self, wait: float, rounding: float, defect: float, lost: float) -> float:
        """A bound on the error of `wait` as μ·N·1, given that the error is at most rounding + ‖N‖·defect
        in a chain that lacks `lost` of the refresh rate.
        """
        if not (defect < 0.99 and wait > 0):
            return math.inf
        reach = (wait + rounding + self.mixing.delay) / (1 - defect)
        return rounding + reach * (defect + reach * lost) if reach < math.inf else math.inf
