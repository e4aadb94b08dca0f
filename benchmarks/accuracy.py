"""The presets and fastpm beside a full N-body run: their errors, and their cost on one core."""

import sys
import warnings
from functools import partial
from pathlib import Path

from cost import in_turns, timed, with_fastpm
from matplotlib.figure import Figure
from reference import WAVENUMBERS, Reference

from fastpm_ext import ForceOptions, Solver, make_stages
from fastpm_ext.cli.tables import format_table

reference = Reference.from_flags(__doc__)
pm, background, a_start = reference.mesh(), reference.background, reference.a_start
# Cost and P(k) of other codes from the same start, measured elsewhere. docs/accuracy.md has their settings.
OTHERS = {"PKDGRAV3": (44, [1.0, 0.995, 0.990, 0.979]), "Gadget-4": (185, [1.0, 0.996, 0.992, 0.973])}
warnings.simplefilter("ignore")


def unit(steps=10, a_end=1.0):
    return with_fastpm(pm, reference.start(), steps, a_end)


def with_preset(name, a_end=1.0, steps=None, **arguments):
    solver = Solver.from_preset(pm, background, name, a_start=a_start, a_end=a_end, threads=1, **arguments)
    return timed(solver, reference.start(), solver.make_stages(a_start, a_end, steps))


def with_mesh(steps, B):
    solver = Solver(pm, background, B, stepper="bullfrog", force=ForceOptions(), threads=1)
    return timed(solver, reference.start(), make_stages(background, a_start, 1.0, steps))


def row(label, run, name="z0", rounds=3):
    state, cost = in_turns(run, unit, rounds)
    P, r = reference.spectra(state, name)
    halos, velocity = reference.halos(state, name), reference.velocity(state, name)
    print(label, name, f"{cost:.2f}", file=sys.stderr, flush=True)
    spectrum, counts = " / ".join(f"{x:.3f}" for x in P), " / ".join(f"{x:.2f}" for x in halos)
    return (cost, P), (label, spectrum, f"{r[-1]:.3f}", counts, f"{velocity:.3f}", f"{cost:.2f}")


def show(title, rows):
    print(format_table((title, f"P at k = {WAVENUMBERS}", "r", "halos", "velocity", "cost"), rows), end="\n\n")


with_preset("halos", 0.9, steps=2)  # loads the kernels
with_preset("fast", steps=1)
PRESETS = ("fast", "halos", "nbody")
results = {f"fastpm, {steps} steps": row(f"fastpm, {steps} steps", partial(unit, steps)) for steps in (10, 40)}
results |= {name: row(name, partial(with_preset, name), rounds=9) for name in PRESETS}
for label, steps, B in (("mesh alone, 48 steps", 48, 2), ("mesh alone, B = 4, 24 steps", 24, 4)):
    results[label] = row(label, partial(with_mesh, steps, B))
print("the reference's halos:", *map(reference.halo_counts, ("z0", "z1")))
show("z = 0", [cells for _, cells in results.values()])

a = reference.summary("z1").a
earlier = {"fastpm, 10 steps": partial(unit, 10, a)} | {name: partial(with_preset, name, a) for name in PRESETS}
show("z = 1", [row(label, run, "z1")[1] for label, run in earlier.items()])
if "--steppers" in sys.argv:
    names = ("fastpm-kdk", "fastpm-dkd", "lptfrog", "tsafpm", "powerfrog", "symplectic2", "symplectic4")
    show("halos, with", [row(name, partial(with_preset, "halos", steps=13, stepper=name))[1] for name in names])

STYLES = ("C0s", "C9s", "C2o", "C1o", "C3o", "C7^", "C7v", "kP", "k*")
figure = Figure(figsize=(11, 3.9), layout="constrained")
points = {label: point for label, (point, _) in results.items()} | OTHERS
for axis, column in zip(figure.subplots(1, 2), (1, 3), strict=True):
    for (label, (cost, P)), style in zip(points.items(), STYLES, strict=True):
        axis.loglog(cost, max(100 * abs(P[column] - 1), 0.2), style, label=label, markersize=8)
    axis.set(xlabel="CPU time, in units of ten fastpm steps", xlim=(0.06, 900))
    axis.set(ylabel=f"error of P(k) at k = {WAVENUMBERS[column]} h/Mpc [%]", ylim=(0.15, 90))
    axis.grid(alpha=0.3)
figure.legend(*axis.get_legend_handles_labels(), loc="outside right center")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/accuracy.png", dpi=90)
