"""Raising the projection's degree, and estimating the error from how the degrees converge."""

import math
from functools import partial

from exactchain.core import limits
from exactchain.core.caching import cached_property
from exactchain.core.errors import InputError
from exactchain.problem import Problem
from exactchain.solvers.interface import Request, Solution, Solver
from exactchain.solvers.projection import cost
from exactchain.solvers.projection.setting import Setting
from exactchain.solvers.projection.solver import Degree
from exactchain.solvers.tails import Tail, TruncatedTail
from exactchain.solvers.values import Value

_WITHOUT_A_TREND = 4.0
"""Seconds that a degree may cost while those before it show neither a bound nor a trend."""


class ProjectionSolver(Solver):
    """The degrees from 0 up. The estimate of each comes from how the ones before it converged."""

    name = "projection"

    def __init__(self, problem: Problem, request: Request) -> None:
        super().__init__(problem, request)
        self.degree = 0
        """The next one to solve."""
        self.defects: list[float] = []
        self.degrees: list[Degree] = []
        self.waits: list[float] = []
        self.latest = Value(math.nan, math.inf)
        self._gave_tail = False

    @staticmethod
    def unsupported(problem: Problem) -> str | None:
        if len(problem.population.groups) > 1:
            return "classes"
        return "stale packets or values" if len(problem.measures.sums) > 1 else None

    @cached_property
    def setting(self) -> Setting:
        return Setting(self.problem, self.request.rtol)

    def require_room(self) -> None:
        if (degree := self.request.degree or 0) > limits.DEGREE < self.setting.others:
            raise InputError(f"`degree` must be at most {limits.DEGREE}, not {degree}")
        cost.require_room(self.setting, min(degree, cost.highest_degree(self.setting)))

    def seconds(self) -> float:
        setting, degree = self.setting, self.degree
        if self.request.degree is not None:
            return (
                math.inf
                if self.degrees
                else cost.seconds(setting, min(self.request.degree, cost.highest_degree(setting)))
            )
        if degree > cost.highest_degree(setting) or not limits.fits(cost.memory(setting, degree)):
            return math.inf
        seconds = cost.seconds(setting, degree)
        hopeless = self.latest.error() == math.inf and degree >= 4 and seconds > _WITHOUT_A_TREND
        return math.inf if hopeless or (self.degrees and self.stalled) else seconds

    def solve(self) -> Solution:
        last = self.degree
        if self.request.degree is not None:
            last = min(self.request.degree, cost.highest_degree(self.setting))
            self.degree = max(last - 3, 0)
        while self.degree <= last:
            solution = self._step()
        return solution

    def tail_seconds(self) -> float:
        return math.inf if self._gave_tail else cost.seconds(self.setting, max(self.degree - 1, 0)) / 2

    def tail(self) -> Tail:
        self._gave_tail, tail = True, self.degrees[-1].tail(self.request)
        if self.degrees[-1].projection.complete:
            return tail
        coarser = partial(self.degrees[0].tail, self.request, False) if len(self.degrees) > 1 else None
        return TruncatedTail(tail, coarser, self.latest.error() / self.latest.value, self.request.rtol)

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

    def _step(self) -> Solution:
        degree, self.degree, self._gave_tail = self.degree, self.degree + 1, False
        solved = Degree(self.setting, degree)
        self.degrees = [*self.degrees[-1:], solved]
        self.waits.append(solved.wait)
        unsolved, defect = solved.defects()
        self.defects.append(defect)
        proven = self.setting.mixing.error(solved.wait, solved.rounding, defect, self.setting.rate.lost)
        self.latest = Value(
            solved.wait, proven, self._estimated(solved, unsolved) if solved.wait > 0 else math.inf
        )
        return Solution((self.latest,), {"degree": degree, "unknowns": solved.projection.size})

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
