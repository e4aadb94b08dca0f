"""Forces between crowded cells, whose distant parts act on each other as groups.

Each crowded cell gets a tree by halving bounding boxes, which does not depend on the order of its particles. Two
distant nodes exchange the force between their centres of mass and its gradient (Dehnen 2002), which conserves momentum.
"""

from typing import NamedTuple

import numpy as np

from ...parallel.crew import Crew, for_each
from ...parallel.jit import bare_inlined, bare_kernel, kernel, on_stack
from .cells import CellGrid, Sorted, axes_of
from .direct import SINKS, Law, add_run, is_energy, meet, no_runs, of_share
from .sweep import AHEAD, Tiles, neighbour, owner_of

OPENING = 0.55  # two nodes are distant if their radii add up to less than this share of their distance
LEAF = 48
PARTICLES_PER_NODE = 8  # at least; it bounds the memory
_MOST_WAITING = 1536  # pairs of nodes
# The columns of a node's numbers: its centre, radius and bounding box, and the force and its gradient there.
_RADIUS, _LOW, _HIGH, _FORCE, _GRADIENT, NUMBERS = 3, 4, 7, 10, 13, 19


class Forest(NamedTuple):
    """A row of `links` is a node's first slot, its end, and its first child or 0. Tree t starts at `roots[t]`."""

    links: np.ndarray
    numbers: np.ndarray
    roots: np.ndarray
    sizes: np.ndarray


@kernel
def meet_crowds(
    crew: Crew, cells: Sorted, forest: Forest, box: tuple, law: Law, meetings: np.ndarray, rounds: np.ndarray
) -> None:
    """Add the forces of `meetings`, among which round n begins at `rounds[n]`."""
    for_each(crew, len(forest.sizes), _grow, (cells, forest))
    for n in range(len(rounds) - 1):
        for_each(crew, rounds[n + 1] - rounds[n], _meet_trees, (meetings[rounds[n] :], cells, forest, box, law))
    for_each(crew, len(forest.sizes), _hand_down, (cells, forest))


@bare_kernel
def _grow(tree: int, cells: Sorted, forest: Forest) -> None:
    """Build a tree whose root's slots are set, reordering its particles."""
    links, positions, slots = forest.links, cells.positions, cells.slots
    node = forest.roots[tree]
    free = node + 1
    while node < free:
        start, stop, numbers = links[node, 0], links[node, 1], forest.numbers[node]
        axis, middle = _measure(positions, slots, start, stop, numbers)
        links[node, 2] = 0
        if stop - start > LEAF and free + 2 <= forest.roots[tree + 1]:
            edge = _partition(cells, start, stop, axis, middle)
            if start < edge < stop:
                links[node, 2], links[free, 0], links[free, 1] = free, start, edge
                links[free + 1, 0], links[free + 1, 1] = edge, stop
                free += 2
        node += 1
    forest.sizes[tree] = free - forest.roots[tree]


@bare_inlined
def _measure(positions: np.ndarray, slots: int, start: int, stop: int, numbers: np.ndarray) -> tuple[int, float]:
    """Fill in a node's geometry, and return its longest axis and the middle of that."""
    numbers[:] = 0
    longest = 0
    for axis in range(3):
        along = positions[axis * slots + start : axis * slots + stop]
        low, high, added = along[0], along[0], 0.0
        for x in along:
            low, high, added = min(low, x), max(high, x), added + x
        numbers[axis], numbers[_LOW + axis], numbers[_HIGH + axis] = added / len(along), low, high
        if high - low > numbers[_HIGH + longest] - numbers[_LOW + longest]:
            longest = axis
    x, y, z = axes_of(positions, slots, start, stop)
    farthest = numbers[_RADIUS]
    for n in range(len(x)):
        farthest = max(farthest, (x[n] - numbers[0]) ** 2 + (y[n] - numbers[1]) ** 2 + (z[n] - numbers[2]) ** 2)
    numbers[_RADIUS] = np.sqrt(farthest)
    return longest, (numbers[_LOW + longest] + numbers[_HIGH + longest]) / 2


@bare_inlined
def _partition(cells: Sorted, start: int, stop: int, axis: int, middle: float) -> int:
    positions, forces, who, slots, edge = cells.positions, cells.forces, cells.who, cells.slots, np.int64(start)
    for slot in range(start, stop):
        below = positions[np.uint64(axis * slots + slot)] < middle
        # Swapping in any case spares a branch that could not be predicted.
        for offset in (0, slots, 2 * slots):
            a, b = np.uint64(offset + slot), np.uint64(offset + edge)
            positions[a], positions[b] = positions[b], positions[a]
            forces[a], forces[b] = forces[b], forces[a]
        who[np.uint64(slot)], who[np.uint64(edge)] = who[np.uint64(edge)], who[np.uint64(slot)]
        edge += below
    return int(edge)


@kernel
def find_meetings(grid: CellGrid, places: np.ndarray, tiles: Tiles) -> np.ndarray:
    """Rows of two trees, the turns of the box between them, and a round in which no tree appears twice.

    `places` holds each tree's cell as (x, y, z), in their order.
    """
    nx, ny, nz = grid.shape
    keys = (places[:, 0] * ny + places[:, 1]) * nz + places[:, 2]
    meetings, found = np.empty((14 * len(keys), 6), np.int32), 0
    busy = np.zeros(len(keys), np.int64)
    for n in range(5):
        for step in (0, 1, -1):
            for tree in range(len(keys) if n or step >= 0 else 0):
                x, y, z = places[tree]
                (x2, turn_x), (z2, turn_z) = (
                    neighbour(x + (AHEAD[n - 1][0] if n else 0), nx, 1),
                    neighbour(z + step, nz, 1),
                )
                y2, turn_y = neighbour(y + (AHEAD[n - 1][1] if n else 0), ny, 1)
                key = (x2 * ny + y2) * nz + z2
                other = np.searchsorted(keys, key)
                if owner_of(tiles, x, y) == tiles.rank and other < len(keys) and keys[other] == key:
                    turn = 0
                    while (busy[tree] | busy[other]) >> turn & 1:
                        turn += 1
                    busy[tree] |= 1 << turn
                    busy[other] |= 1 << turn
                    for column, value in enumerate((tree, other, turn_x, turn_y, turn_z, turn)):
                        meetings[found, column] = value
                    found += 1
    return meetings[:found]


@bare_kernel
def _meet_trees(task: int, meetings: np.ndarray, cells: Sorted, forest: Forest, box: tuple, law: Law) -> None:
    meeting, waiting_a, waiting_b = (
        meetings[task],
        on_stack(_MOST_WAITING, forest.links),
        on_stack(_MOST_WAITING, forest.links),
    )
    links, numbers, real, runs = forest.links, forest.numbers, cells.forces.dtype.type, no_runs(cells)
    shift = (real(meeting[2] * box[0]), real(meeting[3] * box[1]), real(meeting[4] * box[2]))
    same_image = meeting[2] == meeting[3] == meeting[4] == 0
    waiting_a[0], waiting_b[0], depth = forest.roots[meeting[0]], forest.roots[meeting[1]], 1
    while depth:
        depth -= 1
        a, b = waiting_a[depth], waiting_b[depth]
        itself = a == b and same_image
        if not itself:
            dx, dy = numbers[b, 0] + shift[0] - numbers[a, 0], numbers[b, 1] + shift[1] - numbers[a, 1]
            dz = numbers[b, 2] + shift[2] - numbers[a, 2]
            if (numbers[a, _RADIUS] + numbers[b, _RADIUS]) ** 2 < OPENING**2 * (dx * dx + dy * dy + dz * dz):
                _meet_as_groups(forest, law, a, b, dx, dy, dz)
                continue
            if _gap2(numbers, a, b, shift) > law.cut2:
                continue
        child_a, child_b = links[a, 2], links[b, 2]
        if not (child_a or child_b) or depth > _MOST_WAITING - 3:
            for first in range(links[a, 0], links[a, 1], SINKS):
                add_run(runs, 0, first if itself else links[b, 0], links[b, 1], shift[0], shift[1], shift[2])
                meet(cells, law, first, links[a, 1], runs, 1, itself, True)
        elif itself:
            for n in range(3):
                waiting_a[depth + n], waiting_b[depth + n] = child_a + (n == 2), child_a + (n > 0)
            depth += 3
        else:
            opens_a = child_a and (not child_b or numbers[a, _RADIUS] >= numbers[b, _RADIUS])
            for n in range(2):
                waiting_a[depth + n], waiting_b[depth + n] = (child_a + n, b) if opens_a else (a, child_b + n)
            depth += 2


@bare_inlined
def _gap2(numbers: np.ndarray, a: int, b: int, shift: tuple) -> float:
    """The squared distance between two nodes' bounding boxes."""
    gap2 = 0.0
    for axis in range(3):
        ahead = numbers[b, _LOW + axis] + shift[axis] - numbers[a, _HIGH + axis]
        behind = numbers[a, _LOW + axis] - shift[axis] - numbers[b, _HIGH + axis]
        gap2 += max(ahead, behind, 0.0) ** 2
    return gap2


@bare_inlined
def _meet_as_groups(forest: Forest, law: Law, a: int, b: int, dx: float, dy: float, dz: float) -> None:
    links, numbers, r2 = forest.links, forest.numbers, dx * dx + dy * dy + dz * dz
    if r2 >= law.cut2:
        return
    mass_a, mass_b = links[a, 1] - links[a, 0], links[b, 1] - links[b, 0]
    inverse2 = min(1 / r2, law.inverse_core**2)
    u2, inverse = r2 * inverse2, np.sqrt(inverse2)
    if is_energy(law):
        depth = (1.875 - u2 * (1.25 - 0.375 * u2)) * inverse - of_share(r2, law)
        numbers[a, _FORCE] += mass_b * depth
        numbers[b, _FORCE] += mass_a * depth
        return
    pull = (2.5 - 1.5 * u2) * inverse * inverse2 - of_share(r2, law)
    # Twice the pull's derivative by r². The core's polynomial has the slope that Newton's law has at its edge.
    bend = -3 * inverse * inverse2 * inverse2 - 2 * (law.terms[1] + 2 * r2 * law.terms[2])
    for n, along in enumerate((dx, dy, dz)):
        numbers[a, _FORCE + n] += mass_b * pull * along
        numbers[b, _FORCE + n] -= mass_a * pull * along
    diagonal = (pull + bend * dx * dx, pull + bend * dy * dy, pull + bend * dz * dz)
    for n, slope in enumerate((*diagonal, bend * dy * dz, bend * dx * dz, bend * dx * dy)):
        numbers[a, _GRADIENT + n] -= mass_b * slope
        numbers[b, _GRADIENT + n] -= mass_a * slope


@bare_kernel
def _hand_down(tree: int, cells: Sorted, forest: Forest) -> None:
    """Pass what the groups have felt to their particles. Parents come before their children."""
    links, numbers, positions, slots = forest.links, forest.numbers, cells.positions, cells.slots
    for node in range(forest.roots[tree], forest.roots[tree] + forest.sizes[tree]):
        own = numbers[node]
        if links[node, 2]:
            for child in (links[node, 2], links[node, 2] + 1):
                force = _force_at(own, numbers[child, 0], numbers[child, 1], numbers[child, 2])
                for n in range(3):
                    numbers[child, _FORCE + n] += force[n]
                for n in range(_GRADIENT, NUMBERS):
                    numbers[child, n] += own[n]
            continue
        for slot in range(links[node, 0], links[node, 1]):
            force = _force_at(own, positions[slot], positions[slots + slot], positions[2 * slots + slot])
            for n in range(3):
                cells.forces[n * slots + slot] += force[n]


@bare_inlined
def _force_at(node: np.ndarray, x: float, y: float, z: float) -> tuple[float, float, float]:
    dx, dy, dz = x - node[0], y - node[1], z - node[2]
    xx, yy, zz, yz = node[_GRADIENT], node[_GRADIENT + 1], node[_GRADIENT + 2], node[_GRADIENT + 3]
    xz, xy = node[_GRADIENT + 4], node[_GRADIENT + 5]
    return (
        node[_FORCE] + xx * dx + xy * dy + xz * dz,
        node[_FORCE + 1] + xy * dx + yy * dy + yz * dz,
        node[_FORCE + 2] + xz * dx + yz * dy + zz * dz,
    )


def plant(spans: np.ndarray, dtype: np.dtype) -> Forest:
    """Room for a tree over each of these spans of slots."""
    roots = np.append(0, np.cumsum((spans[:, 1] - spans[:, 0]) // PARTICLES_PER_NODE))
    links = np.empty((roots[-1], 3), np.int64)
    links[roots[:-1], :2] = spans
    return Forest(links, np.empty((roots[-1], NUMBERS), dtype), roots, np.zeros(len(spans), np.int64))
