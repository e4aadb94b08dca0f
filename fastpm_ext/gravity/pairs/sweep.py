"""Finding the sources of each four sinks, by reading a column upwards together with its neighbours."""

from typing import NamedTuple

import numpy as np

from ...parallel.crew import Crew, for_each
from ...parallel.jit import bare_inlined, bare_kernel, kernel, on_stack, pasted
from ...parallel.octets import WIDTH, leading_below, load
from .cells import LAYERS, CellGrid, Sorted, layer_of, sizes_of_rows, span_of_column
from .direct import SINKS, Law, Runs, add_run, meet, no_runs

# The columns that a column meets besides itself. Together with their opposites they are all eight.
AHEAD = ((0, 1), (1, -1), (1, 0), (1, 1))
_ROUNDING = 1e-6
# In candidate pairs: sorting a particle and finding its sources, and the most that it costs once it is in a tree.
_WORK_OF_A_PARTICLE, _WORK_IN_A_TREE = 120, 1500


class Tiles(NamedTuple):
    """The pairs of the column (x, y) are for the rank owners[of_x[x], of_y[y]]. This one is `rank`."""

    of_x: np.ndarray
    of_y: np.ndarray
    owners: np.ndarray
    rank: int


@bare_inlined
def owner_of(tiles: Tiles, x: int, y: int) -> int:
    return tiles.owners[np.uint64(tiles.of_x[np.uint64(x)]), np.uint64(tiles.of_y[np.uint64(y)])]


class _Around(NamedTuple):
    """A column itself, and the four ahead: their slots, the part of those near the latest sinks, and their shifts."""

    starts: np.ndarray
    ends: np.ndarray
    low: np.ndarray
    high: np.ndarray
    shift_x: np.ndarray
    shift_y: np.ndarray


@bare_inlined
def neighbour(index: int, cells: int, length: float) -> tuple[int, float]:
    """The cell at an index up to one outside the box, and the shift of that image."""
    turns = (index >= cells) - (index < 0)
    return index - turns * cells, turns * length


@kernel
def meet_rows(crew: Crew, cells: Sorted, grid: CellGrid, tiles: Tiles, law: Law) -> bool:
    """The pairs of this rank's columns with themselves and with those ahead, but not between crowded cells.
    Says whether there are such cells.

    A row writes to the next, and the last to the first. So the even ones go first, then the odd, then any left over.
    """
    nx, sizes = grid.shape[0], sizes_of_rows(cells)
    fullest_first, rows, crowded = np.argsort(-sizes), np.empty(nx, np.int64), np.zeros(nx, np.bool_)
    for turn in range(3):
        count = 0
        for x in fullest_first:
            rows[count] = x
            count += sizes[x] > 0 and turn == (x % 2 if x < nx - nx % 2 else 2)
        for_each(crew, count, _meet_listed_row, (rows, cells, grid, tiles, law, crowded))
    return bool(crowded.any())


@bare_kernel
def _meet_listed_row(
    task: int, rows: np.ndarray, cells: Sorted, grid: CellGrid, tiles: Tiles, law: Law, crowded: np.ndarray
) -> None:
    crowded[rows[task]] = meet_row(cells, grid, tiles, law, rows[task])


@bare_inlined
def meet_row(cells: Sorted, grid: CellGrid, tiles: Tiles, law: Law, x: int) -> bool:
    around, runs, is_crowded = _nothing_around(cells), no_runs(cells), False
    heights, cut = cells.positions[2 * cells.slots :], np.sqrt(np.float64(law.cut2))
    for y in range(grid.shape[1]):
        first, end = span_of_column(cells, x, y)
        if first == end or owner_of(tiles, x, y) != tiles.rank:
            continue
        _look_around(cells, grid, x, y, around)
        crowd_start, crowd_end = _next_crowd(heights, grid, first, end)
        count = 0
        while first < end:
            stop = min(first + SINKS, crowd_start if first < crowd_start else crowd_end)
            if first < crowd_start:
                count = _runs_near(heights, grid, cut, first, stop, around, runs)
            elif first == crowd_start:
                count, is_crowded = _runs_about_crowd(heights, grid, first, around, runs), True
            meet(cells, law, first, stop, runs, count, first < crowd_start, False)
            first = stop
            if first == crowd_end:
                crowd_start, crowd_end = _next_crowd(heights, grid, first, end)
    return is_crowded


@bare_kernel
def weigh_tiles(cells: Sorted, grid: CellGrid, tiles: Tiles, cut: float, stride: int, work: np.ndarray) -> None:
    """Add up the work of this rank's tiles, in candidate pairs, from a sample of one particle in `stride`."""
    around, runs, heights = _nothing_around(cells), no_runs(cells), cells.positions[2 * cells.slots :]
    most = max(_WORK_IN_A_TREE, 2 * grid.crowded)  # where trees begin late, the cells just short of one cost more
    for x in range(grid.shape[0]):
        for y in range(grid.shape[1] if cells.rows[x] else 0):
            start, end = span_of_column(cells, x, y)
            if start == end or owner_of(tiles, x, y) != tiles.rank:
                continue
            _look_around(cells, grid, x, y, around)
            for sink in range(start, end):
                sources = -1
                for run in range(_runs_near(heights, grid, cut, sink, sink + 1, around, runs)):
                    sources += runs.ends[run] - runs.origins[run] - WIDTH * runs.octets[run]
                work[tiles.of_x[x], tiles.of_y[y]] += _WORK_OF_A_PARTICLE + min(stride * sources, most)


@pasted
def _nothing_around(cells: Sorted) -> _Around:
    slot, real = cells.starts, cells.forces  # for their dtypes
    return _Around(
        on_stack(5, slot), on_stack(5, slot), on_stack(5, slot), on_stack(5, slot), on_stack(5, real), on_stack(5, real)
    )


@bare_inlined
def _look_around(cells: Sorted, grid: CellGrid, x: int, y: int, around: _Around) -> None:
    for n in range(5):
        along_x, along_y = AHEAD[n - 1] if n else (0, 0)
        x2, shift_x = neighbour(x + along_x, grid.shape[0], grid.box[0])
        y2, shift_y = neighbour(y + along_y, grid.shape[1], grid.box[1])
        start, stop = span_of_column(cells, x2, y2)
        around.starts[n], around.ends[n], around.shift_x[n], around.shift_y[n] = start, stop, shift_x, shift_y
        around.low[n] = around.high[n] = start


@bare_inlined
def _runs_near(
    heights: np.ndarray, grid: CellGrid, cut: float, first: int, stop: int, around: _Around, runs: Runs
) -> int:
    """The sources at the height of these sinks. The first run is their own."""
    length = grid.box[2]
    layer = length / (grid.shape[2] * LAYERS)
    highest = max(heights[np.uint64(first)], heights[np.uint64(min(first + 1, stop - 1))])
    highest = max(highest, heights[np.uint64(min(first + 2, stop - 1))], heights[np.uint64(stop - 1)])
    # Whole layers, since a column is in no finer order.
    low = layer_of(heights[np.uint64(first)], grid) * layer - cut
    high = (int((highest + cut) * (1 / layer)) + 1) * layer + _ROUNDING * length
    count = 0
    for n in range(5):
        around.low[n] = _rise(heights, around.low[n], around.ends[n], low) if n else first
        around.high[n] = _rise(heights, around.high[n], around.ends[n], high)
        count = add_run(runs, count, around.low[n], around.high[n], around.shift_x[n], around.shift_y[n], 0.0)
    if low < 0 or high > length:
        for n in range(5):
            start, end = around.starts[n], around.ends[n]
            if low < 0 and n:
                below = _rise(heights, start, end, low + length)
                count = add_run(runs, count, below, end, around.shift_x[n], around.shift_y[n], -length)
            if high > length:
                above = _rise(heights, start, end, high - length)
                count = add_run(runs, count, start, above, around.shift_x[n], around.shift_y[n], length)
    return count


@bare_inlined
def _rise(heights: np.ndarray, slot: int, end: int, limit: float) -> int:
    """The first slot from `slot` on that is not below `limit`, or else `end`."""
    while True:
        passed = leading_below(load(heights, slot), limit)
        slot += passed
        if passed < WIDTH or slot >= end:
            return min(slot, end)


@bare_inlined
def _runs_about_crowd(heights: np.ndarray, grid: CellGrid, first: int, around: _Around, runs: Runs) -> int:
    """The cells that the crowded one at `first` meets, and that are not crowded themselves."""
    count = 0
    for n in range(5):
        for step in range(-1 if n else 1, 2):
            z, shift_z = neighbour(layer_of(heights[first], grid) // LAYERS + step, grid.shape[2], grid.box[2])
            start = _start_of_cell(heights, grid, around.starts[n], around.ends[n], z)
            stop = _start_of_cell(heights, grid, start, around.ends[n], z + 1)
            if stop - start <= grid.crowded:
                count = add_run(runs, count, start, stop, around.shift_x[n], around.shift_y[n], shift_z)
    return count


@bare_inlined
def _next_crowd(heights: np.ndarray, grid: CellGrid, start: int, end: int) -> tuple[int, int]:
    """The slots of the first crowded cell in this part of a column, or twice `end`."""
    while start + grid.crowded < end:
        z = layer_of(heights[start + grid.crowded], grid) // LAYERS
        begins = _start_of_cell(heights, grid, start, start + grid.crowded, z)
        if begins == start:
            return start, _start_of_cell(heights, grid, start, end, z + 1)
        start = begins
    return end, end


@bare_inlined
def _start_of_cell(heights: np.ndarray, grid: CellGrid, start: int, end: int, z: int) -> int:
    while start < end:
        middle = (start + end) // 2
        start, end = (middle + 1, end) if layer_of(heights[middle], grid) < z * LAYERS else (start, middle)
    return start


@kernel
def find_crowds(cells: Sorted, grid: CellGrid) -> np.ndarray:
    """A row for each crowded cell, in their order: its first slot, its end, and its x, y and z."""
    crowds, heights, found = np.empty((cells.slots // grid.crowded, 5), np.int64), cells.positions[2 * cells.slots :], 0
    for x in np.flatnonzero(sizes_of_rows(cells) > grid.crowded):
        for y in range(grid.shape[1]):
            first, end = span_of_column(cells, x, y)
            start, stop = _next_crowd(heights, grid, first, end)
            while start < end:
                for column, value in enumerate((start, stop, x, y, layer_of(heights[start], grid) // LAYERS)):
                    crowds[found, column] = value
                found += 1
                start, stop = _next_crowd(heights, grid, stop, end)
    return crowds[:found]
