"""Channels. Each is a function w(b, m): the probability that a packet of energy b is decoded when
m[..., j − 1] other devices send with energy j.

Decoding follows the normal approximation at finite blocklength. The probability of success is computed
directly, never as 1 − ε, since it can be 1e-60.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from exactchain.core import numbers
from exactchain.core.errors import InputError
from exactchain.model import answers
from exactchain.model.subclasses import overrides

_LOG2_E = math.log2(math.e)
_RULE = ("__call__", "decoding_probability", "capacity", "dispersion", "_margin", "_sinr", "_gain")
"""The attributes of a radio that decide its w."""


class Channel:
    """What the solvers know of any channel."""

    @property
    def _solitary(self) -> bool:
        """Whether only a packet that is alone in its slot can be decoded."""
        return False

    @property
    def _custom(self) -> bool:
        """Whether w is the user's own, so that nothing is known of it but its answers."""
        return True

    @property
    def name(self) -> str:
        raise NotImplementedError

    def __call__(self, b: int, m: ArrayLike) -> NDArray[np.float64]:
        """w_b(m) for each row of `m`."""
        raise NotImplementedError

    def _table(self, energies: Sequence[int], m: NDArray[Any]) -> NDArray[np.float64]:
        """w with a row for each row of `m`, and a column for each of `energies`."""
        return np.array([self(b, m) for b in energies]).reshape(len(energies), len(m)).T

    def _ceiling(self, top: ArrayLike, interference: ArrayLike) -> NDArray[np.float64]:
        """A proven upper limit on w, given some of a slot's packets, the tagged one among them: the energy
        `top` of their strongest, and `interference` of the rest together. More senders only lower w's limit.
        """
        return np.where(np.asarray(interference) > 0, float(not self._solitary), 1.0)

    def _options(self) -> dict[str, Any]:
        return {"channel": self.name}


@dataclass(frozen=True)
class Radio(Channel):
    """A slot of `blocklength` uses of a Gaussian channel, at `rate` bits a use."""

    blocklength: int = 100
    rate: float = 0.8
    noise_db: float = -20.0

    _captures: ClassVar[bool] = False

    def __post_init__(self) -> None:
        vars(self).update(
            blocklength=numbers.whole(self.blocklength, "`blocklength`", 1, 10**12),
            rate=numbers.positive(self.rate, "`rate`"),
            noise_db=numbers.real(self.noise_db, "`noise_db`"),
        )
        if abs(self.noise_db) > 300:
            raise InputError(f"`noise_db` must be from -300 to 300, not {self.noise_db:g}")

    @property
    def _solitary(self) -> bool:
        return not self._captures and not overrides(self, "__call__")

    @property
    def _custom(self) -> bool:
        return overrides(self, *_RULE)

    @property
    def name(self) -> str:
        return f"custom:{type(self).__name__}" if self._custom else self._name

    @property
    def _name(self) -> str:
        raise NotImplementedError

    def _table(self, energies: Sequence[int], m: NDArray[Any]) -> NDArray[np.float64]:
        return CustomChannel(self)._table(energies, m) if self._custom else super()._table(energies, m)

    @property
    def _gain(self) -> float:
        return 1 / (self.blocklength * 10 ** (self.noise_db / 10))

    def _sinr(self, energy: ArrayLike, interference: ArrayLike) -> NDArray[np.float64]:
        return np.asarray(energy, float) / (1 / self._gain + np.asarray(interference, float))

    def capacity(self, energy: ArrayLike, interference: ArrayLike = 0) -> NDArray[np.float64]:
        """Bits a channel use, against interferers whose energies sum to `interference`."""
        return 0.5 * _LOG2_E * np.log1p(self._sinr(energy, interference))

    def dispersion(
        self, energy: ArrayLike, interference: ArrayLike = 0, squares: ArrayLike = 0
    ) -> NDArray[np.float64]:
        """The paper's V′, where `squares` sums the squares of the interferers' energies. Alone, it is V."""
        sinr = self._sinr(energy, interference)
        total, noise = np.asarray(interference, float), 1 / self._gain
        spread = (noise * (noise + 2 * total) + (total**2 - np.asarray(squares, float))) / (
            noise + total
        ) ** 2
        return sinr * (sinr * spread + 2) / (2 * (1 + sinr) ** 2) * _LOG2_E**2

    def _margin(self, energy: ArrayLike, interference: ArrayLike, squares: ArrayLike) -> NDArray[np.float64]:
        with np.errstate(divide="ignore", over="ignore"):
            scale = np.sqrt(self.blocklength / self.dispersion(energy, interference, squares))
            return scale * (self.capacity(energy, interference) - self.rate)

    def decoding_probability(
        self, energy: ArrayLike, interference: ArrayLike = 0, squares: ArrayLike = 0
    ) -> NDArray[np.float64]:
        """d, for one packet with the interferers taken as noise."""
        from scipy.special import ndtr

        return ndtr(self._margin(energy, interference, squares))

    def error_probability(
        self, energy: ArrayLike, interference: ArrayLike = 0, squares: ArrayLike = 0
    ) -> NDArray[np.float64]:
        """ε = 1 − d, accurate when it is tiny too."""
        from scipy.special import ndtr

        return ndtr(-self._margin(energy, interference, squares))

    def _options(self) -> dict[str, Any]:
        return super()._options() | {
            "blocklength": self.blocklength,
            "rate": self.rate,
            "noise_db": self.noise_db,
        }


@dataclass(frozen=True)
class Collision(Radio):
    """A packet is decoded if and only if it is alone. The radio's settings have no effect."""

    @property
    def _name(self) -> str:
        return "collision"

    def __call__(self, b: int, m: ArrayLike) -> NDArray[np.float64]:
        return np.where(np.asarray(m).any(axis=-1), 0.0, 1.0)


@dataclass(frozen=True)
class NoCapture(Radio):
    """A packet that is alone is decoded unless noise defeats it. Packets that collide are lost."""

    @property
    def _name(self) -> str:
        return "no-capture"

    def __call__(self, b: int, m: ArrayLike) -> NDArray[np.float64]:
        return np.where(np.asarray(m).any(axis=-1), 0.0, self.decoding_probability(b))


@dataclass(frozen=True)
class Capture(Radio):
    """Every packet is tried against the others. With `sic` the stronger ones are decoded and cancelled
    first, and a packet is tried only if all of those were.
    """

    sic: bool = True

    _captures = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.sic, bool | np.bool_):
            raise InputError(f"sic must be True or False, not {numbers.shown(self.sic)}")

    @property
    def _name(self) -> str:
        return "capture" if self.sic else "capture-no-sic"

    def __call__(self, b: int, m: ArrayLike) -> NDArray[np.float64]:
        counts = np.asarray(m)
        rows = counts.reshape(math.prod(counts.shape[:-1]), counts.shape[-1])
        return self._decoded([b], rows).reshape(counts.shape[:-1])

    def _table(self, energies: Sequence[int], m: NDArray[Any]) -> NDArray[np.float64]:
        return super()._table(energies, m) if self._custom else self._decoded(energies, m)

    def _decoded(self, energies: Sequence[int], m: NDArray[Any]) -> NDArray[np.float64]:
        # Row j sums the others of energy at most j.
        energy, counts = np.arange(m.shape[1] + 1.0), np.vstack([np.zeros(len(m)), m.T])
        totals, squares = (np.cumsum(counts * energy[:, None] ** power, axis=0) for power in (1, 2))
        level, slot = np.nonzero(counts)
        rest, rest_squares = totals[level, slot] - level, squares[level, slot] - level**2
        table = np.empty((len(energies), len(m)))
        for w, b in zip(table, energies, strict=True):
            faced = min(b, m.shape[1]) if self.sic else m.shape[1]
            w[:] = self.decoding_probability(b, totals[faced], squares[faced])
            above = slice(np.searchsorted(level, faced, side="right"), None)
            if len(level[above]):
                d = self.decoding_probability(level[above], rest[above] + b, rest_squares[above] + b * b)
                np.multiply.at(w, slot[above], d ** counts[level[above], slot[above]])
        return table.T

    def _ceiling(self, top: ArrayLike, interference: ArrayLike) -> NDArray[np.float64]:
        if self._custom:
            return super()._ceiling(top, interference)
        # w is at most the d of one of these packets against the others, if not of a weaker one. Below the
        # rate, d grows with the SINR and with V′, and V′ is largest at squares = 0. The 2 covers rounding.
        d = self.decoding_probability(top, interference)
        return np.where(d < 0.5, 2 * d, 1.0)


@dataclass(frozen=True)
class CustomChannel(Channel):
    """The user's own w(b, m), with its answers checked."""

    function: Callable[..., Any]

    @property
    def name(self) -> str:
        return f"custom:{getattr(self.function, '__name__', type(self.function).__name__)}"

    def __call__(self, b: int, m: ArrayLike) -> NDArray[np.float64]:
        return answers.checked(self.function, b, m)


NAMES = ("capture", "capture-no-sic", "no-capture", "collision")


def named(name: Any, **radio: Any) -> Radio:
    if isinstance(name, str) and name.startswith("custom:"):
        raise InputError(f"`channel` {numbers.shown(name)} was a Python function", "pass that function again")
    name = numbers.choice(name, "`channel`", NAMES)
    if name.startswith("capture"):
        return Capture(**radio, sic=name == "capture")
    return (Collision if name == "collision" else NoCapture)(**radio)
