"""Time and memory against states, for the chain and each peer. The picture goes to .benchmarks/growth.png.

Each point has a process of its own, so that the memory of Storm and of LAPACK counts too.
"""

import json
import subprocess
import sys
import tempfile
import threading
from importlib.util import find_spec
from pathlib import Path

import psutil
import pytest

from benchmarks import peers
from benchmarks.cases import chain, check, fastest, system

ROOT = Path(__file__).parents[1]
SERIES = {
    "chain": ("exactchain, all of it", "o-", [4, 8, 16, 30, 60, 100, 200, 400, 1000, 3000]),
    "storm": ("Storm, from the PRISM file", "s:", [3, 4, 5, 6, 7]),
    "dense_lu": ("dense LU, the solve alone", "^--", [8, 16, 30, 45, 60, 80]),
    "assembled_gmres": ("assembled GMRES, the solve alone", "D-.", [8, 16, 30, 60, 100, 150]),
}


def case(devices):
    return devices, 2, min(0.05, 5 / devices), "collision"


def measure(name, devices, folder):
    """The average AoI, the seconds of the work, and how far the process grew from preparing it on."""

    def prepare(devices):
        if name == "chain":
            return lambda: chain(*case(devices)).average_aoi
        return getattr(peers, name)(system(*case(devices)), *([folder] if name == "storm" else []))

    prepare(150 if name == "chain" else 2)()
    process, done = psutil.Process(), threading.Event()
    resident = [process.memory_info().rss]

    def watch():
        while not done.wait(0.002):
            resident.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    work = prepare(devices)
    value, once = fastest(work, 0, 1)
    done.set()
    watcher.join()
    grown = max(*resident, process.memory_info().rss) - resident[0]
    return value, once if once > 3 else fastest(work, 0.3, 2)[1], grown


def test_growth():
    from matplotlib.figure import Figure

    figure = Figure((9, 3.6), layout="constrained")
    time_axes, memory_axes = figure.subplots(1, 2, sharex=True)
    for name, (label, style, sizes) in SERIES.items():
        if name == "storm" and not find_spec("stormpy"):
            continue
        points = []
        for devices in sizes:
            command = [sys.executable, "-m", "benchmarks.test_growth", name, str(devices)]
            output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
            value, seconds, memory = json.loads(output.splitlines()[-1])
            check(result := chain(*case(devices)))
            assert value == pytest.approx(result.average_aoi, rel=1e-8)
            points.append((result.states, seconds, memory / 1e6))
        time_axes.loglog(*zip(*((x, y) for x, y, _ in points), strict=True), style, label=label)
        memory_axes.loglog(*zip(*((x, y) for x, _, y in points if y > 2), strict=True), style)
    for axes, label in ((time_axes, "time (s)"), (memory_axes, "memory, where above 2 MB (MB)")):
        axes.set(xlabel="states of Z", ylabel=label)
        axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    (ROOT / ".benchmarks").mkdir(exist_ok=True)
    figure.savefig(ROOT / ".benchmarks" / "growth.png", dpi=120)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]), Path(scratch))))
