"""The compiled particle loops that go back through the tuned force. Arrays and blocks are as in `gravity.kernels`.

A particle's *push* is the loss's derivative by the force on it.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..gravity.kernels import (
    AHEAD,
    BLOCK,
    Absent,
    Frame,
    absent_from,
    block_positions,
    deliver,
    fill_in_absent,
    find_corners,
    locate,
    place_absent,
    prefetch_cross,
    window_weights,
)
from ..parallel.jit import inlined, kernel
from ..parallel.lanes import add_scaled, dot, inner_windows, load, pack, prefetch, store


@inlined
def _window_slopes(support: int, t: Any, real: Any) -> tuple:
    """The derivatives of `window_weights` by t."""
    s, zero, half = real(1) - t, real(0), real(0.5)
    if support == 2:
        return real(-1), real(1), zero, zero
    if support == 3:
        return -s, s - t, t, zero
    return -half * s * s, t * (real(1.5) * t - real(2)), s * (real(2) - real(1.5) * s), half * t * t


@inlined
def _differenced(w: tuple, push: Any, far: Any) -> tuple:
    """What the central difference, read through the window `w`, takes from eight cells, from two below it on."""
    a, b, c, d = push * w[0], push * w[1], push * w[2], push * w[3]
    return -far * a, -a - far * b, -b - far * c, a - c - far * d, b - d + far * a, c + far * b, d + far * c, far * d


@inlined
def _add(mesh: np.ndarray, at: int, factor: Any, lanes: Any) -> None:
    store(mesh, at, add_scaled(load(mesh, at), factor, lanes))


@inlined
def _difference(mesh: np.ndarray, at: int, step: int, far: Any) -> Any:
    near = load(mesh, at + step) - load(mesh, at - step)
    return add_scaled(near, far, load(mesh, at + 2 * step) - load(mesh, at - 2 * step))


class ReverseKernels(NamedTuple):
    paint_pushes: Any
    add_slopes: Any
    accelerate: Any


@cache
def reverse_kernels(support: int) -> ReverseKernels:
    centring, reach_below = 0.5 * (support % 2), (support - 1) // 2

    @kernel
    def paint_pushes(
        stencil: np.ndarray, mesh: np.ndarray, layout: tuple, Q: np.ndarray, S: np.ndarray, frame: Frame, shift: float,
        absent: Absent, pushes: np.ndarray, blocks: np.ndarray, first: int, last: int,
    ) -> int:  # fmt: skip
        """The transpose of the force's readout: each cell gets the pushes, times its weight in their forces."""
        lost = 0
        _, planes, rows = layout
        real = mesh.dtype.type
        far, scale_x, scale_y, scale_z = stencil[0], stencil[1], stencil[2], stencil[3]
        scratch, cell = np.empty(3 * BLOCK, Q.dtype), np.empty(3 * BLOCK, np.int32)
        fraction, corners = np.empty(3 * BLOCK, mesh.dtype), np.empty(BLOCK + AHEAD, np.int64)
        for block in blocks:
            low = block * BLOCK
            x, push = block_positions(Q, S, low, min(low + BLOCK, len(Q) // 3), scratch), pushes[3 * low :]
            lost += locate(x, frame, shift + centring, cell, fraction)
            find_corners(cell, len(x) // 3, layout, reach_below, corners)
            place_absent(block, absent, -(support + 2) * planes, corners)  # below every thread's planes
            for n in range(len(x) // 3):
                wx = window_weights(support, fraction[3 * n], real)
                wy = window_weights(support, fraction[3 * n + 1], real)
                wz = window_weights(support, fraction[3 * n + 2], real)
                dx = _differenced(wx, scale_x * real(push[3 * n]), far)
                dy = _differenced(wy, scale_y * real(push[3 * n + 1]), far)
                dz = _differenced(wz, scale_z * real(push[3 * n + 2]), far)
                along, corner = pack(wz), corners[n]
                lower, upper = pack((real(0), real(0), wz[0], wz[1])), pack((wz[2], wz[3], real(0), real(0)))
                prefetch_cross(mesh, corners[n + AHEAD], planes, rows, support)
                for i in (-2, -1, support, support + 1):
                    at = corner + i * planes
                    if first * planes <= at < last * planes:
                        for j in range(support):
                            _add(mesh, at + j * rows, dx[i + 2] * wy[j], along)
                for i in range(support):
                    at = corner + i * planes
                    if first * planes <= at < last * planes:
                        for j in (-2, -1, support, support + 1):
                            _add(mesh, at + j * rows, wx[i] * dy[j + 2], along)
                        for j in range(support):
                            across, weight = dx[i + 2] * wy[j] + wx[i] * dy[j + 2], wx[i] * wy[j]
                            for half, of_z, of_xy in ((-2, pack(dz[:4]), lower), (2, pack(dz[4:]), upper)):
                                row = at + j * rows + half
                                store(mesh, row, add_scaled(add_scaled(load(mesh, row), weight, of_z), across, of_xy))
        return lost

    @kernel
    def add_slopes(
        mesh: np.ndarray, layout: tuple, Q: np.ndarray, S: np.ndarray, frame: Frame, shift: float,
        absent: Absent, into: np.ndarray, blocks: np.ndarray,
    ) -> None:  # fmt: skip
        """Add the derivatives of the interpolated mesh by the particles' positions."""
        _, planes, rows = layout
        real = mesh.dtype.type
        zero = pack((real(0), real(0), real(0), real(0)))
        scratch, cell = np.empty(3 * BLOCK, Q.dtype), np.empty(3 * BLOCK, np.int32)
        fraction, corners = np.empty(3 * BLOCK, mesh.dtype), np.empty(BLOCK + AHEAD, np.int64)
        for block in blocks:
            low = block * BLOCK
            slopes = block_positions(Q, S, low, min(low + BLOCK, len(Q) // 3), scratch)
            locate(slopes, frame, shift + centring, cell, fraction)
            find_corners(cell, len(slopes) // 3, layout, reach_below, corners)
            place_absent(block, absent, 0, corners)
            for n in range(len(slopes) // 3):
                tx, ty, tz = fraction[3 * n], fraction[3 * n + 1], fraction[3 * n + 2]
                wx, wy = window_weights(support, tx, real), window_weights(support, ty, real)
                sx, sy = _window_slopes(support, tx, real), _window_slopes(support, ty, real)
                by_x = by_y = by_z = zero
                for i in range(support):
                    for j in range(support):
                        prefetch(mesh, corners[n + AHEAD] + i * planes + j * rows)
                        row = load(mesh, corners[n] + i * planes + j * rows)
                        by_x, by_y = add_scaled(by_x, sx[i] * wy[j], row), add_scaled(by_y, wx[i] * sy[j], row)
                        by_z = add_scaled(by_z, wx[i] * wy[j], row)
                wz = pack(window_weights(support, tz, real))
                slopes[3 * n], slopes[3 * n + 1] = dot(by_x, wz), dot(by_y, wz)
                slopes[3 * n + 2] = dot(by_z, pack(_window_slopes(support, tz, real)))
            _add_present(slopes, 1.0, frame, block, absent, into)

    @kernel
    def accelerate(
        mesh: np.ndarray, layout: tuple, Q: np.ndarray, S: np.ndarray, frame: Frame, shift: float,
        absent: Absent, stencil: np.ndarray, pushes: np.ndarray, factor: float, into: np.ndarray,
        F: np.ndarray, add: bool, P: np.ndarray, moves: np.ndarray, blocks: np.ndarray,
    ) -> None:  # fmt: skip
        """Deliver the force, and add `factor` times the derivatives of push · force by the particle's own position."""
        _, planes, rows = layout
        real = mesh.dtype.type
        zero = pack((real(0), real(0), real(0), real(0)))
        far, scale_x, scale_y, scale_z = stencil[0], stencil[1], stencil[2], stencil[3]
        scratch, slopes = np.empty(3 * BLOCK, Q.dtype), np.empty(3 * BLOCK, Q.dtype)
        cell, fraction = np.empty(3 * BLOCK, np.int32), np.empty(3 * BLOCK, mesh.dtype)
        corners = np.empty(BLOCK + AHEAD, np.int64)
        for block in blocks:
            low = block * BLOCK
            A, push = block_positions(Q, S, low, min(low + BLOCK, len(Q) // 3), scratch), pushes[3 * low :]
            locate(A, frame, shift + centring, cell, fraction)
            find_corners(cell, len(A) // 3, layout, reach_below, corners)
            place_absent(block, absent, 2 * (planes + rows + 1), corners)  # any cell that is safe to read
            for n in range(len(A) // 3):
                tx, ty, tz = fraction[3 * n], fraction[3 * n + 1], fraction[3 * n + 2]
                wx, wy = window_weights(support, tx, real), window_weights(support, ty, real)
                sx, sy = _window_slopes(support, tx, real), _window_slopes(support, ty, real)
                push_x, push_y = scale_x * real(push[3 * n]), scale_y * real(push[3 * n + 1])
                push_z = scale_z * real(push[3 * n + 2])
                prefetch_cross(mesh, corners[n + AHEAD], planes, rows, support)
                along_x = along_y = along_z = by_x = by_y = by_z = zero
                for i in range(support):
                    for j in range(support):
                        at, weight = corners[n] + i * planes + j * rows, wx[i] * wy[j]
                        below, above = load(mesh, at - 2), load(mesh, at + 2)
                        just_below, just_above = inner_windows(below, above)
                        x, y = _difference(mesh, at, planes, far), _difference(mesh, at, rows, far)
                        z = add_scaled(just_above - just_below, far, above - below)
                        along_x, along_y = add_scaled(along_x, weight, x), add_scaled(along_y, weight, y)
                        along_z = add_scaled(along_z, weight, z)
                        work = add_scaled(add_scaled(add_scaled(zero, push_x, x), push_y, y), push_z, z)
                        by_x, by_y = add_scaled(by_x, sx[i] * wy[j], work), add_scaled(by_y, wx[i] * sy[j], work)
                        by_z = add_scaled(by_z, weight, work)
                wz = pack(window_weights(support, tz, real))
                A[3 * n], A[3 * n + 1] = scale_x * dot(along_x, wz), scale_y * dot(along_y, wz)
                A[3 * n + 2] = scale_z * dot(along_z, wz)
                slopes[3 * n], slopes[3 * n + 1] = dot(by_x, wz), dot(by_y, wz)
                slopes[3 * n + 2] = dot(by_z, pack(_window_slopes(support, tz, real)))
            fill_in_absent(block, absent, A)
            _add_present(slopes[: len(A)], factor, frame, block, absent, into)
            deliver(A, low, F, add, S, P, moves)

    return ReverseKernels(paint_pushes, add_slopes, accelerate)


@inlined
def _add_present(slopes: np.ndarray, factor: float, frame: Frame, block: int, absent: Absent, into: np.ndarray) -> None:
    """Add a block's slopes, which are by the cell, as slopes by the length. Absent particles get theirs elsewhere."""
    for slot in range(*absent_from(block, absent)):
        for axis in range(3):
            slopes[3 * (absent.rows[slot] - block * BLOCK) + axis] = 0
    sums, scale = into[3 * block * BLOCK :], frame.cells_per_length
    for i in range(len(slopes)):
        sums[i] += factor * scale[i] * slopes[i]
