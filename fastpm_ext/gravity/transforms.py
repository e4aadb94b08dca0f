"""pfft's transforms of a mesh across ranks, without the passes and buffers that pmesh's fields add."""

import ctypes
import mmap
from functools import cache

import numpy as np
import pfft
from mpi4py import MPI
from pfft import Flags
from pmesh.pm import ParticleMesh

# Plans that are chosen by timing could round differently after a restart.
_METHOD = Flags.PFFT_ESTIMATE | Flags.PFFT_DESTROY_INPUT
_LAYOUT = Flags.PFFT_TRANSPOSED_IN | Flags.PFFT_TRANSPOSED_OUT | Flags.PFFT_PADDED_R2C | Flags.PFFT_PADDED_C2R


class Transforms:
    """From `real` to `spectrum` and back, unnormalised. Each overwrites both. Collective.

    Out of place is faster, yet needs no memory more: the spectrum lies in `room`, which is the caller's in between.
    """

    def __init__(self, pm: ParticleMesh, room: pfft.LocalBuffer) -> None:
        partition = pm.partition
        self._real, self._room = _cleared(pfft.LocalBuffer(partition)), room
        self._forward, self._backward = (
            pfft.Plan(partition, like.direction, *ends, like.type, like.flags & _LAYOUT | _METHOD)
            for like, ends in ((pm.plans["forwardT"], (self._real, room)), (pm.plans["backwardT"], (room, self._real)))
        )
        self.real = self._real.view_input()
        shape, strides = partition.local_o_shape, partition.local_o_strides
        self.spectrum = np.ndarray(shape, partition.o_dtype, room.view_raw(), strides=strides)

    def forward(self) -> None:
        self._forward.execute(self._real, self._room)

    def backward(self) -> None:
        self._backward.execute(self._room, self._real)


def make_room(pm: ParticleMesh, numbers: int) -> pfft.LocalBuffer:
    """For that many numbers, or this rank's spectrum. pfft works only in its own buffers, and sizes them by a mesh."""
    row = 1024  # numbers, of which the last two are the transform's padding
    rows = -(-max(numbers, 2 * pm.partition.alloc_local) // row)
    return _cleared(pfft.LocalBuffer(pfft.Partition(pm.partition.type, [rows, row - 2], _this_rank_alone(), 0)))


@cache
def _this_rank_alone() -> pfft.ProcMesh:
    """Made once, since each keeps one of MPI's few communicators for good."""
    return pfft.ProcMesh([1], comm=MPI.COMM_SELF)


def _cleared(buffer: pfft.LocalBuffer) -> pfft.LocalBuffer:
    """In huge pages if the system grants them, as NumPy's large arrays are: particles visit a mesh at random."""
    array = buffer.view_raw()
    if hasattr(mmap, "MADV_HUGEPAGE") and array.nbytes >= 1 << 22:
        skipped = -buffer.address % mmap.PAGESIZE
        start, length = ctypes.c_void_p(buffer.address + skipped), ctypes.c_size_t(array.nbytes - skipped)
        ctypes.CDLL(None).madvise(start, length, mmap.MADV_HUGEPAGE)
    array[:] = 0
    return buffer
