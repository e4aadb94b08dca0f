"""Recover the initial field from noisy counts in an N-body run, with two steps of BullFrog or of fastpm."""

from functools import partial

import numpy as np
from common import COLOURS, linear_power, panels, parse_flags, save, say
from mpi4py import MPI
from pmesh.pm import ParticleMesh
from scipy.ndimage import gaussian_filter
from scipy.optimize import minimize

from fastpm_ext import Solver, adjoint, analysis

flags = parse_flags(__doc__)
side = 8 if flags.quick else 64
CELL, MEAN_COUNT, A_START, STEPS = 4.0, 30, 0.04, 2
# Iterations, by the cells over which the counts are smoothed. Large scales go first, which avoids false minima.
ROUNDS = {0: 3} if flags.quick else {3: 15, 1.5: 20, 0.8: 20, 0: 45}

power, pm = linear_power(), ParticleMesh([side] * 3, CELL * side, MPI.COMM_SELF, dtype="f4")
k_of_table = np.geomspace(1e-3, 5, 500)
table = power(k_of_table)


def Pk(k):
    return np.interp(k, k_of_table, table)


universe = Solver.from_preset(pm, power.cosmo, "nbody")
truth = universe.linear(universe.whitenoise(1), Pk)
final = universe.nbody(universe.lpt(truth, None, A_START), universe.make_stages(A_START, 1.0))
counts = np.random.default_rng(1).poisson(MEAN_COUNT * adjoint.paint(pm, final.X, window="tsc")[0].value)

# The data fix long waves far more tightly than short ones. L-BFGS needs fewer steps in units that even this out.
units = (1 + Pk(np.sqrt(sum(k**2 for k in truth.x))) / CELL**3) ** -0.5


def rescaled(cells):
    return np.fft.irfftn(np.fft.rfftn(cells.reshape(pm.Nmesh)) * units)


def minus_log_posterior(unknowns, solver, smoothing):
    """With its gradient. Each pull takes a derivative one link back along the chain."""
    linear, to_noise = solver.linear_vjp(noise := rescaled(unknowns), Pk)
    state, to_linear = solver.vjp(linear, solver.make_stages(A_START, 1.0, STEPS))
    density, to_points = adjoint.paint(pm, state.X, window="tsc")
    # Anscombe's transform, 2 √(n + 3/8), gives Poisson counts a scatter of 1.
    smoothed = partial(gaussian_filter, sigma=smoothing, output=float, mode="wrap")
    model, data = (np.sqrt(smoothed(n) + 3 / 8) for n in (MEAN_COUNT * density.value, counts))
    misfit = 2 * (model - data)

    by_density = smoothed(misfit * MEAN_COUNT / model)
    by_noise = to_noise(to_linear(X=to_points(by_density)[0])) + noise
    return ((misfit**2).sum() + (noise**2).sum()) / 2, rescaled(by_noise).ravel()


def reconstruct(stepper):
    solver, unknowns = Solver(pm, power.cosmo, B=2, stepper=stepper), np.zeros(side**3)
    for smoothing, iterations in ROUNDS.items():
        options = {"maxiter": iterations, "maxcor": 5}
        unknowns = minimize(minus_log_posterior, unknowns, (solver, smoothing), "L-BFGS-B", True, options=options).x
    return solver.linear_vjp(rescaled(unknowns), Pk)[0]


found = {stepper: reconstruct(stepper) for stepper in ("bullfrog", "fastpm-kdk")}
found["the counts themselves"] = pm.create("real", value=counts / MEAN_COUNT - 1)

figure, (pictures, curves) = panels(2, 3, height=3.6)
titles = ("the data: δ of the counts at z = 0", "the true linear field", "recovered with bullfrog")
for axis, title, field in zip(
    pictures, titles, (found["the counts themselves"], truth.c2r(), found["bullfrog"]), strict=True
):
    layer = gaussian_filter(field.value, 0.7, mode="wrap")[:, :, 0]
    axis.imshow(layer.T, origin="lower", extent=[0, CELL * side] * 2, cmap="RdBu_r", vmin=-3, vmax=3)
    axis.set(title=title, xlabel="Mpc/h")
for name, field in found.items():
    k, r, T = analysis.compare(field, truth)
    measures = r, T, 1 + T**2 - 2 * r * T
    at_three = (np.interp([0.1, 0.2, 0.3], k, values).round(4) for values in measures)
    say(f"{name}, at k = 0.1 / 0.2 / 0.3 h/Mpc: r, T and the error's power:", *at_three)
    for axis, values in zip(curves, measures, strict=True):
        axis.plot(k, values, color=COLOURS.get(name, "0.6"), label=name)
curves[0].set(xlabel="k [h/Mpc]", title="correlation with the true field", ylim=(0, 1.02))
curves[1].set(xlabel="k [h/Mpc]", title="amplitude over the true field's", ylim=(0.7, 1.15))
curves[2].set(xlabel="k [h/Mpc]", title="the error's power over the true field's", yscale="log")
curves[0].legend()
save(figure, flags, "reconstruction.png")
