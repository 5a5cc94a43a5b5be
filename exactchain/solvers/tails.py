"""The age-violation probability ζ(t + 1) = μ·Q^t·1 and the law of Y, from a reduced model of I − Q.

docs/bounds.md proves the bounds.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass, replace

import numpy as np

from exactchain.linalg.powers import Blocks, Powers, slowest_rate
from exactchain.linalg.reduction import Reduced
from exactchain.linalg.rounding import SLACK, TINY, UNIT, Floats, gamma
from exactchain.problem.ages import steps_to
from exactchain.problem.mixing import Mixing

_UNDERFLOW = 1000
"""A decay of e^−1000 is past any double, even after polynomial factors."""


@dataclass(frozen=True)
class Figures:
    """Values, each with an estimate of its error and a proven bound."""

    values: Floats
    estimate: Floats
    proven: Floats

    def doubting(self, doubt: Floats | float) -> "Figures":
        return replace(self, estimate=self.estimate + doubt)

    def or_surer(self, other: "Figures") -> "Figures":
        """Each entry from whichever is surer of it, with the best proof that follows from either."""
        gap = np.abs(self.values - other.values)
        mine, theirs = (
            Figures(
                one.values,
                np.where(gap > one.estimate + rival.proven, 1, one.estimate),
                np.minimum(one.proven, SLACK * (rival.proven + gap)),
            )
            for one, rival in ((self, other), (other, self))
        )
        taken = np.minimum(theirs.estimate, theirs.proven) < np.minimum(mine.estimate, mine.proven)
        return Figures(*np.where(taken, astuple(theirs), astuple(mine)))


class Tails:
    """The AVP at `thresholds`, and P(Y = y) and P(Y ≥ y) for y up to `length`, in one reduced model."""

    def __init__(self, model: Reduced, thresholds: Sequence[float], length: int) -> None:
        self.model, self.length = model, length
        rate = slowest_rate(model.generator)
        # ζ never grows, so past underflow the last value that a double holds bounds all later ones.
        latest = int(min(_UNDERFLOW / max(rate, TINY), 2.0**1000)) + len(model.generator)
        steps = steps_to(thresholds).tolist()
        self.share = np.array([step % 1 for step in steps], float)
        self.times = [min(math.floor(step), latest) for step in steps]
        self.times += [min(math.ceil(step), latest) for step in steps] + [min(length + 1, latest)]
        with np.errstate(all="ignore"):
            self.powers = Powers(model.generator, rate, max(self.times))
            self.decay = np.exp(-self.powers.rate * np.array(self.times, float))
            self.avp, self.law = self._values(self.powers)
            avps, laws = zip(
                *(self._values(Powers(rival, rate, max(self.times))) for rival in _rivals(model)), strict=True
            )
            floor = UNIT * self._between(self.decay) * 8 + 2000 * UNIT * np.abs(self.avp) + TINY
            self.avp_estimate = np.nan_to_num(4 * np.abs(avps - self.avp).max(axis=0) + floor, nan=1.0)
            self.law_estimate = np.nan_to_num(4 * np.abs(laws - self.law).max(axis=0) + 1e-14, nan=1.0)

    def _between(self, at_times: Floats) -> Floats:
        below, above = at_times[:-1].reshape(2, -1)
        return (1 - self.share) * below + self.share * above

    def _values(self, powers: Powers) -> tuple[Floats, Floats]:
        avp = self._between(powers.at(self.times)[0][0] * self.decay)
        law = np.zeros((2, self.length))
        if self.length:
            rows, start = _ends_of_the_law(powers.generator)
            known = powers.sequence(rows, start, self.length)[0] / start[0]
            law[:, : known.shape[1]] = known
        return avp, law

    def settled(self, rtol: float) -> bool:
        return bool(
            (self.avp_estimate <= rtol * self.avp + 2 * TINY).all() and (self.law_estimate < rtol).all()
        )

    def figures(
        self, mixing: Mixing | None, lost: float = 0, dual: Reduced | None = None
    ) -> tuple[Figures, Figures]:
        """The AVP and the law with their errors. `lost` bounds the refresh rate that the model leaves out,
        and `dual` is the model of the time-reversed chain. Without `mixing`, nothing is proven.
        """
        at_times, law = np.ones(len(self.times)), 1.0
        with np.errstate(all="ignore"):
            if mixing:
                returned = self._reversed_residuals(dual)
                at_times = self._proven_avp(mixing, lost, returned)
                law = self._proven_law(lost, returned) if self.length else law
            avp = self._between(at_times) + gamma(4) * np.abs(self.avp)
            steps = self._between(np.array(self.times, float))
            # No model sees the senders that are left out, so no rival does.
            avp_estimate = self.avp_estimate + 4 * lost * steps * np.abs(self.avp)
            law_estimate = self.law_estimate + 3 * lost / abs(self.model.generator[0, 0])
        return (
            _figures(self.avp, np.where(steps == 0, 0, avp_estimate), np.where(steps == 0, 0, avp)),
            _figures(self.law, law_estimate, np.full_like(self.law, law)),
        )

    def _reversed_residuals(self, dual: Reduced | None) -> Floats:
        """Bounds on the whole residuals of the reversed chain, summed in blocks."""
        if not (dual and dual.leak):
            return np.full(len(self.powers.levels) + 1, math.inf)
        blocks = Powers(dual.generator, self.powers.rate, max(self.times)).blocks()
        return np.add(*_residuals(dual, blocks))

    def _proven_law(self, lost: float, returned: Floats) -> float:
        """One bound for every P(Y = y) and P(Y ≥ y)."""
        model, (rows, start) = self.model, _ends_of_the_law(self.model.generator)
        blocks = self.powers.blocks(start)
        weights = np.exp(-self.powers.rate * blocks.starts)[blocks.starts <= self.length]
        inside, outside, back = (
            weights @ part[: len(weights)] for part in (*_residuals(model, blocks), returned)
        )
        leaked = model.leak(self.powers.identity[:1])[0] if model.leak else 0
        rate = model.generator[0, 0]
        defect = (model.inside[0] + lost) / rate + inside / start[0]
        defect += (leaked / rate + outside / start[0]) * np.fmin(1, back)
        defect += model.tilt * (weights * blocks.peaks[: len(weights)].sum(axis=1)).max() / start[0]
        values, errors = self.powers.sequence(rows, start, self.length, proven=True)
        # Past the last value that is computed, the law is taken as 0, and the true tail never grows.
        beyond = abs(values[1, -1]) if values.shape[1] < self.length else 0
        bound = SLACK * (3 * defect + (errors.max() + beyond) / start[0]) + gamma(2)
        return float(bound) if rate > 0 else math.inf

    def _proven_avp(self, mixing: Mixing, lost: float, returned: Floats) -> Floats:
        """A bound at each time: the best over the rates at which the residuals may be weighted."""
        model, rate, times = self.model, self.powers.rate, np.array(self.times, float)
        blocks = self.powers.blocks()
        starts, peaks, (kept, leaked) = blocks.starts, blocks.peaks, _residuals(model, blocks)
        heights = peaks[:, 0] + model.tilt * peaks.sum(axis=1)
        last = np.searchsorted(starts, times, side="right") - 1
        best = np.full(len(times), math.inf)
        for share in (1, 0.97, 0.9, 0.75, 0.5, 0.25, 0):
            slower = share * rate
            z, weights = math.exp(slower), np.exp((slower - rate) * starts)
            inside, outside, back = (np.cumsum(weights * part)[last] for part in (kept, leaked, returned))
            defect = z * (inside + outside * np.fmin(1, z * back))
            reach = np.ones(len(times))
            if share:
                excess, height = mixing.excess(slower), np.maximum.accumulate(weights * heights)[last]
                reach = np.where(excess * defect < 0.5, excess * height / (1 - excess * defect), math.inf)
            best = np.fmin(best, reach * (defect + z * lost * times * reach) * np.exp(-slower * times))
        columns, errors = self.powers.at(self.times, proven=True)
        evaluation = errors[0] + model.tilt * (np.abs(columns) + errors)[1:].sum(axis=0)
        evaluation += gamma(8 + 8 * rate * times) * np.abs(columns[0])  # type: ignore[arg-type]
        return SLACK * (best + evaluation * self.decay) + TINY


def _residuals(model: Reduced, blocks: Blocks) -> tuple[Floats, Floats]:
    """Bounds on the residuals along a path, summed in blocks: inside the model's space, and outside it."""
    leaked = blocks.seminorm_sums(model.leak) if model.leak else np.zeros(len(blocks.starts))
    return blocks.sums(model.inside), leaked


def _ends_of_the_law(generator: Floats) -> tuple[Floats, Floats]:
    """The rows that give P(Y = y) and P(Y ≥ y), and r as their start, scaled exactly to a mean near 1."""
    rows = np.stack([generator[0], np.eye(1, len(generator))[0]])
    return rows, np.ldexp(generator[:, 0], -math.frexp(generator[0, 0])[1])


def _figures(values: Floats, estimate: Floats, proven: Floats) -> Figures:
    """With the bound that any probability has."""
    values = np.clip(np.nan_to_num(values, nan=0.5), 0, 1)
    return Figures(values, np.fmin(estimate, 1), np.fmin(proven, np.maximum(values, 1 - values)))


def _rivals(model: Reduced) -> list[Floats]:
    """Models that are a little worse: a few vectors shorter, and with other rounding.

    Every entry moves by its whole noise, since one alone may carry the error. The diagonal moves one way,
    which damps every mode, and the rest moves both ways, so that it can't undo that in both rivals.
    """
    size = len(model.generator)
    size -= 0 if model.complete else min(size - 1, 2 + size // 12)
    signs = np.sign(np.sin(np.arange(1.0, size * size + 1) ** 2)).reshape(size, size)
    generator, noise = model.generator[:size, :size], model.noise[:size, :size]
    return [generator + 4 * np.where(np.eye(size), 1, way * signs) * noise for way in (1, -1)]


def settle(models: Iterable[Reduced], thresholds: Sequence[float], length: int, rtol: float) -> Tails:
    """The tails of the first model that has converged to `rtol`, or has stopped improving."""
    found: Tails | None = None
    for model in models:
        found, before = Tails(model, thresholds, length), found
        # Far from convergence, a larger model may be worse before it is better.
        stuck = before and found.settled(1e-5) and (found.avp_estimate >= before.avp_estimate / 2).all()
        if stuck or found.settled(rtol):
            break
    assert found
    return found
