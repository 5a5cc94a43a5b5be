"""The disk cache of kernels, and the threads of kernels and of BLAS."""

import errno
import os
import runpy

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from exactchain.linalg import jit
from tests.command import run_python


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "kernels.py").write_text("def scaled(x):\n    return 3 * x\n")
    return tmp_path / "kernels.py"


def call(source, argument=7):
    """A new kernel's value, and whether it came from the cache."""
    kernel = jit.kernel(runpy.run_path(str(source), run_name=__name__)["scaled"])
    return kernel(argument), bool(kernel.stats.cache_hits)


def cached(source, suffix):
    return sorted(source.parent.rglob(f"*{suffix}"))


DAMAGE = {
    "empty": lambda data: b"",
    "cut": lambda data: data[: len(data) // 2],
    "zeroed": lambda data: bytes(len(data)),
    "a hole": lambda data: data[:200] + bytes(100) + data[300:],
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
def test_a_damaged_cache_is_mended(source, suffix, damage):
    assert call(source) == (21, False)
    (path,) = cached(source, suffix)
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [call(source), call(source)] == [(21, False), (21, True)]


def test_the_code_of_another_signature_is_not_run(source):
    call(source), call(source, 0.5)
    for_integers, for_floats = cached(source, ".nbc")
    for_floats.write_bytes(for_integers.read_bytes())
    assert [call(source, 0.5), call(source, 0.5)] == [(1.5, False), (1.5, True)]


@pytest.mark.parametrize("write", ["_save_index", "_save_data"])
def test_a_full_disk_neither_fails_a_call_nor_revives_an_old_kernel(source, monkeypatch, write):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    call(source)
    source.write_text("def scaled(x):\n    return 10 * x\n")
    with monkeypatch.context() as disk:
        disk.setattr(IndexDataCacheFile, write, full)
        assert call(source) == (70, False)
    assert [call(source), call(source)] == [(70, False), (70, True)]


def test_numbas_settings_limit_the_threads():
    script = (
        "import numba; from exactchain.linalg.jit import thread_count; "
        "print(thread_count(1e9)); numba.set_num_threads(2); print(thread_count(1e9))"
    )
    assert run_python("-c", script, env=os.environ | {"NUMBA_NUM_THREADS": "3"}).out.split() == ["3", "2"]


FIRST_USE_OF_SCIPY = """
import numpy
from threadpoolctl import threadpool_info
from exactchain.linalg import blas

counts = lambda: {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
before = counts()
with blas.single_threaded():
    import scipy.linalg
    assert counts() <= {1}
assert counts() == before
"""


def test_scipys_blas_is_limited_though_it_is_first_imported_during_a_solve():
    outcome = run_python("-c", FIRST_USE_OF_SCIPY, env=os.environ | {"OPENBLAS_NUM_THREADS": "2"})
    assert (outcome.status, outcome.err) == (0, "")
