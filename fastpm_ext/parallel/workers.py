"""Threads that stay awake for a moment between tasks.

Waking a sleeping core takes up to 0.2 ms, and a step on a small mesh hands out several tasks not much longer.
"""

from collections.abc import Callable
from functools import cache
from os import getpid
from queue import SimpleQueue
from threading import Thread
from typing import Any

import numpy as np
from numba import types

from .jit import bare_kernel

LOOKS = 3000  # about a millisecond
yield_core = types.ExternalFunction("sched_yield", types.int32())


class _Mailbox:
    """A queue from one thread to another, which looks for a while before it sleeps."""

    def __init__(self) -> None:
        self._queue: SimpleQueue = SimpleQueue()
        self._posted, self._taken = np.zeros(1, np.int64), 0

    def put(self, item: object) -> None:
        self._queue.put(item)
        self._posted[0] += 1

    def get(self) -> Any:
        _linger(self._posted, self._taken)
        self._taken += 1
        return self._queue.get()


@bare_kernel
def _linger(posted: np.ndarray, taken: int) -> None:
    for _ in range(LOOKS):
        if posted[0] > taken:
            return
        yield_core()  # to whoever has work, if threads outnumber cores


class Worker:
    def __init__(self) -> None:
        self._tasks, self._outcomes = _Mailbox(), _Mailbox()
        Thread(target=self._serve, name="fastpm_ext", daemon=True).start()

    @classmethod
    def begin(cls, task: Callable[[], object]) -> "Worker":
        """On one that is idle, or else on a new one."""
        try:
            worker = _idle(getpid()).pop()
        except IndexError:
            worker = cls()
        worker._tasks.put(task)
        return worker

    def outcome(self) -> tuple[Any, BaseException | None]:
        """Wait for the task's result or error. The worker is then idle."""
        outcome = self._outcomes.get()
        _idle(getpid()).append(self)
        return outcome

    def _serve(self) -> None:
        while True:
            self._outcomes.put(_attempt(self._tasks.get()))


def _attempt(task: Callable[[], object]) -> tuple[object, BaseException | None]:
    try:
        return task(), None
    except BaseException as error:
        return None, error


@cache
def _idle(process: int) -> list[Worker]:
    """For each process, since a forked child inherits no threads."""
    return []
