"""Keeping BLAS on one thread during a solve.

Its matrices here are small, and its idle threads spin on the cores that the kernels need.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from threading import Lock
from typing import Any

_lock = Lock()
_holders: list[Any] = []


@cache
def _controller(with_scipy: bool) -> Any:
    """SciPy brings a BLAS of its own, so the libraries are looked up again once it is loaded."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_threaded() -> Iterator[None]:
    # The setting is the process's, so the last of any overlapping solves is the one to restore it.
    with _lock:
        _holders.append(
            _holders[0] if _holders else _controller("scipy.linalg" in sys.modules).limit(limits=1)
        )
    try:
        yield
    finally:
        with _lock:
            limiter = _holders.pop()
            if not _holders:
                limiter.restore_original_limits()
