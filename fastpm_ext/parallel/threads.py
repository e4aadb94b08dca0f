"""Threads within a rank. The kernels release the GIL, so plain Python threads run them in parallel."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

from mpi4py import MPI

from ..support.checks import whole
from .mpi import Comm, share
from .workers import begin, results_of

Result = TypeVar("Result")

MAX_THREADS = 64  # the paint gives each thread one bit of a word
_VARIABLES = ("FASTPM_EXT_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS")
_RANKS_ON_NODE = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE")


def thread_count(comm: Comm, requested: int | None = None) -> int:
    """The threads for this rank: its share of the node's cores, or fewer if asked. Collective."""
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    world = MPI.COMM_WORLD.size
    if comm.size == world:
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        rivals = sum(bool(allowed & theirs) for theirs in node.allgather(allowed))  # type: ignore[union-attr]
        node.Free()
    else:  # ranks outside `comm` cannot be asked
        rivals = _from_environment(_RANKS_ON_NODE) or world
    fair = max(len(allowed) // rivals, 1)
    if requested is not None:
        requested = whole("threads", requested)
        return min(requested if world == 1 else min(requested, fair), MAX_THREADS)
    return min(_from_environment(_VARIABLES) or fair, fair, MAX_THREADS)


def _from_environment(names: tuple[str, ...]) -> int | None:
    values = (os.environ.get(name, "").split(",")[0].strip() for name in names)
    return next((int(value) for value in values if value.isdigit() and int(value) > 0), None)


def on_threads(threads: int, work: Callable[[int], Result]) -> list[Result]:
    """`work(thread)` for each thread, the first on the caller's own."""
    begun = [begin(partial(work, thread)) for thread in range(1, threads)]
    try:
        first = work(0)
    finally:
        others = results_of(begun)
    return [first, *others]


def over_range(threads: int, total: int, work: Callable[[int, int], Result]) -> list[Result]:
    """`work(start, stop)` on an equal share of `range(total)` in each thread."""
    return on_threads(threads, lambda thread: work(*share(total, threads, thread)))


def in_chunks(threads: int, total: int, size: int, work: Callable[[Iterator[tuple[int, int]]], object]) -> None:
    """`work(chunks)` in each thread, which draws ranges of `size` from one queue, so that none sits idle."""
    chunks = iter([(start, min(start + size, total)) for start in range(0, total, size)])
    on_threads(min(threads, -(-total // size)), lambda _: work(chunks))
