"""The peak memory of a run, from the arrays that it holds at its fullest moments."""

import math
from collections.abc import Sequence
from importlib.util import find_spec

from pfft import split_size_2d

from ..gravity.kernels import GHOSTS_ABOVE, GHOSTS_BELOW
from ..gravity.layout import suits_slabs
from ..gravity.routing import MOST_ABSENT
from ..initial.nongaussian import meshes_held
from ..steppers.operations import Force, Kick
from .description import Run

# Python with MPI, numba and SciPy; and nbodykit with CLASS's tables on top of that.
_INTERPRETER, _CLASS = 220e6, 180e6
_NEIGHBOUR_KERNELS, _HALOTOOLS = 40e6, 200e6
_JAX = 115e6  # which nbodykit imports wherever it is installed
_ACROSS_RANKS = 50e6  # measured on 2 to 8 ranks, beyond the arrays in use
_GHOSTS = GHOSTS_BELOW + GHOSTS_ABOVE
_TRAVEL = 5.0  # Mpc/h along an axis, on average, by z = 0


def bytes_per_rank(run: Run, ranks: int, extra_states: int = 0) -> float:
    config, schedule, word = run.config, run.schedule, run.dtype.itemsize
    particles = run.box.count / ranks
    vector, small_mesh = 3 * word * particles, word * run.box.side**3 / ranks
    state = (3 + 2 * extra_states) * vector + (8 * particles if run.inputs.file else 0)
    pencils = split_size_2d(ranks)

    def sorting(grid: Sequence[int]) -> float:
        """The copies of positions that are sorted, sent and received, for a mesh on this grid of ranks."""
        if ranks == 1:
            return 1.2 * vector * bool(run.inputs.file)
        drifted = min(sum(parts * _TRAVEL / run.box.size for parts in grid if parts > 1), 1)
        staying = 1 / ranks if run.inputs.file else (1 - drifted) * pencils[0] / grid[0]
        absent = 1 - staying
        return (1.2 + absent if absent > MOST_ABSENT else 0.1 + 3.8 * absent) * vector

    def meshes(side: int, grid: Sequence[int], spectral: bool = False) -> float:
        padded = word * math.prod(-(-side // parts) + _GHOSTS for parts in (*grid, 1))
        bare = word * side**3 / ranks
        return padded + (bare if ranks > 1 else 0) + (3 * bare + 1.3 * vector if spectral else 0)

    def force(B: int, spectral: bool, on_sheet: bool) -> float:
        side = run.box.side * B
        grid = (ranks, 1) if suits_slabs([side] * 3, run.box.side**3, ranks) else pencils
        return meshes(side, grid, spectral) + sorting(grid) + on_sheet * (3 * vector + 6 * small_mesh)

    def pairs() -> float:
        """Sorted positions, the levels and the table of the Green's function. The forces borrow the idle mesh."""
        if not run.split:
            return 0
        mesh, levels = word * (run.box.side * config.force.B) ** 3 / ranks, 6 * particles * bool(run.force.nesting)
        beyond_mesh = max(vector + 4 * particles - mesh, 0)
        return vector + levels + mesh / 8 + beyond_mesh + (2.6 * vector if ranks > 1 else 0)

    operations = schedule.operations
    kept = len({op.keep for op in operations if isinstance(op, Force)} - {None})
    stored = run.force.interlace or ranks > 1 or sum(isinstance(op, Kick) for op in operations) != schedule.forces
    stepping = force(config.force.B, run.force.gradient == "exact", run.force.needs_lattice)
    stepping += (stored + 1.5 * kept) * vector + pairs()
    saving = stepping + (4 if ranks > 1 or run.inputs.file else 1) * word * particles if config.output.snapshots else 0
    output, cone = config.output, run.cone_forecast(ranks)
    measured = output.mesh or run.box.side
    measuring = meshes(measured, pencils) + 4 * word * measured**3 / ranks + sorting(pencils)
    measuring += (stored + bool(output.multipoles)) * vector
    measuring *= bool(output.power or output.multipoles or output.density)
    if output.velocity:
        measuring = max(measuring, (5 * word * measured**3) / ranks + (stored + 0.5) * vector)
    grouping = output.halos * (vector + 21 * particles if ranks == 1 else 2 * vector + 24 * particles)
    if config.galaxies.model and config.lightcone.halos and output.multipoles:
        grouping = max(grouping, 10 * 4 * measured**3 / ranks)
    between = 4 * vector * output.interpolate
    stepping += cone.working_bytes if cone else 0
    starting = 0.0
    if config.initial.method != "lpt":
        starting = force(2, True, True) + vector + small_mesh
    elif not run.inputs.file:
        order = config.initial.order
        starting = small_mesh * (7 if order <= 2 else 13 * order - 10)
    if config.initial.f_NL:
        starting = max(starting, small_mesh * meshes_held(config.initial.f_NL_shape) - state)
    starting += small_mesh * (output.noise + run.universe.has_neutrinos)

    has_class = config.cosmology.radiation or run.uses_class or run.universe.has_neutrinos
    libraries = _INTERPRETER + _CLASS * has_class
    libraries += _JAX * bool((has_class or config.galaxies.model) and find_spec("jax"))
    libraries += _NEIGHBOUR_KERNELS * bool(run.split or output.halos or cone)
    libraries += _HALOTOOLS * bool(config.galaxies.model)
    libraries += _ACROSS_RANKS * (ranks > 1)
    return libraries + state + max(max(stepping, saving, measuring, grouping) + between, starting)
