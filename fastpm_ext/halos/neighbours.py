"""The points within spheres, on whichever ranks they are."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..parallel.jit import bare_inlined, bare_kernel, read_only
from ..parallel.mpi import Comm
from ..parallel.shipment import Shipment
from ..parallel.threads import in_chunks, over_range
from .linking import coordinate, count_keys
from .slabs import Points, Slabs, corners_of

_CELL = 1.5  # mean spacings
_SPHERES_A_CHUNK = 64


class _Cells(NamedTuple):
    """They repeat a whole number of times across the box, so a slab or a shell needs no more than it has points."""

    X: np.ndarray
    starts: np.ndarray
    shape: tuple[int, int, int]
    per_length: tuple[float, float, float]
    box: tuple[float, float, float]


class Enquiry(NamedTuple):
    """`route` takes the `spheres`, by their numbers, to the ranks that they touch.

    There, each has found `lengths` points. Those of all follow each other in `squares`, their squared distances, and
    in `who`, their rows on that rank.
    """

    spheres: np.ndarray
    route: Shipment
    lengths: np.ndarray
    squares: np.ndarray
    who: np.ndarray


class Neighbours:
    """`spacing` is the points' usual one. With `named`, enquiries say which they found. Collective."""

    def __init__(self, comm: Comm, points: Points, spacing: float, threads: int, named: bool = False) -> None:
        self._comm, self._threads, box = comm, threads, points.box
        self.slabs = Slabs(comm, points, spacing) if comm.size > 1 else None
        if self.slabs:
            points = Points.inside(self.slabs.home.send(points.at), box)
        self.count = count = len(points.Q)
        extent = box if len(points.S) or not count else np.ptp(corners_of(points.Q), axis=0)
        repeats, volume = np.ones(3), max(count, 1) * spacing**3
        for done, axis in enumerate(np.argsort(extent)):
            period = min(max(extent[axis], spacing), volume ** (1 / (3 - done)))
            repeats[axis], volume = max(round(box[axis] / period), 1), volume / period
        shape = np.maximum(box / repeats / (_CELL * spacing), 1).astype(int)
        starts, keys = np.zeros(shape.prod() + 1, np.int32), np.empty(count, np.int32)
        layout = (tuple(shape.tolist()), tuple(shape * repeats / box), tuple(box))
        self._cells = cells = _Cells(np.empty((count, 3), points.Q.dtype), starts, *layout)
        Q, S = read_only(points.Q), points.S.reshape(-1)
        over_range(threads, count, lambda *span: _find_cells(Q, S, cells, keys, *span))
        count_keys(keys, starts)
        cursors, self._who = starts.copy(), np.empty(count * named, np.int32)
        over_range(threads, len(starts), lambda *span: _place(Q, S, cells, keys, cursors, self._who, *span))

    def within(self, centres: np.ndarray, radii: np.ndarray) -> Enquiry:
        """No radius may exceed half the box."""
        spheres = np.arange(len(radii))
        spheres, ranks = self.slabs.reached(centres[:, 0], radii) if self.slabs else (spheres, 0 * spheres)
        route = Shipment(self._comm, ranks)
        asked = route.send(np.column_stack([centres, radii]).astype(float)[spheres])
        ends, squares, who = np.zeros(len(asked) + 1, np.int64), np.empty(0, np.float32), self._who[:0]

        def search(chunks: Iterator[tuple[int, int]]) -> None:
            for span in chunks:
                _search(self._cells, self._who, asked, ends, squares, who, *span)

        in_chunks(self._threads, len(asked), _SPHERES_A_CHUNK, search)
        ends = ends.cumsum()
        if ends[-1]:
            squares, who = np.empty(ends[-1], np.float32), np.empty(ends[-1] * bool(len(self._who)), np.int32)
            in_chunks(self._threads, len(asked), _SPHERES_A_CHUNK, search)
        return Enquiry(spheres, route, np.diff(ends), squares, who)


@bare_inlined
def _folded(cell: int, cells: int) -> int:
    return cell if 0 <= cell < cells else cell % cells


@bare_kernel
def _find_cells(Q: np.ndarray, S: np.ndarray, cells: _Cells, keys: np.ndarray, start: int, stop: int) -> None:
    for n in range(start, stop):
        key = 0
        for axis in range(3):
            cell = int(coordinate(Q, S, 3 * n + axis, cells.box[axis]) * cells.per_length[axis])
            key = key * cells.shape[axis] + _folded(cell, cells.shape[axis])
        keys[n] = key


@bare_kernel
def _place(
    Q: np.ndarray, S: np.ndarray, cells: _Cells, keys: np.ndarray, cursors: np.ndarray, who: np.ndarray, low: int,
    high: int,
) -> None:  # fmt: skip
    for n in range(len(keys)):
        if low <= keys[n] < high:
            slot = np.uint32(cursors[keys[n]])
            cursors[keys[n]] += 1
            if len(who):
                who[slot] = n
            for axis in range(3):
                cells.X[slot, axis] = coordinate(Q, S, 3 * n + axis, cells.box[axis])


@bare_inlined
def _span(cells: _Cells, axis: int, x: float, radius: float) -> tuple[int, int]:
    """The first cell and their number."""
    first = int(np.floor((x - 1.001 * radius) * cells.per_length[axis]))
    last = int(np.floor((x + 1.001 * radius) * cells.per_length[axis]))
    return _folded(first, cells.shape[axis]), min(last - first + 1, cells.shape[axis])


@bare_kernel
def _search(
    cells: _Cells, names: np.ndarray, asked: np.ndarray, ends: np.ndarray, squares: np.ndarray, who: np.ndarray,
    low: int, high: int,
) -> None:  # fmt: skip
    """While `squares` is empty, it only counts each sphere's points into `ends`."""
    X, (nx, ny, nz), (lx, ly, lz) = cells.X, cells.shape, cells.box
    for sphere in range(low, high):
        x, y, z, radius = asked[sphere, 0], asked[sphere, 1], asked[sphere, 2], asked[sphere, 3]
        (x0, along_x), (y0, along_y) = _span(cells, 0, x, radius), _span(cells, 1, y, radius)
        z0, along_z = _span(cells, 2, z, radius)
        found = ends[sphere] if len(squares) else 0
        for i in range(along_x):
            for j in range(along_y):
                row = (_folded(x0 + i, nx) * ny + _folded(y0 + j, ny)) * nz
                for first, last in ((z0, min(z0 + along_z, nz)), (0, max(z0 + along_z - nz, 0))):
                    for slot in range(np.uint32(cells.starts[row + first]), np.uint32(cells.starts[row + last])):
                        dx, dy, dz = abs(X[slot, 0] - x), abs(X[slot, 1] - y), abs(X[slot, 2] - z)
                        square = min(dx, lx - dx) ** 2 + min(dy, ly - dy) ** 2 + min(dz, lz - dz) ** 2
                        if len(squares) and square <= radius**2:
                            squares[found] = square
                            if len(who):
                                who[found] = names[slot]
                        found += square <= radius**2
        if not len(squares):
            ends[sphere + 1] = found
