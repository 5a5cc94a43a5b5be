"""Raising the projection's degree, and estimating the error from how the degrees converge."""

import math
from dataclasses import replace

import numpy as np

from exactchain.core import limits, progress
from exactchain.solvers.projection import cost
from exactchain.solvers.projection.setting import Setting
from exactchain.solvers.projection.solver import Degree
from exactchain.solvers.solution import Figure, Request, Solution
from exactchain.solvers.tails import Figures


class Ascent:
    """The degrees from 0 up. The estimate of each comes from how the ones before it converged."""

    def __init__(self, setting: Setting, request: Request, last: int | None = None) -> None:
        self.setting, self.request = setting, request
        self.degree = 0
        """The next one to solve."""
        if last is not None:
            cost.require_room(setting, last)
            self.degree = max(last - 3, 0)
        self.spent = 0.0
        """The predicted seconds of the degrees so far."""
        self.defects: list[float] = []
        self._tail_doubts: list[float] = []
        self.degrees: list[Degree] = []
        self.waits: list[float] = []
        self._tails: dict[int, tuple[Figures, Figures]] = {}

    @property
    def next_seconds(self) -> float:
        """What the next degree would cost: inf if there is none, or it wouldn't fit."""
        setting, degree = self.setting, self.degree
        if degree > cost.highest_degree(setting) or not limits.fits(cost.memory(setting, degree)):
            return math.inf
        return cost.seconds(setting, degree)

    @property
    def stalled(self) -> bool:
        """Whether the value has settled to rounding, and higher degrees have stopped improving the proof."""
        solved = self.degrees[-1]
        if not solved.noise < abs(solved.wait):
            return self.degree > 6
        if len(self.defects) < 5 or self.defects[-1] < self.defects[-3] / 2:
            return False
        others = self.setting.others
        completes = others < 30 and cost.seconds(self.setting, others) < 0.05
        return not completes and max(self.waits[-4:]) - min(self.waits[-4:]) < solved.noise

    @property
    def tails_stalled(self) -> bool:
        return len(self._tail_doubts) > 2 and not self._tail_doubts[-1] < self._tail_doubts[-3] / 4

    def step(self) -> Solution:
        """The next degree, without tails."""
        degree, self.degree = self.degree, self.degree + 1
        self.spent += cost.seconds(self.setting, degree)
        with progress.task(f"projection, degree {degree}"):
            solved = Degree(self.setting, degree)
            self.degrees = [*self.degrees[-1:], solved]
            self.waits.append(solved.wait)
            unsolved, defect = solved.defects()
            self.defects.append(defect)
        proven = self.setting.mixing.error(solved.wait, solved.rounding, defect, self.setting.rate.lost)
        estimate = self._estimated(solved, unsolved) if solved.wait > 0 else math.inf
        stats = {"degree": degree, "unknowns": solved.projection.size}
        return Solution("projection", Figure(solved.wait, proven, estimate), self.setting.rate, stats=stats)

    def _estimated(self, solved: Degree, unsolved: float) -> float:
        rate, delay, defect = self.setting.rate, self.setting.mixing.delay, self.defects[-1]
        noise = solved.noise + solved.wait * rate.error / rate.value
        if solved.projection.complete:
            return noise + unsolved * delay
        estimate = _remaining(self.waits, noise)
        if estimate == math.inf or defect < 0.7 * self.defects[-2]:
            return estimate
        # The residuals have stopped shrinking, so their weight lies at far higher degrees, where no step
        # so far could have seen it. They have mean 0, so N acts on them for about the mixing delay.
        return estimate + defect * delay

    def with_tails(self, solution: Solution) -> Solution:
        """The latest step's solution, with the tails that were asked for."""
        if not self.request.has_tails:
            return solution
        degree = self.degree - 1
        if degree not in self._tails:
            with progress.task(f"age violation, degree {degree}"):
                tails = self._tails[degree] = self._doubted(self.degrees[-1].tails(self.request), solution)
            self._tail_doubts.append(replace(solution, tails=tails).tail_doubt(self.request))
        return replace(solution, tails=self._tails[degree])

    def _doubted(self, tails: tuple[Figures, Figures], solution: Solution) -> tuple[Figures, Figures]:
        """With the error of leaving out the higher degrees added to the estimates."""
        avp, law = tails
        if self.degrees[-1].projection.complete:
            return tails
        # The step from the degree below measures that error only once the degrees are converging.
        share = solution.wait.doubt / solution.wait.value
        proven = not self.request.length and (avp.proven <= self.request.rtol * avp.values).all()
        if proven or len(self.degrees) < 2 or not 0 <= share < 1e-2:
            return avp.doubting(avp.proven), law.doubting(law.proven)
        lower = self._tails.get(self.degree - 2) or self.degrees[0].tails(self.request, proofs=False)
        avp, law = (
            now.doubting(
                2 * np.abs(now.values - before.values)
                + share * now.values * (1 - np.log(now.values + 1e-300))
            )
            for now, before in zip(tails, lower, strict=True)
        )
        return avp, law


def _remaining(values: list[float], noise: float) -> float:
    """An estimate of the last value's error, or inf unless the last two steps have each halved.

    Two degrees can agree while both are wrong, so one small step is never enough.
    """
    if len(values) < 4 or not all(map(math.isfinite, values[-4:])):
        return math.inf
    oldest, middle, latest = (abs(b - a) for a, b in zip(values[-4:], values[-3:], strict=False))
    ratio = max(
        after / max(before, noise) if after > noise else 0
        for before, after in ((oldest, middle), (middle, latest))
    )
    if ratio > 0.5:
        return math.inf
    # A step may also be small because the steps are changing sign, so the one before it still counts.
    return 2 * max(latest, min(4 * ratio, 1) * middle) / (1 - ratio) + noise
