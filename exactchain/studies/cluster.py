"""Running a function on many items on an existing Dask cluster."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any
from urllib.parse import urlsplit

from exactchain.core import numbers, progress
from exactchain.core.errors import ExactchainError, InputError
from exactchain.studies.worker import within_share

CONNECT_SECONDS = 10
_IN_FLIGHT = 1000
"""The scheduler holds at most this many items of one grid."""


def run_on_cluster(
    function: Callable[[Any], Any],
    items: Sequence[Any],
    scheduler: Any,
    keep: Callable[[int, Any], None],
    needs_room: Callable[[Any], bool],
    lost: Callable[[Any], Any] | None,
) -> None:
    """Pass each value to `keep`.

    The scheduler hands a dead worker's items to another, but after a few deaths it gives up on them all,
    running or queued. Those items, and those that need more memory, are run again one at a time.
    """
    with _connected(scheduler) as client, contextlib.closing(_Tasks(client, function, items)) as tasks:
        from distributed import KilledWorker

        again = []
        for position, value in tasks.run(range(len(items)), _IN_FLIGHT):
            if isinstance(value, KilledWorker) or needs_room(value):
                again.append(position)
            else:
                keep(position, value)
        for position, value in tasks.run(sorted(again), 1):
            if not isinstance(value, KilledWorker):
                keep(position, value)
            elif lost:
                keep(position, lost(items[position]))
            else:
                with _reported():
                    raise value


class _Tasks:
    def __init__(self, client: Any, function: Callable[[Any], Any], items: Sequence[Any]) -> None:
        self._client, self._function, self._items = client, function, items
        self._shared: Any = None
        self._positions: dict[Any, int] = {}

    def run(self, positions: Sequence[int], at_once: int) -> Iterator[tuple[int, Any]]:
        """Each position with its value, or with the `KilledWorker` that it met, as they finish."""
        from distributed import KilledWorker, as_completed

        if not positions:
            return
        sharers = min(self._threads_on_a_host(), len(positions), at_once)
        waiting = iter(positions)
        running = as_completed(self._submit(islice(waiting, at_once), sharers), loop=self._client.loop)
        for batch in running.batches():
            done = [future for future in batch if future.status == "finished"]
            values = {}
            # A value that dies with its worker is computed again, so even a finished task can still fail.
            with _reported(), contextlib.suppress(KilledWorker):
                values = dict(zip(done, self._client.gather(done), strict=True))
            for future in [*done, *set(batch).difference(done)]:
                yield self._positions.pop(future), values[future] if future in values else _outcome(future)
                future.release()
            running.update(self._submit(islice(waiting, len(batch)), sharers))

    def close(self) -> None:
        for future in filter(None, [self._shared, *self._positions]):
            future.release()

    def _threads_on_a_host(self) -> int:
        """The most items that can be running in one machine's memory."""
        hosts: Counter[str | None] = Counter()
        with _reported():
            for address, threads in self._client.nthreads().items():
                hosts[urlsplit(address).hostname] += threads
        if not hosts:
            progress.message("The cluster has no workers yet; waiting for one.")
        return max(hosts.values(), default=1)

    def _submit(self, positions: Iterable[int], sharers: int) -> list[Any]:
        futures = []
        with _reported():
            for position in positions:
                # The function may carry a whole grid, so it travels once, unless Dask gives up on it too.
                if self._shared is None or self._shared.status == "error":
                    self._shared = self._client.submit(_opened, _Sealed(self._function), pure=False)
                item = _Sealed(self._items[position])
                futures.append(self._client.submit(_call, self._shared, item, sharers, pure=False))
                self._positions[futures[-1]] = position
        return futures


def _outcome(future: Any) -> Any:
    from distributed import KilledWorker

    with _reported():
        try:
            return future.result()
        except KilledWorker as death:
            return death


@contextlib.contextmanager
def _reported() -> Iterator[None]:
    try:
        yield
    except ExactchainError:
        raise
    except Exception as error:
        raise ExactchainError(
            f"the cluster failed ({type(error).__name__}: {error})",
            "check that the scheduler is up, and that it and its workers have this version of exactchain",
        ) from error


class _Sealed:
    """Keeps Dask from looking into an item, where it would take a tuple for a task."""

    def __init__(self, item: Any) -> None:
        self.item = item


def _opened(sealed: _Sealed) -> Any:
    return sealed.item


def _call(function: Callable[[Any], Any], sealed: _Sealed, sharers: int) -> Any:
    return within_share(sharers, function, sealed.item) if sharers > 1 else function(sealed.item)


@contextlib.contextmanager
def _connected(scheduler: Any) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("`scheduler` needs Dask", "install exactchain with its extra [cluster]") from None
    if isinstance(scheduler, Client):
        yield scheduler
        return
    address = getattr(scheduler, "scheduler_address", scheduler)
    advice = "give a running Dask scheduler's address, as in tcp://HOST:8786"
    if not isinstance(address, str) or not address.strip():
        raise InputError(f"`scheduler` {numbers.shown(scheduler)} is no address", advice)
    try:
        client = Client(address.strip(), timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"`scheduler` {numbers.shown(address)} can't be reached ({error})", advice) from None
    with contextlib.closing(client):
        yield client
