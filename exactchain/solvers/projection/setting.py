"""What all the sets of one problem's projection share, in one choice of modes."""

from collections.abc import Sequence

import numpy as np

from exactchain.linalg.enclosure import Enclosure
from exactchain.linalg.rounding import SLACK, Floats, norm
from exactchain.problem import Path, Problem, Step
from exactchain.solvers.projection.basis import Basis
from exactchain.solvers.projection.contraction import Contraction
from exactchain.solvers.projection.operator import TaggedStep
from exactchain.solvers.projection.others import others_of
from exactchain.solvers.projection.propagation import Propagation


class Setting:
    """A problem that is to be solved to about `rtol`. It starts in Helmert's modes, with equal weights."""

    def __init__(self, problem: Problem, rtol: float, tolerance: float | None = None) -> None:
        """`tolerance` is the share of the decoding rate that may be left out, if not what `rtol` needs."""
        self.problem, self.rtol = problem, rtol
        helmert = {group.device: Basis.helmert(group.device) for group in problem.population.groups}
        self.basis = helmert[problem.tagged]
        self.others = others_of(
            problem, [helmert[g.device] for g in problem.others], tolerance or problem.tolerance(rtol)
        )
        self.weights = np.ones(len(self.others.variables))
        """About how much smaller a coefficient gets with one more device in each mode."""
        self.vectors = self.basis.vectors.pair(self.others.eta)
        self.needs_sharp_leaks = False
        """Whether a product channel's differences of squares have reached their rounding."""
        self.low_degrees: dict[Path, tuple[float, float]] = {}
        """For devices with many modes, each path's value at degree 0 and at degree 1."""
        self._steps: dict[tuple[Step, bool], TaggedStep] = {}
        self._contractions: dict[bool, Contraction] = {}
        self._propagations: dict[Step, Propagation] = {}

    def turn(self, rotations: Sequence[Floats], weights: Floats) -> None:
        """Change to other modes, for each group. What was solved in the old ones no longer applies."""
        bases = list(map(Basis.turned, self.others.bases, rotations))
        self.others = others_of(self.problem, bases, self.others.tolerance)
        self.weights, self._contractions = weights, {}

    def tagged(self, step: Step, subtracted: bool | None = None) -> TaggedStep:
        """Of I − T if `subtracted`, which a repeated step is by default."""
        key = step, step.repeated if subtracted is None else subtracted
        if key not in self._steps:
            self._steps[key] = TaggedStep(self.basis, self.others, *key)
        return self._steps[key]

    def contraction(self, adjoint: bool) -> Contraction:
        if adjoint not in self._contractions:
            self._contractions[adjoint] = Contraction(self.others, self.weights, adjoint)
        return self._contractions[adjoint]

    def propagation(self, step: Step) -> Propagation:
        if step not in self._propagations:
            self._propagations[step] = Propagation(self.basis, step, self.problem.mixing.slots)
        return self._propagations[step]

    def by_state(self, x: Floats, errors: Floats) -> tuple[Floats, Floats]:
        """The norm of a function at each tagged state, times √ν: as computed, and at most."""
        rotated = Enclosure(x, errors) @ self.basis.vectors.T
        return norm(rotated.mid, 0), SLACK * norm(rotated.size, 0)
