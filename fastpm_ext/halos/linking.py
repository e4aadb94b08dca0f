"""Which of one process's particles are connected by steps no longer than the linking length.

Particles are sorted into columns that wide, and along z within each. Neighbouring columns are then walked side by
side. A run of consecutive particles that is known to be connected is passed in one jump, so dense halos cost no more
than the field.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..gravity.engine import NOT_FINITE
from ..gravity.pairs.cells import cell_of, wrapped
from ..gravity.pairs.sweep import AHEAD, neighbour
from ..parallel.jit import bare_inlined, bare_kernel, kernel, read_only
from ..parallel.threads import in_chunks, over_range

_SHORT_COLUMN = 48
_CHUNKS_PER_THREAD = 4


class Region(NamedTuple):
    """A periodic box, which begins at `low` along x."""

    box: np.ndarray
    low: float = 0.0


class _Columns(NamedTuple):
    X: np.ndarray
    starts: np.ndarray
    parent: np.ndarray  # never a later slot
    run_start: np.ndarray  # all slots from there to here are connected
    shape: tuple[int, int]
    box: tuple[float, float, float]
    reach: float


def link(
    Q: np.ndarray, S: np.ndarray, region: Region, reach: float, least: int, threads: int,
    marked: np.ndarray | None = None,
) -> tuple[np.ndarray, int]:  # fmt: skip
    """Each particle's group, or -1 if that has fewer than `least` and none that is `marked`; and the number of groups.

    Positions are Q + S, which may lie outside the box; or Q if S is empty, which may not.
    """
    count, box = len(Q), region.box
    if count >= 2**31:
        raise MemoryError("The halo finder takes at most 2³¹ particles on one rank. Use more ranks.")
    width = max(reach * (1 + 1e-6), float(np.sqrt(box[0] * box[1] / max(count / 4, 1))))
    nx, ny = (max(int(side / width), 1) for side in box[:2])
    keys, who, starts = np.empty(count, np.int32), np.empty(count, np.int32), np.zeros(nx * ny + 1, np.int32)
    columns = _Columns(np.empty((count, 3), Q.dtype), starts, keys, np.empty_like(keys), (nx, ny), tuple(box), reach)
    Q, S = read_only(Q), S.reshape(-1)
    if sum(over_range(threads, count, lambda *span: _find_columns(Q, S, columns, float(region.low), *span))):
        raise ValueError(NOT_FINITE)
    count_keys(keys, starts)
    cursors = starts.copy()
    over_range(threads, nx * ny, lambda *span: _place(Q, S, columns, cursors, who, *span))

    # A chunk of planes touches only its own slots. The seams between chunks follow on one thread.
    planes = nx if threads == 1 else max(nx // (_CHUNKS_PER_THREAD * threads), 1)

    def link_chunks(chunks: Iterator[tuple[int, int]]) -> None:
        for low, high in chunks:
            for x in range(low, high):
                _sort_plane(columns, who, x)
                _link_plane(columns, x, 0, 2)
                if x > low:
                    _link_plane(columns, x - 1, 2, 5)

    in_chunks(threads, nx, planes, link_chunks)
    for x in (*range(planes - 1, nx - 1, planes), nx - 1):
        _link_plane(columns, x, 2, 5)
    marked = np.empty(0, bool) if marked is None else marked
    return columns.run_start, _number_groups(columns.parent, columns.run_start, who, least, marked)


@bare_inlined
def coordinate(Q: np.ndarray, S: np.ndarray, index: int, length: float) -> float:
    return wrapped(Q, S, index, length) if len(S) else Q[index]


@bare_kernel
def _find_columns(Q: np.ndarray, S: np.ndarray, columns: _Columns, low: float, start: int, stop: int) -> int:
    (nx, ny), (lx, ly, lz), keys, lost = columns.shape, columns.box, columns.parent, 0
    per_x, per_y = nx / lx, ny / ly
    for n in range(start, stop):
        x, y = coordinate(Q, S, 3 * n, lx), coordinate(Q, S, 3 * n + 1, ly)
        lost += np.isnan(x + y + coordinate(Q, S, 3 * n + 2, lz))
        keys[n] = cell_of(x - low, per_x, nx) * ny + cell_of(y, per_y, ny)
    return lost


@bare_kernel
def count_keys(keys: np.ndarray, starts: np.ndarray) -> None:
    """Turn zeros into the start of each key's slots."""
    for key in keys:
        starts[key + 1] += 1
    for column in range(1, len(starts)):
        starts[column] += starts[column - 1]


@bare_kernel
def _place(
    Q: np.ndarray, S: np.ndarray, columns: _Columns, cursors: np.ndarray, who: np.ndarray, low: int, high: int
) -> None:
    X, keys = columns.X, columns.parent
    for n in range(len(keys)):
        key = keys[n]
        if low <= key < high:
            slot = np.uint32(cursors[key])
            cursors[key] += 1
            who[slot] = n
            for axis in range(3):
                X[slot, axis] = coordinate(Q, S, 3 * n + axis, columns.box[axis])


@kernel
def _sort_plane(columns: _Columns, who: np.ndarray, plane: int) -> None:
    X, starts, ny = columns.X, columns.starts, columns.shape[1]
    for column in range(plane * ny, (plane + 1) * ny):
        low, high = starts[column], starts[column + 1]
        if high - low > _SHORT_COLUMN:
            order = low + np.argsort(X[low:high, 2])
            unsorted, names = X[low:high].copy(), who[low:high].copy()
            for n in range(high - low):
                who[low + n] = names[order[n] - low]
                for axis in range(3):
                    X[low + n, axis] = unsorted[order[n] - low, axis]
            continue
        for slot in range(low + 1, high):
            x, y, z, name, to = X[slot, 0], X[slot, 1], X[slot, 2], who[slot], slot
            while to > low and X[np.uint32(to - 1), 2] > z:
                here, below = np.uint32(to), np.uint32(to - 1)
                X[here, 0], X[here, 1], X[here, 2], who[here] = X[below, 0], X[below, 1], X[below, 2], who[below]
                to -= 1
            X[to, 0], X[to, 1], X[to, 2], who[to] = x, y, z, name
    for slot in range(starts[plane * ny], starts[(plane + 1) * ny]):
        columns.parent[slot] = columns.run_start[slot] = slot


@bare_inlined
def _root(parent: np.ndarray, slot: int) -> int:
    here = np.uint32(slot)
    while parent[here] != here:
        parent[here] = parent[np.uint32(parent[here])]
        here = np.uint32(parent[here])
    return int(here)


@bare_inlined
def _scan(columns: _Columns, slot: int, x: float, y: float, z: float, first: int, last: int) -> None:
    """Link `slot`, as if it were at (x, y, z), to its friends from `last` down to `first`."""
    X, parent, run_start, reach = columns.X, columns.parent, columns.run_start, columns.reach
    own = -1  # most particles never need their root
    while last >= first:
        at = np.uint32(last)
        dx, dy, dz = x - X[at, 0], y - X[at, 1], z - X[at, 2]
        if dz > reach:
            return
        is_near = dx * dx + dy * dy + dz * dz <= reach * reach
        last -= 1
        if not is_near and run_start[at] == at:
            continue
        own, other = _root(parent, slot) if own < 0 else own, _root(parent, last + 1)
        if is_near:
            parent[max(own, other)] = own = other = min(own, other)
        if own == other:
            start = int(run_start[at])
            while start > first and z - X[start - 1, 2] <= reach and _root(parent, start - 1) == own:
                start = int(run_start[start - 1])
            run_start[at], last = start, start - 1


@bare_kernel
def _link_plane(columns: _Columns, plane: int, first_step: int, last_step: int) -> None:
    """Link each column to some of: itself, and then the four ahead."""
    X, starts, reach = columns.X, columns.starts, columns.reach
    (nx, ny), (lx, ly, lz) = columns.shape, columns.box
    for row in range(ny):
        low, high = int(starts[plane * ny + row]), int(starts[plane * ny + row + 1])
        for step in range(first_step, last_step if high > low else 0):
            along_x, along_y = AHEAD[step - 1] if step else (0, 0)
            (x2, shift_x), (y2, shift_y) = neighbour(plane + along_x, nx, lx), neighbour(row + along_y, ny, ly)
            first, end = np.int64(starts[x2 * ny + y2]), np.int64(starts[x2 * ny + y2 + 1])
            if first == end:
                continue
            top = first
            for slot in range(low, high):
                at = np.uint32(slot)
                x, y, z = X[at, 0] - shift_x, X[at, 1] - shift_y, np.float64(X[at, 2])
                if step:
                    while top < end and X[np.uint32(top), 2] - z <= reach:
                        top += 1
                else:
                    top = np.int64(slot)
                if top > first and z - X[np.uint32(top - 1), 2] <= reach:
                    _scan(columns, slot, x, y, z, first, top - 1)
                if z <= reach:
                    _scan(columns, slot, x, y, z + lz, first, end - 1)
                if step and lz - z <= reach:
                    bottom = first
                    while bottom < end and X[bottom, 2] - (z - lz) <= reach:
                        bottom += 1
                    _scan(columns, slot, x, y, z - lz, first, bottom - 1)


@bare_kernel
def _number_groups(parent: np.ndarray, out: np.ndarray, who: np.ndarray, least: int, marked: np.ndarray) -> int:
    sizes, groups = out, 0
    for slot in range(len(parent)):
        sizes[slot] = 0
        root = parent[slot] = parent[np.uint32(parent[slot])]
        sizes[np.uint32(root)] += 1
    for slot in range(len(marked)):
        if marked[np.uint32(who[slot])]:
            sizes[np.uint32(parent[slot])] = min(least, 2**31 - 1)
    for slot in range(len(parent)):
        if parent[slot] != slot:
            parent[slot] = parent[np.uint32(parent[slot])]
        elif sizes[slot] >= min(least, 2**31 - 1):
            parent[slot], groups = groups, groups + 1
        else:
            parent[slot] = -1
    for slot in range(len(parent)):
        out[np.uint32(who[slot])] = parent[slot]
    return groups
