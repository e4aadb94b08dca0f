"""Measurements of the pair force, halos and light cones, for run.py, as in cases.py."""

import time

import numpy as np
from cases import (
    A_START,
    OMEGA_M,
    SEED,
    SPACING,
    clustered,
    from_noise,
    linear_power,
    main,
    make_solver,
    mesh,
    schedule,
    seconds,
    tabulated_power,
)
from pmesh.pm import ParticleMesh

from fastpm_ext import Background, Lightcone, Solver, analysis, find_halos, leapfrog


def best(work, rounds=3):
    return min(seconds(work) for _ in range(rounds))


def pairs(side, spacing=SPACING, preset="halos", a_start=0.04):
    """Seconds for the steps of a preset, and then for one pair force and for finding the halos."""
    pm, power = ParticleMesh([side] * 3, spacing * side, dtype="f4"), linear_power(60.0)
    solver = Solver.from_preset(pm, Background(OMEGA_M), preset, a_start=a_start)
    state = solver.lpt(solver.linear(solver.whitenoise(SEED), power), None, a_start, order=3)
    stages = solver.make_stages(a_start, 1.0)
    solver.nbody(state.copy(), stages[:4])  # loads the kernels
    run = seconds(lambda: solver.nbody(state, stages))
    force, search = best(lambda: solver.gravity.pair_force(state, OMEGA_M)), best(lambda: find_halos(state))
    return {"run": run, "steps": len(stages) - 1, "force": force, "halos": search}


def their_multipoles(catalog, side):
    from nbodykit.lab import FFTPower

    catalog["Seen"] = catalog["Position"] + catalog["VelocityOffset"] * [0, 0, 1]
    field = catalog.to_mesh(side, resampler="tsc", interlaced=True, compensated=True, position="Seen")
    return FFTPower(field, "2d", poles=[0, 2, 4], kmin=0.01).poles


def analyses(side, theirs=True):
    """Our seconds and nbodykit's, for halos and for the multipoles of matter and of halos."""
    from nbodykit.lab import FOF

    state = clustered(mesh(side))
    halos, matter = find_halos(state), state.to_catalog()
    works = {
        "halos": (lambda: find_halos(state), lambda: FOF(matter, 0.2, 20).find_features()),
        "multipoles of matter": (lambda: analysis.multipoles(state), lambda: their_multipoles(matter, side)),
        "multipoles of halos": (lambda: analysis.multipoles(halos), lambda: their_multipoles(halos, side)),
    }
    return {name: [best(ours), best(other, 1) if theirs else None] for name, (ours, other) in works.items()}


def mock(code, side):
    """Seconds from a seed to halos and their multipoles, with ten steps."""
    from nbodykit.lab import FOF, ArrayCatalog

    power, cosmo = tabulated_power(), linear_power().cosmo

    def work():
        solver = make_solver(code, mesh(side), stepper="bullfrog")
        stages = schedule("bullfrog" if code == "ours" else "fastpm-kdk", 10)
        state = solver.nbody(from_noise(solver, solver.whitenoise(SEED), power), leapfrog(stages))
        if code == "ours":
            return analysis.multipoles(find_halos(state))
        box = {"BoxSize": solver.pm.BoxSize, "Nmesh": solver.pm.Nmesh}
        matter = ArrayCatalog({"Position": state.X % box["BoxSize"], "Velocity": state.V}, **box)
        return their_multipoles(FOF(matter, 0.2, 20).to_halos(1.0, cosmo, 0.0), side)

    return best(work, 4 if code == "ours" else 1)


def lightcone(side, size, z_max):
    """Seconds for 12 steps without and with maps of a cone inside the box, the least of four turns."""
    solver = make_solver("ours", ParticleMesh([side] * 3, size, dtype="f4"), stepper="bullfrog")
    start, times = from_noise(solver, solver.whitenoise(SEED), tabulated_power(), A_START), []
    for with_maps in (False, True) * 4:
        cone = Lightcone(z_max, [size / 2] * 3, nside=128, particles=False) if with_maps else None
        state, began = start.copy(), time.perf_counter()
        solver.nbody(state, schedule("bullfrog", 12), lightcone=cone)
        times.append(time.perf_counter() - began)
    return np.reshape(times, (-1, 2)).min(axis=0).tolist()


if __name__ == "__main__":
    main(globals())
