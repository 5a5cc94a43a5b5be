"""The chain beside that of the first release, which is taken from the repository's history."""

import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from benchmarks.cases import POLICIES

ROOT, RELEASE = Path(__file__).parents[1], "5c77ce2"
CASES = {
    "U=16, E=8": ({"devices": 16, "capacity": 8, "load": 2, "eta": 0.1, "policy": POLICIES[8]}, 2),
    "U=200, E=2, congested": ({"devices": 200, "capacity": 2, "alpha": 0.3, "eta": 0.3, "policy": "full"}, 4),
}
_TIMED_SOLVE = """
import json, sys, time
import exactchain as ec

for _ in range(2):  # The first loads or compiles the kernels.
    wall, cpu = time.perf_counter(), time.process_time()
    result = ec.solve(ec.System.from_options(json.loads(sys.argv[1]), channel="no-capture"), method="chain")
    times = {"wall": time.perf_counter() - wall, "CPU": time.process_time() - cpu}
found = {"age": result.average_aoi, "proven": result.error.average_aoi.proven, "file": ec.__file__}
print(json.dumps(found | times | result.stats))
"""


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    try:
        subprocess.run(["git", "archive", "-o", folder / "all.zip", RELEASE], cwd=ROOT, check=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("needs the repository's history")
    with zipfile.ZipFile(folder / "all.zip") as archive:
        archive.extractall(folder)
    return folder


def solved(folder, options, threads):
    """In a process of its own, which imports the package from `folder`."""
    environment = os.environ | dict.fromkeys(("NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    command = [sys.executable, "-c", _TIMED_SOLVE, json.dumps(options)]
    found = json.loads(subprocess.check_output(command, cwd=folder, env=environment))
    assert Path(found["file"]).parents[1].samefile(folder)
    assert found["proven"] <= 1e-9 * found["age"]
    return found


@pytest.mark.parametrize(("threads", "clock"), [(1, "CPU"), (2, "wall")])
@pytest.mark.parametrize("name", CASES)
def test_gain_over_the_release(report, release, name, threads, clock):
    options, target = CASES[name]
    # In turns, so that a slow spell of the machine falls on both.
    turns = [[solved(folder, options, threads) for folder in (release, ROOT)] for _ in range(3)]
    old, new = (min(runs, key=lambda run: run[clock]) for runs in zip(*turns, strict=True))
    assert abs(old["age"] - new["age"]) <= old["proven"] + new["proven"]
    times = " to ".join(f"{run[clock]:.3g} s ({run['products']})" for run in (old, new))
    report(f"{name}, {clock} on {threads}: {times}", old[clock] / new[clock], "times", at_least=target)
