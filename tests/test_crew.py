import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from helpers import launch

from fastpm_ext.parallel.crew import for_each, gathered
from fastpm_ext.parallel.jit import bare_inlined, on_stack
from fastpm_ext.parallel.workers import begin, results_of, yield_core


@bare_inlined
def add_neighbour(task, before, after):
    after[task] += before[(task + 1) % len(before)] + 1


@numba.njit(nogil=True)
def relay(crew, rows):
    for job in range(1, len(rows)):
        for_each(crew, rows.shape[1], add_neighbour, (rows[job - 1], rows[job]))


def is_relayed(threads, tasks):
    rows = np.zeros((3000, tasks), int)
    with gathered(threads) as crew:
        relay(crew, rows)
    return (rows == np.arange(len(rows))[:, None]).all()


@pytest.mark.parametrize("threads", [1, 2, 7])
@pytest.mark.parametrize("tasks", [0, 1, 3, 200])
def test_each_task_is_done_once_and_before_the_next_job(threads, tasks):
    assert is_relayed(threads, tasks)


def test_callers_on_several_threads_each_have_their_own_crew():
    with ThreadPoolExecutor(3) as pool:
        assert all(pool.map(is_relayed, [2] * 9, [50] * 9))


def test_an_error_dismisses_the_crew():
    with pytest.raises(KeyError), gathered(3) as outer, gathered(3) as inner:
        raise KeyError
    with gathered(3) as later:
        assert inner is outer is not later
    assert is_relayed(3, 5)


@bare_inlined
def wait_for_the_other(task, arrived, met):
    arrived[task] = True
    for _ in range(20_000_000):
        yield_core()
        if arrived[1 - task]:
            met[task] = True
            return


@numba.njit(nogil=True)
def meet(crew, arrived, met):
    for_each(crew, 2, wait_for_the_other, (arrived, met))


def test_two_tasks_run_at_once():
    arrived, met = np.zeros((2, 2), bool)
    with gathered(2) as crew:
        meet(crew, arrived, met)
    assert met.all()


def test_a_thread_returns_to_the_idle_ones_by_itself():
    first, _ = begin(threading.get_ident).get()
    assert results_of([begin(threading.get_ident)]) == [first]


def test_arrays_on_the_stack_begin_on_a_cache_line():
    """Otherwise the pair kernel's speed depends on where each thread's stack happens to lie."""

    @numba.njit
    def offsets(like):
        return on_stack(3, like).ctypes.data % 64, on_stack(3, like).ctypes.data % 64

    assert offsets(np.zeros(1, "f4")) == (0, 0)


INTERRUPTED = """
import faulthandler, random, signal
from fastpm_ext.parallel.threads import on_threads
expected = on_threads(2, int)
faulthandler.dump_traceback_later(60, exit=True)
signal.signal(signal.SIGALRM, signal.default_int_handler)
random.seed(0)
for _ in range(1000):
    try:
        signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-5, 3e-4))
        for _ in range(1000):
            on_threads(2, int)
    except KeyboardInterrupt:
        pass
    assert on_threads(2, int) == expected
"""


def test_threads_still_serve_after_ctrl_c_at_any_moment():
    launch("-c", INTERRUPTED)
