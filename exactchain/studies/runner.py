"""Running one function on many items: here, on more local cores, or on a Dask cluster.

Each call gets one thread, wherever it runs. That keeps the cores from being oversubscribed, and the
rounding from depending on where an item ran.

Locally the caller's own process works through the items. Workers join it only once the work has lasted a
while, and an item that a worker fails to deliver falls back to the caller.

Workers share the free memory equally. An item that needs more than its share is run at the end, alone.
"""

import contextlib
import contextvars
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol

from exactchain.core import limits, numbers, progress
from exactchain.core.errors import InputError
from exactchain.studies.worker import Worker, on_one_thread, preload, within_share

WORKER_DELAY = 1.0
"""Seconds of work after which workers are started."""
_BATCH_SECONDS = 0.1

Finished = Callable[[int, Any], None]


class Dask(Protocol):
    """A Dask client or cluster. Dask is optional, so its own classes can't be named."""

    @property
    def scheduler_info(self) -> object: ...


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run(
    function: Callable[[Any], Any],
    items: Sequence[Any],
    *,
    workers: numbers.Number | None = None,
    scheduler: str | Dask | None = None,
    description: str = "Solving",
    finished: Finished | None = None,
    crowded: Callable[[Any], bool] | None = None,
    lost: Callable[[Any], Any] | None = None,
) -> list[Any]:
    """`[function(item) for item in items]`, with progress. An exception of `function` is raised here.

    `finished(position, value)` is told of each value as it comes, one call at a time and from any thread.
    `crowded(value)` marks a value that may be due to other workers' use of memory: that item is run again
    at the end, alone. `lost(item)` is the value for an item that kills a cluster's workers even alone.
    """
    if workers is not None and scheduler is not None:
        raise InputError("`workers` and `scheduler` both say where to run", "give only one")
    count = cores() if workers is None else numbers.whole(workers, "`workers`", 1, limits.WORKERS)
    values: dict[int, Any] = {}
    if not items:
        return []
    if scheduler is None:
        preload()
    with progress.task(description, len(items)) as update:

        def keep(position: int, value: Any) -> None:
            if finished:
                finished(position, value)
            values[position] = value
            update(len(values))

        def needs_room(value: Any) -> bool:
            return value is limits.ShareExceeded or bool(crowded and crowded(value))

        call = partial(on_one_thread, function)
        if scheduler is not None:
            from exactchain.studies.cluster import run_on_cluster

            run_on_cluster(call, items, scheduler, keep, needs_room, lost)
        else:
            if (count := min(count, len(items))) > 1:
                _LocalRun(partial(within_share, count, call), items, keep, needs_room).complete(count - 1)
            for position, item in enumerate(items):
                if position not in values:
                    keep(position, call(item))
    return [values[position] for position in range(len(items))]


class _LocalRun:
    """One pass over the items in parallel. It leaves out those that need room, or whose worker died."""

    def __init__(
        self,
        function: Callable[[Any], Any],
        items: Sequence[Any],
        keep: Finished,
        needs_room: Callable[[Any], bool],
    ) -> None:
        self._function, self._items, self._keep, self._needs_room = function, items, keep, needs_room
        self._waiting = deque(range(len(items)))
        self._workers: list[Worker] = []
        self._busy = 0
        self._error: Exception | None = None
        self._stopped = threading.Event()
        self._changed = threading.Condition()

    def complete(self, helpers: int) -> None:
        for _ in range(helpers):
            context = contextvars.copy_context()
            threading.Thread(target=context.run, args=(self._help, helpers), daemon=True).start()
        try:
            while batch := self._take(1):
                self._deliver(batch[0], self._function(self._items[batch[0]]))
            with self._changed:
                self._changed.wait_for(lambda: not self._busy or self._error)
        finally:
            with self._changed:
                self._stopped.set()
            for worker in self._workers:
                worker.end()
        if self._error:
            raise self._error

    def _take(self, most: int) -> list[int]:
        with self._changed:
            count = 0 if self._error or self._stopped.is_set() else min(most, len(self._waiting))
            return [self._waiting.popleft() for _ in range(count)]

    def _deliver(self, position: int, value: Any) -> None:
        with self._changed:
            if self._stopped.is_set() or self._error or self._needs_room(value):
                return
            try:
                self._keep(position, value)
            except Exception as error:
                self._error = error

    def _help(self, helpers: int) -> None:
        """Start a worker, and feed it until the items run out or it dies."""
        if self._stopped.wait(WORKER_DELAY):
            return
        try:
            with self._changed:
                if self._stopped.is_set() or not self._waiting:
                    return
                self._workers.append(worker := Worker())
            with contextlib.closing(worker):
                worker.load(self._function)
                size = 1
                while size:
                    size = min(self._feed(worker, size), 1 + len(self._waiting) // (8 * helpers))
        except Exception as error:
            if not self._stopped.is_set():
                progress.message(f"warning: a worker dropped out ({error}); the work goes on without it")

    def _feed(self, worker: Worker, size: int) -> int:
        """Run one batch, and give the size of the next: quick items go many at a time."""
        with self._changed:
            batch = self._take(size)
            self._busy += 1
        try:
            started = time.monotonic()
            values = worker.map([self._items[position] for position in batch])
            for position, value in zip(batch, values, strict=True):
                self._deliver(position, value)
            return 2 * len(batch) if time.monotonic() - started < _BATCH_SECONDS else (len(batch) + 1) // 2
        finally:
            with self._changed:
                self._busy -= 1
                self._changed.notify_all()
