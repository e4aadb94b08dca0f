"""Bringing particles to the mesh cells that they need, and results back to the particles.

The user's arrays are never reordered. Where neighbours in them are neighbours in space, a rank
works on them directly, and sends away only those on other ranks' cells. Otherwise all positions are
sorted into tiles of the mesh, and tiles of other ranks are sent there.
"""

import numpy as np

from ..parallel.jit import read_only
from ..parallel.mpi import exchange_rows, share
from ..parallel.threads import on_threads, over_range
from . import kernels
from .engine import NOT_FINITE, Delivery
from .mesh import GhostedMesh

_TILE_CELLS = (8, 16)
_MOST_TILES_PER_AXIS = 128
MOST_ABSENT = 0.25  # of a rank's particles; beyond that, sorting them all costs less


class Router:
    def __init__(self, mesh: GhostedMesh, frame: kernels.Frame) -> None:
        self._pm, self._frame, self._threads = mesh.pm, frame, mesh.threads
        self._buffers: dict[str, np.ndarray] = {}
        self._cargoes: dict[str, tuple[np.ndarray, np.ndarray]] = {}  # this rank's particles', and its guests'
        self._bounds = tuple(int(edge) for edge in (*mesh.start[:2], *(mesh.start + mesh.shape)[:2]))
        tile_of = []
        for axis in (0, 1):
            size = int(self._pm.Nmesh[axis])
            width = max(_TILE_CELLS[axis], -(-size // _MOST_TILES_PER_AXIS))
            edges = np.union1d(np.arange(0, size, width), [start[axis] for start, _ in mesh.domains.values()])
            # A position just below zero rounds up to the cell `size`, which goes with the last.
            tile_of.append((np.searchsorted(edges, np.arange(size + 1), side="right") - 1).astype(np.uint32))
        owners = np.empty([tiles[-1] + 1 for tiles in tile_of], int)
        for rank, (start, shape) in mesh.domains.items():
            spans = (slice(t[s], t[s + n - 1] + 1) for t, s, n in zip(tile_of, start, shape, strict=False))
            owners[tuple(spans)] = rank
        # Tiles are numbered rank by rank, so that each rank's particles end up in one run.
        numbers = np.argsort(np.argsort(owners, axis=None, kind="stable")).reshape(owners.shape)
        self._tiling = (*tile_of, numbers.astype(np.min_scalar_type(max(owners.size, 256))))
        self._first_tile = np.searchsorted(np.sort(owners, axis=None), np.arange(self._pm.comm.size + 1))

    def needs_sorting(self, Q: np.ndarray, S: np.ndarray) -> bool:
        """Decided from the positions alone, so that a restarted run decides alike. Ranks may differ."""
        lag, nearby = 16, 12
        if len(Q) <= 3 * lag:
            return False
        probes = np.arange(512) * 7_368_787 % (len(Q) // 3 - lag)
        if self._pm.comm.size > 1 and self._marks(*(_rows(part, probes) for part in (Q, S))).mean() > MOST_ABSENT:
            return True
        Q, S = Q.reshape(-1, 3), S.reshape(-1, 3)
        with np.errstate(invalid="ignore", over="ignore"):  # all ranks report such positions together, later
            apart = (Q[probes + lag] + S[probes + lag] - Q[probes] - S[probes]) / self._pm.BoxSize
            cells = np.abs(apart - np.rint(apart)) * self._pm.Nmesh
        return bool((cells[:, :2].max(axis=1) < nearby).mean() < 0.5)

    def send_absent(self, Q: np.ndarray, S: np.ndarray) -> tuple[kernels.Absent, list[np.ndarray]]:
        """Like `sort`, but only for the particles on other ranks' cells. Also returns which those are. Collective."""
        if self._pm.comm.size == 1:
            return none_absent(Q.dtype), []
        rows = np.flatnonzero(self._marks(Q, S))
        firsts = np.searchsorted(rows, np.arange(0, len(Q) // 3 + kernels.BLOCK, kernels.BLOCK))
        positions = self._buffer("absent", 3 * len(rows), Q.dtype)
        kernels.positions_of(Q, S, rows, positions)
        return kernels.Absent(rows, firsts, positions), self.sort(read_only(positions), S[:0])

    def _marks(self, Q: np.ndarray, S: np.ndarray) -> np.ndarray:
        marks = self._buffer("marks", len(Q) // 3, np.dtype(bool))
        arguments = (read_only(Q), S, self._frame, self._bounds, marks)
        over_range(self._threads, len(marks), lambda *span: kernels.mark_absent(*arguments, *span))
        return marks

    def sort(self, Q: np.ndarray, S: np.ndarray) -> list[np.ndarray]:
        """The positions that lie on this rank's cells: its own, then those it receives. Collective."""
        comm, count, numbers = self._pm.comm, len(Q) // 3, self._tiling[2]
        self._shares = [share(count, self._threads, thread) for thread in range(self._threads)]
        self._tiles = self._buffer("tiles", count, numbers.dtype)
        counts = np.zeros((self._threads, numbers.size), np.int64)
        lost = on_threads(
            self._threads,
            lambda t: kernels.find_tiles(Q, S, self._frame, self._tiling, self._tiles, counts[t], *self._shares[t]),
        )
        if comm.allreduce(sum(lost)):
            raise ValueError(NOT_FINITE)
        ends = np.cumsum(counts.T).reshape(numbers.size, -1)
        self._cursors = np.ascontiguousarray(ends.T - counts)
        self._bounds_of_ranks = bounds = np.append(0, ends[:, -1])[self._first_tile]
        leaving, arriving = np.diff(bounds), np.zeros(comm.size, np.int64)
        leaving[comm.rank] = 0
        if comm.size > 1:
            comm.Alltoall(leaving, arriving)
        self._leaving, self._arriving = (leaving, bounds[:-1]), (arriving, np.cumsum(arriving) - arriving)
        return self.carry(Q, S)

    def carry(self, Q: np.ndarray, S: np.ndarray, cargo: str = "positions") -> list[np.ndarray]:
        """Send other vectors Q + S of the particles where the last `sort` sent those. Collective."""
        held = self.room(cargo, Q.dtype)
        ordered, guests = self._cargoes[cargo]
        on_threads(
            self._threads,
            lambda t: kernels.scatter(Q, S, self._tiles, self._cursors[t].copy(), ordered, *self._shares[t]),
        )
        if self._pm.comm.size > 1:
            exchange_rows(self._pm.comm, ordered, self._leaving, guests, self._arriving)
        return held

    def room(self, cargo: str, dtype: np.dtype) -> list[np.ndarray]:
        """For a vector of each particle that `sort` returned, and in the same parts."""
        comm, bounds = self._pm.comm, 3 * self._bounds_of_ranks
        ordered, guests = self._cargoes[cargo] = (
            self._buffer(f"sorted {cargo}", bounds[-1], dtype),
            self._buffer(f"guests' {cargo}", 3 * int(self._arriving[0].sum()), dtype),
        )
        return [ordered] if comm.size == 1 else [ordered[bounds[comm.rank] : bounds[comm.rank + 1]], guests]

    def deliver(self, S: np.ndarray, delivery: Delivery, cargo: str = "positions") -> None:
        """Take home the results that have overwritten a cargo. Collective."""
        ordered, guests = self._cargoes[cargo]
        if self._pm.comm.size > 1:
            exchange_rows(self._pm.comm, guests, self._arriving, ordered, self._leaving)
        to = (S, *delivery.flat())
        on_threads(
            self._threads,
            lambda t: kernels.gather(ordered, self._tiles, self._cursors[t].copy(), *to, *self._shares[t]),
        )

    def _buffer(self, name: str, size: int, dtype: np.dtype) -> np.ndarray:
        kept = self._buffers.get(name)
        if kept is None or kept.dtype != dtype or len(kept) < size:
            # Untouched pages cost nothing, and the margin spares a new buffer at every step.
            kept = self._buffers[name] = np.empty(size + size // 2, dtype)
        return kept[:size]


def none_absent(dtype: np.dtype) -> kernels.Absent:
    return kernels.Absent(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, dtype))


def _rows(flat: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return flat.reshape(-1, 3)[rows].reshape(-1)
