"""Steps built from other codes' kernels: one on our clustered particles, or a whole run with its gradient."""

import math
import os
import sys

import numpy as np


def pysco(state, Nmesh):
    import pysco as package

    # PySCo's modules import one another by their bare names.
    sys.path.append(os.path.dirname(package.__file__))
    import fourier
    import mesh
    import utils

    X = np.minimum(state.wrapped_positions() / state.BoxSize, 1 - 1e-7).astype("f4")
    P, short = np.zeros_like(X), np.float32(1e-12)

    def step():
        spectrum = fourier.fft_3D_real(mesh.CIC(X, Nmesh), 2)
        fourier.inverse_laplacian(spectrum)
        force = mesh.invCIC_vec(mesh.derivative5(fourier.ifft_3D_real(spectrum, 2)), X)
        utils.add_vector_scalar_inplace(P, force, short)
        utils.add_vector_scalar_inplace(X, P, short)

    return step


def jaxpm(state, Nmesh):
    import jax
    from jaxpm import distributed, kernels, painting

    # JaxPM's pm_forces insists on one particle a cell, so this strings its kernels together.
    X = jax.numpy.asarray(state.wrapped_positions() * Nmesh / state.BoxSize, "f4")

    @jax.jit
    def advance(X, P):
        modes = distributed.fft3d(painting._cic_paint_impl(jax.numpy.zeros((Nmesh,) * 3), X))
        k = kernels.fftk(modes)
        potential = modes * kernels.invlaplace_kernel(k)
        fields = [distributed.ifft3d(-kernels.gradient_kernel(k, axis) * potential) for axis in range(3)]
        P = P + 1e-6 * jax.numpy.stack([painting._cic_read_impl(field, X) for field in fields], axis=-1)
        return X + 1e-6 * P, P

    return lambda: jax.block_until_ready(advance(X, 0 * X))


def jaxpm_run(solver, linear, stages, with_gradient):
    """Our 2LPT and steps from JaxPM's kernels, in cells of the force mesh. JAX recomputes each step on its way back."""
    import jax
    import jax.numpy as jnp
    from jaxpm import distributed, kernels, painting

    from fastpm_ext.adjoint.legs import legs_of
    from fastpm_ext.initial.lpt import growth_factors
    from fastpm_ext.steppers.schedule import make_schedule

    background, B, cell = solver.background, solver.B, float(solver.fpm.BoxSize[0] / solver.fpm.Nmesh[0])
    opening, *legs = legs_of(make_schedule(solver.stepper, background, stages).operations, stages[0])
    of_S, of_P = growth_factors(background, stages[0], 1.0, 2, False)

    def derivatives(field, axes):
        modes = distributed.fft3d(field)
        k = kernels.fftk(modes)
        potential = -modes * kernels.invlaplace_kernel(k)
        return [distributed.ifft3d(math.prod(kernels.gradient_kernel(k, a) for a in some) * potential) for some in axes]

    def pulls(field):
        return derivatives(field, [(0,), (1,), (2,)])

    @jax.checkpoint
    def step(particles, numbers):
        (X, P), (damping, kick, drift) = particles, numbers
        fields = pulls(painting._cic_paint_impl(jnp.zeros(solver.fpm.Nmesh.tolist(), "f4"), X) * B**3)
        P = damping * P + kick * jnp.stack([painting._cic_read_impl(field, X) for field in fields], axis=-1)
        return (X + drift * P, P), None

    def loss(delta, Q):
        xx, yy, zz, xy, xz, yz = derivatives(delta, [(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)])
        source = 3 / 7 * (xx * yy + xx * zz + yy * zz - xy**2 - xz**2 - yz**2)
        first, second = (B * jnp.stack(pulls(field), axis=-1).reshape(-1, 3) for field in (delta, source))
        P = of_P[0] * first + of_P[1] * second
        X = Q + of_S[0] * first + of_S[1] * second + float(opening.drift) * P
        numbers = jnp.array([(leg.damping, 1.5 * background.Omega_m * leg.kick, leg.drift) for leg in legs], "f4")
        return jnp.sin(jax.lax.scan(step, (X, P), numbers)[0][0] * cell / 10).sum()

    compiled, Q = jax.jit(jax.grad(loss) if with_gradient else loss), jnp.asarray(solver.lattice() / cell, "f4")
    return lambda: np.asarray(compiled(linear, Q))
