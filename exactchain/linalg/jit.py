"""Compiling kernels with Numba, and running them on all cores.

Kernels release the GIL and run on a plain thread pool. Unlike Numba's own parallel loops, that survives
a fork and calls from several threads, and it compiles in a fraction of the time.

Numba's cache misses an edit to a callee in another file, so a kernel calls only what its own file defines.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from typing import Any, TypeVar

import numba
from numba.core import event

from exactchain.core import progress

T = TypeVar("T")

_WORTH_A_THREAD = 200_000
"""Floating-point operations below which handing work over costs more than it saves."""


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile `function` on its first call, and cache it on disk wherever a folder can be written."""
    if function is None:
        return lambda function: kernel(function, **options)
    settings: Any = {"nogil": True, "error_model": "numpy"} | options
    try:
        compiled = numba.njit(cache=True, **settings)(function)
    except RuntimeError:
        return numba.njit(**settings)(function)
    # Numba lets a full disk fail the call that it has just compiled.
    if store := getattr(compiled, "_cache", None):
        store.save_overload = partial(_if_possible, store.save_overload)
    return compiled


def _if_possible(save: Callable[..., None], *arguments: Any) -> None:
    with suppress(OSError):
        save(*arguments)


def thread_count(work: float) -> int:
    """How many threads `work` operations repay, up to NUMBA_NUM_THREADS or `numba.set_num_threads`."""
    return 1 if work < 2 * _WORTH_A_THREAD else min(numba.get_num_threads(), int(work // _WORTH_A_THREAD))


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, "exactchain")  # type: ignore[attr-defined]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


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
