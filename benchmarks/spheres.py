"""Masses in spheres: the presets' beside Gadget-4's, V_max beside Abacus's, and the time that they take."""

import argparse
import time
from pathlib import Path

import numpy as np
from pmesh.pm import ParticleMesh
from reference import Reference
from scipy.spatial import cKDTree

from fastpm_ext import Background, Solver, StateVector, read_snapshot
from fastpm_ext.halos import halo_table

MASSES = ("200m", "200c", "vir")

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("gadget", type=Path, help="the folder of the Gadget-4 run's snapshots")
parser.add_argument("abacus", type=Path, help="as for abacus.py, and with halos-z0.txt: particles, position and V_max")
flags = parser.parse_args()


def halos_of(state):
    return halo_table(state, 0.2, 20, masses=MASSES).columns


def nearest(halos, X, within, size):
    """For each place that has one, its row and that of the longest group whose peak is that near."""
    found = cKDTree(halos["PeakPosition"], boxsize=size).query_ball_point(X % size, within)
    return np.transpose([(row, min(rows)) for row, rows in enumerate(found) if rows])


def describe(ratios):
    low, median, high = np.nanpercentile(ratios, [16, 50, 84])
    return f"{median:.3f} ± {(high - low) / 2:.3f}"


def time_beside_groups(name, state):
    seconds = [[], []]
    for turn in range(20):
        began = time.perf_counter()
        halo_table(state, 0.2, 20, masses=MASSES * (turn % 2))
        seconds[turn % 2].append(time.perf_counter() - began)
    alone, both = np.min(seconds, axis=1)
    print(f"{name}: groups take {alone:.3f} s, and with three spheres {both / alone:.2f} times that")


reference, final = Reference(flags.gadget), read_snapshot(flags.gadget / "z0.hdf5")
theirs = halos_of(final)
theirs = {name: values[theirs["Length"] >= 100] for name, values in theirs.items()}
time_beside_groups("Gadget-4", final)
for preset in ("nbody", "halos", "fast"):
    solver = Solver.from_preset(reference.mesh(), reference.background, preset)
    ours = halos_of(solver.nbody(reference.start(), solver.make_stages(reference.a_start, 1.0)))
    rows, own = nearest(ours, theirs["PeakPosition"], theirs["R200m"], final.BoxSize[0])
    print(f"{preset}, {len(rows)} of {len(theirs['ID'])} halos:")
    for name in ("M200m", "Mvir", "M200c", "Vmax", "Concentration"):
        print(f"  {name}: {describe(ours[name][own] / theirs[name][rows])}")

pm, background = ParticleMesh([64] * 3, 32.0, dtype="f4"), Background(0.315192)
listed, solver = np.loadtxt(flags.abacus / "halos-z0.txt"), Solver.from_preset(pm, background, "nbody", a_start=1 / 13)
states = {
    "Abacus's particles": StateVector(None, np.load(flags.abacus / "z0.npz")["X"], BoxSize=pm.BoxSize, comm=pm.comm)
}
states["Abacus's particles"].a.update(S=1.0, P=1.0)
states["Abacus's particles"].header["cosmology"] = background.parameters()
time_beside_groups("Abacus", states["Abacus's particles"])
start = solver.lpt(np.load(flags.abacus / "linear.npy"), None, 1 / 13, order=3)
states["nbody"] = solver.nbody(start, solver.make_stages(1 / 13, 1.0))
for name, state in states.items():
    for least in (100, 1000):
        ours, large = halos_of(state), listed[listed[:, 0] >= least]
        rows, own = nearest(ours, large[:, 1:4], 0.15, 32.0)
        ratios = ours["Vmax"][own] / large[rows, 4]
        print(f"V_max of {name} over Abacus's, {len(rows)} of {len(large)} halos of ≥ {least}: {describe(ratios)}")
