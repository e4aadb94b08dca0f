import numpy as np
import pytest
from helpers import EDS, LCDM, first_state, power, relative_error, small_solver
from hypothesis import given
from hypothesis import strategies as st
from pmesh.pm import ParticleMesh

from fastpm_ext import Background, ForceOptions, Solver, make_stages
from fastpm_ext.analysis import displacement_error, power_spectrum


def smooth_field(solver, highest=1.8, rms=0.5):
    linear = solver.linear(solver.whitenoise(2), lambda k: 1.0 * (k < highest * 2 * np.pi / solver.pm.BoxSize[0]))
    return linear * (rms / linear.cnorm() ** 0.5)


def gradient(field, side):
    """∂field_l/∂q_a as [..., l, a], in a box of side 2π."""
    ndim = field.shape[1]
    modes, k = (
        np.fft.fftn(field.reshape(*[side] * ndim, ndim), axes=range(ndim)),
        np.fft.fftfreq(side, 1 / side),
    )
    slopes = [1j * k.reshape([-1 if d == a else 1 for d in range(ndim + 1)]) * modes for a in range(ndim)]
    return np.stack([np.fft.ifftn(slope, axes=range(ndim)).real for slope in slopes], axis=-1)


@pytest.mark.parametrize(("ndim", "side", "order"), [(2, 32, 2), (2, 32, 7), (3, 12, 3), (3, 12, 5)])
def test_lpt_solves_the_equations_of_motion_to_its_order(ndim, side, order):
    solver = Solver(ParticleMesh([side] * ndim, 2 * np.pi), EDS)
    linear = smooth_field(solver)

    def residuals(a):
        before, now, after = (solver.lpt(linear, None, a * f, order, spectral=True) for f in (1 - 1e-5, 1, 1 + 1e-5))
        force = (after.P - before.P) / (2e-5 * a) * a**0.5
        jacobian = np.eye(ndim) + gradient(now.S, side)
        divergence = np.einsum("...la,...al", gradient(force, side), np.linalg.inv(jacobian))
        vorticity = np.einsum("...la,...lb->...ab", gradient(now.P / a**1.5, side), jacobian)
        poisson = divergence + 1.5 * (1 / np.linalg.det(jacobian) - 1)
        return np.array([poisson.std(), a * (vorticity - vorticity.swapaxes(-1, -2)).std()])

    np.testing.assert_allclose(np.log2(residuals(0.4) / residuals(0.2)), order + 1, atol=0.3)


def test_second_order_has_the_true_growth():
    solver = Solver(ParticleMesh([8] * 3, 2 * np.pi), LCDM)
    x, y, _ = solver.lattice().T
    state = solver.lpt((np.cos(x) + np.cos(y)).reshape(8, 8, 8), solver.lattice(0.3), 0.5, spectral=True)
    x, y, _ = state.Q.T
    D, E, D_today = 0.478234392885, -0.098182461510, 0.789246092647
    expected = -D / D_today * np.sin(x) + E / D_today**2 * np.sin(x) * np.cos(y) / 2
    np.testing.assert_allclose(state.S[:, 0], expected, atol=1e-11)


@pytest.mark.parametrize(("ndim", "order"), [(2, 2), (3, 2), (3, 3)])
def test_products_are_dealiased(ndim, order):
    """One order's term, from the same lower orders, must be the low modes of that on a mesh with room to spare."""
    from fastpm_ext.initial.recursion import Term, _next_term, lpt_terms
    from fastpm_ext.space.fourier import Grid

    coarse, fine = (Grid(ParticleMesh([side] * ndim, 1.0)) for side in (6, 16))
    low = np.ix_(*[[0, 1, 2, -2, -1]] * (ndim - 1), [0, 1, 2])
    terms = lpt_terms(coarse, coarse.forward(np.random.default_rng(0).normal(size=[6] * ndim)), order, True)
    padded = [Term(np.zeros([16] * (ndim - 1) + [9], complex)) for _ in terms[:-1]]
    for source, target in zip(terms, padded, strict=False):
        target.potential[low] = source.potential[low]
    assert (
        relative_error(terms[-1].potential[low], _next_term(fine, padded, fine.inverse_k2(fine.k)).potential[low])
        < 1e-12
    )


def test_particles_off_the_lattice_get_the_interpolated_field():
    solver = small_solver(16)
    linear, Q = smooth_field(solver), solver.lattice(0.37)
    assert relative_error(solver.lpt(linear, Q[::7], 0.3, 3).S, solver.lpt(linear, Q, 0.3, 3).S[::7]) < 3e-4


@pytest.mark.filterwarnings("ignore:In pmesh's generator, seed:UserWarning")
@given(st.sampled_from(range(2, 27, 2)), st.integers(0, 2**32 - 1), st.booleans())
def test_the_white_noise_is_pmeshs(side, seed, unitary):
    solver = small_solver(side)
    expected = solver.pm.generate_whitenoise(seed, unitary=unitary)
    np.testing.assert_allclose(solver.whitenoise(seed, unitary).value, expected.value, rtol=0, atol=1e-14)


def test_fixed_and_paired_fields():
    solver = small_solver(16)
    first, second = (solver.linear(solver.whitenoise(5, unitary=True, paired=p), lambda k: 7.0) for p in (False, True))
    assert np.array_equal(first.value, -second.value)
    np.testing.assert_allclose(power_spectrum(first).P, 7.0, rtol=1e-6)


def test_a_users_noise_array_has_unit_variance_per_cell():
    solver = small_solver(16)
    spectrum = power_spectrum(solver.linear(np.random.default_rng(0).normal(size=[16] * 3), power))
    assert np.average(spectrum.P / power(spectrum.k), weights=spectrum.modes) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("ndim", "side", "stepper"), [(2, 32, "powerfrog"), (3, 16, "bullfrog")])
def test_one_step_from_zero_is_three_times_closer_to_high_orders_than_2lpt(ndim, side, stepper):
    solver = small_solver(side, ndim)
    linear = solver.linear(solver.whitenoise(1), lambda k: k**-2.0)
    linear *= 4 / linear.cnorm() ** 0.5
    truth, second = (solver.lpt(linear, None, 0.07, order, spectral=True) for order in (6, 2))
    state = solver.start_from_zero(linear, None, 0.07, stepper=stepper)
    assert displacement_error(state, truth).mean < displacement_error(second, truth).mean / 3
    assert relative_error(state.P, truth.P) < relative_error(second.P, truth.P)
    assert solver.nbody(state, make_stages(LCDM, 0.07, 0.5, 2)).a["S"] == 0.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: first_state(s, a=0), "start_from_zero"),
        (lambda s: first_state(s, order=0), "order"),
        (lambda s: first_state(s, order=3, spectral=False), "spectral=True"),
        (lambda s: first_state(s, Q=np.zeros((5, 2))), r"shape \(particles, 3\)"),
        (lambda s: first_state(s, Q=np.full((5, 3), np.nan)), "NaN"),
        (lambda s: s.linear(s.whitenoise(1), lambda k: -k), "not negative"),
        (lambda s: s.whitenoise(-1), "seed"),
        (lambda s: s.lpt(np.zeros((4, 4, 4)), None, 0.1), r"shape \(8, 8, 8\)"),
        (lambda s: s.lpt(small_solver(4).whitenoise(1), None, 0.1), "box"),
        (lambda s: s.start_from_zero(s.whitenoise(1), None, 0.1, stepper="rk3"), "cannot start"),
        (
            lambda s: small_solver(cosmology=Background(0.3, Omega_r=1e-4)).start_from_zero(s.whitenoise(1), None, 0.1),
            "radiation",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(small_solver())


def test_powerfrogs_single_step_in_2d_is_far_closer_to_3lpt_than_fastpms():
    smooth = ForceOptions("pcs", "exact", deconvolve=True, resample=4)
    solver = Solver(ParticleMesh([128] * 2, 1.0), EDS, B=2, a_linear=0.01, force=smooth)
    linear = solver.linear(solver.whitenoise(1), lambda k: (k < np.pi * 128) / k**2)
    linear *= 0.03 / linear.cnorm() ** 0.5
    start, truth = solver.lpt(linear, None, 0.01, 9), solver.lpt(linear, None, 0.15, 3)
    kdk, dkd, powerfrog = (
        displacement_error(solver.nbody(start.copy(), [0.01, 0.15], stepper=name), truth).mean
        for name in ("fastpm-kdk:arithmetic", "fastpm-dkd", "powerfrog")
    )
    assert powerfrog < min(kdk / 10, dkd / 5)


def test_white_noise_is_doubted_as_a_linear_field_until_it_is_coloured():
    noise = (solver := small_solver()).whitenoise(1)
    with pytest.warns(UserWarning, match="white noise, not a linear field"):
        loud = solver.lpt(noise, None, 0.1, order=1)
    noise.value *= 0.01
    np.testing.assert_allclose(solver.lpt(noise, None, 0.1, order=1).S, 0.01 * loud.S, atol=1e-12)
