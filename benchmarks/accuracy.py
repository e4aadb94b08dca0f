"""The presets and fastpm beside a full N-body run: their errors, and their cost on one core."""

import sys
import time
import warnings
from pathlib import Path
from statistics import median

import fastpm.core
import numpy as np
from cases import linear_power
from matplotlib.figure import Figure
from reference import WAVENUMBERS, Reference

from fastpm_ext import ForceOptions, Solver, leapfrog, make_stages
from fastpm_ext.cli.tables import format_table

reference = Reference.from_flags(__doc__)
pm, background, a_start = reference.mesh(), reference.background, reference.a_start
GADGET = {"cost": 185, "P": [1.0, 0.996, 0.992, 0.973]}  # with a softening of 0.08 Mpc/h and looser tolerances
warnings.simplefilter("ignore")


def timed(solver, state, stepping):
    began = time.process_time()
    solver.nbody(state, stepping)
    return state, time.process_time() - began


def with_fastpm(steps, a_end=1.0):
    solver, ours = fastpm.core.Solver(pm, linear_power().cosmo, B=2), reference.start()
    state = fastpm.core.StateVector(solver, ours.Q)
    state.S, state.P, state.a = ours.S, ours.P, ours.a
    return ours, timed(solver, state, leapfrog(np.linspace(a_start, a_end, steps + 1)))[1]


def with_preset(name, a_end=1.0, steps=None, **arguments):
    solver = Solver.from_preset(pm, background, name, a_start=a_start, a_end=a_end, threads=1, **arguments)
    return timed(solver, reference.start(), solver.make_stages(a_start, a_end, steps))


def with_mesh(steps, B):
    solver = Solver(pm, background, B, stepper="bullfrog", force=ForceOptions(), threads=1)
    return timed(solver, reference.start(), make_stages(background, a_start, 1.0, steps))


def row(label, state, seconds, name="z0"):
    P, r = reference.spectra(state, name)
    halos, velocity = reference.halos(state, name), reference.velocity(state, name)
    print(label, name, f"{seconds:.2f} s", file=sys.stderr, flush=True)
    spectrum, counts = " / ".join(f"{x:.3f}" for x in P), " / ".join(f"{x:.2f}" for x in halos)
    return P, (label, spectrum, f"{r[-1]:.3f}", counts, f"{velocity:.3f}", f"{seconds / unit:.2f}")


def show(title, rows):
    print(format_table((title, f"P at k = {WAVENUMBERS}", "r", "halos", "velocity", "cost"), rows), end="\n\n")


with_preset("halos", 0.9, steps=2)  # loads the kernels
with_preset("fast", steps=1)
unit = median(with_fastpm(10)[1] for _ in range(3))
runs = {"fastpm, 10 steps": with_fastpm(10), "fastpm, 40 steps": with_fastpm(40)}
runs |= {name: with_preset(name) for name in ("fast", "halos", "nbody")}
runs |= {"mesh alone, 48 steps": with_mesh(48, 2), "mesh alone, B = 4, 24 steps": with_mesh(24, 4)}
results = {label: row(label, *run) for label, run in runs.items()}
print(f"ten steps of fastpm: {unit:.2f} s; the reference's halos:", *map(reference.halo_counts, ("z0", "z1")))
show("z = 0", [cells for _, cells in results.values()])

a = reference.summary("z1").a
earlier = {"fastpm, 10 steps": with_fastpm(10, a)} | {name: with_preset(name, a) for name in ("fast", "halos", "nbody")}
show("z = 1", [row(label, *run, "z1")[1] for label, run in earlier.items()])
if "--steppers" in sys.argv:
    names = ("fastpm-kdk", "fastpm-dkd", "lptfrog", "tsafpm", "powerfrog", "symplectic2", "symplectic4")
    show("halos, with", [row(name, *with_preset("halos", steps=13, stepper=name))[1] for name in names])

STYLES = ("C0s", "C9s", "C2o", "C1o", "C3o", "C7^", "C7v", "k*")
figure = Figure(figsize=(11, 3.9), layout="constrained")
points = {label: (runs[label][1] / unit, P) for label, (P, _) in results.items()}
points["Gadget-4"] = (GADGET["cost"], GADGET["P"])
for axis, column in zip(figure.subplots(1, 2), (1, 3), strict=True):
    for (label, (cost, P)), style in zip(points.items(), STYLES, strict=True):
        axis.loglog(cost, max(100 * abs(P[column] - 1), 0.2), style, label=label, markersize=8)
    axis.set(xlabel="CPU time, in units of ten fastpm steps", xlim=(0.06, 900))
    axis.set(ylabel=f"error of P(k) at k = {WAVENUMBERS[column]} h/Mpc [%]", ylim=(0.15, 90))
    axis.grid(alpha=0.3)
figure.legend(*axis.get_legend_handles_labels(), loc="outside right center")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/accuracy.png", dpi=90)
