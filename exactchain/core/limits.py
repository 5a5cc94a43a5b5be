"""The limits on input, and the check on memory. docs/limits.md states them for users."""

from pathlib import Path

from exactchain.core.errors import TooLargeError

DEVICES = 10**9
CAPACITY = 100
DEVICE_STATES = 256
DEVICE_ENTRIES = 2_000_000
THRESHOLDS = 10_000
DISTRIBUTION = 10**6
DEGREE = 64
NUMBER_LENGTH = 1000
GRID_POINTS = 100_000
WORKERS = 1024
CONFIG_BYTES = 8 * 2**20
TOML_BYTES = 2**19
CONFIG_NESTING = 8
CONFIG_BRACKETS = 250_000

# Below this refresh rate, underflow could reach the digits of a result.
SMALLEST_RATE = 1e-280

_ALWAYS_FITS = 2**26


def available_memory() -> int:
    """The bytes that this process can still take, under a container's or a shell's limit too."""
    import psutil

    room = [psutil.virtual_memory().available]
    process = psutil.Process()
    for name in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            room.append(int(Path(name).read_text()) - process.memory_info().rss)
        except (OSError, ValueError):
            continue
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room.append(limit - process.memory_info().vms)
    return max(min(room), 0)


def fits(size: float) -> bool:
    return size <= _ALWAYS_FITS or size <= 0.9 * available_memory()


def require_memory(size: float, what: str, advice: str) -> None:
    """Refuse work of `size` bytes that would not fit, before any of it is allocated."""
    if not fits(size):
        raise TooLargeError(
            f"{what} needs about {brief(int(size) // 10**8, -1)} GB, "
            f"and {available_memory() / 1e9:.1f} GB is free; {advice}"
        )


def brief(number: int, shift: int = 0) -> str:
    """`number`·10^`shift` for a message, even if it is beyond a float."""
    from decimal import Decimal

    value = Decimal(number).scaleb(shift)
    return f"{value:,f}" if value < 10**12 else f"{value:.1e}".replace("e+", "e")
