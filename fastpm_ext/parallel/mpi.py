"""Keeping ranks in step, above all when one of them fails."""

import pickle
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import TypeVar, cast

import numpy as np
from mpi4py import MPI

Comm = MPI.Intracomm
Result = TypeVar("Result")

_ITEMS_A_MESSAGE = 1 << 22
_PRIVATE = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, duplicate: duplicate.Free())


def private(comm: Comm) -> Comm:
    """A copy of `comm` whose messages cannot meet the user's. The first call is collective."""
    if comm.Get_attr(_PRIVATE) is None:
        comm.Set_attr(_PRIVATE, comm.Dup())
    return cast(Comm, comm.Get_attr(_PRIVATE))


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Raise on every rank what the block raised on any. The block itself must not communicate."""
    try:
        yield
    except Exception as error:
        _first_failure(comm, error)
        raise
    if failure := _first_failure(comm, None):
        raise failure


def on_root(comm: Comm, work: Callable[[], Result]) -> Result:
    """Rank 0 does the work, and all get its small result or its error. Collective."""
    with together(comm):
        result = work() if comm.rank == 0 else None
    return cast(Result, comm.bcast(result))


def require_same(comm: Comm, what: str, *given: object) -> None:
    """Collective."""
    if len(set(comm.allgather(given))) > 1:
        raise ValueError(f"The ranks were given different {what}. All must pass the same.")


def _first_failure(comm: Comm, error: Exception | None) -> Exception | None:
    first = np.array(comm.size if error is None else comm.rank)
    comm.Allreduce(MPI.IN_PLACE, first, MPI.MIN)
    return comm.bcast(error and _portable(error), int(first)) if first < comm.size else None


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def share(total: int, parts: int, part: int) -> tuple[int, int]:
    """The range of `total` items that falls to one of `parts` equal shares."""
    return total * part // parts, total * (part + 1) // parts


def offset_and_total(comm: Comm, count: int) -> tuple[int, int]:
    """Of the ranks' counts, the sum before this rank and the sum of all. Collective."""
    counts = comm.allgather(count)
    return sum(counts[: comm.rank]), sum(counts)


def sum_in_place(comm: Comm, array: np.ndarray) -> None:
    """Over the ranks, of a contiguous array of any size. Collective."""
    flat = array.reshape(-1)
    for start in range(0, len(flat), _ITEMS_A_MESSAGE):
        comm.Allreduce(MPI.IN_PLACE, flat[start : start + _ITEMS_A_MESSAGE])


def exchange_rows(
    comm: Comm, source: np.ndarray, leaving: tuple, target: np.ndarray, arriving: tuple, width: int = 3
) -> None:
    """All-to-all of rows of `width` numbers. `leaving` and `arriving` are each rank's counts and offsets."""
    vector = MPI.BYTE.Create_contiguous(width * source.itemsize).Commit()
    comm.Alltoallv((source, leaving, vector), (target, arriving, vector))
    vector.Free()


def abort_on_uncaught_errors() -> None:
    """Make an uncaught exception end every rank, instead of leaving the others waiting."""
    previous = sys.excepthook
    if MPI.COMM_WORLD.size == 1 or getattr(previous, "__module__", None) == __name__:
        return

    def report_and_abort(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        previous(kind, error, trace)
        abort(1)

    sys.excepthook = report_and_abort


def abort(status: int) -> None:
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(0.2)  # the launcher drops output that it has not forwarded yet
    MPI.COMM_WORLD.Abort(status)


def lone_rank() -> Comm:
    """The communicator for what is unpickled: this rank alone, which pmesh's default is too unless there are others."""
    return MPI.COMM_WORLD if MPI.COMM_WORLD.size == 1 else MPI.COMM_SELF
