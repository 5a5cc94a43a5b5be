"""A study over a grid: what is held, what varies, and the row of each point."""

import hashlib
import inspect
import json
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from exactchain.checks.simulation import simulate
from exactchain.core import numbers
from exactchain.core.errors import AccuracyError, ExactchainError, InputError, TooLargeError
from exactchain.model import options
from exactchain.model.results import stamped
from exactchain.model.system import System, checked_system
from exactchain.solvers.methods import METHODS, solve
from exactchain.studies.certify import certify
from exactchain.studies.grid import label, read_axes, read_value
from exactchain.studies.optimize import optimize

KINDS = ("solve", "certify", "optimize")
_FUNCTIONS: dict[str, Callable[..., Any]] = {f.__name__: f for f in (solve, certify, optimize, simulate)}
_SYSTEM_KEYS = (*options.SYSTEM_KEYS, "device")
_FAILURES = {InputError: "input", TooLargeError: "size", MemoryError: "size", AccuracyError: "accuracy"}
_SAMPLE = 64


@dataclass(frozen=True)
class Study:
    kind: str
    base: System | None
    held: dict[str, Any]
    """The options that are the same at every point, on top of `base`."""
    axes: dict[str, list[Any]]

    @classmethod
    def read(cls, kind: Any, system: Any, vary: Any, given: Mapping[str, Any]) -> "Study":
        kind = numbers.choice(kind, "study", KINDS)
        known = [*_SYSTEM_KEYS, *_keywords(kind), *(_only("simulate", "solve") if kind == "solve" else ())]
        axes = read_axes(vary, known)
        held = options.normalised(given, known)
        if isinstance(system, Mapping):
            system, held = None, options.merged(options.normalised(system, known), held)
        held = {key: read_value(key, value) for key, value in _without(held, axes).items()}
        study = cls(kind, None if system is None else checked_system(system), held, axes)
        study._check_options()
        return study

    def __len__(self) -> int:
        return math.prod(map(len, self.axes.values()))

    def point(self, index: int) -> dict[str, Any]:
        """The varied values of a point. The last axis runs fastest."""
        places = np.unravel_index(index, [len(values) for values in self.axes.values()])
        return {key: values[place] for (key, values), place in zip(self.axes.items(), places, strict=True)}

    def row(self, index: int) -> dict[str, Any]:
        """The single command's record for a point, or the reason why there is none."""
        try:
            system = self._system(index)
            function, keywords = self._call(self.held | self.point(index))
            record = _timeless(function(system, **keywords).to_dict())
        except (OSError, ImportError):
            raise  # The machine's fault and not the point's, so it must not be saved as done.
        except Exception as error:
            return self.failed(index, error)
        found = record.get("system") or record.get("result", {}).get("system") or system.to_dict()
        return self._labelled(index, record | {"system": found})

    def failed(self, index: int, error: Exception) -> dict[str, Any]:
        try:
            system = self._system(index).to_dict()
        except ExactchainError:
            asked = options.merged(self._all_held(), self.point(index))
            system = {key: label(value) for key, value in asked.items() if key in _SYSTEM_KEYS}
        reason = str(error) if isinstance(error, ExactchainError) else f"{type(error).__name__}: {error}"
        kind = next((word for cause, word in _FAILURES.items() if isinstance(error, cause)), "other")
        record = {"system": system, "failure": " ".join(reason.split()), "failure_kind": kind}
        if isinstance(error, AccuracyError) and error.result is not None:
            record["best"] = _timeless(error.result.to_dict())
        return self._labelled(index, record)

    def _labelled(self, index: int, record: dict[str, Any]) -> dict[str, Any]:
        point = {key: label(value) for key, value in self.point(index).items()}
        return stamped({"index": index, "point": point} | point | record)

    def _system(self, index: int) -> System:
        found = {key: value for key, value in (self.held | self.point(index)).items() if key in _SYSTEM_KEYS}
        return self.base.replace(**found) if self.base else System.from_options(found)

    def _call(self, given: dict[str, Any]) -> tuple[Callable[..., Any], dict[str, Any]]:
        """The function for a point, and those of the options that belong to its method."""
        name, method = self.kind, given.get("method", "auto")
        foreign: tuple[str, ...] = _only("simulate", "solve") if name == "solve" else ()
        if method == "simulate":
            name, foreign, given = "simulate", _only("solve", "simulate"), {"seed": 0} | given
        elif "method" in self.axes and method not in ("auto", "projection"):
            foreign += ("degree",) if method == "chain" else ("degree", "prove")
        keywords = {key: value for key, value in given.items() if key not in (*_SYSTEM_KEYS, *foreign)}
        return _FUNCTIONS[name], keywords

    def _check_options(self) -> None:
        """Refuse at once what would fail at every point, and an option that no point would use."""
        names = (*METHODS, "simulate") if self.kind == "solve" else METHODS
        asked = self.axes.get("method", [self.held.get("method", "auto")])
        methods = {numbers.choice(method, "`method`", names) for method in asked}
        unused = () if "simulate" in methods else _only("simulate", "solve")
        if methods == {"simulate"}:
            unused = tuple(key for key in _only("solve", "simulate") if key != "method")
        for key in unused if self.kind == "solve" else ():
            if key in self.held or key in self.axes:
                raise InputError(
                    f"`{key}` has no meaning for `method` {', '.join(sorted(methods))}", "leave it out"
                )
        for key in self.held.keys() & {"theta", "theta_per_device"}:
            numbers.thresholds(self.held[key], f"`{key}`")

    def _sample(self) -> Iterator[int]:
        """Points spread over the grid, in steps that no axis divides."""
        size = len(self)
        return iter(range(size)) if size <= _SAMPLE else (step * 1_000_003 % size for step in range(_SAMPLE))

    def _some_systems(self) -> list[System]:
        """A few of the systems. It is bad input if all of them are wrong for one reason."""
        systems, reasons = [], set()
        for index in self._sample():
            try:
                systems.append(self._system(index))
            except InputError as error:
                reasons.add(str(error))
            if len(systems) == 3:
                break
        if not systems and len(reasons) == 1:
            raise InputError(reasons.pop())
        return systems

    def _all_held(self) -> dict[str, Any]:
        if not self.base:
            return self.held
        channel = self.base.channel
        air = {"channel": channel} if channel._custom else channel._options()
        base = {"devices": self.base.devices} | self.base._device_options() | air
        return _without(options.merged(base, self.held), self.axes)

    def identity(self) -> str:
        """A name that is the same for the same rows, however the options were spelt."""
        held = {key: label(value) for key, value in self._all_held().items()}
        held = {key: value for key, value in held.items() if value != options.described(key).default}
        axes = [[key, label(values)] for key, values in self.axes.items()]
        systems = self._some_systems()
        own: list[Any] = [
            _probed(channel, system)
            for channel in self.axes.get("channel", [self._all_held().get("channel")])
            if callable(channel) and getattr(channel, "_custom", True)
            for system in systems
        ]
        own += [system.device._saved() for system in systems if system.device._custom]
        text = json.dumps([held, axes, own], sort_keys=True)
        return f"{self.kind}-{hashlib.sha256(text.encode()).hexdigest()[:16]}"


def _keywords(kind: str) -> list[str]:
    parameters = inspect.signature(_FUNCTIONS[kind]).parameters.values()
    names = [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]
    return [name for name in names if name not in ("vary", "out", "workers", "scheduler")]


def _only(command: str, other: str) -> tuple[str, ...]:
    """The options that `command` has and `other` lacks. A simulation's path is too long for a row."""
    return tuple(key for key in options.keys(command) if key not in (*options.keys(other), "path"))


def _without(held: Mapping[str, Any], axes: Mapping[str, Any]) -> dict[str, Any]:
    """`held`, less what the axes replace."""
    return {key: value for key, value in options.merged(held, axes).items() if key not in axes}


def _timeless(record: Any) -> Any:
    """A record without its timings, so that a point has the same row in every run."""
    if isinstance(record, list):
        return [_timeless(item) for item in record]
    if isinstance(record, dict):
        return {key: _timeless(value) for key, value in record.items() if not key.endswith("seconds")}
    return record


def _probed(function: Any, system: System) -> list[str]:
    """A user's channel has no lasting name, so it is known by its answers on a fixed set of slots."""
    energies, others = system.device.max_energy, system.devices - 1
    slots = np.zeros((256, energies), np.int64)
    for row, slot in enumerate(slots):
        senders = min(row % 8 if row < 192 else row - 184, others)
        digest = hashlib.shake_128(bytes([row])).digest(senders)
        np.add.at(slot, [byte % energies for byte in digest if energies], 1)
    try:
        channel = System(system.devices, system.device, function).channel
        return [f"{w:.10g}" for energy in range(1, energies + 1) for w in channel(energy, slots)]
    except InputError as error:
        return [str(error)]
