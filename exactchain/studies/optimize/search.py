"""Minimising a cost with several local minima over the unit box, under constraints: screen many points,
descend from the best, then try each of the winner's neighbours.
"""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from exactchain.core import progress
from exactchain.linalg.rounding import Floats
from exactchain.studies.optimize.models import Model
from exactchain.studies.optimize.objective import Objective
from exactchain.studies.optimize.spaces import Point, Space, differences

OPTIMIZERS = ("l-bfgs-b", "nelder-mead")
"""The local methods without constraints, the default first. benchmarks/test_studies.py compares them."""

_SCREENED_PER_START = 8
_ON_BOUND = 1e-8
_PENALTY = 1e6
"""The cost of a violation, far above what any could gain."""


class _Stalled(Exception):
    pass


@dataclass
class Search:
    space: Space
    objective: Objective
    model: Model
    optimizer: str

    def __post_init__(self) -> None:
        self.noise = self.model.noise
        self.slack = max(self.noise, 1e-10)
        """The violation that a descent may leave."""
        self.margins = np.zeros(len(self.objective.requirements))
        """How far inside each limit the search is to stay."""
        self._seen: dict[bytes, Floats] = {}
        self._latest: tuple[bytes, Floats] | None = None

    @property
    def evaluations(self) -> int:
        return len(self._seen)

    def costs(self, point: Point) -> Floats:
        point = _inside(point)
        if (key := point.tobytes()) not in self._seen:
            with progress.listening(None):
                self._seen[key] = self.objective.costs(self.space, self.model, point)
        return self._seen[key]

    def jacobian(self, point: Point) -> Floats:
        """From the model's gradients, or else from one difference for each coordinate."""
        point = _inside(point)
        if not self._latest or self._latest[0] != point.tobytes():
            costs = self.costs(point)
            with progress.listening(None):
                found = self.objective.jacobian(self.space, self.model, point, costs)
            if found is None:
                found = differences(self.costs, point, self.model.step)
            self._latest = point.tobytes(), found
        return self._latest[1].copy()

    def _excesses(self, point: Point) -> Floats:
        return self.costs(point)[1:] + self.margins

    def violation(self, point: Point) -> float:
        return float(np.linalg.norm(np.maximum(self._excesses(point), 0)))

    def value(self, point: Point) -> float:
        """What ranks the points: the cost, with a penalty for a violation."""
        return float(self.costs(point)[0]) + _PENALTY * max(self.violation(point) - self.slack, 0)

    def run(self, description: str, starts: int, seed: int, hints: Iterable[Point] = ()) -> list[Point]:
        """The distinct local minima that `starts` descents reach, best first."""
        rng = np.random.default_rng(seed)
        drawn = [self.space.draw(rng, pure=i % 2 == 0) for i in range(_SCREENED_PER_START * starts)]
        with progress.task(description, starts + 2) as update:
            screened = self._distinct([*hints, *self.space.landmarks(), *drawn])
            minima: list[Point] = []
            for start in screened[:starts]:
                update(len(minima) + 1)
                minima.append(self.descend(start))
            best = self._tidied(self._improved(min(minima, key=self.value)))
        rivals = [each for each in self._distinct(minima, 1e-5) if self.violation(each) <= self.slack]
        return [best, *(rival for rival in rivals if self.value(rival) > self.value(best) + 1e-5)]

    def _distinct(self, points: list[Point], gap: float = 0) -> list[Point]:
        """The points from best to worst, with one of those that cost the same."""
        kept: list[Point] = []
        for point in sorted(points, key=self.value):
            if not kept or self.value(point) > self.value(kept[-1]) + gap:
                kept.append(point)
        return kept

    def descend(self, start: Point) -> Point:
        """A local minimum. Under constraints it first goes to where they hold, or are nearest to holding."""
        if not len(self.margins):
            end = self._minimize(self._cost, self._gradient, start, self.optimizer)
            return min(start, end, key=self.value)
        near = start
        if self.violation(start) > 1e-4:
            near = self._minimize(self.violation, self._violation_gradient, start, "l-bfgs-b")
        elif self.violation(start) > self.slack:  # SLSQP is slow to cross so small a gap.
            near = self._restored(start)
        end = (
            near if self.violation(near) > 1e-4 else self._minimize(self._cost, self._gradient, near, "slsqp")
        )
        if self.violation(end) > self.slack:
            end = self._restored(end)
        return min(start, near, end, key=self.value)

    def jump_within(self, point: Point) -> Point:
        """The best neighbour that meets the constraints, or else `point`. No descent takes a count there."""
        within = (each for each in self.space.neighbours(point) if self.violation(each) <= self.slack)
        return min(within, key=self.value, default=point)

    def _cost(self, point: Point) -> float:
        return float(self.costs(point)[0])

    def _gradient(self, point: Point) -> Floats:
        return self.jacobian(point)[0]

    def _violation_gradient(self, point: Point) -> Floats:
        if not (violation := self.violation(point)):
            return np.zeros(len(point))
        return np.maximum(self._excesses(point), 0) / violation @ self.jacobian(point)[1:]

    def _restored(self, point: Point) -> Point:
        """Newton's steps onto the constraints, for a descent that ended just outside them."""
        for _ in range(4):
            slope = self._violation_gradient(point)
            is_free = (point > 0) & (point < 1)
            slope[~is_free if slope[is_free].any() else np.where(slope > 0, point, 1 - point) == 0] = 0
            if self.violation(point) <= self.slack or slope @ slope < self.violation(point) ** 2:
                break
            moved = _inside(point - self.violation(point) * slope / (slope @ slope))
            if self.violation(moved) >= self.violation(point):
                break
            point = moved
        return point

    def _minimize(
        self,
        function: Callable[[Point], float],
        gradient: Callable[[Point], Floats],
        start: Point,
        method: str,
    ) -> Point:
        from scipy.optimize import minimize

        path = [start]

        def watch(point: Point) -> None:
            # Just outside a limit, SLSQP's line search can fail at every one of its hundred iterations.
            path.append(point.copy())
            if len(path) > 3 and np.ptp(path[-4:], axis=0).max() < self.slack / 100:
                raise _Stalled

        constraints = {
            "type": "ineq",
            "fun": lambda point: -self._excesses(point),
            "jac": lambda point: -self.jacobian(point)[1:],
        }
        settings: dict[str, dict[str, Any]] = {
            "l-bfgs-b": {"jac": gradient, "options": {"ftol": self.noise / 10, "gtol": self.noise**0.5}},
            "slsqp": {
                "jac": gradient,
                "constraints": constraints,
                "callback": watch,
                "options": {"ftol": self.slack},
            },
            "nelder-mead": {
                "options": {"fatol": max(self.noise, 1e-8), "xatol": 1e-2, "initial_simplex": _simplex(start)}
            },
        }
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            bounds = [(0, 1)] * len(start)
            try:
                end = minimize(function, start, method=method, bounds=bounds, **settings[method]).x
            except _Stalled:
                end = path[-1]
        # SLSQP leaves coordinates a rounding error away from their bounds.
        return _inside(np.where(abs(end - np.round(end)) < _ON_BOUND, np.round(end), end))

    def _improved(self, best: Point) -> Point:
        """Descend from the two cheapest neighbours, for as long as that finds a better minimum."""
        while True:
            nearest = sorted(self.space.neighbours(best), key=self.value)[:2]
            rival = min(map(self.descend, nearest), key=self.value)
            weight = _PENALTY if self.violation(rival) > self.slack else 1
            if self.value(rival) > self.value(best) - 100 * self.noise * weight:
                return min(best, rival, key=self.value)
            best = rival

    def _tidied(self, best: Point) -> Point:
        """`best`, with 0 or 1 for each coordinate that is as good there."""
        limit = self.value(best) + self.noise
        for place, coordinate in enumerate(best):
            trial = best.copy()
            trial[place] = round(coordinate)
            if self.value(trial) <= limit:
                best = trial
        return best


def _inside(point: Point) -> Point:
    return np.clip(np.nan_to_num(point), 0, 1)


def _simplex(start: Point) -> Point:
    """A simplex that reaches into the box. SciPy's own has almost no size along a coordinate that is 0."""
    return np.vstack([start, start + np.diag(np.where(start < 0.5, 0.3, -0.3))])
