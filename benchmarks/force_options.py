"""Every combination of the mesh force's options against a full N-body run. It takes hours on one core.

Prints fastpm_ext/gravity/lattice_correlations.csv, from which the solver's warnings come.
"""

from itertools import product

from reference import SIZE, Reference

from fastpm_ext import ForceOptions, Solver, make_stages


def start_on_lattice(solver):
    """The sheet needs to know each particle's node."""
    state, nodes = reference.start(), solver.lattice()
    state.Q, state.S = nodes, (state.X - nodes + SIZE / 2) % SIZE - SIZE / 2
    return state


reference = Reference.from_flags(__doc__)
print("B,resample,dealias,window,gradient,plain,interlace,deconvolve,both")
for B, resample, dealias, window, gradient in product(
    (1, 2, 3, 4), (1, 2), (0, 1), ("cic", "tsc", "pcs"), ("fd4", "fd2", "exact")
):
    row = [B, resample, dealias, window, gradient]
    for deconvolve, interlace in product((False, True), repeat=2):
        force = ForceOptions(window, gradient, deconvolve, interlace, resample, dealias)
        solver = Solver(reference.mesh(), reference.background, B, stepper="bullfrog", force=force)
        state = solver.nbody(start_on_lattice(solver), make_stages(solver.background, reference.a_start, 1.0, 12))
        row.append(f"{reference.spectra(state)[1][1]:.4f}")
    print(*row, sep=",", flush=True)
