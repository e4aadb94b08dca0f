"""A run of ten steps with and without its gradient, for run.py, as in cases.py."""

import numpy as np
from cases import A_START, COMM, OMEGA_M, SEED, main, mesh, peak_bytes, schedule, seconds, tabulated_power

from fastpm_ext import Background, ForceOptions, Solver, adjoint

STAGES = schedule("bullfrog", 10)


def prepare(folder, side):
    """In a process of its own, so that CLASS adds to no peak."""
    solver = Solver(mesh(side, "f8"), Background(OMEGA_M))
    np.save(f"{folder}/linear.npy", solver.linear(solver.whitenoise(SEED), tabulated_power()).c2r().value.astype("f4"))


def ours(solver, linear, with_gradient, parameters):
    """The loss is Σ sin(X/10 Mpc/h)."""
    if not with_gradient:
        return solver.nbody(solver.lpt(linear, None, A_START), STAGES)
    state, pull = solver.vjp(linear, STAGES)
    by_X = state.X
    np.cos(np.divide(by_X, 10, out=by_X), out=by_X)
    by_X /= 10
    return pull.with_cosmology(*parameters, X=by_X)[0].value


def gradient(folder, side, with_gradient, code="ours", B=2, dtype="f4", window="cic", parameters=(), name=None):
    """Seconds, and peak bytes a particle beyond the libraries'. `name` is that of a file for the result."""

    def prepared(linear):
        options = {"stepper": "bullfrog", "force": ForceOptions(window)}
        solver = Solver(mesh(len(linear), dtype), Background(OMEGA_M), B, **options)
        if code == "ours":
            return lambda: ours(solver, linear, with_gradient, parameters)
        from others import jaxpm_run

        return jaxpm_run(solver, linear, STAGES, with_gradient)

    linear = np.load(f"{folder}/linear.npy")
    prepared(linear[:16, :16, :16])()
    before, work = peak_bytes(), prepared(linear)
    if name:
        np.save(f"{folder}/{name}.npy", work())
    else:
        work()
    peak = COMM.allreduce(peak_bytes() - before) / side**3
    return float(np.median([seconds(work) for _ in range(3 if code == "ours" else 1)])), peak


def single_precision(folder, side, window):
    """The distance of float32's gradient from float64's, for Σ δ² on the force mesh, which small scales dominate."""
    linear, gradients = np.load(f"{folder}/linear.npy"), []
    for dtype in ("f4", "f8"):
        solver = Solver(mesh(side, dtype), Background(OMEGA_M), 2, stepper="bullfrog", force=ForceOptions(window))
        state, pull = solver.vjp(linear, STAGES)
        density, to_points = adjoint.paint(solver.fpm, state.X, window=window)
        gradients.append(pull(X=to_points(density)[0]).value)
    return float(np.linalg.norm(np.subtract(*gradients)) / np.linalg.norm(gradients[1]))


if __name__ == "__main__":
    main(globals())
