"""The compiled particle loops of the tuned force: paint, readout, and sorting into tiles.

Particle arrays are flat, three numbers a particle. Positions are Q + S, or Q alone if S is empty.
The mesh is flat too, and has ghost cells on every side, so that no loop wraps around. Particles are
taken a block at a time: one vectorised loop finds their cells, and a second visits the mesh.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..parallel.jit import inlined, kernel
from ..parallel.lanes import add_scaled, dot, inner_windows, load, pack, prefetch
from ..space.motion import move_block

BLOCK = 256
# Room for the widest window, the shift of interlacing, and a stencil that reaches two cells.
GHOSTS_BELOW, GHOSTS_ABOVE = 3, 5
_FARTHEST_CELL = 1e9
AHEAD = 12  # particles between a prefetch and its use


class Frame(NamedTuple):
    """Per-axis numbers, repeated for a whole block so that the loop over it is flat."""

    cells_per_length: np.ndarray
    period: np.ndarray
    inverse_period: np.ndarray


class Absent(NamedTuple):
    """The particles of an array that lie on other ranks' cells, and so are painted and read out there."""

    rows: np.ndarray  # in rising order
    first_of_block: np.ndarray  # where each block's begin among `rows`; empty if there are none
    results: np.ndarray  # three numbers each, once they are back


def make_frame(Nmesh: np.ndarray, BoxSize: np.ndarray) -> Frame:
    return Frame(*(np.tile(np.asarray(row, float), BLOCK) for row in (Nmesh / BoxSize, Nmesh, 1 / Nmesh)))


@inlined
def block_positions(Q: np.ndarray, S: np.ndarray, low: int, high: int, scratch: np.ndarray) -> np.ndarray:
    q, s, x = Q[3 * low : 3 * high], S[3 * low : 3 * high], scratch[: 3 * (high - low)]
    if len(S):
        for i in range(len(x)):
            x[i] = q[i] + s[i]
    else:
        for i in range(len(x)):
            x[i] = q[i]
    return x


@inlined
def locate(x: np.ndarray, frame: Frame, shift: float, cell: np.ndarray, fraction: np.ndarray) -> int:
    """Fill in each coordinate's cell, and count those that are not finite; they go to cell 0.

    The wrap comes before the shift, so that a particle stays with the rank that owns its unshifted cell.
    """
    scale, period, inverse = frame
    lost = 0
    for i in range(len(x)):
        u = x[i] * scale[i]
        sound = abs(u) < _FARTHEST_CELL
        lost += not sound
        u = u if sound else 0.0
        whole = np.floor(u)
        part = u - whole + shift
        carry = np.floor(part)
        cell[i] = np.int32(whole - period[i] * np.floor((whole + 0.5) * inverse[i]) + carry)
        fraction[i] = part - carry
    return lost


@inlined
def window_weights(support: int, t: Any, real: Any) -> tuple:
    s, zero, half = real(1) - t, real(0), real(0.5)
    if support == 2:
        return s, t, zero, zero
    if support == 3:
        return half * s * s, half + s * t, half * t * t, zero
    sixth, peak = real(1 / 6), real(2 / 3)
    return (
        sixth * s * s * s,
        peak - t * t * (real(1) - half * t),
        peak - s * s * (real(1) - half * s),
        sixth * t * t * t,
    )


@inlined
def deliver(A: np.ndarray, low: int, F: np.ndarray, add: bool, S: np.ndarray, P: np.ndarray, moves: np.ndarray) -> None:
    """Hand a block's forces over: add them to F or store them there, if F is given, then kick and drift."""
    block = slice(3 * low, 3 * low + len(A))
    stored = F[block]
    if add:
        for i in range(len(A)):
            A[i] += stored[i]
    for i in range(len(stored)):
        stored[i] = A[i]
    move_block(S[block], P[block], A, moves)


@inlined
def find_corners(cell: np.ndarray, count: int, layout: tuple, reach_below: int, corners: np.ndarray) -> None:
    """The flat index of each window's first cell. The last is repeated, for the prefetch to run into."""
    origin, planes, rows = layout
    origin -= reach_below * (planes + rows + 1)
    for n in range(count):
        corners[n] = origin + cell[3 * n] * planes + cell[3 * n + 1] * rows + cell[3 * n + 2]
    corners[count : count + AHEAD] = corners[count - 1]


@inlined
def absent_from(block: int, absent: Absent) -> tuple[int, int]:
    return (absent.first_of_block[block], absent.first_of_block[block + 1]) if len(absent.rows) else (0, 0)


@inlined
def place_absent(block: int, absent: Absent, corner: int, corners: np.ndarray) -> None:
    """Put a block's absent particles at a `corner` where they do no harm."""
    for slot in range(*absent_from(block, absent)):
        corners[absent.rows[slot] - block * BLOCK] = corner


@inlined
def fill_in_absent(block: int, absent: Absent, A: np.ndarray) -> None:
    """Give them the forces that came back."""
    for slot in range(*absent_from(block, absent)):
        for axis in range(3):
            A[3 * (absent.rows[slot] - block * BLOCK) + axis] = absent.results[3 * slot + axis]


@inlined
def prefetch_cross(mesh: np.ndarray, corner: int, planes: int, rows: int, support: int) -> None:
    """The rows of a window, and those that the central difference reaches from it."""
    for i in range(support):
        for j in range(-2, support + 2):
            prefetch(mesh, corner + i * planes + j * rows)
        for j in (-2, -1, support, support + 1):
            prefetch(mesh, corner + j * planes + i * rows)


@kernel
def survey(
    Q: np.ndarray, S: np.ndarray, frame: Frame, painters: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    """Mark, for each block from `start` to `stop`, the threads whose planes it may reach."""
    scratch = np.empty(3 * BLOCK, Q.dtype)
    for block in range(start, stop):
        x = block_positions(Q, S, block * BLOCK, min((block + 1) * BLOCK, len(Q) // 3), scratch)
        low = high = x[0]
        for n in range(len(x) // 3):
            low, high = min(low, x[3 * n]), max(high, x[3 * n])
        first, last = np.floor(low * frame.cells_per_length[0]), np.floor(high * frame.cells_per_length[0])
        reached = ~np.uint64(0)
        if last - first < len(painters) and abs(first) < _FARTHEST_CELL:
            reached = np.uint64(0)
            plane = int(first) % len(painters)
            for _ in range(int(last - first) + 1):
                reached |= painters[plane]
                plane = plane + 1 if plane + 1 < len(painters) else 0
        out[block] = reached


class WindowKernels(NamedTuple):
    paint: Any
    accelerate: Any
    sample: Any


@cache
def window_kernels(support: int) -> WindowKernels:
    """The kernels for one window. As a constant, its size lets the compiler unroll the inner loops.

    `origin` is the flat index of global cell (0, 0, 0); `planes` and `rows` are the mesh's strides.
    """
    centring, reach_below = 0.5 * (support % 2), (support - 1) // 2

    @kernel
    def paint(
        mesh: np.ndarray, layout: tuple, Q: np.ndarray, S: np.ndarray, frame: Frame, shift: float,
        absent: Absent, masses: np.ndarray, blocks: np.ndarray, first: int, last: int,
    ) -> int:  # fmt: skip
        """Add the particles of `blocks` to the planes from `first` up to `last`, and to no others.

        Each counts as the first of its three `masses`, or as 1 if there are none. Returns the number of coordinates
        that are not finite.
        """
        lost = 0
        _, planes, rows = layout
        real = mesh.dtype.type
        scratch, cell = np.empty(3 * BLOCK, Q.dtype), np.empty(3 * BLOCK, np.int32)
        fraction, corners = np.empty(3 * BLOCK, mesh.dtype), np.empty(BLOCK + AHEAD, np.int64)
        for block in blocks:
            x = block_positions(Q, S, block * BLOCK, min((block + 1) * BLOCK, len(Q) // 3), scratch)
            lost += locate(x, frame, shift + centring, cell, fraction)
            find_corners(cell, len(x) // 3, layout, reach_below, corners)
            place_absent(block, absent, -support * planes, corners)  # below every thread's planes
            for n in range(len(x) // 3):
                wx = window_weights(support, fraction[3 * n], real)
                wy = window_weights(support, fraction[3 * n + 1], real)
                wz = window_weights(support, fraction[3 * n + 2], real)
                corner, mass = corners[n], real(masses[3 * (block * BLOCK + n)] if len(masses) else 1)
                for i in range(support):
                    at = corner + i * planes
                    if first * planes <= at < last * planes:
                        for j in range(support):
                            prefetch(mesh, corners[n + AHEAD] + i * planes + j * rows)
                            weight = mass * wx[i] * wy[j]
                            for k in range(support):
                                mesh[np.uint64(at + j * rows + k)] += weight * wz[k]
        return lost

    @kernel
    def accelerate(
        mesh: np.ndarray, layout: tuple, Q: np.ndarray, S: np.ndarray, frame: Frame, shift: float,
        absent: Absent, stencil: np.ndarray, F: np.ndarray, add: bool, P: np.ndarray, moves: np.ndarray,
        blocks: np.ndarray,
    ) -> None:  # fmt: skip
        """Interpolate the mesh's finite-difference gradient, without ever storing it, and deliver it."""
        _, planes, rows = layout
        real = mesh.dtype.type
        zero = pack((real(0), real(0), real(0), real(0)))
        far_weight, scale_x, scale_y, scale_z = stencil[0], stencil[1], stencil[2], stencil[3]
        scratch, cell = np.empty(3 * BLOCK, Q.dtype), np.empty(3 * BLOCK, np.int32)
        fraction, corners = np.empty(3 * BLOCK, mesh.dtype), np.empty(BLOCK + AHEAD, np.int64)
        for block in blocks:
            low = block * BLOCK
            A = block_positions(Q, S, low, min(low + BLOCK, len(Q) // 3), scratch)
            locate(A, frame, shift + centring, cell, fraction)
            find_corners(cell, len(A) // 3, layout, reach_below, corners)
            place_absent(block, absent, 2 * (planes + rows + 1), corners)  # any cell that is safe to read
            for n in range(len(A) // 3):
                wx = window_weights(support, fraction[3 * n], real)
                wy = window_weights(support, fraction[3 * n + 1], real)
                wz = pack(window_weights(support, fraction[3 * n + 2], real))
                corner = corners[n]
                prefetch_cross(mesh, corners[n + AHEAD], planes, rows, support)
                along_x = _slope(mesh, corner, planes, wx, rows, wy, support, far_weight, zero)
                along_y = _slope(mesh, corner, rows, wy, planes, wx, support, far_weight, zero)
                below = above = zero
                for i in range(support):
                    at = corner + i * planes
                    below = add_scaled(below, wx[i], _blend(mesh, at - 2, rows, wy, support, zero))
                    above = add_scaled(above, wx[i], _blend(mesh, at + 2, rows, wy, support, zero))
                just_below, just_above = inner_windows(below, above)
                along_z = add_scaled(just_above - just_below, far_weight, above - below)
                A[3 * n] = scale_x * dot(along_x, wz)
                A[3 * n + 1] = scale_y * dot(along_y, wz)
                A[3 * n + 2] = scale_z * dot(along_z, wz)
            fill_in_absent(block, absent, A)
            deliver(A, low, F, add, S, P, moves)

    @kernel
    def sample(
        mesh: np.ndarray, layout: tuple, Q: np.ndarray, S: np.ndarray, frame: Frame, shift: float,
        absent: Absent, out: np.ndarray, spacing: int, start: int, stop: int,
    ) -> None:  # fmt: skip
        """Interpolate the mesh itself into every `spacing`-th entry of `out`, for the blocks from `start` to `stop`."""
        _, planes, rows = layout
        real = mesh.dtype.type
        scratch, cell = np.empty(3 * BLOCK, Q.dtype), np.empty(3 * BLOCK, np.int32)
        fraction, corners = np.empty(3 * BLOCK, mesh.dtype), np.empty(BLOCK + AHEAD, np.int64)
        for block in range(start, stop):
            low = block * BLOCK
            x = block_positions(Q, S, low, min(low + BLOCK, len(Q) // 3), scratch)
            locate(x, frame, shift + centring, cell, fraction)
            find_corners(cell, len(x) // 3, layout, reach_below, corners)
            place_absent(block, absent, 0, corners)
            for n in range(len(x) // 3):
                wx = window_weights(support, fraction[3 * n], real)
                wy = window_weights(support, fraction[3 * n + 1], real)
                corner = corners[n]
                total = pack((real(0), real(0), real(0), real(0)))
                for i in range(support):
                    for j in range(support):
                        total = add_scaled(total, wx[i] * wy[j], load(mesh, corner + i * planes + j * rows))
                out[(low + n) * spacing] = dot(total, pack(window_weights(support, fraction[3 * n + 2], real)))

    return WindowKernels(paint, accelerate, sample)


@inlined
def _blend(mesh: np.ndarray, at: int, step: int, weights: tuple, support: int, zero: Any) -> Any:
    """Interpolate along one of the first two axes."""
    total = zero
    for i in range(support):
        total = add_scaled(total, weights[i], load(mesh, at + i * step))
    return total


@inlined
def _slope(
    mesh: np.ndarray, corner: int, step: int, weights: tuple, across: int, weights_across: tuple,
    support: int, far_weight: Any, zero: Any,
) -> Any:  # fmt: skip
    """The central difference along `step`, interpolated over the first two axes. Each row is loaded once."""
    a = _blend(mesh, corner - 2 * step, across, weights_across, support, zero)
    b = _blend(mesh, corner - step, across, weights_across, support, zero)
    c = _blend(mesh, corner, across, weights_across, support, zero)
    d = _blend(mesh, corner + step, across, weights_across, support, zero)
    total = zero
    for i in range(support):
        e = _blend(mesh, corner + (i + 2) * step, across, weights_across, support, zero)
        total = add_scaled(total, weights[i], add_scaled(d - b, far_weight, e - a))
        a, b, c, d = b, c, d, e
    return total


@kernel
def mark_absent(
    Q: np.ndarray, S: np.ndarray, frame: Frame, bounds: tuple, marks: np.ndarray, start: int, stop: int
) -> None:
    """Mark the particles beyond this rank's `bounds` in x and y, and the whole of a block that is not finite."""
    x_low, y_low, x_high, y_high = bounds
    scratch, cell, fraction = np.empty(3 * BLOCK, Q.dtype), np.empty(3 * BLOCK, np.int32), np.empty(3 * BLOCK)
    for low in range(start, stop, BLOCK):
        x, marked = block_positions(Q, S, low, min(low + BLOCK, stop), scratch), marks[low:]
        lost = locate(x, frame, 0.0, cell, fraction) > 0
        for n in range(len(x) // 3):
            i, j = cell[3 * n], cell[3 * n + 1]
            marked[n] = lost | (i < x_low) | (i >= x_high) | (j < y_low) | (j >= y_high)


@kernel
def positions_of(Q: np.ndarray, S: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    for slot in range(len(rows)):
        for axis in range(3):
            at = 3 * rows[slot] + axis
            out[3 * slot + axis] = Q[at] + S[at] if len(S) else Q[at]


@kernel
def find_tiles(
    Q: np.ndarray, S: np.ndarray, frame: Frame, tiling: tuple, tiles: np.ndarray, counts: np.ndarray,
    start: int, stop: int,
) -> int:  # fmt: skip
    """Note each particle's tile and count the tiles' particles. Returns the coordinates that are not finite."""
    row_of_x, column_of_y, numbers = tiling
    scratch, cell, fraction = np.empty(3 * BLOCK, Q.dtype), np.empty(3 * BLOCK, np.int32), np.empty(3 * BLOCK)
    lost = 0
    for low in range(start, stop, BLOCK):
        x = block_positions(Q, S, low, min(low + BLOCK, stop), scratch)
        lost += locate(x, frame, 0.0, cell, fraction)
        noted = tiles[low:]
        for n in range(len(x) // 3):
            tile = numbers[row_of_x[np.uint32(cell[3 * n])], column_of_y[np.uint32(cell[3 * n + 1])]]
            noted[n] = tile
            counts[tile] += 1
    return lost


@kernel
def scatter(
    Q: np.ndarray,
    S: np.ndarray,
    tiles: np.ndarray,
    cursors: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Copy positions into their tiles' runs of `out`."""
    scratch = np.empty(3 * BLOCK, Q.dtype)
    for low in range(start, stop, BLOCK):
        x, noted = block_positions(Q, S, low, min(low + BLOCK, stop), scratch), tiles[low:]
        for n in range(len(x) // 3):
            slot = 3 * cursors[noted[n]]
            cursors[noted[n]] += 1
            for axis in range(3):
                out[np.uint64(slot + axis)] = x[3 * n + axis]


@kernel
def gather(
    results: np.ndarray, tiles: np.ndarray, cursors: np.ndarray,
    S: np.ndarray, F: np.ndarray, add: bool, P: np.ndarray, moves: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    """Retrace `scatter` to fetch each particle's result, and deliver it."""
    scratch = np.empty(3 * BLOCK, results.dtype)
    for low in range(start, stop, BLOCK):
        A, noted = scratch[: 3 * min(BLOCK, stop - low)], tiles[low:]
        for n in range(len(A) // 3):
            slot = 3 * cursors[noted[n]]
            cursors[noted[n]] += 1
            for axis in range(3):
                A[3 * n + axis] = results[np.uint64(slot + axis)]
        deliver(A, low, F, add, S, P, moves)
