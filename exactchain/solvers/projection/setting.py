"""What every degree of one problem's projection shares."""

import numpy as np

from exactchain.core.caching import cached_property
from exactchain.problem import Problem
from exactchain.problem.delivery import of_outcomes
from exactchain.solvers.projection.basis import Basis


class Setting:
    """A problem that is to be solved to about `rtol`."""

    def __init__(self, problem: Problem, rtol: float) -> None:
        self.problem, self.others = problem, problem.class_size - 1
        self.states, self.mixing, sending = problem.tagged.size, problem.mixing, problem.tagged.sending
        self.senders = problem.senders(problem.tolerance(rtol))
        self.rate = of_outcomes(self.senders, sending).rate(sending)
        self.leak_weights: dict[bool, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    @cached_property
    def basis(self) -> Basis:
        return Basis(self.problem.tagged)

    @cached_property
    def action_counts(self) -> np.ndarray:
        """For each outcome, how many of the others take each of the basis's actions."""
        counts = self.senders.counts.astype(np.int64)
        if not self.others:
            counts = np.zeros((len(counts), len(self.basis.energies)), np.int64)
        if 0 in self.basis.chances:
            return np.column_stack([self.others - counts.sum(axis=1), counts])
        return counts
