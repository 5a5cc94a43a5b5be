"""The gradients of a system's metrics by the parameters of its policies, from one adjoint solve."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from functools import cache, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from exactchain.core import deadline
from exactchain.core.errors import InputError, TooLargeError
from exactchain.core.limits import SMALLEST_RATE
from exactchain.linalg.rounding import Floats, rounded
from exactchain.model.devices import Device, Move
from exactchain.model.system import System
from exactchain.problem import Problem, ages, compile_system
from exactchain.problem.paths import decoding_rate
from exactchain.solvers import costs
from exactchain.solvers.adjoint import Adjoint, Moves, Sloped
from exactchain.solvers.interface import Request
from exactchain.solvers.mean_field_adjoint import MeanFieldAdjoint
from exactchain.solvers.quick import Wanted
from exactchain.solvers.registry import APPROX, Method

_SUMS = {"aoi": "wait", "aoii": "incorrect_age", "mismatch": "mismatch"}
"""The metrics that are one of a problem's `measures`."""
WITH_GRADIENTS = (*_SUMS, "avp", "throughput")
_VALUE_OVER_DIRECT = 3
"""A value's cost over that of its direct solve, as a first guess and the rounds before it are added."""
_IMAGINARY_STEP = 1e-20
_REAL_STEP = 1e-7
"""As a share of a parameter's range."""


class Gradient(NamedTuple):
    value: float
    slopes: dict[tuple[str | None, str], Any]
    """By class and parameter, each in that parameter's shape."""


class _NoAdjoint(Exception):
    pass


def gradients(
    system: System, wanted: Sequence[Wanted], method: Method, request: Request
) -> list[Gradient] | None:
    """None where no adjoint applies, or where differences would cost less. They have no error figures.

    Every move that a parameter can change must have a chance above 0, as it has inside the policies' ranges.
    """
    if any(name not in WITH_GRADIENTS for name, _, _ in wanted) or not (method.exact or method is APPROX):
        return None
    limit = deadline.within(request.max_seconds, expendable=True) if method.exact else nullcontext()
    try:
        with np.errstate(all="ignore"), limit:
            return _Network(system, method, request).gradients(wanted)
    except (_NoAdjoint, TooLargeError, deadline.OutOfTime, np.linalg.LinAlgError):
        return None


class _Network:
    def __init__(self, system: System, method: Method, request: Request) -> None:
        self.system, self.method, self.request = system, method, request
        self.problems, self.rules = compile_system(system), [_Rules(group.device) for group in system.groups]
        self.mean_fields = list(map(MeanFieldAdjoint, self.problems))
        self._adjoint = cache(self._solved)

    def gradients(self, wanted: Sequence[Wanted]) -> list[Gradient]:
        metrics = [self._of_network(*each) for each in wanted]
        by_move, found = np.array([each.slopes for each in metrics]), [Gradient(m.value, {}) for m in metrics]
        for group, rules, moves in zip(
            self.system.groups, self.rules, self.mean_fields[0].moves, strict=True
        ):
            for gradient, flat in zip(found, rules.chain_rule(moves, by_move[..., moves.place]), strict=True):
                if not np.isfinite(flat).all():
                    raise _NoAdjoint
                gradient.slopes.update(
                    {(group.name, name): each for name, each in rules.shaped(flat).items()}
                )
        return found

    def _of_network(self, name: str, theta: float | None, class_name: str | None) -> Sloped:
        sizes = {
            i: each.devices for i, each in enumerate(self.system.groups) if class_name in (None, each.name)
        }
        total = reduce(add, (self._of_a_device(place, name, theta) * size for place, size in sizes.items()))
        return total if name == "throughput" else total * (1 / sum(sizes.values()))

    def _of_a_device(self, place: int, name: str, theta: float | None) -> Sloped:
        problem, mean_field = self.problems[place], self.mean_fields[place]
        if name == "throughput":
            return mean_field.of_sum(decoding_rate(problem.tagged))  # Every model has the same.
        if (
            problem.tagged.readings == {}
            or mean_field.delivery.means @ problem.tagged.sending < SMALLEST_RATE
        ):
            raise _NoAdjoint
        if name == "avp":
            found = self._adjoint(place).of_tail(float(ages.steps_to([theta or 0])[0]))
        else:
            terms = getattr(problem.measures, _SUMS[name])
            found = self._adjoint(place).of_sum(terms) if terms else None
        if not found:
            raise _NoAdjoint
        return Sloped(ages.average_age(found.value), found.slopes) if name == "aoi" else found

    def _solved(self, place: int) -> Adjoint:
        """From the first round whose estimated errors meet the request."""
        if not (kind := self.method.rounds or self.method.tail_only):
            return self.mean_fields[place]
        solver = kind(self.problems[place], self.request)
        left = self._budget(self.problems[place])
        while (left := left - solver.seconds()) >= 0:
            values = solver.solve().values
            met = all(each.error() <= self.request.rtol * abs(each.value) for each in values)
            if met or self.request.degree is not None:
                return solver.adjoint()
        raise _NoAdjoint

    def _budget(self, problem: Problem) -> float:
        """The seconds that the rounds may take: no more than differences by the direct solver would."""
        direct = self.method.direct if self.request.degree is None else None
        each = direct(problem, self.request).seconds() if direct else math.inf
        return min(_VALUE_OVER_DIRECT * each * sum(len(rules.flat) for rules in self.rules), costs.ROUNDS)


class _Rules:
    """The numbers in a device's policies, in one row."""

    def __init__(self, device: Device) -> None:
        space = device.policies()
        self.device, self.ranges = device, space.ranges if space else {}
        self.values = {name: device.parameters()[name] for name in self.ranges}
        self.flat = [(name, number) for name, value in self.values.items() for number in _numbers(value)]

    def shaped(self, flat: Iterable[Any]) -> dict[str, Any]:
        entries = iter(flat)

        def like(value: Any) -> Any:
            return tuple(map(like, value)) if np.iterable(value) else next(entries)

        return {name: like(value) for name, value in self.values.items()}

    def chain_rule(self, moves: Moves, by_move: Floats) -> Floats:
        """For each metric, from its slopes by the moves to those by the numbers."""
        states, found = moves.device.states, np.zeros((len(by_move), len(self.flat)))
        places = {(j, states[s], states[t]): i for i, (j, s, t) in enumerate(moves.device.moves)}
        recurrent = set(states)
        for move in self._rates() if self.flat else ():
            if (place := places.get(move[:3])) is not None:
                reading = bool(move.energy) if move.reading is None else move.reading
                found += by_move[:, int(reading), place, None] * move.probability
            elif move.state in recurrent and np.any(move.probability):
                raise _NoAdjoint
        return found

    def _rates(self) -> Iterator[Move]:
        """The moves that change, each with its derivatives by the numbers in place of its probability."""
        numbers, units = np.array([number for _, number in self.flat]), np.eye(len(self.flat))
        if self.device._takes_symbols:
            # Plain arithmetic carries an imaginary step to its derivative, with nothing to cancel.
            twin = self.device._over(float, **self.shaped(numbers[:, None] + 1j * _IMAGINARY_STEP * units))
            for energy, state, target, chance, *reading in twin.transitions():
                if np.ndim(chance):
                    yield Move(energy, state, target, np.imag(chance) / _IMAGINARY_STEP, *reading)
            return
        before = _parts(self.device)
        for (name, number), unit in zip(self.flat, units, strict=True):
            low, high = map(float, self.ranges[name])
            step = math.copysign(_REAL_STEP * (high - low), (low + high) / 2 - number)
            try:
                after = _parts(self.device.replace(**self.shaped((numbers + step * unit).tolist())))
            except InputError:
                raise _NoAdjoint from None
            per_step: Any = unit / step
            for key in before | after:
                if change := after.get(key, 0) - before.get(key, 0):
                    yield Move(*key[:3], rounded(change) * per_step, key[3])


def _numbers(value: Any) -> list[float]:
    return [x for each in value for x in _numbers(each)] if np.iterable(value) else [float(value)]


def _parts(device: Device) -> dict[tuple[int, int, int, bool | None], Any]:
    """Its exact moves, split by whether a reading is taken if that matters."""
    if (readings := device._exact_readings) is None:
        return {(*key, None): chance for key, chance in device._exact.items()}
    return {
        (*key, reading): readings.get(key, 0) if reading else chance - readings.get(key, 0)
        for key, chance in device._exact.items()
        for reading in (False, True)
    }
