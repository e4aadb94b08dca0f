"""The tuned pair force in 3D. It works in rounds whose tasks touch different particles, so threads change no sum."""

from collections.abc import Callable, Iterator

import numpy as np
from mpi4py import MPI
from pmesh.pm import ParticleMesh

from ...parallel.jit import read_only
from ...parallel.threads import in_chunks
from ..engine import NOT_FINITE
from . import trees
from .cells import Sorted, sort_into_cells, unsort
from .direct import CROWDED, Law, make_law, meet_columns
from .exchange import Columns
from .split import Split

_CHUNKS_PER_THREAD = 4
_LEAST_CHUNK_COST = 2e5  # in pairs; less is done sooner than handed to a thread
_COST_OF_A_PARTICLE = 6  # in pairs with its own cell


class TunedPairs:
    """Every method is collective."""

    def __init__(self, pm: ParticleMesh, split: Split, threads: int) -> None:
        self._comm, self._split, self._threads = pm.comm, split, threads
        self._columns = Columns(pm, split.cut)
        self._kept = np.empty(0)
        x, y = np.nonzero(self._columns.owned)
        # A column writes to those up to one further in x and one either way in y. The last ones wrap onto the first.
        nx, ny, _ = self._columns.grid.shape
        colours = 5 * np.where(x < nx - nx % 2, x % 2, 2) + np.where(y < ny - ny % 3, y % 3, 3 + y % 3)
        self._rounds = [np.column_stack([x, y])[colours == colour] for colour in np.unique(colours)]

    def forces(self, Q: np.ndarray, S: np.ndarray, strength: float, idle: np.ndarray | None) -> np.ndarray:
        """`strength` times the sum of pull × separation. The array is valid until the next call.

        `idle` is memory that may be overwritten.
        """
        return self._sum(Q, S, strength, idle, is_energy=False)

    def binding(self, Q: np.ndarray, S: np.ndarray) -> float:
        """Minus the potential at each particle, its own included, summed over all of them."""
        return float(self._comm.allreduce(self._sum(Q, S, 1.0, None, is_energy=True)[:, 0].sum(dtype=float)))

    def _sum(
        self, Q: np.ndarray, S: np.ndarray, strength: float, idle: np.ndarray | None, is_energy: bool
    ) -> np.ndarray:
        size, Q, S = Q.size, read_only(Q), S.reshape(-1)
        if self._comm.size > 1:
            received = self._columns.fetch(Q, S)
            Q, S = read_only(received), S[:0]
        cells = sort_into_cells(Q, S, self._columns.grid, self._keep, _lender(idle), self._threads)
        if self._comm.allreduce(cells is None, MPI.LOR):
            raise ValueError(NOT_FINITE)
        assert cells
        self._meet(cells, make_law(self._split, Q.dtype, is_energy))
        out = self._keep(size, Q.dtype)  # the sorted positions have served
        if self._comm.size > 1:
            unsort(cells, strength, received, self._threads)
            self._columns.send_home(received, out)
        else:
            unsort(cells, strength, out, self._threads)
        return out.reshape(-1, 3)

    def _meet(self, cells: Sorted, law: Law) -> None:
        grid, counts = self._columns.grid, np.diff(cells.starts)
        keys = np.flatnonzero(counts > CROWDED)
        sizes = counts.reshape(-1)[keys].astype(np.int64)
        forest, all_trees = trees.plant(cells, sizes, keys), np.arange(len(keys))
        self._share_out(all_trees, 100 * sizes, lambda chosen: trees.grow(cells, forest, chosen))

        np.minimum(counts, CROWDED, out=counts)
        costs = 14 * np.einsum("cz,cz->c", counts, counts + _COST_OF_A_PARTICLE).astype(float)
        for columns in self._rounds:
            self._share_out(
                columns, costs[grid.local[*columns.T]], lambda chosen: meet_columns(cells, grid, law, chosen)
            )
        if not len(keys):
            return

        column, z = np.divmod(keys, grid.shape[2])
        places = np.column_stack([np.argwhere(grid.local >= 0)[column], z])
        meetings = trees.find_meetings(grid, places, keys, self._columns.owned)
        for turn in np.unique(meetings[:, -1]):
            now = meetings[meetings[:, -1] == turn]
            costs = np.where(now[:, 0] == now[:, 1], 1000, 100) * np.sqrt(sizes[now[:, 0]] * sizes[now[:, 1]])
            self._share_out(now, costs, lambda chosen: trees.meet_trees(cells, forest, grid.box, law, chosen))
        self._share_out(all_trees, 10 * sizes, lambda chosen: trees.hand_down(cells, forest, chosen))

    def _share_out(self, tasks: np.ndarray, costs: np.ndarray, work: Callable[[np.ndarray], object]) -> None:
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

    def _keep(self, size: int, dtype: np.dtype) -> np.ndarray:
        if self._kept.dtype != dtype or len(self._kept) < size:
            self._kept = np.empty(size + size // 4, dtype)  # untouched pages cost nothing
        return self._kept[:size]


def _lender(idle: np.ndarray | None) -> Callable[[int, np.dtype], np.ndarray]:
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
