"""Compiling kernels with Numba, and running them on all cores.

Kernels release the GIL and run on a plain thread pool. Unlike Numba's own parallel loops, that survives
a fork and calls from several threads, and it compiles in a fraction of the time.

Numba's cache misses an edit to a callee in another file, so a kernel calls only what its own file defines.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import numba
from llvmlite.binding import ffi
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.np.ufunc import parallel

from exactchain.core import forking, progress
from exactchain.linalg import kernel_cache

T = TypeVar("T")

_WORTH_A_THREAD = 200_000
"""Floating-point operations below which handing work over costs more than it saves."""
_one_thread = ContextVar("one_thread", default=False)

with suppress(AttributeError):
    forking.guard(global_compiler_lock._lock)  # type: ignore[attr-defined]
    forking.guard(ffi.lib._lock._lock)


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile `function` on its first call, and cache it on disk wherever a folder can be written."""
    if function is None:
        return lambda function: kernel(function, **options)
    settings: Any = {"nogil": True, "error_model": "numpy"} | options
    try:
        compiled = numba.njit(cache=True, **settings)(function)
    except RuntimeError:
        return numba.njit(**settings)(function)
    kernel_cache.protect(compiled)
    return compiled


@contextmanager
def single_threaded() -> Iterator[None]:
    """Keep the kernels that this thread calls on this thread."""
    token = _one_thread.set(True)
    try:
        yield
    finally:
        _one_thread.reset(token)


def thread_count(work: float) -> int:
    """How many threads `work` operations repay, up to NUMBA_NUM_THREADS or `numba.set_num_threads`."""
    if work < 2 * _WORTH_A_THREAD or _one_thread.get():
        return 1
    # `numba.get_num_threads` takes a lock that all forks share, and one that is killed never releases it.
    # The getter behind it takes none, and exists once `set_num_threads` has been called.
    getter = getattr(parallel, "_get_num_threads", None)
    allowed = getter() if getter else numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    return min(allowed, int(work // _WORTH_A_THREAD))


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, "exactchain")  # type: ignore[attr-defined]


forking.in_child(_pool.cache_clear)


def in_parallel(work: float, function: Callable[..., T], *arguments: Any) -> list[T]:
    """`function(part, parts, *arguments)` for every part, on as many threads as `work` operations repay."""
    if (parts := thread_count(work)) == 1:
        return [function(0, 1, *arguments)]
    others = [_pool().submit(function, part, parts, *arguments) for part in range(1, parts)]
    results = [function(0, parts, *arguments)]
    for part, other in enumerate(others, 1):
        # A thread that hasn't woken yet is not worth waiting for.
        results.append(function(part, parts, *arguments) if other.cancel() else other.result())
    return results


class _CompilationNotice(event.Listener):
    announced = False

    def on_start(self, started: Any) -> None:
        if not self.announced and started.data["dispatcher"].py_func.__module__.startswith("exactchain"):
            self.announced = True
            progress.message("Compiling the kernels; they are cached for later runs.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompilationNotice())
