"""Running a function on many items on an existing Dask cluster."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any

from exactchain.core import numbers, progress
from exactchain.core.errors import ExactchainError, InputError

CONNECT_SECONDS = 10
_IN_FLIGHT = 1000
"""The scheduler holds at most this many items of one grid."""


def run_on_cluster(
    function: Callable[[Any], Any],
    items: Sequence[Any],
    scheduler: Any,
    keep: Callable[[int, Any], None],
    lost: Callable[[Any], Any] | None,
) -> None:
    """Pass each value to `keep`. The scheduler itself hands a dead worker's items to another."""
    with _connected(scheduler) as client:
        from distributed import as_completed

        if not client.nthreads():
            progress.message("The cluster has no workers yet; waiting for one.")
        # The function may carry a whole grid, so it travels once. As a task, it survives its worker.
        shared = client.submit(_opened, _Sealed(function), pure=False)
        waiting = iter(range(len(items)))
        positions: dict[Any, int] = {}
        running = as_completed(loop=client.loop)

        def submit(count: int) -> None:
            for position in islice(waiting, count):
                with _reported():
                    future = client.submit(_call, shared, _Sealed(items[position]), pure=False)
                positions[future] = position
                running.add(future)

        try:
            submit(_IN_FLIGHT)
            for batch in running.batches():
                done = [future for future in batch if future.status == "finished"]
                with _reported():
                    values = dict(zip(done, client.gather(done), strict=True))
                for future in [*done, *(future for future in batch if future not in values)]:
                    position = positions.pop(future)
                    keep(
                        position, values[future] if future in values else _fate(future, items[position], lost)
                    )
                    future.release()
                submit(len(batch))
        finally:
            for future in [shared, *positions]:
                future.release()


def _fate(future: Any, item: Any, lost: Callable[[Any], Any] | None) -> Any:
    """The value of a task that did not finish as it should."""
    from distributed import KilledWorker

    with _reported():
        try:
            return future.result()
        except KilledWorker:
            if not lost:
                raise
            return lost(item)


@contextlib.contextmanager
def _reported() -> Iterator[None]:
    try:
        yield
    except ExactchainError:
        raise
    except Exception as error:
        raise ExactchainError(
            f"the cluster failed ({type(error).__name__}: {error}); check that the scheduler is up, "
            "and that it and its workers have this version of exactchain"
        ) from error


class _Sealed:
    """Keeps Dask from looking into an item, where it would take a tuple for a task."""

    def __init__(self, item: Any) -> None:
        self.item = item


def _opened(sealed: _Sealed) -> Any:
    return sealed.item


def _call(function: Callable[[Any], Any], sealed: _Sealed) -> Any:
    return function(sealed.item)


@contextlib.contextmanager
def _connected(scheduler: Any) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask; install exactchain with its extra [cluster]") from None
    if isinstance(scheduler, Client):
        yield scheduler
        return
    address = getattr(scheduler, "scheduler_address", scheduler)
    advice = "give a running Dask scheduler's address, as in tcp://HOST:8786"
    if not isinstance(address, str) or not address.strip():
        raise InputError(f"--scheduler {numbers.shown(scheduler)} is no address; {advice}")
    try:
        client = Client(address.strip(), timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"--scheduler {numbers.shown(address)} can't be reached ({error}); {advice}"
        ) from None
    with contextlib.closing(client):
        yield client
