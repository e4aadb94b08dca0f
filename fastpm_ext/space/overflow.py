"""Derivatives and weights have no natural size, so they can outgrow single precision."""

import numpy as np
from mpi4py import MPI

from ..parallel.mpi import Comm

# For functions that end in `unless_overflowed`.
quiet_overflow = np.errstate(over="ignore", invalid="ignore")


def unless_overflowed(comm: Comm, result: np.ndarray) -> np.ndarray:
    """Collective."""
    if not comm.allreduce(bool(np.isfinite(result).all()), MPI.LAND):
        raise ValueError("The result has overflowed. Scale the loss or the weights down, or take dtype='f8'.")
    return result
