"""HEALPix maps of the particles in each shell."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..parallel.jit import bare_kernel
from ..parallel.mpi import Comm, offset_and_total, share, sum_in_place
from .geometry import Geometry
from .pixels import Pixels


class OpenShells:
    """The cone moves inwards. `counts` holds this rank's rows for the shells from `first` on that it is still in."""

    def __init__(self, pixels: Pixels, edges: np.ndarray, comm: Comm) -> None:
        self._pixels, self._edges, self._comm = pixels, edges, comm
        self.first, self.counts = len(edges) - 1, np.zeros((0, pixels.count), np.int64)

    @property
    def first_closed(self) -> int:
        return self.first + len(self.counts)

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.counts = self.counts.copy()
        return twin

    def share_of_sum(self) -> np.ndarray:
        """This rank's part of the flat counts of all ranks. Collective."""
        sum_in_place(self._comm, total := self.counts.flatten())
        return total[slice(*share(len(total), self._comm.size, self._comm.rank))]

    def restore(self, first: int, part: np.ndarray, of_whole_sky: bool) -> None:
        """From parts that follow each other by rank. Counts are only ever summed, so each stays where it is."""
        offset, total = offset_and_total(self._comm, len(part))
        counts = np.zeros(total, np.int64)
        counts[offset : offset + len(part)] = part
        if of_whole_sky and self._pixels.is_partial:
            counts = counts.reshape(-1, 12 * self._pixels.nside**2)[:, self._pixels.numbers]
        self.first, self.counts = first, np.ascontiguousarray(counts).reshape(-1, self._pixels.count)

    def open_down_to(self, r: float) -> None:
        first = min(max(int(np.searchsorted(self._edges, r, "right")) - 1, 0), self.first)
        if first < self.first:
            counts = np.zeros((self.first - first + len(self.counts), self.counts.shape[1]), np.int64)
            counts[self.first - first :] = self.counts
            self.first, self.counts = first, counts

    def add(self, X: np.ndarray, r: np.ndarray, axis: tuple[float, ...], threads: int) -> None:
        if len(X) and len(self.counts):
            if not r.all():  # a particle on the observer has no direction
                X = np.where(r[:, None] == 0, axis, X)
            edges = self._edges[self.first : self.first + len(self.counts) + 1]
            _tally(self._pixels.places_of(X, threads), r, edges, self.counts)

    def close_down_to(self, r: float) -> Iterator[tuple[int, np.ndarray]]:
        """The number and the map of each shell that lies wholly beyond `r`. Collective."""
        while len(self.counts) and self._edges[shell := self.first_closed - 1] >= r:
            row, self.counts = self.counts[-1], self.counts[:-1]
            sum_in_place(self._comm, row)
            yield shell, row


@bare_kernel
def _tally(pixels: np.ndarray, r: np.ndarray, edges: np.ndarray, counts: np.ndarray) -> None:
    shell = 0
    for n in range(len(r)):
        if edges[0] <= r[n] <= edges[-1]:
            while shell and r[n] <= edges[shell]:
                shell -= 1
            while r[n] > edges[shell + 1]:
                shell += 1
            counts[shell, pixels[n]] += 1


@dataclass(frozen=True, eq=False)
class Sky:
    """What turns the counts in a cone's `pixels` into contrasts. `density` is the box's, per (Mpc/h)³."""

    geometry: Geometry
    nside: int
    edges: np.ndarray
    redshifts: np.ndarray
    density: float

    @cached_property
    def pixels(self) -> Pixels:
        return Pixels.of(self.geometry, self.nside)

    @cached_property
    def mask(self) -> np.ndarray:
        return self.pixels.mask(self.geometry)

    def mean(self, shell: int) -> float:
        """The particles in one of its pixels."""
        return float(
            4 / 3 * np.pi * np.diff(self.edges[shell : shell + 2] ** 3)[0] * self.density / (12 * self.nside**2)
        )

    def contrast(self, shell: int, counts: np.ndarray) -> np.ndarray:
        return np.where(self.mask, counts / self.mean(shell) - 1, 0)

    def contrasts(self, maps: np.ndarray) -> np.ndarray:
        return np.array([self.contrast(shell, counts) for shell, counts in enumerate(maps)])


class PartialMaps(NamedTuple):
    """The numbers of a cone's pixels, in RING order, and its `maps`, `overdensities` and `mask` in those."""

    pixels: np.ndarray
    maps: np.ndarray
    overdensities: np.ndarray
    mask: np.ndarray
