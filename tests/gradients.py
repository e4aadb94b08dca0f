"""A loss, and its slope along one direction by the adjoint and by a central difference. All is collective."""

import numpy as np
from helpers import power

STAGES = [0.1, 0.3, 0.6, 1.0]


def linear_cells(solver, seed=3):
    """The whole field, on every rank."""
    scale = 1.0 if solver.pm.ndim == 3 else 0.1
    return whole(solver.linear(solver.whitenoise(seed), lambda k: scale * power(k)).c2r())


def whole(field):
    cells = np.zeros(field.Nmesh)
    cells[field.slices] = field.value
    return field.pm.comm.allreduce(cells)


def loss_and_derivatives(state):
    phase, weights = state.X * (4 * np.pi / state.BoxSize), np.cos(state.Q) / 1e5
    V = state.V.astype(float)
    loss = state.comm.allreduce((np.sin(phase) + weights * V**2).sum())
    return loss, {"X": np.cos(phase) * (4 * np.pi / state.BoxSize), "V": 2 * weights * V}


def gradient_of(solver, linear, stages=STAGES, **options):
    state, pull = solver.vjp(linear, stages, **options)
    return whole(pull(**loss_and_derivatives(state)[1]))


def plain_run(solver, linear, stages=STAGES, **options):
    return solver.nbody(solver.lpt(linear, None, stages[0], **options), stages)


def difference(function, step=1e-7):
    return (function(step) - function(-step)) / (2 * step)


def check_gradient(gradient, solver, linear, stages, tolerance=1e-5, **options):
    direction = np.random.default_rng(0).normal(size=linear.shape)
    slope = difference(lambda t: loss_and_derivatives(plain_run(solver, linear + t * direction, stages, **options))[0])
    np.testing.assert_allclose((gradient * direction).sum(), slope, rtol=tolerance)


def check_slope(solver, stages=STAGES, tolerance=1e-5, **options):
    linear = linear_cells(solver)
    check_gradient(gradient_of(solver, linear, stages, **options), solver, linear, stages, tolerance, **options)
