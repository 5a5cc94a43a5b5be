"""Progress reports. Long work announces itself here, and is silent unless someone listens."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Protocol

Update = Callable[[float], None]


class Listener(Protocol):
    def task(self, description: str, total: float | None) -> AbstractContextManager[Update]:
        """Show a piece of work while it lasts. The update takes how much of `total` is done."""

    def message(self, text: str) -> None: ...


_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def task(description: str, total: float | None = None) -> Iterator[Update]:
    if listener := _listener.get():
        with listener.task(description, total) as update:
            yield update
    else:
        yield lambda done: None


def message(text: str) -> None:
    if listener := _listener.get():
        listener.message(text)
