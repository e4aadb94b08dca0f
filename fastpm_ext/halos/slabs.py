"""Linking across ranks. Each rank links a slab along x, with ghosts from the slab below."""

import numpy as np
from mpi4py import MPI

from ..parallel.mpi import Comm, offset_and_total, together
from ..parallel.shipment import Shipment
from .linking import Region, link


def link_across_ranks(comm: Comm, X: np.ndarray, box: np.ndarray, reach: float, least: int, threads: int) -> np.ndarray:
    """A number for each particle's group, the same on all ranks, or -1 if it surely has fewer than `least`.

    X lies inside the box.
    """
    slabs = max(min(comm.size, int(box[0] / reach / 2)), 1)
    width, margin = box[0] / slabs, reach * (1 + 1e-5)
    home = Shipment(comm, np.minimum(X[:, 0].astype(float) / width, slabs - 1).astype(int))
    own = home.send(X)
    at_top = np.flatnonzero(own[:, 0].astype(float) >= (comm.rank + 1) * width - margin)
    upward = Shipment(comm, np.full(len(at_top), (comm.rank + 1) % slabs))
    ghosts = upward.send(own[at_top])
    # In double precision, since single could not hold the box's length.
    held = np.concatenate([own, ghosts], dtype=float if comm.rank == 0 else X.dtype)
    held[len(own) :, 0] -= box[0] * (comm.rank == 0)
    count = len(own)
    del own
    with together(comm):
        padded = Region(np.array([width + 3 * margin, *box[1:]]), comm.rank * width - margin)
        group, groups = link(held, held[:0], padded, reach, 1, threads)
    del held

    names = np.arange(groups, dtype=np.int64) + offset_and_total(comm, groups)[0]
    of_tops, of_ghosts = group[at_top], group[count:]
    spreading = True
    while spreading:  # the least name moves up and down by a slab a round
        before = names[of_tops], names[of_ghosts]
        np.minimum.at(names, of_ghosts, upward.send(names[of_tops]))
        np.minimum.at(names, of_tops, upward.answer(names[of_ghosts]))
        spreading = comm.allreduce(
            (before[0] != names[of_tops]).any() or (before[1] != names[of_ghosts]).any(), MPI.LOR
        )
    wanted = np.bincount(group, minlength=groups) >= least
    wanted[of_tops] = wanted[of_ghosts] = True
    return home.answer(np.where(wanted, names, -1)[group[:count]])
