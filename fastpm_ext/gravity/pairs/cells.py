"""Sorting particles into rows along x, each row into columns along y, and each column by height.

Rows and columns are at least as wide as the cut. No table has an entry for every cell, so a few particles with a short
cut cost little. Each row ends in a gap, so that an octet which starts in one row never touches the next.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...parallel.crew import Crew, for_each, share_of, shares_of
from ...parallel.jit import bare_inlined, bare_kernel, inlined, kernel
from ...parallel.octets import WIDTH

Allocate = Callable[[int, np.dtype], np.ndarray]
LAYERS = 8  # in a cell. A column is in order from layer to layer, but not within one.
_FARTHEST_BOX = 1e6
_CACHE_LINE = 16  # counts


class CellGrid(NamedTuple):
    """A cell with more than `crowded` particles gets a tree."""

    shape: tuple[int, int, int]
    box: tuple[float, float, float]
    crowded: int


class Sorted(NamedTuple):
    """`positions` and `forces` are flat: all x, then all y, then all z, each `slots` long.

    The column at (x, y) spans starts[rows[x], y] to starts[rows[x], y + 1]. Empty rows share number 0.
    `who` is each slot's particle. `cursors` has a row for each share of the particles, which ends with how many of them
    are not finite.
    """

    positions: np.ndarray
    forces: np.ndarray
    who: np.ndarray
    rows: np.ndarray
    starts: np.ndarray
    cursors: np.ndarray
    slots: int

    @classmethod
    def room_for(
        cls, count: int, dtype: np.dtype, grid: CellGrid, positions: Allocate, scratch: Allocate, crew: Crew
    ) -> "Sorted":
        nx, ny, _ = grid.shape
        if (slots := count + WIDTH * nx) >= 2**31:
            raise MemoryError("The pair force takes at most 2³¹ particles on one rank. Use more ranks.")
        arrays = positions(3 * slots, dtype), scratch(3 * slots, dtype), scratch(slots, np.dtype(np.uint32))
        # Only the rows that have particles are touched. No two threads count in one cache line.
        starts, cursors = np.empty((nx + 1, ny + 1), np.int32), np.zeros((shares_of(crew), nx + WIDTH), np.int64)
        return cls(*arrays, np.empty(nx, np.int64), starts, cursors, slots)


@bare_inlined
def wrapped(Q: np.ndarray, S: np.ndarray, index: int, length: float) -> float:
    """A coordinate of Q + S, or of Q if S is empty, inside the box; or NaN. Wrapping it again changes nothing."""
    x = Q[np.uint64(index)] + S[np.uint64(index)] if len(S) else Q[np.uint64(index)]
    if not 0 <= x < length:
        if not abs(x) < _FARTHEST_BOX * length:
            return Q.dtype.type(np.nan)
        x = Q.dtype.type(x - length * np.floor(x / length))
        x = x if 0 <= x < length else Q.dtype.type(0)
    return x


@bare_inlined
def cell_of(x: float, cells_per_length: float, cells: int) -> int:
    return min(int(x * cells_per_length), cells - 1) if x >= 0 else 0


@bare_inlined
def _layers_per_length(grid: CellGrid) -> float:
    return grid.shape[2] / grid.box[2] * LAYERS


@bare_inlined
def layer_of(z: float, grid: CellGrid) -> int:
    return cell_of(z, _layers_per_length(grid), grid.shape[2] * LAYERS)


@bare_inlined
def span_of_row(cells: Sorted, x: int) -> tuple[np.int64, np.int64]:
    return np.int64(cells.starts[cells.rows[x], 0]), np.int64(cells.starts[cells.rows[x], -1])


@bare_inlined
def span_of_column(cells: Sorted, x: int, y: int) -> tuple[np.int64, np.int64]:
    row, column = np.uint64(cells.rows[np.uint64(x)]), np.uint64(y)
    return np.int64(cells.starts[row, column]), np.int64(cells.starts[row, column + np.uint64(1)])


@kernel
def sort_into_columns(crew: Crew, Q: np.ndarray, S: np.ndarray, grid: CellGrid, cells: Sorted) -> bool:
    """False if a position is not finite. The order within a layer is the particles' own, whatever the threads."""
    shares, (_, ny, nz) = shares_of(crew), grid.shape
    for_each(crew, shares, _count_rows, (crew, Q, S, grid, cells))
    _lay_out_rows(cells)
    for_each(crew, shares, _place_in_rows, (crew, Q, S, grid, cells))
    if cells.cursors[:, -1].any():
        return False
    work = np.empty((shares, 4, sizes_of_rows(cells).max()), np.uint32)
    counts = np.empty((shares, nz * LAYERS + ny + _CACHE_LINE), np.uint32)
    for_each(crew, shares, _sort_rows, (cells, grid, work, counts))
    return True


@inlined
def sizes_of_rows(cells: Sorted) -> np.ndarray:
    sizes = np.empty(len(cells.rows), np.int64)
    for x in range(len(sizes)):
        start, stop = span_of_row(cells, x)
        sizes[x] = stop - start
    return sizes


@bare_kernel
def _lay_out_rows(cells: Sorted) -> None:
    """Turn each share's counts into its first slots."""
    _clear(cells.starts[0])
    slot = filled = 0
    for x in range(len(cells.rows)):
        first = slot
        for cursors in cells.cursors:
            cursors[x], slot = slot, slot + cursors[x]
        cells.rows[x] = 0
        if slot > first:
            filled += 1
            cells.rows[x], cells.starts[filled, 0], cells.starts[filled, -1] = filled, first, slot
            slot += WIDTH


@bare_kernel
def _count_rows(part: int, crew: Crew, Q: np.ndarray, S: np.ndarray, grid: CellGrid, cells: Sorted) -> None:
    nx, lx, counts = grid.shape[0], grid.box[0], cells.cursors[part]
    for n in range(*share_of(crew, len(Q) // 3, part)):
        counts[np.uint64(cell_of(wrapped(Q, S, 3 * n, lx), nx / lx, nx))] += 1


@bare_kernel
def _place_in_rows(part: int, crew: Crew, Q: np.ndarray, S: np.ndarray, grid: CellGrid, cells: Sorted) -> None:
    """The positions wait where the forces will be."""
    nx, (lx, ly, lz), waiting, slots = grid.shape[0], grid.box, cells.forces, np.uint64(cells.slots)
    cursors, lost = cells.cursors[part], 0
    for n in range(*share_of(crew, len(Q) // 3, part)):
        x, y, z = wrapped(Q, S, 3 * n, lx), wrapped(Q, S, 3 * n + 1, ly), wrapped(Q, S, 3 * n + 2, lz)
        lost += np.isnan(x + y + z)
        row = np.uint64(cell_of(x, nx / lx, nx))
        slot = np.uint64(cursors[row])
        cursors[row] = slot + np.uint64(1)
        cells.who[slot], waiting[slot], waiting[slots + slot], waiting[slots + slots + slot] = n, x, y, z
    cursors[-1] = lost


@bare_inlined
def _is_in_share(cells: Sorted, row: int, part: int) -> bool:
    """Shares are runs of rows with about equally many particles. An empty row is in none."""
    return cells.rows[row] > 0 and span_of_row(cells, row)[0] * len(cells.cursors) // cells.slots == part


@bare_kernel
def _sort_rows(part: int, cells: Sorted, grid: CellGrid, work: np.ndarray, counts: np.ndarray) -> None:
    ny, layers = grid.shape[1], grid.shape[2] * LAYERS
    for row in range(len(cells.rows)):
        if _is_in_share(cells, row, part):
            _sort_row(cells, grid, row, work[part], counts[part, :layers], counts[part, layers : layers + ny])


@bare_inlined
def _sort_row(
    cells: Sorted, grid: CellGrid, row: int, work: np.ndarray, in_layer: np.ndarray, in_column: np.ndarray
) -> None:
    """Two counting sorts, by layer and then by column, while the row is in the cache."""
    slots, ny, nz, (start, stop) = cells.slots, grid.shape[1], grid.shape[2] * LAYERS, span_of_row(cells, row)
    per_y, per_z = ny / grid.box[1], _layers_per_length(grid)
    columns, layers, order, who = work[0], work[1], work[2], work[3]
    x, y, z = axes_of(cells.forces, slots, start, stop)
    to_x, to_y, to_z = axes_of(cells.positions, slots, start, stop + WIDTH)
    to_who = cells.who[start:stop]
    for n in range(len(x)):
        columns[n], layers[n] = min(np.int32(y[n] * per_y), ny - 1), min(np.int32(z[n] * per_z), nz - 1)
    for n in range(len(x)):
        who[n] = to_who[n]
    _clear(in_layer)
    _clear(in_column)
    for n in range(len(x)):
        in_layer[layers[n]] += np.uint32(1)
        in_column[columns[n]] += np.uint32(1)
    _to_offsets(in_layer)
    _to_offsets(in_column)
    for y_index in range(1, ny):
        cells.starts[cells.rows[row], y_index] = start + in_column[y_index]
    for n in range(len(x)):
        layer = layers[n]
        slot = in_layer[layer]
        order[slot], in_layer[layer] = n, slot + np.uint32(1)
    for place in range(len(x)):
        n = order[place]
        column = columns[n]
        slot = in_column[column]
        in_column[column] = slot + np.uint32(1)
        to_x[slot], to_y[slot], to_z[slot], to_who[slot] = x[n], y[n], z[n], who[n]
    # The gap is read, and stray bits there could be slow subnormal numbers.
    for axis in (to_x, to_y, to_z):
        _clear(axis[len(x) :])
    for axis in axes_of(cells.forces, slots, start, stop + WIDTH):
        _clear(axis)


@bare_inlined
def axes_of(flat: np.ndarray, slots: int, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return flat[start:stop], flat[slots + start : slots + stop], flat[2 * slots + start : 2 * slots + stop]


@bare_inlined
def _clear(array: np.ndarray) -> None:
    """numba's own assignment to a slice is not vectorised."""
    for index in range(len(array)):
        array[index] = 0


@bare_inlined
def _to_offsets(counts: np.ndarray) -> None:
    before = np.uint32(0)
    for index in range(len(counts)):
        counts[index], before = before, before + counts[index]


@kernel
def unsort(crew: Crew, cells: Sorted, strength: float, out: np.ndarray) -> None:
    """Write the forces, times `strength`, to the flat `out` in the particles' order."""
    # Neighbouring rows write to the same cache lines, so a thread takes many at once.
    for_each(crew, shares_of(crew), _unsort_rows, (cells, out.dtype.type(strength), out))


@bare_kernel
def _unsort_rows(part: int, cells: Sorted, factor: float, out: np.ndarray) -> None:
    for row in range(len(cells.rows)):
        if _is_in_share(cells, row, part):
            low, high = span_of_row(cells, row)
            (x, y, z), who = axes_of(cells.forces, cells.slots, low, high), cells.who[low:high]
            for n in range(len(who)):
                at = np.uint64(3) * who[n]
                out[at], out[at + np.uint64(1)] = factor * x[n], factor * y[n]
                out[at + np.uint64(2)] = factor * z[n]
