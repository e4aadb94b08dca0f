"""Where and when the periodic images of the particles meet the light cone during one step.

An image crosses in the step that it begins inside the cone and does not end inside. Both tests use the stages' own
positions, and nothing outruns light, so exactly one step takes each image.
"""

import math
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..parallel.jit import bare_inlined, bare_kernel, read_only
from ..parallel.mpi import share
from ..parallel.threads import on_threads, over_range
from ..space.path import Ends, Path, cubic, place, slope
from ..space.state import State
from .geometry import Geometry, distance, time_of_distance

_BLOCK = 16  # particles that are skipped together if the shell misses their bounding box
_TABLE, _BUFFER = 2048, 1 << 16
_PRECISION = 1e-7  # Mpc/h
_MOST_ITERATIONS = 30


class Crossings(NamedTuple):
    """From the observer, in Mpc/h and km/s. `r` is the cone's distance at that time, and `who` the particle's index."""

    X: np.ndarray
    V: np.ndarray
    r: np.ndarray
    a: np.ndarray
    who: np.ndarray


class _Sight(NamedTuple):
    """Crossings at near < r <= far are wanted, within a cone whose tip lies `setback` behind the observer.

    The cosine of their angle from the axis, as the observer sees it, is above the `ring`'s first and up to its second.
    """

    near: float
    far: float
    axis: tuple[float, float, float]
    cosine: float
    setback: float
    ring: tuple[float, float]


class _Clock(NamedTuple):
    """The path's parameter, the scale factor, and km/s per slope, at even distances from `end` to `start`."""

    end: float
    start: float
    table: np.ndarray


class Step:
    """`margin` widens the cone by that many Mpc/h."""

    def __init__(self, state: State, path: Path, geometry: Geometry, margin: float, threads: int) -> None:
        self._ends, self._geometry, self._margin, self._threads = path.ends, geometry, margin, threads
        self._Q, self._box = read_only(state.Q), state.BoxSize
        self.start, self.end = (distance(path.background, a) for a in (path.a0, path.a1))
        a = time_of_distance(path.background, path.a0, path.a1)(np.linspace(self.end, self.start, _TABLE + 1))
        a[[0, -1]] = path.a1, path.a0
        t, to_momentum = path.progress(a)
        self._clock = _Clock(self.end, self.start, np.column_stack([t, a, State.H0 * to_momentum / a]))
        self._bounds = np.empty((-(-len(state.Q) // _BLOCK), 7))
        over_range(threads, len(self._bounds), lambda *span: _bound(self._Q, self._ends, self._bounds, *span))
        self._whole = np.append(
            self._bounds[:, :3].min(axis=0, initial=np.inf), self._bounds[:, 3:].max(axis=0, initial=-np.inf)
        )
        if len(self._bounds) and not np.abs(self._whole).max() < 1e3 * self._box.max():
            raise ValueError("The light cone needs finite positions within 1000 boxes. Wrap them before the run.")

    def crossings(self, near: float, far: float, ring: tuple[float, float], most: float) -> Iterator[Crossings]:
        """This rank's at near < r <= far, in batches of about `most`, and always at least one."""
        angle = math.radians(self._geometry.opening)
        cosine, setback = (
            (-2.0, 0.0) if angle == math.pi else (math.cos(angle), (self._margin + 1e-3) / math.sin(angle))
        )
        sight = _Sight(near, far, self._geometry.direction, cosine, setback, ring)  # type: ignore[arg-type]
        shifts = self._shifts(sight)

        spans = [share(len(self._bounds), self._threads, thread) for thread in range(self._threads)]
        tasks, ends = ([span[side] * len(shifts) for span in spans] for side in (0, 1))

        def collect(thread: int) -> list[Crossings]:
            parts: list[Crossings] = []
            while not parts or (tasks[thread] < ends[thread] and len(parts) * _BUFFER * self._threads < most):
                real, size = self._Q.dtype, _BUFFER
                rows = np.empty((size, 3)), np.empty((size, 3), real), np.empty(size), np.empty(size, real)
                out = Crossings(*rows, np.empty(size, np.int64))
                arguments = (self._Q, self._ends, self._bounds, shifts, sight, self._clock, out)
                tasks[thread], count = _cross(*arguments, tasks[thread], spans[thread][1])
                parts.append(Crossings(*(column[:count] for column in out)))
            return parts

        while True:
            yield Crossings(*map(np.concatenate, zip(*chain(*on_threads(self._threads, collect)), strict=True)))
            if tasks == ends:
                return

    def _shifts(self, sight: _Sight) -> np.ndarray:
        """From the box to the observer, for each of its images that the shell can touch."""
        if not len(self._bounds):
            return np.empty((0, 3))
        observer, reach = np.array(self._geometry.observer), min(sight.far, self.start)
        low, high = self._geometry.corners(reach + self._margin)
        first = np.ceil((observer + low - self._margin - self._whole[3:6]) / self._box)
        last = np.floor((observer + high + self._margin - self._whole[:3]) / self._box)
        images = np.indices(np.maximum(last - first + 1, 0).astype(int)).reshape(3, -1).T + first
        shifts, touched = np.ascontiguousarray(images * self._box - observer), np.empty(len(images), bool)
        _mark_touched(self._whole[None], shifts, sight, self._clock, touched)
        return shifts[touched]


@bare_kernel
def _bound(Q: np.ndarray, ends: Ends, bounds: np.ndarray, start: int, stop: int) -> None:
    """For each block, the corners of a box around its paths, and the longest way from a path's start."""
    for block in range(start, stop):
        longest = 0.0
        for axis in range(3):
            low, high, stray = np.inf, -np.inf, 0.0
            for index in range(3 * _BLOCK * block + axis, min(3 * _BLOCK * (block + 1), len(Q)), 3):
                at = np.uint64(index)
                x, way = Q[at] + np.float64(ends.S0[at]), np.float64(ends.S1[at]) - ends.S0[at]
                # A cubic stays between its Bézier points.
                bends = abs(ends.P0[at] * ends.per_P0) / 3, abs(way - ends.P1[at] * ends.per_P1 / 3)
                low, high, stray = min(low, x), max(high, x), max(stray, abs(way), bends[0], bends[1])
            stray += 1e-6
            bounds[block, axis], bounds[block, 3 + axis], longest = low - stray, high + stray, longest + stray**2
        bounds[block, 6] = np.sqrt(longest)


@bare_inlined
def _touches(bounds: np.ndarray, block: int, shifts: np.ndarray, image: int, sight: _Sight, clock: _Clock) -> bool:
    nearest = farthest = size2 = centre2 = along = 0.0
    for axis in range(3):
        low, high = bounds[block, axis] + shifts[image, axis], bounds[block, 3 + axis] + shifts[image, axis]
        nearest, farthest = nearest + max(low, -high, 0.0) ** 2, farthest + max(-low, high) ** 2
        centre = (low + high) / 2
        size2, centre2, along = size2 + (high - low) ** 2 / 4, centre2 + centre**2, along + centre * sight.axis[axis]
    if nearest > min(sight.far, clock.start) ** 2 or farthest < max(sight.near, clock.end, 0.0) ** 2:
        return False
    return _is_in_sight(sight, along, centre2, np.sqrt(size2))


@bare_inlined
def _is_in_sight(sight: _Sight, along: float, square: float, size: float) -> bool:
    """Whether a ball may touch the cone and its ring. `square` is that of its centre's distance."""
    size, across = size + 1e-3, np.sqrt(max(square - along**2, 0.0))
    return not (
        _is_outside(along + sight.setback, across, size, sight.cosine)
        or _is_outside(along, across, size, sight.ring[0])
        or _is_outside(-along, across, size, -sight.ring[1])
    )


@bare_inlined
def _is_outside(along: float, across: float, size: float, cosine: float) -> bool:
    """Whether a ball of that size surely misses the cone about the axis."""
    return bool(cosine > -1 and across * cosine - along * np.sqrt(1 - cosine**2) > size)


@bare_kernel
def _mark_touched(bounds: np.ndarray, shifts: np.ndarray, sight: _Sight, clock: _Clock, out: np.ndarray) -> None:
    for image in range(len(shifts)):
        out[image] = _touches(bounds, 0, shifts, image, sight, clock)


@bare_inlined
def _radius(Q: np.ndarray, S: np.ndarray, at: int, shift: tuple) -> float:
    x, y = Q[at] + np.float64(S[at]) + shift[0], Q[at + 1] + np.float64(S[at + 1]) + shift[1]
    z = Q[at + 2] + np.float64(S[at + 2]) + shift[2]
    return np.sqrt(x * x + y * y + z * z)


@bare_inlined
def _read(clock: _Clock, r: float, column: int) -> float:
    where = (r - clock.end) * (_TABLE / (clock.start - clock.end))
    row = min(int(where), _TABLE - 1)
    return clock.table[row, column] + (where - row) * (clock.table[row + 1, column] - clock.table[row, column])


@bare_kernel
def _cross(
    Q: np.ndarray, ends: Ends, bounds: np.ndarray, shifts: np.ndarray, sight: _Sight, clock: _Clock, out: Crossings,
    task: int, stop: int,
) -> tuple[int, int]:  # fmt: skip
    """A task is one image of one block. Work until the block `stop`, or until `out` is full; return task and count."""
    count, images = 0, len(shifts)
    while task < stop * images and count + _BLOCK <= len(out.r):
        block, image = divmod(task, images)
        task += 1
        if not _touches(bounds, block, shifts, image, sight, clock):
            continue
        shift, stray = (shifts[image, 0], shifts[image, 1], shifts[image, 2]), bounds[block, 6]
        for n in range(_BLOCK * block, min(_BLOCK * (block + 1), len(Q) // 3)):
            r0 = _radius(Q, ends.S0, 3 * n, shift)
            if not (r0 < clock.start and sight.near - stray <= r0 <= sight.far + stray):
                continue
            x0, y0, z0 = Q[3 * n] + shift[0], Q[3 * n + 1] + shift[1], Q[3 * n + 2] + shift[2]
            along = (x0 + ends.S0[3 * n]) * sight.axis[0] + (y0 + ends.S0[3 * n + 1]) * sight.axis[1]
            if not _is_in_sight(sight, along + (z0 + ends.S0[3 * n + 2]) * sight.axis[2], r0 * r0, stray):
                continue
            if _radius(Q, ends.S1, 3 * n, shift) < clock.end:
                continue
            cx, cy, cz = cubic(ends, 3 * n), cubic(ends, 3 * n + 1), cubic(ends, 3 * n + 2)
            r = max(r0, clock.end)
            for _ in range(_MOST_ITERATIONS):  # each gains a factor c/v
                t, before = _read(clock, r, 0), r
                x, y, z = x0 + place(cx, t), y0 + place(cy, t), z0 + place(cz, t)
                r = min(max(np.sqrt(x * x + y * y + z * z), clock.end), clock.start)
                if abs(r - before) < _PRECISION:
                    break
            along = x * sight.axis[0] + y * sight.axis[1] + z * sight.axis[2] + sight.setback
            from_tip2 = r * r + sight.setback * (2 * along - sight.setback)
            if not sight.near < r <= sight.far or along < sight.cosine * np.sqrt(max(from_tip2, 0.0)) - _PRECISION:
                continue
            if not sight.ring[0] < (along - sight.setback) / max(r, _PRECISION) <= sight.ring[1]:
                continue
            speed = _read(clock, r, 2)
            out.X[count, 0], out.X[count, 1], out.X[count, 2] = x, y, z
            out.V[count, 0], out.V[count, 1], out.V[count, 2] = (
                speed * slope(cx, t),
                speed * slope(cy, t),
                speed * slope(cz, t),
            )
            out.r[count], out.a[count], out.who[count] = r, _read(clock, r, 1), n
            count += 1
    return task, count
