"""Displacement errors against the number of steps in 3D, for DKD and KDK schemes."""

import numpy as np
from common import COLOURS, linear_power, panels, parse_flags, save, say
from pmesh.pm import ParticleMesh

from fastpm_ext import ForceOptions, Solver, make_stages
from fastpm_ext.analysis import displacement_error

flags = parse_flags(__doc__, large="Camels alone, at the paper's size of 256³, for about two hours on two cores")
A_START = 1 / 128
CAMELS = 25 / 256, linear_power(0.3, 0.8, k_max=60.0)


def simulator(particles, spacing, power, dtype, force):
    solver = Solver(ParticleMesh([particles] * 3, particles * spacing, dtype=dtype), power.cosmo, B=2, force=force)
    start = solver.lpt(solver.linear(solver.whitenoise(1), power), None, A_START, spectral=True)

    def evolve(stepper, steps):
        return solver.nbody(start.copy(), make_stages(solver.background, A_START, 1.0, steps), stepper=stepper)

    return evolve


def small_boxes():
    particles, reference_steps = (8, 16) if flags.quick else (32, 8192)
    counts = 2 ** np.arange(1, 3 if flags.quick else 11)
    pairs = {"fastpm-dkd": "fastpm-kdk", "powerfrog": None}
    pairs |= {name: f"{name}-kdk" for name in ("lptfrog", "tsafpm", "symplectic2")}
    suites = {"Quijote": (1000 / 512, linear_power()), "Camels": CAMELS}
    figure, axes = panels(2, 2)
    for row, (suite, model) in zip(axes, suites.items(), strict=True):
        evolve = simulator(particles, *model, "f8", ForceOptions(interlace=True))
        truth = evolve("fastpm-kdk", reference_steps)
        say(f"{suite}'s resolution: L² error in Mpc/h for {counts} steps; orders in L² and L∞ from the last three")
        for dkd, kdk in pairs.items():
            for name, line in ((dkd, "-"), (kdk, "--")) if kdk else ((dkd, "-"),):
                errors = np.array([displacement_error(evolve(name, count), truth)[:2] for count in counts])
                orders = -np.polyfit(np.log(counts[-3:]), np.log(errors[-3:]), 1)[0]
                say(f"  {name:<16}", *(f"{error:8.2g}" for error in errors[:, 0]), " ", orders.round(2))
                say(f"  {'  in L∞':<16}", *(f"{error:8.2g}" for error in errors[:, 1]))
                for axis, values in zip(row, errors.T, strict=True):
                    axis.loglog(counts, values, line, color=COLOURS[dkd], label=name)
        for axis, norm in zip(row, ("L²", "L∞"), strict=True):
            axis.set(title=f"{suite}'s resolution", xlabel="steps", ylabel=f"{norm} error [Mpc/h]")
    axes[0, 0].legend(fontsize="x-small")
    save(figure, flags, "convergence_3d.png")


def camels_in_full():
    """Each run is set against one of twice its steps, since the paper's reference of 32,768 would take too long."""
    evolve = simulator(8 if flags.quick else 256, *CAMELS, "f4", ForceOptions())
    counts = 2 ** (np.arange(2, 4) if flags.quick else np.arange(6, 11))
    say("steps, and the L², L∞ and median distance in Mpc/h from a run of twice as many")
    coarse, errors = evolve("fastpm-dkd", counts[0]), []
    for count in counts:
        fine = evolve("fastpm-dkd", 2 * count)
        distances = fine.comm.gather(np.linalg.norm(fine.S - coarse.S, axis=1))
        median = fine.comm.bcast(distances and np.median(np.concatenate(distances)))
        errors.append([*displacement_error(coarse, fine)[:2], median])
        say(f"{count:6}", *(f"{error:9.3g}" for error in errors[-1]))
        coarse = fine
    figure, axis = panels(1, 1)
    for norm, values in zip(("L²", "L∞", "median"), np.transpose(errors), strict=True):
        say(f"orders in {norm}:", -np.diff(np.log2(values)).round(2))
        axis.loglog(counts, values, "o-", label=norm)
    axis.set(title="Camels", xlabel="steps", ylabel="distance [Mpc/h]")
    axis.legend()
    save(figure, flags, "convergence_3d_large.png")


if flags.large:
    camels_in_full()
else:
    small_boxes()
