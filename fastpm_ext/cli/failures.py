"""A user's mistakes, and what becomes of the ranks that did not meet them."""

import sys
import time
import warnings

from mpi4py import MPI

from ..parallel.mpi import Comm, abort

MISTAKES = (ValueError, OSError, MemoryError)
_WAIT_FOR_OTHERS_SECONDS = 3.0


def one_line(error: Exception) -> str:
    return " ".join(str(error).split()) or "Out of memory."


def show_every_doubt() -> None:
    warnings.simplefilter("always", UserWarning)
    # Wherever JAX is installed, nbodykit's σ8 draws this advice from mcfit.
    warnings.filterwarnings("ignore", "use backend='jax' if desired")


def require_all_failed(comm: Comm, message: str, status: int) -> None:
    """Unless every rank has failed, the others are stuck waiting, and are aborted."""
    everyone, deadline = comm.Ibarrier(), time.monotonic() + _WAIT_FOR_OTHERS_SECONDS
    while not everyone.Test():
        if time.monotonic() > deadline:
            print(f"fastpm-ext: error on rank {MPI.COMM_WORLD.rank}: {message}", file=sys.stderr)
            abort(status)
        time.sleep(0.005)
