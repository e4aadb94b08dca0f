"""Slabs along x with equal numbers of points, and linking across them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..gravity.engine import NOT_FINITE
from ..parallel.jit import kernel
from ..parallel.mpi import Comm, offset_and_total, sum_in_place, together
from ..parallel.shipment import Shipment
from ..space.state import wrap
from .linking import Region, link

_BINS_A_RANK, _CHUNK = 64, 1 << 16


class Points(NamedTuple):
    """At Q + S in a periodic box, or at Q inside it if S is empty."""

    Q: np.ndarray
    S: np.ndarray
    box: np.ndarray

    @classmethod
    def inside(cls, X: np.ndarray, box: np.ndarray) -> "Points":
        return cls(X, X[:0], box)

    def at(self, rows: np.ndarray | slice) -> np.ndarray:
        """Inside the box."""
        if not len(self.S):
            return self.Q[rows]
        X = self.Q[rows] + self.S[rows]
        if not np.abs(X).max(initial=0) < 1e6 * self.box.min():
            raise ValueError(NOT_FINITE)
        return wrap(X, self.box)

    def chunks(self) -> Iterator[slice]:
        return (slice(start, start + _CHUNK) for start in range(0, len(self.Q), _CHUNK))


@kernel
def corners_of(X: np.ndarray) -> np.ndarray:
    """The lowest and the highest coordinates."""
    corners = np.full((2, 3), np.inf)
    corners[1] = -np.inf
    for n in range(len(X)):
        for axis in range(3):
            corners[0, axis], corners[1, axis] = min(corners[0, axis], X[n, axis]), max(corners[1, axis], X[n, axis])
    return corners


class Slabs:
    """Rank r has the points from `edges[r]` to the next, and `home` takes them there. Collective.

    None is thinner than `thinnest`, so the last ranks may have none.
    """

    def __init__(self, comm: Comm, points: Points, thinnest: float) -> None:
        length = points.box[0]
        bins = max(min(int(length / thinnest), _BINS_A_RANK * comm.size), 1)
        self._per_length, counts = bins / length, np.zeros(bins, np.int64)
        places = np.empty(len(points.Q), np.min_scalar_type(-2 * bins))
        with together(comm):
            for rows in points.chunks():
                places[rows] = np.minimum(points.at(rows)[:, 0].astype(float) * self._per_length, bins - 1)
                counts += np.bincount(places[rows], minlength=bins)
        sum_in_place(comm, counts)
        shares = (counts.cumsum() - counts / 2) * comm.size // max(counts.sum(), 1)
        _, firsts, self._owners = np.unique(np.minimum(shares, comm.size - 1), return_index=True, return_inverse=True)
        self.count, self.edges = len(firsts), np.append(firsts / self._per_length, length)
        for rows in points.chunks():
            places[rows] = self._owners[places[rows]]
        self.home = Shipment(comm, places)

    def reached(self, x: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A row for each sphere and each slab that it touches: their numbers, in the order of the slabs."""
        ends = np.floor((x + np.outer([-1.001, 1.001], radii)) * self._per_length).astype(int)
        turns, bins = np.divmod(ends, len(self._owners))
        first, last = self._owners[bins] + self.count * turns
        counts = np.minimum(last - first + 1, self.count)
        spheres = np.repeat(np.arange(len(x)), counts)
        slabs = (np.arange(len(spheres)) + (first + counts - counts.cumsum())[spheres]) % self.count
        order = np.argsort(slabs, kind="stable")
        return spheres[order], slabs[order]


def link_across_ranks(
    comm: Comm, points: Points, reach: float, least: int, threads: int, marked: np.ndarray | None
) -> np.ndarray:
    """As `link`, with numbers that are the same on all ranks. Small groups at a slab's faces get one too."""
    margin, box = reach * (1 + 1e-4), points.box
    slabs = Slabs(comm, points, 2 * margin)
    own, slab = slabs.home.send(points.at), min(comm.rank, slabs.count - 1)
    low, high = slabs.edges[slab : slab + 2]
    bottom, top = np.flatnonzero(own[:, 0] <= low + margin), np.flatnonzero(own[:, 0] >= high - margin)
    marked = np.zeros(len(own), bool) if marked is None else slabs.home.send(marked)
    marked[bottom] = marked[top] = True

    upward = Shipment(comm, np.full(len(top), (slab + 1) % slabs.count))
    # In double precision, since single could not hold the box's length.
    seam = np.concatenate([own[bottom], upward.send(own[top])], dtype=float)
    seam[len(bottom) :, 0] -= box[0] * (slab == 0)
    with together(comm):
        padded = Region(np.array([high - low + 3 * margin, *box[1:]]), low - margin)
        group, groups = link(own, own[:0], padded, reach, least, threads, marked)
        del own, marked
        padded = Region(np.array([4 * margin, *box[1:]]), low - 2 * margin)
        bridge, bridges = link(seam, seam[:0], padded, reach, 1, threads)

    offset, total = offset_and_total(comm, groups)
    names = np.append(offset + np.arange(groups), -1).astype(np.int32 if total < 2**31 else np.int64)
    of_bottom, of_top, spreading = group[bottom], group[top], True
    while spreading:  # the least name moves up and down by a slab a round
        before, across = names.copy(), np.full(bridges, total, names.dtype)
        np.minimum.at(across, bridge, np.concatenate([names[of_bottom], upward.send(names[of_top])]))
        np.minimum.at(names, of_bottom, across[bridge[: len(bottom)]])
        np.minimum.at(names, of_top, upward.answer(across[bridge[len(bottom) :]]))
        spreading = comm.allreduce(bool((before != names).any()), MPI.LOR)
    return slabs.home.answer(names[group])
