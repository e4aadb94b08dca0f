"""The groups of a set of particles with their properties, the same on any ranks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..gravity.engine import NOT_FINITE
from ..parallel.jit import bare_kernel, read_only
from ..parallel.mpi import Comm, offset_and_total, together
from ..parallel.shipment import Shipment
from ..parallel.threads import over_range, thread_count
from ..space.state import wrap
from .linking import Region, coordinate, link
from .slabs import link_across_ranks

Columns = dict[str, np.ndarray]
_SAMPLES = 32  # of each rank's groups, to share out their sorting


class Members(NamedTuple):
    """Positions Q + S, or Q inside the box if S is empty; velocities in any unit; and IDs."""

    Q: np.ndarray
    S: np.ndarray
    V: np.ndarray
    ID: np.ndarray


def find_groups(
    comm: Comm, members: Members, box: np.ndarray, reach: float, least: int, with_labels: bool = False
) -> tuple[Columns, np.ndarray | None]:
    """This rank's share of the groups, longest first; and each particle's row among all of them, or -1. Collective."""
    threads = thread_count(comm)
    if comm.size == 1:
        group, groups = link(members.Q, members.S, Region(box), reach, least, threads)
        columns = _measure(members, group, groups, box, threads)
    else:
        with together(comm):
            X = members.Q + members.S if len(members.S) else members.Q
            if not np.abs(X).max(initial=0) < 1e6 * box.min():
                raise ValueError(NOT_FINITE)
        names = link_across_ranks(comm, X := wrap(X, box), box, reach, least, threads)
        candidates = np.flatnonzero(names >= 0)
        gathering = Shipment(comm, names[candidates] % comm.size)
        _, group, sizes = np.unique(gathering.send(names[candidates]), return_inverse=True, return_counts=True)
        group = np.where(sizes >= least, np.cumsum(sizes >= least) - 1, -1)[group].astype(np.int32)
        X, V, ID = (gathering.send(values[candidates]) for values in (X, members.V, members.ID))
        columns = _measure(Members(X, X[:0], V, ID), group, int((sizes >= least).sum()), box, threads)

    rows = _rows_in_catalog(comm, columns)
    labels = np.append(rows, -1)[group] if with_labels else None
    if labels is not None and comm.size > 1:
        names[candidates], labels = gathering.answer(labels), names
    sharing = Shipment(comm, rows * comm.size // max(comm.allreduce(len(rows)), 1))
    order = np.argsort(sharing.send(rows))
    return {name: sharing.send(values)[order] for name, values in columns.items()}, labels


def _rows_in_catalog(comm: Comm, columns: Columns) -> np.ndarray:
    """A sample sort: each rank orders one range of the keys, so that none has to hold them all."""
    keys = (-columns["Length"], columns["ID"], columns["Position"][:, 0])
    if comm.size == 1:
        return _places(keys)
    records = np.rec.fromarrays(keys).view(np.ndarray)
    samples = np.sort(np.concatenate(comm.allgather(records[:: len(records) // _SAMPLES + 1])))
    borders = samples[len(samples) * np.arange(1, comm.size) // comm.size] if len(samples) else samples
    sorting = Shipment(comm, np.searchsorted(borders, records))
    places = _places([sorting.send(key) for key in keys])
    return sorting.answer(places + offset_and_total(comm, len(places))[0])


def _places(keys: Sequence[np.ndarray]) -> np.ndarray:
    return np.argsort(np.lexsort(keys[::-1]))


def _measure(members: Members, group: np.ndarray, groups: int, box: np.ndarray, threads: int) -> Columns:
    Q, S, V = read_only(members.Q), members.S.reshape(-1), members.V.reshape(-1)
    ID = members.ID.astype(np.uint64, copy=False)
    first, sums = np.full(groups, -1), np.zeros((groups, 14))
    over_range(threads, groups, lambda *span: _add_members(Q, S, V, ID, group, tuple(box), first, sums, *span))
    length, offset, motion = sums[:, :1], sums[:, 7:10] / sums[:, :1], sums[:, 10:13] / sums[:, :1]
    variance = np.maximum(sums[:, 13] / sums[:, 0] - np.square(motion).sum(axis=1), 0)
    return {
        "Length": length[:, 0].astype(np.int64),
        "Position": wrap((sums[:, 1:4] + offset).astype(Q.dtype), box),
        "Velocity": (sums[:, 4:7] + motion).astype(V.dtype),
        "VelocityDispersion": np.sqrt(variance / 3).astype(V.dtype),
        "ID": ID[first],
    }


@bare_kernel
def _add_members(
    Q: np.ndarray, S: np.ndarray, V: np.ndarray, ID: np.ndarray, group: np.ndarray, box: tuple,
    first: np.ndarray, sums: np.ndarray, low: int, high: int,
) -> None:  # fmt: skip
    """A row of `sums` is the count, the place and velocity of the member of least ID, and sums relative to those."""
    for n in range(len(group)):
        own = group[n]
        if low <= own < high and (first[own] < 0 or ID[n] < ID[first[own]]):
            first[own] = n
    for own in range(low, high):
        for axis in range(3):
            sums[own, 1 + axis] = coordinate(Q, S, 3 * first[own] + axis, box[axis])
            sums[own, 4 + axis] = V[3 * first[own] + axis]
    for n in range(len(group)):
        if low <= group[n] < high:
            row = np.uint32(group[n])
            sums[row, 0] += 1
            for axis in range(3):
                apart = coordinate(Q, S, 3 * n + axis, box[axis]) - sums[row, 1 + axis]
                if abs(apart) > box[axis] / 2:
                    apart -= np.copysign(box[axis], apart)
                faster = V[3 * n + axis] - sums[row, 4 + axis]
                sums[row, 7 + axis] += apart
                sums[row, 10 + axis] += faster
                sums[row, 13] += faster * faster
