"""Sharing the pairs out among ranks by their work.

The columns are grouped into tiles, many to a rank. A tile's home is the rank whose particles start there. It stays
there unless that rank has too much work, so that few particles travel.
"""

import heapq
import math
from collections.abc import Mapping, Sequence

import numpy as np

from ...parallel.jit import kernel

Shares = dict[int, np.ndarray]  # by level, the rank of each tile
_TILES_PER_RANK = 64
_TOLERATED = 1.03  # of the mean work
_ROUNDS = 3


def tile_of_each_column(edges: np.ndarray) -> np.ndarray:
    return np.repeat(np.arange(len(edges) - 1), np.diff(edges))


def tiles_of(
    columns: Sequence[int], nodes: Sequence[int], domains: Mapping[int, tuple[np.ndarray, np.ndarray]], ranks: int
) -> tuple[list[np.ndarray], np.ndarray]:
    """The tiles' edges along x and y, in columns, and their homes. `domains` share out a mesh of `nodes`."""
    edges, under = [], []
    for axis in (0, 1):
        even = np.linspace(0, columns[axis], math.ceil(math.sqrt(_TILES_PER_RANK * ranks)) + 1)
        borders = [start[axis] * columns[axis] / nodes[axis] for start, _ in domains.values()]
        edges.append(np.unique(np.rint([*even, *borders]).astype(np.int64)))
        under.append((edges[-1][:-1] + edges[-1][1:]) * nodes[axis] // (2 * columns[axis]))
    homes = np.empty([len(middles) for middles in under], np.int32)
    for rank, (start, size) in domains.items():
        spans = (np.searchsorted(under[axis], [start[axis], start[axis] + size[axis]]) for axis in (0, 1))
        homes[tuple(slice(*span) for span in spans)] = rank
    return edges, homes


@kernel
def shared_out(work: np.ndarray, homes: np.ndarray, ranks: int) -> np.ndarray:
    """The rank for each tile, from flat arrays. The same numbers give the same answer on every rank."""
    owners, most = homes.copy(), _TOLERATED * work.sum() / ranks
    for _ in range(_ROUNDS):  # a rank that has been given a heavy tile sheds light ones in the next
        loads = np.bincount(owners, work.astype(np.float64), ranks)
        busy = np.flatnonzero(loads[owners] > most)
        loads[loads > most] = 0
        shed = []
        # A rank with too much keeps the heaviest tiles that fit, and at least one.
        for tile in busy[np.argsort(-work[busy], kind="mergesort")]:
            if work[tile] and loads[owners[tile]] and loads[owners[tile]] + work[tile] > most:
                shed.append(tile)
            else:
                loads[owners[tile]] += work[tile]
        queue = [(loads[rank], rank) for rank in range(ranks)]
        heapq.heapify(queue)
        for tile in shed:
            load, idlest = queue[0]
            owners[tile] = idlest
            heapq.heapreplace(queue, (load + work[tile], idlest))
    return owners
