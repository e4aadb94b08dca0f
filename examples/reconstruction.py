"""Recover the initial field from the noisy final density of an N-body run, with two steps of BullFrog or of fastpm."""

import numpy as np
from common import COLOURS, linear_power, panels, parse_flags, save, say
from mpi4py import MPI
from pmesh.pm import ParticleMesh
from scipy.ndimage import gaussian_filter
from scipy.optimize import minimize

from fastpm_ext import ForceOptions, Solver, adjoint, analysis

flags = parse_flags(__doc__)
side, iterations = (8, 2) if flags.quick else (64, 70)
CELL, NOISE, A_START, STEPS = 4.0, 0.3, 0.04, 2  # the noise is the scatter of δ in a cell
SMOOTHINGS = (2.0, 1.0, 0.0)  # in cells. Large scales are fitted first, which keeps the search out of false minima.

power, random = linear_power(), np.random.default_rng(1)
pm = ParticleMesh([side] * 3, CELL * side, MPI.COMM_SELF, dtype="f4")
k = np.geomspace(1e-3, 5, 500)
table = power(k)


def Pk(wanted):
    return np.interp(wanted, k, table)


universe = Solver.from_preset(pm, power.cosmo, "nbody")
truth = universe.linear(universe.whitenoise(1), Pk)
final = universe.nbody(universe.lpt(truth, None, A_START), universe.make_stages(A_START, 1.0))
data = adjoint.paint(pm, final.X, window="tsc")[0].value + NOISE * random.normal(size=pm.Nmesh)


def minus_log_posterior(noise, solver, smoothing):
    """With its gradient. Each pull takes a derivative one link back along the chain."""
    linear, to_noise = solver.linear_vjp(noise.reshape(pm.Nmesh), Pk)
    state, to_linear = solver.vjp(linear, solver.make_stages(A_START, 1.0, STEPS))
    density, to_points = adjoint.paint(pm, state.X, window="tsc")

    misfit = gaussian_filter((density.value - data) / NOISE, smoothing, mode="wrap")
    by_density = gaussian_filter(misfit, smoothing, mode="wrap") / NOISE
    by_noise = to_noise(to_linear(X=to_points(by_density)[0]))
    return ((misfit**2).sum() + noise @ noise) / 2, by_noise.value.ravel() + noise


def reconstruct(stepper):
    solver = Solver(pm, power.cosmo, B=2, stepper=stepper, force=ForceOptions("tsc"))
    noise = np.zeros(side**3)
    for smoothing in SMOOTHINGS:
        options = {"maxiter": iterations, "maxcor": 5}
        fit = minimize(minus_log_posterior, noise, (solver, smoothing), "L-BFGS-B", jac=True, options=options)
        noise = fit.x
    say(f"{stepper}: χ² a cell is {(2 * fit.fun - noise @ noise) / noise.size:.2f}")
    return solver.linear_vjp(noise.reshape(pm.Nmesh), Pk)[0]


found = {stepper: reconstruct(stepper) for stepper in ("bullfrog", "fastpm-kdk")}

figure, (pictures, (fastpm_picture, correlation, transfer)) = panels(2, 3, height=3.6)
fields = {"the data: δ at z = 0": data - 1, "the true linear field": truth.c2r().value}
fields |= {f"recovered with {stepper}": field.value for stepper, field in found.items()}
for axis, (title, field) in zip([*pictures, fastpm_picture], fields.items(), strict=True):
    layer = gaussian_filter(field, 1.0, mode="wrap")[:, :, 0]
    axis.imshow(layer.T, origin="lower", extent=[0, CELL * side] * 2, cmap="RdBu_r", vmin=-2.5, vmax=2.5)
    axis.set(title=title, xlabel="Mpc/h")
curves = {"the data itself": pm.create("real", value=data - 1)} | found
for name, field in curves.items():
    shells, r, T = analysis.compare(field, truth)
    r_there, T_there = (np.interp([0.1, 0.3, 0.5], shells, values).round(3) for values in (r, T))
    say(f"{name:<16} at k = 0.1 / 0.3 / 0.5 h/Mpc: r = {r_there}, T = {T_there}")
    correlation.plot(shells, r, color=COLOURS.get(name, "0.6"), label=name)
    transfer.plot(shells, T, color=COLOURS.get(name, "0.6"))
correlation.set(xlabel="k [h/Mpc]", title="correlation with the true field", ylim=(0, 1.02))
transfer.set(xlabel="k [h/Mpc]", title="amplitude over the true field's")
correlation.legend()
save(figure, flags, "reconstruction.png")
