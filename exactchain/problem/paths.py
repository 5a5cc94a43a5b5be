"""What to measure, as products of steps of the whole system. docs/model.md derives them.

A solver evaluates paths, and knows no more of stale packets or sources than that.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple

from exactchain.linalg.elimination import as_rational, wide_floats, widened
from exactchain.linalg.rounding import Rational
from exactchain.model.devices import Transitions
from exactchain.problem.device import DeviceChain


@dataclass(frozen=True, eq=False)
class Step:
    """One slot, T = (Σ_j missed_j) ⊗ P_L + Σ_b (decoded_b − missed_b) ⊗ W_b. Always 0 ≤ T ≤ P."""

    missed: Transitions
    """The tagged device's moves that count if it is silent or its packet is lost."""
    decoded: Transitions = field(default_factory=dict)
    """Those that count if its packet is decoded. None has energy 0."""
    repeated: bool = False
    """Whether it stands for (I − T)⁻¹. Then `decoded` is empty, so T ≤ Q."""
    reading: bool | None = None
    """Whether it takes only the part of each move with a reading, only the part without, or the whole."""


@dataclass(frozen=True, eq=False)
class Path:
    """Its value is (start ⊗ μ_L)·Π steps·1. Paths share the steps that they have in common."""

    start: Sequence[Rational]
    """At least 0, on the tagged device's states."""
    steps: tuple[Step, ...]


class Sum(NamedTuple):
    """A constant plus the values of some paths."""

    constant: Rational
    paths: tuple[Path, ...]


class Survival(NamedTuple):
    """The wait's tail. It is μ·failure^t·1 for fresh packets, and otherwise (μ, 0)·T^t·1 for the block chain
    T = [[unread, reading], [0, failure]].
    """

    failure: Step
    """Q."""
    unread: Step | None = None
    """P_O: no reading is taken."""
    reading: Step | None = None
    """P_R − S_R: one is taken, and not delivered in its own slot."""


@dataclass(frozen=True)
class Measures:
    """The sums from which the metrics follow. They are defined if the tagged device is ever refreshed."""

    wait: Sum
    """The mean of the wait of `ages`."""
    survival: Survival
    late_refreshes: Sum | None = None
    """With stale packets, the rate at which a newer reading is delivered after its own slot."""
    mismatch: Sum | None = None
    """With values, the probability that the receiver holds a wrong one."""
    incorrect_age: Sum | None = None
    """With values, the average age of incorrect information."""

    @property
    def sums(self) -> list[Sum]:
        """Those that are defined, the wait first."""
        return [each for each in (self.wait, self.late_refreshes, self.mismatch, self.incorrect_age) if each]


def measures(device: DeviceChain) -> Measures:
    law, failures = device.exact_law, Step(device.moves, repeated=True)
    if device.readings is not None:
        return _stale(device, device.readings, failures)
    wait, survival = Sum(0, (Path(law, (failures,)),)), Survival(Step(device.moves))
    if device.values is None:
        return Measures(wait, survival)
    sends: dict[object, Transitions] = {}
    for key, chance in _sends(device.moves).items():
        sends.setdefault(device.values[key[2]], {})[key] = chance
    mismatches, ages = [], []
    for value, delivered in sends.items():
        if wrong := {key: chance for key, chance in device.moves.items() if device.values[key[2]] != value}:
            # The last packet decoded had this value, none has been since, and the source now has another.
            steps = Step({}, delivered), failures, Step(wrong)
            mismatches.append(Path(law, steps))
            ages.append(Path(law, (*steps, Step(wrong, repeated=True))))
    return Measures(wait, survival, mismatch=Sum(0, tuple(mismatches)), incorrect_age=Sum(0, tuple(ages)))


def decoding_rate(device: DeviceChain) -> Sum:
    """The packets that are decoded in a slot. Solvers have it from w̄ alone."""
    return Sum(0, (Path(device.exact_law, (Step({}, _sends(device.moves)),)),))


def _stale(device: DeviceChain, readings: Transitions, failures: Step) -> Measures:
    old = {key: rest for key, chance in device.moves.items() if (rest := chance - readings.get(key, 0))}
    reading = Step(readings, reading=True)
    # Until the first reading no channel matters, so that part is a solve for one device alone.
    unread = device.visits(device.wide_law, old)
    with wide_floats():
        wait = Sum(
            as_rational(sum(unread, Decimal())), (Path(list(map(as_rational, unread)), (reading, failures)),)
        )
    held, resent = Step(old, repeated=True, reading=False), Step({}, _sends(old), reading=False)
    late = Path(device.exact_law, (reading, held, resent))
    return Measures(
        wait,
        Survival(Step(device.moves), Step(old, _sends(old), reading=False), reading),
        late_refreshes=Sum(0, (late,) if _sends(old) else ()),
    )


def _sends(moves: Transitions) -> Transitions:
    return {key: chance for key, chance in moves.items() if key[0]}


def densities(device: DeviceChain, path: Path, norm: float) -> Iterator[tuple[float, float]]:
    """For each step, limits on the density under μ of the path's left part, without that step and with it.

    The left part is at most some measure on the tagged device's states, times the law of the profile.
    """
    with wide_floats():
        law, measure = device.wide_law, [widened(chance) for chance in path.start]
        density, refreshed = max(map(Decimal.__truediv__, measure, law)), None
        for step in path.steps:
            if step.repeated:
                # ‖N‖ bounds any growth, and there is none straight after a refresh, as μ·S·N = μ.
                limit = density * Decimal(norm) if refreshed is None else refreshed
                onward = [limit * share for share in law]
                if step.missed != device.moves:
                    onward = list(map(min, onward, device.visits(measure, step.missed)))
            else:
                onward = [Decimal(0)] * device.size
                for key in step.missed | step.decoded:
                    onward[key[2]] += measure[key[1]] * widened(
                        max(step.missed.get(key, 0), step.decoded.get(key, 0))
                    )
            before, refreshed = density, None if step.missed else density
            measure, density = onward, max(map(Decimal.__truediv__, onward, law))
            yield float(before), float(density)


def lost_senders(device: DeviceChain, path: Path, norm: float, lost: float) -> float:
    """The most that the path's value changes if `lost` of the decoding rate is left out: docs/bounds.md
    section 9.
    """
    # `lost` comes first, as the square of a long wait would overflow.
    total, largest, after_refresh = 0.0, lost, False
    for step, (before, after) in reversed(list(zip(path.steps, densities(device, path, norm), strict=True))):
        # ‖N‖ bounds the growth of the right part, and there is none straight before a refresh, as N·S·1 = 1.
        largest *= norm if step.repeated and not after_refresh else 1
        total += (after if step.repeated else before) * largest
        after_refresh = not step.missed
    return total
