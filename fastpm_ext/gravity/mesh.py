"""This rank's part of a 3D mesh, surrounded by ghost cells that mirror its neighbours."""

import math
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from pmesh.pm import ParticleMesh

from ..parallel.domains import filled_domains
from ..parallel.jit import kernel
from ..parallel.mpi import private
from ..parallel.threads import over_range
from .kernels import GHOSTS_ABOVE, GHOSTS_BELOW
from .transforms import make_room


class _Link(NamedTuple):
    """A run of ghost layers on one rank, and the layers of another rank, or the same, that it mirrors."""

    holder: int
    ghosts: slice
    owner: int
    owned: slice


def padded_shape(shape: np.ndarray) -> tuple[int, ...]:
    x, y, z = (int(n) + GHOSTS_BELOW + GHOSTS_ABOVE for n in shape)
    return x, y, z + z % 2  # an even row can be viewed as complex numbers


class GhostedMesh:
    """Split over ranks along the first two axes, as pmesh splits it. The last axis is always whole."""

    def __init__(self, pm: ParticleMesh, threads: int) -> None:
        self.pm, self.threads, self._comm = pm, threads, private(pm.comm)
        self.start, self.shape = np.array(pm.partition.local_i_start), np.array(pm.partition.local_i_shape)
        self.domains = filled_domains(pm)
        padded = padded_shape(self.shape)
        size = math.prod(padded)
        self.room = make_room(pm, size) if pm.comm.size > 1 else None  # the spectrum takes turns with the cells
        self.flat = self.room.view_raw()[:size] if self.room else np.zeros(size, pm.dtype)
        self.cells = self.flat.reshape(padded)
        self.interior = self.cells[tuple(slice(GHOSTS_BELOW, GHOSTS_BELOW + n) for n in self.shape)]
        self.planes = len(self.interior) if self.interior.size else 0
        strides = np.array(self.cells.strides) // self.cells.itemsize
        self.layout = (int((GHOSTS_BELOW - self.start) @ strides), int(strides[0]), int(strides[1]))
        self._links = [list(self._find_links(axis)) for axis in (0, 1)]

    def fold_sides(self) -> None:
        """Add what was painted on the ghosts of the first two axes to the cells that they mirror."""
        for axis in (0, 1):
            self._transfer(axis, to_ghosts=False)

    def fill_sides(self) -> None:
        for axis in (1, 0):
            self._transfer(axis, to_ghosts=True)

    def fold_ends(self, start: int, stop: int) -> None:
        """The same for the last axis, in some interior planes: best done while those are in the cache."""
        _mirror_ends(self.cells, int(self.shape[2]), start, stop, False)

    def fill_ends(self, start: int, stop: int) -> None:
        _mirror_ends(self.cells, int(self.shape[2]), start, stop, True)

    def fold(self) -> None:
        self.fold_sides()
        over_range(self.threads, self.planes, self.fold_ends)

    def fill(self) -> None:
        over_range(self.threads, self.planes, self.fill_ends)
        self.fill_sides()

    def _find_links(self, axis: int) -> Iterator[_Link]:
        """Layer by layer, so that ghosts may span several thin neighbours, or wrap onto their own rank."""
        me, size, other = self._comm.rank, int(self.pm.Nmesh[axis]), 1 - axis
        if me not in self.domains:
            return
        line = {r: (s[axis], n[axis]) for r, (s, n) in self.domains.items() if s[other] == self.start[other]}
        owner_of = np.empty(size, int)
        for rank, (start, length) in line.items():
            owner_of[start : start + length] = rank
        for holder, (start, length) in line.items():
            sources = {}
            for layer in (*range(-GHOSTS_BELOW, 0), *range(length, length + GHOSTS_ABOVE)):
                cell = (start + layer) % size
                owner = int(owner_of[cell])
                sources[layer + GHOSTS_BELOW] = (owner, int(cell - line[owner][0] - layer), layer < 0)
            for (owner, offset, _), group in groupby(sources, sources.__getitem__):
                layers = list(group)
                low, high = layers[0], layers[-1] + 1
                if me in (holder, owner):
                    yield _Link(holder, slice(low, high), owner, slice(low + offset, high + offset))

    def _transfer(self, axis: int, to_ghosts: bool) -> None:
        me, layers = self._comm.rank, np.moveaxis(self.cells, axis, 0)
        requests, arrivals = [], []
        for link in self._links[axis]:
            ends = [(link.holder, link.ghosts), (link.owner, link.owned)]
            (sender, source), (receiver, target) = reversed(ends) if to_ghosts else ends
            if sender == receiver:
                arrivals.append((target, layers[source]))
            elif sender == me:
                requests.append(self._comm.Isend(np.ascontiguousarray(layers[source]), receiver))
            else:
                arrivals.append((target, np.empty(layers[target].shape, layers.dtype)))
                requests.append(self._comm.Irecv(arrivals[-1][1], sender))
        MPI.Request.Waitall(requests)
        for target, values in arrivals:
            if to_ghosts:
                layers[target] = values
            else:
                layers[target] += values


@kernel
def _mirror_ends(cells: np.ndarray, size: int, start: int, stop: int, to_ghosts: bool) -> None:
    for x in range(start + GHOSTS_BELOW, stop + GHOSTS_BELOW):
        for ghost in range(GHOSTS_BELOW + GHOSTS_ABOVE):
            z = ghost if ghost < GHOSTS_BELOW else ghost + size
            mirror = (z - GHOSTS_BELOW) % size + GHOSTS_BELOW
            for y in range(cells.shape[1]):
                if to_ghosts:
                    cells[x, y, z] = cells[x, y, mirror]
                else:
                    cells[x, y, mirror] += cells[x, y, z]
