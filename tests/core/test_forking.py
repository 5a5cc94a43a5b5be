"""A fork at the worst moment. Each case runs in a fresh process, whose child ends itself if it hangs."""

import os

import pytest

from tests.command import run_python

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")

SCRIPT = """
import os, signal, threading, time
import exactchain as ec

inside = threading.Event()

def pause():
    if threading.current_thread() is not threading.main_thread():
        inside.set()
        time.sleep(0.5)

{setup}

threading.Thread(target=work).start()
inside.wait()
if not os.fork():
    signal.alarm(30)
    work()
    {check}
    os._exit(0)
print(os.wait()[1])
"""


def holding(module, lock):
    return f"import {module} as module\ndef work():\n    with module.{lock}: pause()"


CASES = {
    "cached property": """
from exactchain.core.caching import cached_property
class Slow:
    value = cached_property(lambda self: pause())
work = lambda: Slow().value""",
    "import": "import pathlib; pathlib.Path('slow.py').write_text('import __main__; __main__.pause()')\n"
    "def work(): import slow",
    "blas": holding("exactchain.linalg.blas", "_lock"),
    "precision": holding("exactchain.problem.mixing", "_precision_is_global"),
    "compiler": holding("exactchain.linalg.jit", "global_compiler_lock"),
    "llvm": holding("exactchain.linalg.jit", "ffi.lib._lock"),
    "scaling": "from exactchain.studies.scaling.measure import measured\nwork = lambda: measured(pause)",
    "thread pool": """
from exactchain.linalg import jit
def work():
    both = threading.Barrier(2)
    jit.in_parallel(1e9, lambda part, parts: (both.wait(), pause()))""",
}


def child_status(tmp_path, setup, check=""):
    threads = {"NUMBA_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    script = SCRIPT.format(setup=setup, check=check)
    outcome = run_python("-W", "ignore", "-c", script, cwd=tmp_path, env=os.environ | threads)
    assert outcome.err == ""
    return int(outcome.out)


@pytest.mark.parametrize("case", CASES)
def test_a_child_inherits_no_held_lock(tmp_path, case):
    assert child_status(tmp_path, CASES[case]) == 0


def test_a_child_gets_back_the_blas_threads_that_another_thread_had_taken(tmp_path):
    setup = """
import scipy.linalg
from threadpoolctl import threadpool_info
from exactchain.linalg import blas
before, work = threadpool_info(), blas.single_threaded()(pause)"""
    assert child_status(tmp_path, setup, "assert threadpool_info() == before") == 0


def test_a_fork_that_died_with_numbas_thread_lock_stops_no_other(tmp_path):
    setup = """
import numba
from exactchain.linalg import jit
from exactchain.studies.worker import on_one_thread
numba.get_num_threads()
if not os.fork():
    jit.parallel._backend_init_process_lock.__enter__()
    os._exit(0)
os.wait()
signal.alarm(60)
def work():
    assert (jit.thread_count(1e9), on_one_thread(jit.thread_count, 1e9)) == (2, 1)
    pause()"""
    assert child_status(tmp_path, setup) == 0
