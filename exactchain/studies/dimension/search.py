"""Finding the last value that meets the requirements: scan, look into dips, bisect, and prove both sides."""

import contextlib
import itertools
from dataclasses import dataclass

from exactchain.core import progress
from exactchain.studies.dimension.steps import Step, Steps
from exactchain.studies.ranges import Range

SCANNED = 17
"""The values that the scan tries."""
RESOLUTION = 1e-6
"""How far the neighbour of a real value is from it, relative to the value."""
_DIPS, _ROUNDS, _RETREATS = 3, 4, 6


class _Met(Exception):
    """Stops the look into a dip."""


@dataclass
class Search:
    steps: Steps
    range: Range
    goal: str
    """`largest` or `smallest`."""
    optimized: bool
    """If so the steps are dear, and the scan stops at the first that meets the requirements."""

    @property
    def direction(self) -> int:
        return 1 if self.goal == "largest" else -1

    def run(self) -> tuple[Step | None, Step | None]:
        """The answer and the step beyond it. With no answer, None and the nearest miss."""
        self._scan()
        self._look_into_dips()
        for attempt in range(_ROUNDS):
            if not (misses := self._misses()):
                within, beyond = self.steps.prove(self.ordered()[0].value), None
            elif len(misses) == len(self.steps.taken):
                nearest = min(misses, key=lambda step: (step.is_unsolved, step.verdict.excess))
                within, beyond = None, nearest if nearest.is_unsolved else self.steps.prove(nearest.value)
            else:
                within, beyond = map(self.steps.prove, self._bisected(thorough=attempt > 0))
            if within and not within.is_decided:
                within, beyond = self._retreated(within)
            if (not within or within.verdict.met) and not (beyond and beyond.verdict.surely_met):
                break
            # A proof has overturned a guess, so the other guesses go too.
            self.steps.taken = {
                step.value: step for step in self.ordered() if step.is_decided or step.is_unsolved
            }
        return within, beyond

    def ordered(self) -> list[Step]:
        """The steps so far, from the end of the range that is wanted."""
        return sorted(self.steps.taken.values(), key=lambda step: -self.direction * step.value)

    def _misses(self) -> list[Step]:
        """The steps before the first that meets the requirements."""
        return list(itertools.takewhile(lambda step: not step.verdict.met, self.ordered()))

    def crossings(self) -> list[tuple[float, float]]:
        """The neighbouring values between which the verdict changes, lowest first."""
        known = sorted((step for step in self.ordered() if step.is_decided), key=lambda step: step.value)
        return [(a.value, b.value) for a, b in itertools.pairwise(known) if a.verdict.met != b.verdict.met]

    def _scan(self) -> None:
        low, high = self.range.low, self.range.high
        values = {self.range.at(place / (SCANNED - 1)) for place in range(SCANNED)}
        if self.range.is_count and high - low < SCANNED:
            values = set(range(int(low), int(high) + 1))
        elif low == 0:  # Good probabilities may be as small as 1/U.
            values |= {self.range.nearest(high / 16 / 4**power) for power in range(1, 9)}
        with progress.task(f"Scanning {self.range.name}", len(values)) as update:
            for done, value in enumerate(sorted(values, reverse=self.direction > 0), 1):
                inner = value if value in (low, high) or self.range.is_count else self._rounded(value)
                if self.steps.probe(inner).verdict.met and self.optimized:
                    return
                update(done)

    def _look_into_dips(self) -> None:
        """Where the misses come closer and recede again, the requirements may hold between two of them."""
        misses = self._misses()
        ends = [misses[:2], misses[:-3:-1] * (len(misses) == len(self.steps.taken))]
        for end, inner in (pair for pair in ends if len(pair) == 2):
            if end.verdict.excess < inner.verdict.excess:
                inward = 1 if inner.value > end.value else -1
                distance = max(abs(inner.value - end.value) / 100, self._gap(end.value))
                self.steps.probe(self._rounded(end.value + inward * distance))
        misses = self._misses()
        dips = [
            (step.verdict.excess, before.value, after.value)
            for before, step, after in zip(misses, misses[1:], misses[2:], strict=False)
            if step.verdict.excess <= before.verdict.excess
            and step.verdict.excess < after.verdict.excess - 1e-9
        ]

        def excess(value: float) -> float:
            if (verdict := self.steps.probe(self._rounded(value)).verdict).met:
                raise _Met
            return verdict.excess

        for _, *bounds in sorted(dips)[:_DIPS]:
            from scipy.optimize import minimize_scalar

            low, high = sorted(bounds)
            precision = {"xatol": 0.5 if self.range.is_count else 1e-4 * (high - low), "maxiter": 60}
            with contextlib.suppress(_Met), progress.task(f"Looking between {low:.6g} and {high:.6g}"):
                minimize_scalar(excess, bounds=(low, high), method="bounded", options=precision)

    def _bisected(self, thorough: bool) -> tuple[float, float]:
        """The answer and its neighbour, from Brent's method on the excess."""
        from scipy.optimize import brentq

        def bracket() -> list[Step]:
            return self.ordered()[len(self._misses()) - 1 :][:2]

        def excess(value: float) -> float:
            verdict = self.steps.probe(self.range.nearest(value), thorough).verdict
            return min(verdict.excess, -1e-18) if verdict.met else max(verdict.excess, 1e-18)

        ends = [step.value for step in bracket()]
        with progress.task(f"Bisecting between {min(ends):.6g} and {max(ends):.6g}"):
            if self.range.is_count:
                brentq(excess, *ends, xtol=0.5, maxiter=500)
            else:
                brentq(excess, *ends, xtol=self._gap(0) / 10 + 1e-320, rtol=RESOLUTION / 10, maxiter=500)
        outside, inside = (step.value for step in bracket())
        if self.range.is_count:
            return inside, outside
        # With the crossing midway between the two, both are as easy to prove as they can be.
        value = self._rounded((inside + outside - self.direction * self._gap(inside)) / 2)
        return value, self.range.nearest(value + self.direction * self._gap(value))

    def _retreated(self, undecided: Step) -> tuple[Step | None, Step]:
        """A step further in that can be decided, and the last that couldn't."""
        start = undecided.value
        for retreat in range(_RETREATS):
            distance = self._gap(start) * (4 if self.range.is_count else 10) ** retreat
            if (value := self._rounded(start - self.direction * distance)) == undecided.value:
                break
            if (step := self.steps.prove(value)).is_decided:
                return step, undecided
            undecided = step
        if sure := [step for step in self.ordered() if step.verdict.surely_met]:
            return self.steps.prove(sure[0].value), undecided
        return None, undecided

    def _gap(self, value: float) -> float:
        """The distance to a value's neighbour. Near 0, where a relative one would vanish, it has a floor."""
        if self.range.is_count:
            return 1
        floor = RESOLUTION * (self.range.high - self.range.low) if self.range.low <= 0 else self.range.low
        return RESOLUTION * max(abs(value), floor)

    def _rounded(self, value: float) -> float:
        """A value that is printed in full by eight digits, unless it is a count or an end."""
        return self.range.nearest(value if self.range.is_count else float(f"{value:.8g}"))
