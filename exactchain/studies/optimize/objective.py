"""What is optimised, as a cost that a search can follow on every policy."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from exactchain.core.errors import InputError
from exactchain.model.results import Result
from exactchain.model.system import System, never_refreshes, require_aperiodic

OBJECTIVES = {"aoi": "average AoI", "avp": "age-violation probability", "throughput": "throughput"}

Model = Callable[[System, "Objective"], float]
"""The value of an objective for a system; NaN where the model has none."""

_WORST = 1000.0
"""Above the cost of any policy whose age is a double."""


@dataclass(frozen=True)
class Objective:
    name: str
    theta: float | None = None

    def of(self, result: Result) -> float:
        if self.theta is not None:
            return result.avp[self.theta]
        value = result.average_aoi if self.name == "aoi" else result.throughput
        return math.nan if value is None else value

    def gain(self, value: float, other: float) -> float:
        """The share by which `value` is better than `other`."""
        if value == other:
            return 0.0
        ratio = value / other if other else math.inf
        return ratio - 1 if self.name == "throughput" else 1 - ratio

    def cost(self, system: System, model: Model) -> float:
        """The objective on a log scale, lower for better. A policy that has no value costs more than any
        that has, but less than one that never refreshes: its age may be finite, and only out of range.
        """
        if never_refreshes(system):
            return _WORST + 1
        if is_periodic(system):
            return _WORST
        value = model(system, self)
        if self.name != "avp":
            sign = 1 if self.name == "aoi" else -1
            return sign * math.log(value) if 0 < value < math.inf else _WORST
        if 1e-300 < value < 1 - 1e-6:
            return -math.log(-math.log(value))
        # The AVP has run out of digits, and is flat. The average AoI shows the way down.
        age = Objective("aoi").cost(system, model)
        return min(age + 20, _WORST) if not value < 0.5 else -7 - 1 / (1 + age)


def is_periodic(system: System) -> bool:
    try:
        require_aperiodic(system)
    except InputError:
        return True
    return False
