"""Each group's member of least potential, in the gravity of the group alone.

A small group is summed directly. A large one is cut in two again and again, each part standing for its particles as
one mass, and only the deepest parts are cut further. The particles that remain are then summed directly.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..parallel.jit import bare_inlined, bare_kernel, kernel
from ..parallel.threads import in_chunks
from .linking import coordinate

_DIRECT, _FOLLOWED = 512, 64  # particles, and parts
_LANES = 32  # so that a sum has no scalar remainder
_SPREAD = 0.3  # of a part's mean square radius, which softens it
_ROUNDING, _TIE = 1e-4, 1e-11  # of a potential in single and in double precision
_GROUPS_A_CHUNK = 64
_MASS, _SOFTENING2 = 3, 4  # the rows of sources, after x, y and z


def deepest_members(
    Q: np.ndarray, S: np.ndarray, ID: np.ndarray, group: np.ndarray, lengths: np.ndarray, first: np.ndarray,
    box: np.ndarray, softening: float, threads: int,
) -> np.ndarray:  # fmt: skip
    """Their rows. Q and S are flat, and `first` is any one member of each. Of equal ones, the least ID wins."""
    starts = np.append(0, lengths.cumsum())
    members, peaks = np.empty(starts[-1], np.int32), np.empty(len(lengths), np.int64)
    _list_members(group, starts[:-1].copy(), members)

    def search(chunks: Iterator[tuple[int, int]]) -> None:
        for span in chunks:
            _find_peaks(Q, S, ID, members, starts, first, tuple(box), softening**2, peaks, *span)

    in_chunks(threads, len(peaks), _GROUPS_A_CHUNK, search)
    return peaks


@bare_kernel
def _list_members(group: np.ndarray, cursors: np.ndarray, members: np.ndarray) -> None:
    for n in range(len(group)):
        if group[n] >= 0:
            members[cursors[group[n]]] = n
            cursors[group[n]] += 1


@kernel
def _find_peaks(
    Q: np.ndarray, S: np.ndarray, ID: np.ndarray, members: np.ndarray, starts: np.ndarray, first: np.ndarray,
    box: tuple, softening2: float, peaks: np.ndarray, low: int, high: int,
) -> None:  # fmt: skip
    for own in range(low, high):
        who = members[starts[own] : starts[own + 1]]
        sources = np.zeros((5, -(-len(who) // _LANES) * _LANES), np.float32)
        for axis in range(3):
            origin = np.float64(coordinate(Q, S, 3 * first[own] + axis, box[axis]))
            for n in range(len(who)):
                apart = coordinate(Q, S, 3 * np.int64(who[n]) + axis, box[axis]) - origin
                sources[axis, n] = apart - np.copysign(box[axis], apart) if abs(apart) > box[axis] / 2 else apart
        sources[_MASS, : len(who)], sources[_SOFTENING2] = 1, softening2
        candidates = np.arange(len(who)) if len(who) <= _DIRECT else _narrow_down(sources, who)
        depths = _depths(sources, sources.shape[1], candidates)
        candidates = candidates[depths >= depths.max() * (1 - _ROUNDING)]
        best, deepest = candidates[0], 0.0
        for n in candidates if len(candidates) > 1 else candidates[:0]:
            depth = _exact_depth(sources, n)
            if depth > deepest * (1 + _TIE) or (depth > deepest * (1 - _TIE) and ID[who[n]] < ID[who[best]]):
                best, deepest = n, depth
        peaks[own] = who[best]


@partial(kernel, fastmath=True)
def _depths(sources: np.ndarray, count: int, targets: np.ndarray) -> np.ndarray:
    """Minus the potential of the first `count` sources, at some of them."""
    x, y, z, mass, softening2 = sources[0], sources[1], sources[2], sources[_MASS], sources[_SOFTENING2]
    depths = np.empty(len(targets), np.float32)
    for target in range(len(targets)):
        at, total = targets[target], np.float32(0)
        x0, y0, z0 = x[at], y[at], z[at]
        for n in range(count):
            dx, dy, dz = x[n] - x0, y[n] - y0, z[n] - z0
            total += mass[n] / np.sqrt(dx * dx + dy * dy + dz * dz + softening2[n])
        depths[target] = total
    return depths


@bare_inlined
def _exact_depth(sources: np.ndarray, at: int) -> float:
    total = 0.0
    for n in range(sources.shape[1]):
        square = np.float64(sources[_SOFTENING2, n])
        for axis in range(3):
            square += (np.float64(sources[axis, n]) - sources[axis, at]) ** 2
        total += sources[_MASS, n] / np.sqrt(square)
    return total


@kernel
def _narrow_down(sources: np.ndarray, who: np.ndarray) -> np.ndarray:
    """The few particles that may be the deepest. It reorders both arrays."""
    parts = np.empty((5, len(who)), np.float32)
    spans = np.empty((len(who), 3), np.int32)  # a part's start and end, and its longest axis
    followed, count = np.zeros(2 * _FOLLOWED, np.int64), 1
    _describe(sources, 0, len(who), parts, spans, 0)
    held, was_cut = 1, True
    while was_cut:
        if held > _FOLLOWED:
            order = np.argsort(-_depths(parts, count, followed[:held]))
            followed[:_FOLLOWED], held = followed[order[:_FOLLOWED]], _FOLLOWED
        was_cut = False
        for part in followed[:held]:
            start, end, axis = spans[part]
            if end - start > 1:
                middle = _cut(sources, who, start, end, axis, parts[axis, part])
                _describe(sources, start, middle, parts, spans, part)
                _describe(sources, middle, end, parts, spans, count)
                followed[held] = count
                held, count, was_cut = held + 1, count + 1, True
    return spans[followed[:held], 0].astype(np.int64)


@partial(bare_kernel, fastmath=True)
def _describe(sources: np.ndarray, start: int, end: int, parts: np.ndarray, spans: np.ndarray, part: int) -> None:
    widest, spread = -1.0, 0.0
    for axis in range(3):
        values, total, squares = sources[axis, start:end], 0.0, 0.0
        for n in range(len(values)):
            total += values[n]
            squares += np.float64(values[n]) ** 2
        mean = total / len(values)
        variance = max(squares / len(values) - mean**2, 0.0)
        parts[axis, part], spread = mean, spread + variance
        if variance > widest:
            widest, spans[part, 2] = variance, axis
    parts[_MASS, part], parts[_SOFTENING2, part] = end - start, sources[_SOFTENING2, 0] + _SPREAD * spread
    spans[part, 0], spans[part, 1] = start, end


@bare_kernel
def _cut(sources: np.ndarray, who: np.ndarray, start: int, end: int, axis: int, where: float) -> int:
    """Those below `where` come first. Particles in one place are cut in the middle."""
    middle = np.uint64(start)
    for n in range(np.uint64(start), np.uint64(end)):  # every one is swapped, which spares a branch
        is_below = sources[axis, n] < where
        for row in range(3):
            sources[row, n], sources[row, middle] = sources[row, middle], sources[row, n]
        who[n], who[middle] = who[middle], who[n]
        middle += np.uint64(is_below)
    return np.int64(middle) if start < middle < end else (np.int64(start) + end) // 2  # type: ignore[return-value]
