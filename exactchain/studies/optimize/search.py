"""Minimising a cost with several local minima over the box of policies: screen many points, descend from
the best, then try each change of one level's action on the winner.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from exactchain.core import progress
from exactchain.studies.optimize.policies import Point, Policies

OPTIMIZERS = ("l-bfgs-b", "nelder-mead")
"""The local methods. The first is the default; benchmarks/test_studies.py compares them."""

_SCREENED_PER_START = 8


@dataclass
class Search:
    policies: Policies
    cost: Callable[[Point], float]
    """Finite everywhere, and scaled so that a difference is a relative change in the objective."""
    optimizer: str
    noise: float
    """The difference in cost that means nothing."""

    def __post_init__(self) -> None:
        self._seen: dict[bytes, float] = {}

    @property
    def evaluations(self) -> int:
        return len(self._seen)

    def value(self, point: Point) -> float:
        point = np.clip(np.nan_to_num(point), 0, 1)
        if (key := point.tobytes()) not in self._seen:
            self._seen[key] = self.cost(point)
        return self._seen[key]

    def run(self, description: str, starts: int, seed: int, hints: Iterable[Point] = ()) -> list[Point]:
        """The distinct local minima that `starts` descents reach, best first."""
        rng = np.random.default_rng(seed)
        drawn = [self.policies.draw(rng, pure=i % 2 == 0) for i in range(_SCREENED_PER_START * starts)]
        with progress.task(description, starts + 2) as update:
            screened = self._distinct([*hints, *self.policies.landmarks(), *drawn])
            minima: list[Point] = []
            for start in screened[:starts]:
                update(len(minima) + 1)
                minima.append(self._descend(start))
            best = self._tidied(self._improved(min(minima, key=self.value)))
        rivals = self._distinct(minima, 1e-5)
        return [best, *(rival for rival in rivals if self.value(rival) > self.value(best) + 1e-5)]

    def _distinct(self, points: list[Point], gap: float = 0) -> list[Point]:
        """The points from best to worst, with one of those that cost the same."""
        kept: list[Point] = []
        for point in sorted(points, key=self.value):
            if not kept or self.value(point) > self.value(kept[-1]) + gap:
                kept.append(point)
        return kept

    def _descend(self, start: Point) -> Point:
        from scipy.optimize import minimize

        step = self.noise**0.5
        settings: dict[str, Any] = {
            "l-bfgs-b": {"ftol": self.noise / 10, "gtol": step, "eps": step / 10},
            "nelder-mead": {
                "fatol": max(self.noise, 1e-8),
                "xatol": 1e-2,
                "initial_simplex": _simplex(start),
            },
        }[self.optimizer]
        end = minimize(
            self.value, start, method=self.optimizer, bounds=[(0, 1)] * len(start), options=settings
        ).x
        return min(start, np.clip(np.nan_to_num(end), 0, 1), key=self.value)

    def _improved(self, best: Point) -> Point:
        """Descend from the two cheapest neighbours, for as long as that finds a better minimum."""
        while True:
            nearest = sorted(self.policies.neighbours(best), key=self.value)[:2]
            rival = min(map(self._descend, nearest), key=self.value)
            if self.value(rival) > self.value(best) - 100 * self.noise:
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


def _simplex(start: Point) -> Point:
    """A simplex that reaches into the box. SciPy's own has almost no size along a coordinate that is 0."""
    return np.vstack([start, start + np.diag(np.where(start < 0.5, 0.3, -0.3))])
