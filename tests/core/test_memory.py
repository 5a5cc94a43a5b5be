"""Control groups, laid out in a folder as the kernel shows them."""

import pytest

from exactchain.core import cgroups, limits

MB = 10**6


@pytest.fixture
def machine(tmp_path, monkeypatch):
    def lay_out(membership, root, filesystem, files):
        mount = tmp_path / "cgroup fs"
        escaped = str(mount).replace(" ", r"\040")
        (tmp_path / "cgroup").write_text(membership)
        (tmp_path / "mountinfo").write_text(
            f"20 1 8:1 / / rw - ext4 /dev/sda1 rw\n30 20 0:26 {root} {escaped} rw shared:4 - {filesystem}\n"
        )
        for name, content in files.items():
            (mount / name).parent.mkdir(parents=True, exist_ok=True)
            (mount / name).write_text(f"{content}\n")

    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path)
    return lay_out


@pytest.mark.parametrize("limit", ["memory.max", "memory.high"])
def test_a_limit_above_the_own_group_counts_with_all_its_usage(machine, limit):
    files = {
        f"job/{limit}": 100 * MB,
        "job/memory.current": 90 * MB,
        "job/memory.stat": f"anon {60 * MB}\nactive_file {10 * MB}\ninactive_file {20 * MB}",
        "job/step/memory.max": 80 * MB,
        "job/step/memory.current": 5 * MB,
        "job/step/task/memory.max": "max",
        "other/memory.max": MB,
    }
    machine("0::/job/step/task\n", "/", "cgroup2 cgroup2 rw", files)
    assert limits.available_memory() == 40 * MB


@pytest.mark.parametrize(("root", "job"), [("/", "slurm/job"), ("/slurm", "job"), ("/slurm/job", ".")])
def test_version_1_wherever_it_is_mounted(machine, root, job):
    files = {
        f"{job}/memory.limit_in_bytes": 100 * MB,
        f"{job}/memory.usage_in_bytes": 70 * MB,
        f"{job}/memory.stat": f"inactive_file 0\ntotal_inactive_file {20 * MB}",
        f"{job}/step/memory.limit_in_bytes": 9223372036854771712,
    }
    machine("5:cpu,cpuacct:/\n4:memory:/slurm/job/step\n0::/\n", root, "cgroup cgroup rw,memory", files)
    assert limits.available_memory() == 50 * MB


def test_a_group_past_its_limit_has_no_room(machine):
    machine("0::/\n", "/", "cgroup2 cgroup2 rw", {"memory.high": MB, "memory.current": 2 * MB})
    assert limits.available_memory() == 0


def test_a_system_without_control_groups_has_no_such_limit(machine):
    assert list(cgroups.memory_limits()) == []
    assert limits.available_memory() > 0


def test_growing_work_is_stopped_in_time_with_few_looks_at_the_memory(monkeypatch):
    looks = []
    monkeypatch.setattr(limits, "available_memory", lambda: looks.append(1) or 1000 * MB)
    work = limits.GrowingWork()
    refused = next(size for size in range(0, 2000 * MB, MB // 10) if not work.fits(size))
    assert 900 * MB < refused < 1000 * MB
    assert len(looks) < 40
