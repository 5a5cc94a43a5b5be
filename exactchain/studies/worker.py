"""A worker process, and the one-thread call that runs on it.

It is a fresh interpreter, since a fork can deadlock. Unlike those of `multiprocessing`, it never imports
the caller's script, it takes lambdas, and it ends with its parent, however that ends. loky's workers outlive
a killed parent, whose semaphores are then reported as leaked, and can't be started from a daemonic process.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

from exactchain.core import limits
from exactchain.linalg import blas

_START = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import serve; serve(int(sys.argv[1]))"
_THREAD_SETTINGS = (
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


@cache
def preload() -> None:
    """Import what every solve needs."""
    import numba  # noqa: F401
    import scipy.linalg  # noqa: F401


def on_one_thread(function: Callable[[Any], Any], item: Any) -> Any:
    from exactchain.linalg import jit

    with jit.single_threaded(), blas.single_threaded():
        return function(item)


def within_share(workers: int, function: Callable[[Any], Any], item: Any) -> Any:
    """`function(item)`, or the class `ShareExceeded` if it needs more memory than one of `workers` has."""
    try:
        with limits.sharing_memory(workers):
            return function(item)
    except limits.ShareExceeded:
        return limits.ShareExceeded


class Worker:
    """The parent's end. Once the process is dead, its methods raise."""

    def __init__(self) -> None:
        self._process: Any = subprocess.Popen(
            [sys.executable, "-c", _START, str(os.getpid()), *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | dict.fromkeys(_THREAD_SETTINGS, "1"),
            # Ctrl-C is for the parent.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )

    def load(self, function: Callable[[Any], Any]) -> None:
        """Hand over the function, and wait until the worker is ready."""
        self._send(function)
        self._receive()

    def map(self, items: list[Any]) -> Iterator[Any]:
        self._send(items)
        return (self._receive() for _ in items)

    def end(self) -> None:
        self._process.kill()
        self._process.wait()

    def close(self) -> None:
        self.end()
        with contextlib.suppress(OSError), self._process.stdout:
            self._process.stdin.close()

    def _send(self, message: Any) -> None:
        import cloudpickle

        data = cloudpickle.dumps(message)
        try:
            pickle.dump(data, self._process.stdin)
            self._process.stdin.flush()
        except OSError:  # A closed pipe is EPIPE on POSIX, and EINVAL on Windows.
            raise self._ended() from None

    def _receive(self) -> Any:
        try:
            return pickle.load(self._process.stdout)
        except EOFError:
            raise self._ended() from None

    def _ended(self) -> ChildProcessError:
        return ChildProcessError(f"its process ended with status {self._process.wait()}")


def serve(parent: int) -> None:
    """The worker's end: a function comes in and then batches of items, and each value goes out."""
    import cloudpickle

    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What the user's own code prints must not reach the replies.

    def request() -> Any:
        return pickle.loads(pickle.load(sys.stdin.buffer))

    def reply(value: Any) -> None:
        cloudpickle.dump(value, replies)
        replies.flush()

    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    try:
        function = request()
        preload()
        reply(None)
        while True:
            for item in request():
                reply(function(item))
    finally:
        os._exit(1)  # The parent runs the item itself, and so meets the same exception.


def _end_with(parent: int) -> None:
    """Watch the process, and not its pipe.

    A fork of the parent keeps the pipe open. And on Windows, loading a library such as NumPy's hangs while
    another thread is reading a piped stdin.
    """
    try:
        if sys.platform == "win32":
            import psutil

            psutil.Process(parent).wait()
        else:
            while os.getppid() == parent:
                time.sleep(0.1)
    finally:
        os._exit(0)
