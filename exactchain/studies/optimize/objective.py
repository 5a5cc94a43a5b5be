"""What is optimised and what is required, as costs that a search can follow on every policy."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np

from exactchain.core.errors import InputError
from exactchain.linalg.rounding import Floats
from exactchain.model.metrics import METRICS
from exactchain.model.results import Result
from exactchain.model.system import System, never_refreshes, require_aperiodic
from exactchain.solvers.gradients import WITH_GRADIENTS
from exactchain.studies.optimize.models import MeanField, Measure, Model, value_of
from exactchain.studies.optimize.spaces import Point, Space, differences
from exactchain.studies.requirements import Points, Quantity, Requirement, logarithm

_WORST = 2000.0
"""Above any cost of a policy whose metrics are doubles."""
_JUMP = 0.01
"""If a cost just inside the boundary is this far from that on it, its gradient there is no guide."""
_AGE = Quantity(METRICS["average_aoi"], "objective")


@dataclass(frozen=True)
class Objective:
    measure: Measure
    sign: int
    """1 to minimise it, and −1 to maximise it."""
    requirements: tuple[Requirement, ...]
    points: Points

    @classmethod
    def read(
        cls, given: str | Callable[[Result], float], requirements: tuple[Requirement, ...], points: Points
    ) -> "Objective":
        if callable(given):
            return cls(given, 1, requirements, points)
        quantity = Quantity.read(given, "objective")
        return cls(quantity, -1 if quantity.metric.larger_is_better else 1, requirements, points)

    @property
    def name(self) -> str:
        return str(self.measure) if isinstance(self.measure, Quantity) else "function"

    def pinned(self, system: System) -> "Objective":
        """The same, with the thresholds and levels that it has for `system`."""
        measure = (
            self.points.pinned(self.measure, system) if isinstance(self.measure, Quantity) else self.measure
        )
        requirements = tuple(each.pinned(self.points, system) for each in self.requirements)
        return replace(self, measure=measure, requirements=requirements)

    @property
    def measures(self) -> list[Measure]:
        """The objective's own, and then each requirement's."""
        return [self.measure, *(each.quantity for each in self.requirements)]

    @property
    def quantities(self) -> list[Quantity]:
        return [each for each in self.measures if isinstance(each, Quantity)]

    def of(self, result: Result) -> float:
        return value_of(self.pinned(result.system).measure, result)

    def costs(self, space: Space, model: Model, point: Point) -> Floats:
        """The objective's cost, lower for better, and then how far each requirement is past its limit.

        A policy that has no value costs more than any that has, but less than one that never refreshes: its
        age may be finite, and only out of range.
        """
        worst = np.full(len(self.measures), _WORST)
        try:
            system = space.system(point)
        except InputError:  # A family need not have a system at every point of its box.
            return worst + 2
        if never_refreshes(system):
            return worst + 1
        if is_periodic(system):
            return worst
        pinned = self.pinned(system)
        values = model.values(system, pinned.measures, self.points)
        return pinned.scaled(values, lambda: model.values(system, [_AGE], self.points)[0])

    def scaled(self, values: list[float], age: Callable[[], float]) -> Floats:
        """`costs` from the values of `measures`. The average AoI is asked for where an AVP is flat."""
        levels = [
            _flat_avp(value, age()) if _is_avp(measure) and not _has_digits(value) else _level(measure, value)
            for measure, value in zip(self.measures, values, strict=True)
        ]
        limits = [0, *(_level(each.quantity, float(each.limit)) for each in self.requirements)]
        return np.nan_to_num(self._signs * (np.array(levels) - limits), nan=_WORST)

    @property
    def _signs(self) -> Floats:
        return np.array([self.sign, *(each.sign for each in self.requirements)], float)

    def jacobian(self, space: Space, model: Model, point: Point, costs: Floats) -> Floats | None:
        """The derivatives of `costs` by each coordinate, if the model and the space can give them."""
        if len(self.quantities) < len(self.measures) or costs.max() >= _WORST or not space.is_policy:
            return None
        # On the boundary some moves vanish, and the solvers know nothing of what they would do.
        inside = np.clip(point, model.step, 1 - model.step)
        try:
            system = space.system(inside)
        except InputError:
            return None
        quantities = self.pinned(system).quantities
        limits = [0, *(_level(each.quantity, float(each.limit)) for each in self.requirements)]
        levels = self._signs * costs + limits
        is_share = np.array(list(map(_is_share, quantities)))
        solved, levels = list(compress(quantities, ~is_share)), levels[~is_share]
        slopes = np.array(list(map(_slope, solved, levels)))
        if not solved or not np.isfinite(slopes).all() or not (gradients := model.gradients(system, solved)):
            return None
        nearby = list(map(_level, solved, (each.value for each in gradients)))
        if not np.abs(nearby - levels).max() < _JUMP:
            return None
        found = np.empty((len(quantities), len(point)))
        found[~is_share] = slopes[:, None] * [space.chain_rule(inside, each) for each in gradients]
        if shares := list(compress(quantities, is_share)):
            found[is_share] = differences(partial(_share_levels, shares, space), point, model.step)
        return self._signs[:, None] * found if np.isfinite(found[is_share]).all() else None


def _is_share(quantity: Quantity) -> bool:
    """Whether it has no adjoint and needs none, as the mean field gives it exactly and at once."""
    return quantity.metric.exact_in_mean_field and quantity.metric.name not in WITH_GRADIENTS


def _share_levels(shares: list[Quantity], space: Space, point: Point) -> Floats:
    """NaN if the point is no system."""
    try:
        return np.array(list(map(_level, shares, MeanField().values(space.system(point), shares, Points()))))
    except InputError:
        return np.full(len(shares), math.nan)


def _is_avp(measure: Measure) -> bool:
    return isinstance(measure, Quantity) and measure.metric.key == "avp"


def _has_digits(avp: float) -> bool:
    return 1e-300 < avp < 1 - 1e-6


def _level(measure: Measure, value: float) -> float:
    """A scale on which a difference is about a relative change in the value or, for an AVP, in the age."""
    if math.isnan(value):
        return value
    if _is_avp(measure):
        return -math.log(-math.log(min(max(value, 1e-300), 1 - 1e-6)))
    if isinstance(measure, Quantity):
        return logarithm(value)
    return math.copysign(logarithm(abs(value) + 1e-100) - logarithm(1e-100), value)


def _slope(quantity: Quantity, level: float) -> float:
    """The derivative of `_level` by the value, at a level. NaN where the AVP is flat."""
    if not _is_avp(quantity):
        return math.exp(-level)
    return math.exp(level + math.exp(-level)) if -7 < level < 14 else math.nan


def _flat_avp(avp: float, age: float) -> float:
    """An AVP that has run out of digits has a level beyond the others, and the age shows the way down."""
    if math.isnan(age):
        return age
    return -7 - 1 / (1 + logarithm(age)) if avp < 0.5 else logarithm(age) + 20


def is_periodic(system: System) -> bool:
    try:
        require_aperiodic(system)
    except InputError:
        return True
    return False
