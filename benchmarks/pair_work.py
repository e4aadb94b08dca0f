"""The pairs of a run at z = 0: the time of one beside the core's peak, and how evenly many ranks would share them."""

import argparse
import math
import time
from pathlib import Path

import numpy as np
from cases import OMEGA_M, SEED, from_noise, mesh, seconds, tabulated_power

from fastpm_ext import Background, Solver
from fastpm_ext.cli.tables import format_table
from fastpm_ext.gravity.pairs import balance, cells, direct, sweep, tuned
from fastpm_ext.parallel import octets
from fastpm_ext.parallel.crew import gathered
from fastpm_ext.parallel.jit import bare_kernel, read_only

OPERATIONS_A_PAIR = 31  # additions, multiplications and the root, as direct.py writes them

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--side", type=int, default=256, help="particles along a side")
parser.add_argument("--positions", type=Path, help="a .npy file in which to keep the run's positions, or that has them")
flags = parser.parse_args()
if flags.side % 32 or flags.side < 64:
    parser.error("1024 ranks need a side of 64, 96, 128 or a larger multiple of 32")

solver = Solver.from_preset(mesh(flags.side), Background(OMEGA_M), "halos")
if flags.positions and flags.positions.exists():
    X = np.load(flags.positions)
else:
    start = from_noise(solver, solver.whitenoise(SEED), tabulated_power(), 0.04)
    X = solver.nbody(start, solver.make_stages(0.04, 1.0)).X
    if flags.positions:
        np.save(flags.positions, X)
pm, split = solver.pm, solver.gravity.split


@bare_kernel
def multiply_and_add(numbers, rounds):
    a, b = octets.in_each_row(octets.load(numbers, 0)), octets.in_each_row(octets.load(numbers, 1))
    c, d = octets.in_each_row(octets.load(numbers, 2)), octets.in_each_row(octets.load(numbers, 3))
    factor = numbers[0]
    for _ in range(rounds):
        a, b, c, d = a * factor + factor, b * factor + factor, c * factor + factor, d * factor + factor
    octets.add_to(numbers, 4, octets.column_sums(a + b + c + d), 8)


def sorted_box(positions, grid):
    flat = np.ascontiguousarray(positions).reshape(-1)
    with gathered(1) as crew:
        result = cells.Sorted.room_for(len(positions), flat.dtype, grid, np.empty, np.empty, crew)
        assert cells.sort_into_columns(crew, read_only(flat), flat[:0], grid, result)
    return result


def pairs_by_column():
    """Those within the cut that fall to each column, from the kernel itself with a potential of 1 and no trees."""
    grid = tuned.cell_grid(pm.BoxSize, split.cut, len(X))
    box, side = sorted_box(X, grid), grid.shape[0]
    law = direct.make_law(split, grid.box[0], X.dtype, is_energy=True)
    law = law._replace(inverse_core=np.float32(0), terms=tuple(np.float32([-1, 0, 0, 0])))
    owners, pairs = np.ones((side, side), np.int32), np.zeros((side, side))
    for x, y in np.ndindex(side, side):
        owners[x, y] = 0
        sweep.meet_row(box, grid, sweep.Tiles(np.arange(side), np.arange(side), owners, 0), law, x)
        owners[x, y] = 1
        for along_x, along_y in ((0, 0), *sweep.AHEAD):
            felt = box.forces[slice(*cells.span_of_column(box, (x + along_x) % side, (y + along_y) % side))]
            pairs[x, y] += felt.sum(dtype=float) / 2
            felt[:] = 0
    return pairs - np.diff(box.starts[box.rows]) / 2  # each particle has met itself


def seconds_by_rank(owners, ranks, columns):
    """Each rank's pair force on its own particles and ghosts, one after another on this core. The least of seven."""
    order = np.argsort(columns, kind="stable")
    firsts, taken = np.searchsorted(columns[order], np.arange(owners.size + 1)), np.full(ranks, np.inf)
    force, side = tuned.TunedPairs(pm, solver.gravity.splits, 1), len(owners)
    for rank in [*range(ranks)] * 7:
        own = owners == rank
        held = np.flatnonzero(np.any([own, *(np.roll(own, step, (0, 1)) for step in sweep.AHEAD)], axis=0))
        part = X[np.concatenate([order[firsts[column] : firsts[column + 1]] for column in held])]
        force._columns[0].tiles = sweep.Tiles(np.arange(side), np.arange(side), owners, rank)  # noqa: SLF001
        began = time.thread_time()
        force.forces(part, part[:0], 1.0, None)
        taken[rank] = min(taken[rank], time.thread_time() - began)
    return taken


pairs, force = pairs_by_column(), tuned.TunedPairs(pm, solver.gravity.splits, 1)
taken = min(seconds(lambda: force.forces(X, X[:0], 1.0, solver.gravity.engine.idle_memory())) for _ in range(4))
rounds = 10_000_000
peak = 256 * rounds / min(seconds(lambda: multiply_and_add(np.full(16, 0.5, "f4"), rounds)) for _ in range(5))
print(f"{pairs.sum() / len(X):.1f} pairs a particle, {taken / pairs.sum() * 1e9:.2f} ns each with the sorting")
print(f"at the core's peak of {peak / 1e9:.0f} Gflop/s, one would take {OPERATIONS_A_PAIR / peak * 1e9:.2f} ns")

grid, rows = tuned.cell_grid(pm.BoxSize, split.cut, len(X)), []
columns = np.minimum(X[:, :2] % grid.box[0] * (grid.shape[0] / grid.box[0]), grid.shape[0] - 1).astype(int)
columns = np.ravel_multi_index(columns.T, pairs.shape)
for ranks in (64, 1024):
    parts = math.isqrt(ranks)
    size = np.array([flags.side // parts] * 2)
    domains = {rank: (size * divmod(rank, parts), size) for rank in range(ranks)}
    edges, homes = balance.tiles_of(grid.shape, pm.Nmesh, domains, ranks)
    of_x, of_y = map(balance.tile_of_each_column, edges)
    stride, work = tuned.sample_stride(len(X), ranks), np.zeros(homes.shape, np.int64)
    sweep.weigh_tiles(
        sorted_box(X[::stride], grid), grid, sweep.Tiles(of_x, of_y, 0 * homes, 0), split.cut, stride, work
    )
    shared = balance.shared_out(work.reshape(-1), homes.reshape(-1), ranks).reshape(homes.shape)
    for label, tiles in (("equal volumes", homes), ("by work", shared)):
        owners = tiles[np.ix_(of_x, of_y)]
        counted, timed = np.bincount(owners.reshape(-1), pairs.reshape(-1)), seconds_by_rank(owners, ranks, columns)
        moved = (owners != homes[np.ix_(of_x, of_y)]).reshape(-1)[columns].mean()
        ratios = (f"{values.max() / values.mean():.2f}" for values in (counted, timed))
        rows.append((ranks, label, *ratios, f"{timed.max() * 1e3:.1f}", f"{moved:.1%}"))
print(format_table(("ranks", "shared", "most pairs / mean", "most time / mean", "most ms", "particles moved"), rows))
print(f"The fullest column has {pairs.max() / pairs.sum() * 1024:.2f} times the mean pairs of 1024 ranks.")
