"""Which rank computes the pairs of which column of cells, and bringing it the particles that it needs.

A rank gets the particles of its own columns and, as ghosts, those of the columns ahead, and sends their forces back.
So each pair is computed once, just as on one rank.
"""

import numpy as np
from pmesh.pm import ParticleMesh

from ...parallel.domains import filled_domains
from ...parallel.jit import bare_kernel, on_stack
from ...parallel.mpi import exchange_rows
from .balance import tile_of_each_column, tiles_of
from .cells import CellGrid, cell_of, wrapped
from .sweep import AHEAD, Tiles, neighbour, owner_of


class Columns:
    """`pm` is the mesh whose domains the particles start in."""

    def __init__(self, pm: ParticleMesh, grid: CellGrid) -> None:
        self._comm, self._grid = pm.comm, grid
        edges, homes = tiles_of(grid.shape, pm.Nmesh, filled_domains(pm), pm.comm.size)
        of_x, of_y = map(tile_of_each_column, edges)
        self.homes, self.tiles = homes.reshape(-1), Tiles(of_x, of_y, homes.copy(), pm.comm.rank)

    def assign(self, owners: np.ndarray) -> None:
        """The rank of each tile, flat as `homes`."""
        self.tiles.owners.reshape(-1)[:] = owners

    def fetch(self, Q: np.ndarray, S: np.ndarray) -> np.ndarray:
        """The flat positions, inside the box, of the particles in the columns that this rank holds. Collective."""
        leaving, arriving = np.zeros(self._comm.size, np.int64), np.empty(self._comm.size, np.int64)
        _route(Q, S, self._grid, self.tiles, leaving, Q[:0].copy(), np.empty(0, np.uint32))
        self._comm.Alltoall(leaving, arriving)
        self._sent, self._who = np.empty(3 * leaving.sum(), Q.dtype), np.empty(leaving.sum(), np.uint32)
        _route(Q, S, self._grid, self.tiles, np.cumsum(leaving) - leaving, self._sent, self._who)
        self._sides = [(counts, np.cumsum(counts) - counts) for counts in (leaving, arriving)]
        received = np.empty(3 * arriving.sum(), Q.dtype)
        exchange_rows(self._comm, self._sent, self._sides[0], received, self._sides[1])
        return received

    def send_home(self, forces: np.ndarray, out: np.ndarray) -> None:
        """Sum the forces on the particles from `fetch` in their own ranks' `out`. Collective."""
        exchange_rows(self._comm, forces, self._sides[1], self._sent, self._sides[0])
        out.fill(0)
        _sum_copies(self._sent, self._who, out)
        del self._sent, self._who


@bare_kernel
def _route(
    Q: np.ndarray, S: np.ndarray, grid: CellGrid, tiles: Tiles, cursors: np.ndarray, sent: np.ndarray,
    who: np.ndarray,
) -> None:  # fmt: skip
    """Advance each rank's cursor by its particles, and copy them there unless `sent` is empty."""
    (nx, ny, _), (lx, ly, lz), ranks = grid.shape, grid.box, on_stack(5, cursors)
    for n in range(len(Q) // 3):
        x, y = wrapped(Q, S, 3 * n, lx), wrapped(Q, S, 3 * n + 1, ly)
        column_x, column_y = cell_of(x, nx / lx, nx), cell_of(y, ny / ly, ny)
        ranks[0] = owner_of(tiles, column_x, column_y)
        for behind, (along_x, along_y) in enumerate(AHEAD):
            ranks[behind + 1] = owner_of(
                tiles, neighbour(column_x - along_x, nx, 0)[0], neighbour(column_y - along_y, ny, 0)[0]
            )
        is_inside = (ranks[0] == ranks[1]) & (ranks[0] == ranks[2]) & (ranks[0] == ranks[3]) & (ranks[0] == ranks[4])
        for copy in range(1 if is_inside else 5):
            rank, is_new = np.uint64(ranks[copy]), True
            for earlier in range(copy):
                is_new &= ranks[earlier] != ranks[copy]
            if is_new:
                slot = cursors[rank]
                cursors[rank] = slot + 1
                if len(sent):
                    who[np.uint64(slot)], sent[np.uint64(3 * slot)], sent[np.uint64(3 * slot + 1)] = n, x, y
                    sent[np.uint64(3 * slot + 2)] = wrapped(Q, S, 3 * n + 2, lz)


@bare_kernel
def _sum_copies(forces: np.ndarray, who: np.ndarray, out: np.ndarray) -> None:
    for slot in range(len(who)):
        for axis in range(3):
            out[np.uint64(3 * np.int64(who[slot]) + axis)] += forces[3 * slot + axis]
