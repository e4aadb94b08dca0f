"""The groups of a set of particles with their properties, the same on any ranks."""

from collections.abc import Callable

import numpy as np

from ..parallel.jit import bare_kernel, read_only
from ..parallel.mpi import Comm
from ..parallel.shipment import Shipment
from ..parallel.threads import over_range
from ..space.state import wrap
from .linking import Region, coordinate, link
from .peaks import deepest_members
from .slabs import Points, link_across_ranks

Columns = dict[str, np.ndarray]


class Groups:
    """The ranks share them, in no order. A group with a `marked` particle counts however small it is. Collective."""

    def __init__(
        self, comm: Comm, points: Points, reach: float, least: int, threads: int, marked: np.ndarray | None = None
    ) -> None:
        self._points, self._threads, self._gathering = points, threads, None
        if comm.size == 1:
            self._group, self._count = link(points.Q, points.S, Region(points.box), reach, least, threads, marked)
            return
        names = link_across_ranks(comm, points, reach, least, threads, marked)
        self._gathering = Shipment(comm, np.fmod(names, comm.size))
        group = self._gathering.send(names) // comm.size
        del names
        counts = np.bincount(group) >= least
        if marked is not None:
            counts[group[self._gathering.send(marked)]] = True
        self._group, self._count = np.where(counts, counts.cumsum() - 1, -1).astype(np.int32)[group], int(counts.sum())

    def measure(
        self, V: np.ndarray, ids: Callable[[], np.ndarray], softening: float | None = None, wraps: bool = True
    ) -> Columns:
        """With a `softening`, also each group's peak. V may have any unit."""
        ID, V = self._of_members(ids().astype(np.uint64, copy=False)), self._of_members(V)
        points = self._points
        if self._gathering:
            points = Points.inside(self._gathering.send(points.at), points.box)
        box = points.box * (1 if wraps else 3)
        Q, S, group, groups = read_only(points.Q), points.S.reshape(-1), self._group, self._count
        first, sums = np.full(groups, -1), np.zeros((groups, 14))
        arguments = (Q, S, V.reshape(-1), ID, group, tuple(box), first, sums)
        over_range(self._threads, groups, lambda *span: _add_members(*arguments, *span))
        length, offset, motion = sums[:, :1], sums[:, 7:10] / sums[:, :1], sums[:, 10:13] / sums[:, :1]
        variance = np.maximum(sums[:, 13] / sums[:, 0] - np.square(motion).sum(axis=1), 0)
        columns = {
            "Length": length[:, 0].astype(np.int64),
            "Position": wrap((sums[:, 1:4] + offset).astype(Q.dtype), box),
            "Velocity": (sums[:, 4:7] + motion).astype(V.dtype),
            "VelocityDispersion": np.sqrt(variance / 3).astype(V.dtype),
            "ID": ID[first],
        }
        if softening:
            peaks = deepest_members(Q, S, ID, group, columns["Length"], first, box, softening, self._threads)
            columns["PeakPosition"] = points.at(peaks)
        return columns

    def largest(self, values: np.ndarray) -> np.ndarray:
        """For each group, of its members' values, which are not negative."""
        values, most = self._of_members(values), np.zeros(self._count + 1, values.dtype)
        np.maximum.at(most, self._group, values)
        return most[:-1]

    def to_members(self, values: np.ndarray, otherwise: int) -> np.ndarray:
        """For each particle, its group's value."""
        spread = np.append(values, values.dtype.type(otherwise))[self._group]
        return self._gathering.answer(spread, otherwise) if self._gathering else spread

    def _of_members(self, values: np.ndarray) -> np.ndarray:
        return self._gathering.send(values) if self._gathering else values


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
