"""Threads that stay awake for a moment between tasks.

Waking a sleeping core takes up to 0.2 ms, and a step on a small mesh hands out several tasks not much longer.
"""

from collections.abc import Callable
from functools import cache
from heapq import heappop, heappush
from itertools import count
from os import getpid
from queue import SimpleQueue
from threading import Thread
from typing import Any

import numpy as np
from numba import types

from .jit import bare_kernel

LOOKS = 3000  # about a millisecond
yield_core = types.ExternalFunction("sched_yield", types.int32())
_numbers = count()


class Mailbox:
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


def begin(task: Callable[[], object]) -> Mailbox:
    """On the oldest idle thread, so that each gets the same share next time, or else on a new one."""
    try:
        _, tasks = heappop(_idle(getpid()))
    except IndexError:
        tasks = Mailbox()
        Thread(target=_serve, args=(next(_numbers), tasks), name="fastpm_ext", daemon=True).start()
    tasks.put((task, outcome := Mailbox()))
    return outcome


def results_of(begun: list[Mailbox]) -> list[Any]:
    """Waits for all, and then raises the first error."""
    outcomes = [outcome.get() for outcome in begun]
    for _, error in outcomes:
        if error:
            raise error
    return [result for result, _ in outcomes]


def _serve(number: int, tasks: Mailbox) -> None:
    def do(task: Callable[[], object], outcome: Mailbox) -> None:
        attempted = _attempt(task)
        heappush(_idle(getpid()), (number, tasks))  # not left to the caller, whom Ctrl-C may interrupt
        outcome.put(attempted)

    while True:
        do(*tasks.get())


def _attempt(task: Callable[[], object]) -> tuple[object, BaseException | None]:
    try:
        return task(), None
    except BaseException as error:
        return None, error


@cache
def _idle(process: int) -> list[tuple[int, Mailbox]]:
    """For each process, since a forked child inherits no threads. A heap, since Ctrl-C could leave a queue locked."""
    return []
