"""The peak memory of a run, from the arrays that it holds at its fullest moments."""

import math

from ..gravity.kernels import GHOSTS_ABOVE, GHOSTS_BELOW
from ..steppers.operations import Force, Kick
from .description import Run

# Python with MPI, numba and SciPy; and nbodykit with CLASS's tables on top of that.
_INTERPRETER, _CLASS = 220e6, 180e6
_NEIGHBOUR_KERNELS = 40e6
_GHOSTS = GHOSTS_BELOW + GHOSTS_ABOVE


def bytes_per_rank(run: Run, ranks: int, extra_states: int = 0) -> float:
    config, schedule, word = run.config, run.schedule, run.dtype.itemsize
    particles = run.box.count / ranks
    vector, small_mesh = 3 * word * particles, word * run.box.side**3 / ranks
    state = (3 + 2 * extra_states) * vector + (8 * particles if run.inputs.file else 0)
    # Sorted positions, their tiles and, across ranks, the particles received.
    sorting = (1.2 if ranks == 1 else 1.3) * vector if ranks > 1 or run.inputs.file else 0

    def meshes(side: int, spectral: bool = False) -> float:
        pencil = side / math.sqrt(ranks)
        padded, bare = word * (pencil + _GHOSTS) ** 2 * (side + _GHOSTS), word * side**3 / ranks
        return padded + (1.5 * bare if ranks > 1 else 0) + (3 * bare + 1.3 * vector if spectral else 0)

    def force(B: int, spectral: bool, on_sheet: bool) -> float:
        return meshes(run.box.side * B, spectral) + sorting + on_sheet * (3 * vector + 6 * small_mesh)

    def pairs() -> float:
        """Sorted positions, cells and the table of the Green's function. The forces borrow the idle mesh."""
        if not run.split:
            return 0
        cells, mesh = (run.box.size / run.split.cut) ** 3 / ranks, word * (run.box.side * config.force.B) ** 3 / ranks
        beyond_mesh = max(vector + 4 * particles - mesh, 0)
        return vector + 16 * cells + mesh / 8 + beyond_mesh + (2.6 * vector if ranks > 1 else 0)

    operations = schedule.operations
    kept = len({op.keep for op in operations if isinstance(op, Force)} - {None})
    stored = run.force.interlace or ranks > 1 or sum(isinstance(op, Kick) for op in operations) != schedule.forces
    stepping = force(config.force.B, run.force.gradient == "exact", run.force.needs_lattice)
    stepping += (stored + 1.5 * kept) * vector + pairs()
    saving = stepping + (4 if sorting else 1) * word * particles if config.output.snapshots else 0
    output, cone = config.output, run.cone_forecast(ranks)
    measured = output.mesh or run.box.side
    measuring = (
        meshes(measured) + 4 * word * measured**3 / ranks + sorting + (stored + bool(output.multipoles)) * vector
    )
    measuring *= bool(output.power or output.multipoles or output.density)
    grouping = output.halos * (vector + 21 * particles if ranks == 1 else 4 * vector + 50 * particles)
    between = 4 * vector * output.interpolate
    stepping += cone.working_bytes if cone else 0
    starting = 0.0
    if config.initial.method != "lpt":
        starting = force(2, True, True) + vector + small_mesh
    elif not run.inputs.file:
        order = config.initial.order
        starting = small_mesh * (7 if order <= 2 else 13 * order - 10)
    starting += small_mesh * output.noise

    libraries = _INTERPRETER + _CLASS * (config.cosmology.radiation or run.uses_class)
    libraries += _NEIGHBOUR_KERNELS * bool(run.split or output.halos or cone)
    return libraries + state + max(max(stepping, saving, measuring, grouping) + between, starting)
