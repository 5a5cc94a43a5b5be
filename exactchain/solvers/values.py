"""Computed numbers, each with a proven bound on its error and an estimate of it."""

import math
from collections.abc import Iterable
from dataclasses import astuple, dataclass, replace
from typing import NamedTuple

import numpy as np

from exactchain.linalg.rounding import SLACK, UNIT, Floats


class Value(NamedTuple):
    """Both errors are absolute, and inf where there is none."""

    value: float
    proven: float
    estimate: float = math.inf

    @staticmethod
    def rounded(value: float) -> "Value":
        """An exact number that was rounded to a double."""
        return Value(value, 2 * UNIT * value)

    def error(self, prove: bool = False) -> float:
        """The smaller of the two, unless only a proof will do."""
        return self.proven if prove else min(self.proven, self.estimate)

    def checked_against(self, other: "Value") -> "Value":
        """Without its estimate, if the other's proof contradicts that."""
        refuted = abs(self.value - other.value) > self.estimate + other.proven
        return self._replace(estimate=math.inf) if refuted else self

    def times(self, other: "Value") -> "Value":
        """Both are at least 0."""
        value = self.value * other.value
        errors = (
            self.value * theirs + mine * (other.value + theirs) if max(mine, theirs) < math.inf else math.inf
            for mine, theirs in ((self.proven, other.proven), (self.error(), other.error()))
        )
        return Value(value, *(error + UNIT * value for error in errors))

    def inverse(self) -> "Value":
        value = 1 / self.value if self.value else math.inf
        errors = (
            value * (error / (self.value - error) + UNIT) if error < self.value else math.inf
            for error in (self.proven, self.error())
        )
        return Value(value, *errors)


def total(terms: Iterable[Value]) -> Value:
    terms = list(terms)
    value = sum((term.value for term in terms), 0.0)
    rounding = max(len(terms) - 1, 0) * UNIT * sum(abs(term.value) for term in terms)
    proven, estimate = (sum(term.error(prove) for term in terms) + rounding for prove in (True, False))
    return Value(value, proven, estimate)


@dataclass(frozen=True)
class Values:
    """An array of each of the fields of a `Value`."""

    values: Floats
    proven: Floats
    estimate: Floats

    def errors(self, prove: bool = False) -> Floats:
        return self.proven if prove else np.minimum(self.proven, self.estimate)

    def each(self) -> list[Value]:
        return [Value(*row) for row in np.transpose(astuple(self)).tolist()]

    def widened(self, by: Floats | float) -> "Values":
        """With more on each estimate."""
        return replace(self, estimate=self.estimate + by)

    def merged(self, other: "Values") -> "Values":
        """Each entry from whichever has the smaller error, with the best proof that follows from either."""
        gap = np.abs(self.values - other.values)
        mine, theirs = (
            Values(
                one.values,
                np.fmin(one.proven, SLACK * (two.proven + gap)),
                np.where(gap > one.estimate + two.proven, math.inf, one.estimate),
            )
            for one, two in ((self, other), (other, self))
        )
        return Values(*np.where(theirs.errors() < mine.errors(), astuple(theirs), astuple(mine)))


def passing_rtol(error: float) -> str | None:
    """A round tolerance that this relative error meets with room to spare, if there is one below 1."""
    if not 0 < error < 0.45:
        return None
    unit = 10.0 ** math.floor(math.log10(2 * error))
    return f"{math.ceil(2 * error / unit) * unit:.1g}"
