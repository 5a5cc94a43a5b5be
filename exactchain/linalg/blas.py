"""Keeping BLAS on one thread during a solve.

Its matrices here are small, and its idle threads spin on the cores that the kernels need.
"""

import ctypes
import importlib.util
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib.machinery import PathFinder
from typing import Any

from exactchain.core import forking

_lock = forking.guard(threading.RLock())
_solving: list[int] = []
"""The thread of each solve under way. The setting is the process's, so the last to end restores it."""
_limit = ExitStack()


def _load_scipy_blas() -> None:
    """Only a loaded library can be limited, and SciPy brings its own, which any solve may come to use.

    Opening a module that links to it spares the solves that don't the far slower import of `scipy.linalg`.
    """
    scipy: Any = importlib.util.find_spec("scipy")
    module: Any = PathFinder.find_spec("_fblas", [os.path.join(os.path.dirname(scipy.origin), "linalg")])
    try:
        ctypes.CDLL(module.origin)
    except (AttributeError, OSError):
        importlib.import_module("scipy.linalg")


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    _load_scipy_blas()
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_threaded() -> Iterator[None]:
    controller, thread = _controller(), threading.get_ident()
    with _lock:
        if not _solving:
            _limit.enter_context(controller.limit(limits=1))
        _solving.append(thread)
    try:
        yield
    finally:
        with _lock:
            _solving.remove(thread)
            if not _solving:
                _limit.close()


def _forget_other_threads() -> None:
    _solving[:] = [thread for thread in _solving if thread == threading.get_ident()]
    if not _solving:
        _limit.close()


forking.in_child(_forget_other_threads)
