"""The memory limits of Linux control groups, versions 1 and 2, as containers, Slurm and systemd set them."""

import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_PROCESS = Path("/proc/self")


class Memory(NamedTuple):
    total: int
    free: int


class _Files(NamedTuple):
    limits: tuple[str, ...]
    usage: str
    page_cache: tuple[str, ...]
    """The lines of memory.stat that count as used, though the kernel gives them up on demand."""


_FILES = {
    "cgroup": _Files(
        ("memory.limit_in_bytes",), "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")
    ),
    # Past memory.high a process isn't killed, but throttled to a crawl.
    "cgroup2": _Files(("memory.max", "memory.high"), "memory.current", ("active_file", "inactive_file")),
}


def memory_limits() -> Iterator[Memory]:
    """Every limit on this process's group and on those above it, with what their members leave of it."""
    for folder, files in _groups():
        if limits := [limit for name in files.limits for limit in _numbers(folder / name)]:
            statistics = (line.partition(" ") for line in _lines(folder / "memory.stat"))
            cached = sum(int(size) for name, _, size in statistics if name in files.page_cache)
            used = max(sum(_numbers(folder / files.usage)) - cached, 0)
            yield Memory(min(limits), min(limits) - used)


def _groups() -> Iterator[tuple[Path, _Files]]:
    own = {}
    for line in _lines(_PROCESS / "cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _lines(_PROCESS / "mountinfo"):
        mount, _, filesystem = line.partition(" - ")
        kind, options = filesystem.split(" ")[0], filesystem.split(" ")[-1].split(",")
        if kind in own and (kind == "cgroup2" or "memory" in options):
            # A container mounts only its own part of the tree.
            root, mount_point = map(_unescaped, mount.split(" ")[3:5])
            group = own[kind].relative_to(root) if own[kind].is_relative_to(root) else PurePosixPath()
            for level in (group, *group.parents):
                yield Path(mount_point, level), _FILES[kind]


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)


def _numbers(path: Path) -> list[int]:
    """The file's number, or none if it is missing or says "max"."""
    return [int(line) for line in _lines(path) if line.isdecimal()]


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []
