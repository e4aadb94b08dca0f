"""The tuned pair force in 3D. It works in rounds whose tasks touch different particles, so threads change no sum."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from pmesh.pm import ParticleMesh

from ...parallel.crew import Crew, gathered
from ...parallel.jit import read_only
from ...parallel.mpi import sum_in_place
from ..engine import NOT_FINITE
from . import trees
from .balance import Shares, shared_out
from .cells import Allocate, CellGrid, Sorted, sort_into_columns, unsort
from .direct import Law, make_law
from .exchange import Columns
from .split import Split
from .sweep import Tiles, find_crowds, meet_rows, weigh_tiles

# A cell with more particles gets a tree. Nested runs go up to where trees begin to pay, since they cost some accuracy.
# Other runs must keep their numbers.
_CROWDED, _CROWDED_IF_NESTED = 192, 1500
_SAMPLE_PER_RANK, _STRIDES = 4096, (3, 31)


class TunedPairs:
    """With a split for each level, the first being that of all pairs. Every method but `room` is collective.

    `pm` is the mesh whose domains the particles start in.
    """

    def __init__(self, pm: ParticleMesh, splits: Sequence[Split], threads: int) -> None:
        self._comm, self._splits, self._threads = pm.comm, splits, threads
        crowded = _CROWDED_IF_NESTED if len(splits) > 1 else _CROWDED
        self._grids = [cell_grid(pm.BoxSize, split.cut, crowded) for split in splits]
        self._columns = [Columns(pm, grid) for grid in self._grids]
        self._kept = np.empty(0)

    def forces(
        self, Q: np.ndarray, S: np.ndarray, strength: float, idle: np.ndarray | None, level: int = 0,
        shares: Shares | None = None,
    ) -> np.ndarray:  # fmt: skip
        """`strength` times the sum of pull × separation. The array is valid until the next call.

        `idle` is memory that may be overwritten. Ranks share the pairs as `shares` says, where a level's first
        call notes how.
        """
        if self._comm.size > 1:
            shares = {} if shares is None else shares
            if level not in shares:
                shares[level] = self._fair_share(Q, S, level, idle)
            self._columns[level].assign(shares[level])
        return self._sum(Q, S, strength, idle, level, is_energy=False)

    def binding(self, Q: np.ndarray, S: np.ndarray) -> float:
        """Minus the potential at each particle, its own included, summed over all of them."""
        self._columns[0].assign(self._columns[0].homes)  # whatever came before, the rounding is the same
        return float(self._comm.allreduce(self._sum(Q, S, 1.0, None, 0, is_energy=True)[:, 0].sum(dtype=float)))

    def room(self, size: int, dtype: np.dtype) -> np.ndarray:
        """The one buffer that holds the sorted positions and then the forces. It may hold the next call's Q before."""
        if self._kept.dtype != dtype or len(self._kept) < size:
            self._kept = np.empty(size + size // 4, dtype)  # untouched pages cost nothing
        return self._kept[:size]

    def _sum(
        self, Q: np.ndarray, S: np.ndarray, strength: float, idle: np.ndarray | None, level: int, is_energy: bool
    ) -> np.ndarray:
        size, grid, columns = Q.size, self._grids[level], self._columns[level]
        Q, S = read_only(Q), S.reshape(-1)
        if self._comm.size > 1:
            received = columns.fetch(Q, S)
            Q, S = read_only(received), S[:0]
        law = make_law(self._splits[level], grid.box[0], Q.dtype, is_energy)
        with gathered(self._threads) as crew:
            cells = self._sorted(crew, Q, S, grid, self.room, _lender(idle))
            if meet_rows(crew, cells, grid, columns.tiles, law):
                _meet_crowds(crew, cells, grid, columns.tiles, law)
            unsort(crew, cells, strength, out := received if self._comm.size > 1 else self.room(size, Q.dtype))
        if self._comm.size > 1:
            columns.send_home(received, out := self.room(size, Q.dtype))
        return out.reshape(-1, 3)

    def _sorted(
        self, crew: Crew, Q: np.ndarray, S: np.ndarray, grid: CellGrid, positions: Allocate, scratch: Allocate
    ) -> Sorted:
        cells = Sorted.room_for(len(Q) // 3, Q.dtype, grid, positions, scratch, crew)
        is_finite = sort_into_columns(crew, Q, S, grid, cells)
        if not (self._comm.allreduce(is_finite, MPI.LAND) if self._comm.size > 1 else is_finite):
            raise ValueError(NOT_FINITE)
        return cells

    def _fair_share(self, Q: np.ndarray, S: np.ndarray, level: int, idle: np.ndarray | None) -> np.ndarray:
        """From the positions alone, so that a restarted run shares alike. A sample meets at its tiles' homes."""
        grid, columns, lend = self._grids[level], self._columns[level], _lender(idle)
        stride = sample_stride(self._comm.allreduce(len(Q)), self._comm.size)
        sample = (Q[::stride] + S[::stride] if len(S) else Q[::stride].copy()).reshape(-1)
        columns.assign(columns.homes)
        sample = columns.fetch(read_only(sample), sample[:0])
        with gathered(self._threads) as crew:
            cells = self._sorted(crew, read_only(sample), sample[:0], grid, lend, lend)
        work = np.zeros(columns.tiles.owners.shape, np.int64)
        weigh_tiles(cells, grid, columns.tiles, self._splits[level].cut, stride, work)
        sum_in_place(self._comm, work)
        return shared_out(work.reshape(-1), columns.homes, self._comm.size)


def _meet_crowds(crew: Crew, cells: Sorted, grid: CellGrid, tiles: Tiles, law: Law) -> None:
    crowds = find_crowds(cells, grid)
    meetings, sizes = trees.find_meetings(grid, crowds[:, 2:], tiles), crowds[:, 1] - crowds[:, 0]
    costs = np.where(meetings[:, 0] == meetings[:, 1], 10, 1) * np.sqrt(sizes[meetings[:, :2]].prod(axis=1))
    meetings = meetings[np.lexsort((-costs, meetings[:, -1]))]  # the dearest of each round first
    rounds = np.append(0, np.bincount(meetings[:, -1]).cumsum())
    trees.meet_crowds(crew, cells, trees.plant(crowds[:, :2], cells.forces.dtype), grid.box, law, meetings, rounds)


def cell_grid(box: np.ndarray, cut: float, crowded: int) -> CellGrid:
    return CellGrid(tuple(np.maximum(box // cut, 1).astype(int).tolist()), tuple(box.tolist()), crowded)


def sample_stride(particles: int, ranks: int) -> int:
    """Odd, so that it does not keep to a few planes of a lattice whose side is a power of two."""
    return int(np.clip(particles // (ranks * _SAMPLE_PER_RANK), *_STRIDES)) | 1


def _lender(idle: np.ndarray | None) -> Allocate:
    """Hands out parts of `idle` while that lasts, and then new memory."""
    left = np.empty(0, np.uint8) if idle is None else idle.view(np.uint8)

    def lend(size: int, dtype: np.dtype) -> np.ndarray:
        nonlocal left
        needed = size * dtype.itemsize
        if needed > len(left):
            return np.empty(size, dtype)
        part, left = left[:needed], left[needed + -needed % 64 :]
        return part.view(dtype)

    return lend
