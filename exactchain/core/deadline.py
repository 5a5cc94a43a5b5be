"""The time limit of `max_seconds`, which long loops poll. Without one, no clock is read."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_end = ContextVar("end", default=math.inf)
_expendable = ContextVar("expendable", default=False)


class OutOfTime(Exception):
    """Work was abandoned at the deadline, and an earlier result stands."""


@contextmanager
def within(seconds: float, expendable: bool = False) -> Iterator[None]:
    """A deadline this far off, unless an earlier one holds. `expendable` work may be abandoned by `check`."""
    end = time.monotonic() + seconds if seconds < math.inf else math.inf
    tokens = _end.set(min(end, _end.get())), _expendable.set(expendable)
    try:
        yield
    finally:
        _end.reset(tokens[0])
        _expendable.reset(tokens[1])


def seconds_left() -> float:
    return math.inf if (end := _end.get()) == math.inf else end - time.monotonic()


def passed() -> bool:
    """For a loop that can stop early and give what it has."""
    return seconds_left() <= 0


def check() -> None:
    """For a loop that has nothing to give until it ends."""
    if _expendable.get() and passed():
        raise OutOfTime
