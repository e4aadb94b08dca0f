"""The presets beside Mini_N64_L32, the Abacus run of abacusutils' tests: their errors, and their cost on one core."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from cost import in_turns, timed, with_fastpm
from pmesh.pm import ParticleMesh
from reference import correlation, halo_counts, mean_power, rms_velocity, shell_modes

from fastpm_ext import Background, Solver, StateVector

WAVENUMBERS, A_START = (1.0, 2.5, 5.0, 10.0), 1 / 13

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="with linear.npy, its δ at z = 0, and z0.npz, its X and V in km/s")
parser.add_argument("--runs", type=int, default=4, help="from starts that differ by rounding, since orbits are chaotic")
flags = parser.parse_args()

pm, background = ParticleMesh([64] * 3, 32.0, dtype="f4"), Background(0.315192)
linear, theirs = np.load(flags.folder / "linear.npy"), np.load(flags.folder / "z0.npz")
final = StateVector(None, theirs["X"], BoxSize=pm.BoxSize, comm=pm.comm)
modes, velocity = shell_modes(final, WAVENUMBERS), np.sqrt(3 * np.square(theirs["V"]).mean(dtype=float))
print(f"Abacus has {halo_counts(final)} halos. P at k = {WAVENUMBERS}, r at 5, halos, velocity and cost:")


def start(solver, run):
    return solver.lpt(linear * (1 + 1e-6 * run), None, A_START, order=3)


def evolve(solver, run):
    return timed(solver, start(solver, run), solver.make_stages(A_START, 1.0))


for name in ("halos", "nbody"):
    solver, rows = Solver.from_preset(pm, background, name, a_start=A_START, threads=1), []
    solver.nbody(start(solver, 0), solver.make_stages(A_START, 1.0)[:3])  # loads the kernels
    for run in range(flags.runs):
        state, cost = in_turns(partial(evolve, solver, run), lambda s=solver: with_fastpm(pm, start(s, 0)), rounds=1)
        ours = shell_modes(state, WAVENUMBERS)
        power, r = mean_power(ours) / mean_power(modes), correlation(ours[2], modes[2])
        rows.append([*power, r, *halo_counts(state), rms_velocity(state) / velocity, cost])
    for label, statistic in (("mean", np.mean), ("least", np.min), ("most", np.max)):
        print(name, len(state.header["stages"]) - 1, "steps,", label, *(f"{x:.3f}" for x in statistic(rows, axis=0)))
