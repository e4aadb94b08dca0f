"""Threads that go through the phases of one kernel together, without returning to Python in between.

All draw a phase's tasks from one counter, and none leaves it before all its tasks are done. It does not matter how
many threads take part, or how late one begins. A task must not fail, or the others would wait for ever.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from .jit import bare_inlined
from .workers import yield_core

_DRAWN, _DONE, _APART = 0, 1, 8  # each phase has its own cache line


def new_phases(count: int) -> np.ndarray:
    """Row n is phase n."""
    return np.zeros((count, _APART), np.int64)


@bare_inlined
def first_task(phase: np.ndarray, tasks: int) -> int:
    """The number of a task for this thread, or -1 once all are done."""
    task = _add(phase, _DRAWN, 1)
    if task < tasks:
        return task
    while _add(phase, _DONE, 0) < tasks:
        yield_core()
    return -1


@bare_inlined
def next_task(phase: np.ndarray, tasks: int) -> int:
    """The same, when this thread has done one."""
    _add(phase, _DONE, 1)
    return first_task(phase, tasks)


@intrinsic
def _add(_: Any, counters: Any, index: Any, step: Any) -> Any:
    """Atomically. Returns the value before."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counter = builder.gep(context.make_array(counters)(context, builder, arguments[0]).data, [arguments[1]])
        return builder.atomic_rmw("add", counter, arguments[2], "acq_rel")

    return types.int64(counters, types.intp, types.int64), generate
