"""HEALPix maps of the particles in each shell."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from ducc0.healpix import Healpix_Base

from ..parallel.jit import bare_kernel
from ..parallel.mpi import Comm, offset_and_total, share, sum_in_place
from .geometry import Geometry


class OpenShells:
    """The cone moves inwards. `counts` holds this rank's rows for the shells from `first` on that it is still in."""

    def __init__(self, nside: int, edges: np.ndarray, comm: Comm) -> None:
        self._nside, self._edges, self._comm = nside, edges, comm
        self.first, self.counts = len(edges) - 1, np.zeros((0, 12 * nside**2), np.int64)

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

    def restore(self, first: int, part: np.ndarray) -> None:
        """From parts that follow each other by rank. Counts are only ever summed, so each stays where it is."""
        offset, total = offset_and_total(self._comm, len(part))
        counts = np.zeros(total, np.int64)
        counts[offset : offset + len(part)] = part
        self.first, self.counts = first, counts.reshape(-1, self.counts.shape[1])

    def open_down_to(self, r: float) -> None:
        first = min(max(int(np.searchsorted(self._edges, r, "right")) - 1, 0), self.first)
        if first < self.first:
            counts = np.zeros((self.first - first + len(self.counts), self.counts.shape[1]), np.int64)
            counts[self.first - first :] = self.counts
            self.first, self.counts = first, counts

    def add(self, X: np.ndarray, r: np.ndarray, threads: int) -> None:
        if len(X) and len(self.counts):
            if not r.all():  # a particle on the observer has no direction
                X = np.where(r[:, None] == 0, [0.0, 0.0, 1.0], X)
            edges = self._edges[self.first : self.first + len(self.counts) + 1]
            _tally(Healpix_Base(self._nside, "RING").vec2pix(X, nthreads=threads), r, edges, self.counts)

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
    """What turns the counts of a cone's shells into contrasts. `density` is the box's, per (Mpc/h)³."""

    geometry: Geometry
    nside: int
    edges: np.ndarray
    redshifts: np.ndarray
    density: float

    @cached_property
    def mask(self) -> np.ndarray:
        if self.geometry.opening == 180:
            return np.ones(12 * self.nside**2, bool)
        return _wholly_inside(self.geometry, Healpix_Base(self.nside, "RING"), np.arange(12 * self.nside**2))

    def mean(self, shell: int) -> float:
        """The particles in one of its pixels."""
        return float(4 / 3 * np.pi * np.diff(self.edges[shell : shell + 2] ** 3)[0] * self.density / len(self.mask))

    def contrast(self, shell: int, counts: np.ndarray) -> np.ndarray:
        return np.where(self.mask, counts / self.mean(shell) - 1, 0)


def holds_a_pixel(geometry: Geometry, nside: int) -> bool:
    """If any pixel lies wholly within the cone, then one at or next to its axis does."""
    pixels = Healpix_Base(nside, "RING")
    central = pixels.vec2pix(np.array([geometry.direction]))
    near = np.append(central, pixels.neighbors(central))
    return geometry.opening == 180 or bool(_wholly_inside(geometry, pixels, near[near >= 0]).any())


def _wholly_inside(geometry: Geometry, pixels: Healpix_Base, numbers: np.ndarray) -> np.ndarray:
    angle = math.radians(geometry.opening) - pixels.max_pixrad()
    return pixels.pix2vec(numbers) @ geometry.direction > (math.cos(angle) if angle > 0 else 1)
