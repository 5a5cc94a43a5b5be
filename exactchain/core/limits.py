"""The limits on input, and the check on memory. docs/limits.md states them for users."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from exactchain.core import cgroups
from exactchain.core.errors import TooLargeError

DEVICES = 10**9
SIMULATED_DEVICES = 10**6
CAPACITY = 100
DEVICE_STATES = 20_000
DENSE_STATES = 256
CLASSES = 32
NAME_LENGTH = 60
DEVICE_ENTRIES = 2_000_000
THRESHOLDS = 10_000
REQUIREMENTS = 200
DISTRIBUTION = 10**6
DEGREE = 64
NUMBER_LENGTH = 1000
GRID_POINTS = 100_000
WORKERS = 1024
CONFIG_BYTES = 8 * 2**20
TOML_BYTES = 2**19
CONFIG_NESTING = 12
CONFIG_BRACKETS = 250_000

# Below this refresh rate, underflow could reach the digits of a result.
SMALLEST_RATE = 1e-280

_ALWAYS_FITS = 2**26
_USABLE = 0.9
_UNCHECKED_GROWTH = 1.1
"""This stays within what `_USABLE` keeps back."""
_sharers = ContextVar("sharers", default=1)


class ShareExceeded(BaseException):
    """Work needs more than its share of memory, and might fit alone.

    It is no `Exception`, so that nothing takes it for a failure of the work, or settles for a lesser method.
    """


@contextmanager
def sharing_memory(workers: int) -> Iterator[None]:
    """Within this, `fits` raises `ShareExceeded` unless all `workers` could take as much at once."""
    token = _sharers.set(_sharers.get() * workers)
    try:
        yield
    finally:
        _sharers.reset(token)


def _common_memory() -> cgroups.Memory:
    """What this process has in common with its workers: the machine's memory, within its control groups."""
    import psutil

    machine = psutil.virtual_memory()
    totals, frees = zip((machine.total, machine.available), *cgroups.memory_limits(), strict=True)
    return cgroups.Memory(min(totals), min(frees))


def available_memory() -> int:
    """The bytes that this process can still take, under a container's, a job's or a shell's limit too."""
    import psutil

    room, process = _common_memory().free, psutil.Process()
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room = min(room, limit - process.memory_info().vms)
    return max(room, 0)


def fits(size: float) -> bool:
    if size <= _ALWAYS_FITS:
        return True
    if (workers := _sharers.get()) > 1:
        memory = _common_memory()
        if _USABLE * memory.free / workers < size <= _USABLE * memory.total:
            raise ShareExceeded
    return size <= _USABLE * available_memory()


class GrowingWork:
    """For work that grows in many small steps, as reading the free memory takes a millisecond."""

    def __init__(self) -> None:
        self._cleared = 0.0

    def fits(self, size: float) -> bool:
        if size > self._cleared:
            if not fits(size):
                return False
            self._cleared = _UNCHECKED_GROWTH * size
        return True


def require_memory(size: float, what: str, advice: str) -> None:
    """Refuse work of `size` bytes that would not fit, before any of it is allocated."""
    if not fits(size):
        raise TooLargeError(
            f"{what} needs about {brief(int(size) // 10**8, -1)} GB, and {available_memory() / 1e9:.1f} "
            "GB is free",
            advice,
        )


def brief(number: int, shift: int = 0) -> str:
    """`number`·10^`shift` for a message, even if it is beyond a float."""
    from decimal import Decimal

    value = Decimal(number).scaleb(shift)
    return f"{value:,f}" if value < 10**12 else f"{value:.1e}".replace("e+", "e")
