"""The numbers of halos by their mass in spheres at z = 0, beside the fit of Tinker et al. (2008)."""

import argparse
import time

import numpy as np
from cases import OMEGA_M, SEED, linear_power, mesh

from fastpm_ext import Background, Solver
from fastpm_ext.halos import halo_table

# Their Table 2: the density over the mean, and A, a, b and c.
FIT = np.array([[200, 0.186, 1.47, 2.57, 1.19], [600, 0.218, 1.61, 1.87, 1.45], [800, 0.248, 1.87, 1.59, 1.58]])
EDGES = np.array([50, 100, 300, 1000, 30_000]) - 0.5  # particles

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--side", type=int, default=256, help="particles along a side, 500/256 Mpc/h apart")
parser.add_argument("presets", nargs="*", default=["nbody", "halos"])
flags = parser.parse_args()
power, density = linear_power(), 2.77536627e11 * OMEGA_M


def fitted_density(low, high, overdensity):
    A, a, b, c = (np.interp(np.log(overdensity), np.log(FIT[:, 0]), column) for column in FIT.T[1:])
    M = np.geomspace(low, high, 100)
    sigma = power.sigma_r(np.cbrt(M / (4 / 3 * np.pi * density)))
    return -np.trapezoid(A * ((sigma / b) ** -a + 1) * np.exp(-c / sigma**2) * density / M, np.log(sigma))


for preset in flags.presets:
    solver = Solver.from_preset(mesh(flags.side), Background(OMEGA_M), preset)
    state = solver.lpt(solver.linear(solver.whitenoise(SEED, True), power), None, 0.04, order=3)
    solver.nbody(state, solver.make_stages(0.04, 1.0))
    seconds = []
    for masses in ((), ("200m", "200c")) * 3:
        began = time.perf_counter()
        halos, attributes, _ = halo_table(state, 0.2, 20, masses=masses)
        seconds.append(time.perf_counter() - began)
    print(f"{preset}: groups take {min(seconds[::2]):.2f} s, and with two spheres {min(seconds[1::2]):.2f} s")
    edges = EDGES * attributes["ParticleMass"]
    for name, overdensity in (("200m", 200), ("200c", 200 / OMEGA_M)):
        counts = np.histogram(halos[f"M{name}"][halos[f"Distinct{name}"]], edges)[0]
        fitted = [fitted_density(*edges[n : n + 2], overdensity) * state.BoxSize.prod() for n in range(len(counts))]
        print(
            f"  M{name}: {counts} halos from {edges[:-1]} M☉/h on, which over the fit is {(counts / fitted).round(3)}"
        )
