"""Making Numba's disk cache safe: whatever is wrong with its files, the kernel is compiled and saved anew.

Numba runs a data file's machine code unchecked. It also writes the index first, so after a full disk the
index can name a file that holds an older kernel. Each entry here carries a checksum, and says what it is for.
"""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from numba.core import serialize


def protect(dispatcher: Any) -> None:
    """Numba has no public way to do this, so a version that is laid out otherwise keeps its own cache."""
    with suppress(AttributeError):
        cache = dispatcher._cache
        cache.save_overload = partial(_if_possible, cache.save_overload)
        cache._cache_file = _CheckedFiles(cache._cache_file)


def _if_possible(save: Callable[..., None], *arguments: Any) -> None:
    """Numba lets a full disk fail the call that it has just compiled."""
    with suppress(OSError):
        save(*arguments)


class _CheckedFiles:
    """Stands in for Numba's `IndexDataCacheFile`. A damaged pickle can raise any exception."""

    def __init__(self, files: Any) -> None:
        self._files, self._source = files, files._source_stamp

    def __getattr__(self, name: str) -> Any:
        return getattr(self._files, name)

    def load(self, key: Any) -> Any:
        with suppress(Exception):
            checksum, payload = self._files.load(key)
            if hashlib.sha256(payload).digest() == checksum:
                purpose, data = pickle.loads(payload)
                if purpose == (self._source, key):
                    return data
        return None

    def save(self, key: Any, data: Any) -> None:
        payload = serialize.dumps(((self._source, key), data))
        entry = hashlib.sha256(payload).digest(), payload
        try:
            self._files.save(key, entry)
        except Exception:
            self._files.flush()  # Replaces the index with an empty one.
            self._files.save(key, entry)
