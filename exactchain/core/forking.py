"""Letting a program fork while another of its threads solves.

A child has only the thread that forked, so a lock that another thread held would stay held for good. A fork
therefore waits until the locks registered here are free, and no other thread is importing a module.
"""

import _imp

# These two take locks of their own at a fork. Imported first, they do so only after the wait below.
import concurrent.futures.thread  # noqa: F401
import logging  # noqa: F401
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

_IMPORT_SECONDS = 30
"""How long a fork waits for an import, which may itself be waiting for the fork."""

_locks: list[Any] = []
_held: dict[int, ExitStack] = {}


def guard(lock: "threading.RLock") -> "threading.RLock":
    """Make every fork wait for `lock`."""
    _locks.append(lock)
    return lock


def in_child(action: Callable[[], None]) -> None:
    """Run `action` in the child of every fork."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=action)


def _importing_elsewhere() -> bool:
    references = getattr(sys.modules["_frozen_importlib"], "_module_locks", {})
    owners = {getattr(reference(), "owner", None) for reference in list(references.values())}
    return bool(owners - {None, threading.get_ident()})


def _acquire_all() -> None:
    deadline = time.monotonic() + _IMPORT_SECONDS
    while True:
        # All or none, since the holder of one lock may need another before it can let go.
        with ExitStack() as held:
            taken = []
            for lock in _locks:
                if lock.acquire(timeout=0.05):
                    held.callback(lock.release)
                    taken.append(lock)
            _imp.acquire_lock()
            held.callback(_imp.release_lock)
            if taken == _locks and (not _importing_elsewhere() or time.monotonic() > deadline):
                _held[threading.get_ident()] = held.pop_all()
                return
        time.sleep(0.002)


def _release_all() -> None:
    _held.pop(threading.get_ident(), ExitStack()).close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_acquire_all, after_in_parent=_release_all, after_in_child=_release_all)
