"""A worker process, and the one-thread call that runs on it.

It is a fresh interpreter, since a fork can deadlock. Unlike those of `multiprocessing`, it never imports
the caller's script, it takes lambdas, and it ends with its parent, however that ends.
"""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

from exactchain.linalg import blas

_START = "import sys; sys.path[:] = sys.argv[1:]; from exactchain.studies.worker import serve; serve()"
_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


@cache
def preload() -> None:
    """Import what every solve needs."""
    import numba  # noqa: F401
    import scipy.linalg  # noqa: F401


def on_one_thread(function: Callable[[Any], Any], item: Any) -> Any:
    import numba

    before = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        with blas.single_threaded():
            return function(item)
    finally:
        numba.set_num_threads(before)


class Worker:
    """The parent's end. Once the process is dead, its methods raise."""

    def __init__(self) -> None:
        self._process: Any = subprocess.Popen(
            [sys.executable, "-c", _START, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | dict.fromkeys(_THREAD_SETTINGS, "1"),
            start_new_session=True,  # Ctrl-C is for the parent.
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

        pickle.dump(cloudpickle.dumps(message), self._process.stdin)
        self._process.stdin.flush()

    def _receive(self) -> Any:
        try:
            return pickle.load(self._process.stdout)
        except EOFError:
            raise ChildProcessError(f"its process ended with status {self._process.wait()}") from None


def serve() -> None:
    """The worker's end: a function comes in and then batches of items, and each value goes out."""
    import cloudpickle

    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What the user's own code prints must not reach the replies.
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                inbox.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    def reply(value: Any) -> None:
        cloudpickle.dump(value, replies)
        replies.flush()

    threading.Thread(target=listen, daemon=True).start()
    try:
        function = pickle.loads(inbox.get())
        preload()
        reply(None)
        while True:
            for item in pickle.loads(inbox.get()):
                reply(function(item))
    finally:
        os._exit(1)  # The parent runs the item itself, and so meets the same exception.
