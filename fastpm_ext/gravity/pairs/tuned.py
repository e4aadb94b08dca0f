"""The tuned pair force in 3D. It works in rounds whose tasks touch different particles, so threads change no sum."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from mpi4py import MPI
from pmesh.pm import ParticleMesh

from ...parallel.jit import kernel, read_only
from ...parallel.mpi import sum_in_place
from ...parallel.phases import new_phases
from ...parallel.threads import in_chunks, on_threads
from ..engine import NOT_FINITE
from . import trees
from .cells import SORTING_PHASES, Allocate, CellGrid, Sorted, sort_into_columns, unsort
from .direct import Law, make_law
from .exchange import Columns
from .split import Split
from .sweep import MEETING_PHASES, Tiles, find_crowds, meet_rows, weigh_tiles

# A cell with more particles gets a tree. Nested runs go up to where trees begin to pay, since they cost some accuracy.
# Other runs must keep their numbers.
_CROWDED, _CROWDED_IF_NESTED = 192, 1500
_CHUNKS_PER_THREAD = 4
_LEAST_CHUNK_COST = 2e5  # in pairs; less is done sooner than handed to a thread
_PHASES = SORTING_PHASES + MEETING_PHASES + 1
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
        self, Q: np.ndarray, S: np.ndarray, strength: float, idle: np.ndarray | None, level: int = 0, anew: bool = True
    ) -> np.ndarray:
        """`strength` times the sum of pull × separation. The array is valid until the next call.

        `idle` is memory that may be overwritten. Unless `anew`, ranks share the pairs as they last did on that level.
        """
        if anew and self._comm.size > 1:
            self._share_among_ranks(Q, S, level, idle)
        return self._sum(Q, S, strength, idle, level, is_energy=False)

    def binding(self, Q: np.ndarray, S: np.ndarray) -> float:
        """Minus the potential at each particle, its own included, summed over all of them."""
        self._columns[0].share_out(None)  # whatever came before, the rounding is the same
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
        cells = Sorted.room_for(len(Q) // 3, Q.dtype, grid, self.room, _lender(idle), self._threads)
        law = make_law(self._splits[level], grid.box[0], Q.dtype, is_energy)
        out = received if self._comm.size > 1 else self.room(size, Q.dtype)
        crowded = np.zeros(grid.shape[0], bool)
        arguments = (Q, S, grid, cells, columns.tiles, law, strength, out, new_phases(_PHASES), crowded)
        self._require_finite(all(on_threads(self._threads, lambda _: _all_but_trees(*arguments))))
        if crowded.any():
            self._meet_crowds(cells, grid, columns.tiles, law)
            phase = new_phases(1)[0]
            on_threads(self._threads, lambda _: unsort(cells, strength, out, phase))
        if self._comm.size > 1:
            columns.send_home(received, out := self.room(size, Q.dtype))
        return out.reshape(-1, 3)

    def _require_finite(self, is_finite: bool) -> None:
        if not self._comm.allreduce(is_finite, MPI.LAND):
            raise ValueError(NOT_FINITE)

    def _share_among_ranks(self, Q: np.ndarray, S: np.ndarray, level: int, idle: np.ndarray | None) -> None:
        """From the positions alone, so that a restarted run shares alike. A sample meets at its tiles' homes."""
        grid, columns, lend = self._grids[level], self._columns[level], _lender(idle)
        stride = sample_stride(self._comm.allreduce(len(Q)), self._comm.size)
        sample = (Q[::stride] + S[::stride] if len(S) else Q[::stride].copy()).reshape(-1)
        columns.share_out(None)
        sample = columns.fetch(read_only(sample), sample[:0])
        cells = Sorted.room_for(len(sample) // 3, Q.dtype, grid, lend, lend, 1)
        self._require_finite(sort_into_columns(read_only(sample), sample[:0], grid, cells, new_phases(SORTING_PHASES)))
        work = np.zeros(columns.tiles.owners.shape, np.int64)
        weigh_tiles(cells, grid, columns.tiles, self._splits[level].cut, stride, work)
        sum_in_place(self._comm, work)
        columns.share_out(work)

    def _meet_crowds(self, cells: Sorted, grid: CellGrid, tiles: Tiles, law: Law) -> None:
        crowds = find_crowds(cells, grid)
        sizes = crowds[:, 1] - crowds[:, 0]
        forest, all_trees = trees.plant(crowds[:, :2], cells.forces.dtype), np.arange(len(crowds))
        self._among_threads(all_trees, 100 * sizes, lambda chosen: trees.grow(cells, forest, chosen))
        meetings = trees.find_meetings(grid, crowds[:, 2:], tiles)
        for turn in np.unique(meetings[:, -1]):
            now = meetings[meetings[:, -1] == turn]
            costs = np.where(now[:, 0] == now[:, 1], 1000, 100) * np.sqrt(sizes[now[:, 0]] * sizes[now[:, 1]])
            self._among_threads(now, costs, lambda chosen: trees.meet_trees(cells, forest, grid.box, law, chosen))
        self._among_threads(all_trees, 10 * sizes, lambda chosen: trees.hand_down(cells, forest, chosen))

    def _among_threads(self, tasks: np.ndarray, costs: np.ndarray, work: Callable[[np.ndarray], object]) -> None:
        """Threads draw chunks of about equal cost, the dearest tasks first, since halos hold most of the pairs."""
        if not len(tasks):
            return
        wanted = min(_CHUNKS_PER_THREAD * self._threads, int(costs.sum() / _LEAST_CHUNK_COST))
        if self._threads == 1 or wanted < 2:
            work(tasks)
            return
        order = np.argsort(-costs, kind="stable")
        spent = np.cumsum(costs[order])
        chunks = np.split(
            tasks[order], np.unique(np.searchsorted(spent, spent[-1] * np.arange(1, wanted) / wanted) + 1)
        )

        def draw(queue: Iterator[tuple[int, int]]) -> None:
            for index, _ in queue:
                work(chunks[index])

        in_chunks(self._threads, len(chunks), 1, draw)


@kernel
def _all_but_trees(
    Q: np.ndarray, S: np.ndarray, grid: CellGrid, cells: Sorted, tiles: Tiles, law: Law, strength: float,
    out: np.ndarray, phases: np.ndarray, crowded: np.ndarray,
) -> bool:  # fmt: skip
    """Says whether the positions are finite. Unless a row is marked as `crowded`, `out` is then complete."""
    if not sort_into_columns(Q, S, grid, cells, phases):
        return False
    meet_rows(cells, grid, tiles, law, phases[SORTING_PHASES:], crowded)
    if not crowded.any():
        unsort(cells, strength, out, phases[-1])
    return True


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
