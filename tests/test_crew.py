from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

from fastpm_ext.parallel.crew import for_each, gathered
from fastpm_ext.parallel.jit import bare_inlined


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
