import json
from dataclasses import replace
from itertools import combinations, pairwise, product

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
import pytest
from gradients import STAGES, linear_cells, loss_and_derivatives
from helpers import LCDM, launch, power, relative_error, small_solver

from fastpm_ext import ForceOptions, Plan, Step, adjoint, get_stepper
from fastpm_ext.jax import painted, simulator

jax.config.update("jax_enable_x64", True)


def run_in_jax(linear, solver):
    """Second-order LPT and BullFrog with fastpm's force, written out for JAX to differentiate."""
    side, box, background = len(linear), solver.pm.BoxSize[0], solver.background

    def filters(n):
        k = np.meshgrid(*[2 * np.pi * np.fft.fftfreq(n, box / n)] * 3, indexing="ij")
        k2, h = sum(component**2 for component in k), box / n
        return 1 / np.where(k2, k2, np.inf), [1j * (8 * np.sin(c * h) - np.sin(2 * c * h)) / (6 * h) for c in k]

    def filtered(field, factor):
        return jnp.fft.ifftn(jnp.fft.fftn(field) * factor).real

    def pull_of(delta):
        green, slopes = filters(len(delta))
        return jnp.stack([filtered(delta, green * slope) for slope in slopes], -1)

    def force(X):
        n, corners = 2 * side, np.array(list(product((0, 1), repeat=3)))[:, None]
        nodes = jnp.floor(X * n / box) + corners
        weights, at = (1 - jnp.abs(X * n / box - nodes)).prod(-1), tuple(jnp.moveaxis(nodes.astype(int) % n, -1, 0))
        density = jnp.zeros([n] * 3).at[at].add(8 * weights)
        return 1.5 * background.Omega_m * (weights[..., None] * pull_of(density)[at]).sum(0)

    green, slopes = filters(side)
    tide = {(a, b): filtered(linear, green * slopes[a] * slopes[b]) for a in range(3) for b in range(a, 3)}
    source = sum(tide[a, a] * tide[b, b] - tide[a, b] ** 2 for a, b in combinations(range(3), 2))
    first = pull_of(linear).reshape(-1, 3) / background.D(1.0)
    second = pull_of(3 / 7 * source).reshape(-1, 3) / background.E(1.0)
    X = solver.lattice() + background.D(STAGES[0]) * first + background.E(STAGES[0]) * second
    Pi, bullfrog = first + background.dE_dD(STAGES[0]) * second, get_stepper("bullfrog")
    for step in (Step(background, *ends) for ends in pairwise(STAGES)):
        X = X + step.dD / 2 * Pi
        Pi = bullfrog.p(step) * Pi + bullfrog.q(step) * force(X)
        X = X + step.dD / 2 * Pi
    return X, 100 * background.F(1.0) * Pi


def test_the_dot_product_with_an_independent_tangent_holds_to_rounding():
    solver, random = small_solver(stepper="bullfrog"), np.random.default_rng(0)
    linear, direction = linear_cells(solver), random.normal(size=(8, 8, 8))
    (X, V), (dX, dV) = jax.jit(lambda *both: jax.jvp(lambda cells: run_in_jax(cells, solver), *both))(
        (linear,), (direction,)
    )
    state, pull = solver.vjp(linear, STAGES)
    assert max(relative_error(state.X, X), relative_error(state.V, V)) < 1e-12
    by = random.normal(size=X.shape)
    assert (pull(X=by).value * direction).sum() == pytest.approx(np.vdot(by, dX), rel=1e-11)
    assert (pull(V=by).value * direction).sum() == pytest.approx(np.vdot(by, dV), rel=1e-11)


@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-10), ("f4", 1e-3)])
def test_jax_gets_the_gradients_of_vjp(dtype, tolerance):
    solver, other = (
        small_solver(dtype=dtype, stepper="bullfrog", cosmology=c) for c in (replace(LCDM, Omega_m=0.25), LCDM)
    )
    linear, run = linear_cells(other), simulator(solver, STAGES, spectral=True)
    state, pull = other.vjp(linear, STAGES, spectral=True)
    by = loss_and_derivatives(state)[1]
    field, parameters = pull.with_cosmology("Omega_m", **by)

    def loss(linear, Omega_m):
        X, V = run(linear, Omega_m=Omega_m)
        return (by["X"] * X + by["V"] * V).sum()

    assert relative_error(run(linear, Omega_m=LCDM.Omega_m)[1], state.V) < tolerance
    gradient = jax.grad(loss, (0, 1))
    for found in (gradient(linear, LCDM.Omega_m), jax.jit(gradient)(linear, LCDM.Omega_m)):
        assert relative_error(found[0], field.value) < tolerance
        assert found[1] == pytest.approx(parameters["Omega_m"], rel=tolerance)
    batch = jax.jit(jax.vmap(gradient, (0, None)))(np.array([linear / 2, linear]), LCDM.Omega_m)[0]
    assert relative_error(batch[1], field.value) < tolerance < relative_error(batch[0], field.value)


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_painting_has_the_same_gradients(backend, monkeypatch):
    """Other backends get another kind of callback, which the CPU can run too."""
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    pm, random = small_solver().pm, np.random.default_rng(1)
    X, weights, by = random.uniform(0, 32, (50, 3)), random.normal(size=50), random.normal(size=(8, 8, 8))
    field, pull = adjoint.paint(pm, X, weights, "tsc")
    loss = jax.jit(jax.value_and_grad(lambda *points: (by * painted(pm, *points, window="tsc")).sum(), (0, 1)))
    value, gradients = loss(X, weights)
    assert value == pytest.approx((by * field.value).sum())
    for found, expected in zip(gradients, pull(by), strict=True):
        np.testing.assert_array_equal(found, expected)
    assert painted(pm, X, weights > 0).sum() == pytest.approx((weights > 0).sum())
    assert loss(X, 2.0)[1][1] == pytest.approx(pull(by)[1].sum())


@pytest.fixture(scope="module")
def density():
    solver = small_solver(6, box=120.0, stepper="bullfrog", force=ForceOptions("tsc"))
    run, linear = simulator(solver, [0.1, 0.5, 1.0]), linear_cells(solver)
    return linear, lambda cells: painted(solver.pm, run(cells)[0], window="tsc")


def test_optax_fits_a_field(density):
    linear, model = density
    data, adam = model(linear), optax.adam(0.05)

    def step(carried, _):
        cells, moments = carried
        loss, gradient = jax.value_and_grad(lambda cells: ((model(cells) - data) ** 2).sum())(cells)
        updates, moments = adam.update(gradient, moments)
        return (optax.apply_updates(cells, updates), moments), loss

    start = jnp.zeros(linear.shape)
    losses = jax.lax.scan(step, (start, adam.init(start)), length=40)[1]
    assert losses[-1] < losses[0] / 20


def test_numpyro_samples_an_amplitude(density):
    linear, model = density
    data = model(0.8 * linear)

    def posterior():
        amplitude = numpyro.sample("amplitude", numpyro.distributions.Uniform(0.5, 1.5))
        numpyro.sample("density", numpyro.distributions.Normal(model(amplitude * linear), 0.05), obs=data)

    kernel = numpyro.infer.NUTS(posterior, max_tree_depth=2)
    chain = numpyro.infer.MCMC(kernel, num_warmup=25, num_samples=20, progress_bar=False)
    chain.run(jax.random.key(0))
    samples = chain.get_samples()["amplitude"]
    assert 0 < samples.std() < 0.05
    assert samples.mean() == pytest.approx(0.8, abs=0.03)


def test_values_that_no_run_takes_give_nan_and_a_warning():
    solver = small_solver()
    linear, run = linear_cells(solver), simulator(solver, STAGES)
    gradient = jax.jit(jax.grad(lambda cells, Omega_m: run(cells, Omega_m=Omega_m)[0].sum()))
    for cells, Omega_m, cause in ((1e30 * linear, 0.3, "beyond the box"), (linear, -0.3, "Omega_m must be greater")):
        with pytest.warns(RuntimeWarning) as said:
            assert np.isnan(gradient(cells, Omega_m)).all()
        assert all(cause in str(warning.message) for warning in said)
    with pytest.warns(RuntimeWarning, match="cannot be integrated"):
        assert np.isnan(run(linear, w0=-50.0)[0]).all()
    assert np.isfinite(gradient(linear, 0.3)).all()


def test_mistakes_are_refused_outside_jax():
    solver = small_solver()
    run, linear = simulator(solver, STAGES), solver.linear(solver.whitenoise(1), power)
    for call, message in (
        (lambda: simulator(solver, STAGES, stepper="rk3"), "earlier forces"),
        (lambda: jax.jit(run)(np.zeros((8, 8))), "shape"),
        (lambda: run(linear), "c2r"),
        (lambda: run(linear.c2r(), Omega_m=None), "must be real"),
        (lambda: run(linear.c2r(), sigma8=0.8), "Unknown parameter"),
        (lambda: painted(solver.pm, np.zeros((4, 3)), np.ones(3)), "shape"),
        (lambda: painted(solver.pm, np.zeros((4, 3)), window="cloud"), "Unknown window"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    with jax.enable_x64(False), pytest.raises(ValueError, match="double precision"):
        simulator(solver, STAGES)


def test_calls_outside_jit_compile_once(caplog):
    solver = small_solver()
    linear, run = linear_cells(solver), simulator(solver, STAGES)
    gradient = jax.grad(lambda cells: (painted(solver.pm, run(cells)[0]) ** 2).sum())
    with jax.log_compiles():
        gradient(linear)
        assert "Compiling" in caplog.text
        caplog.clear()
        gradient(linear / 2)
        assert "Compiling" not in caplog.text


def test_a_plan_is_doubted_in_other_cosmologies():
    solver = small_solver()
    run = simulator(solver, STAGES, stepper=Plan(STAGES, [0, 0, 0], solver.setup()))
    with pytest.warns(UserWarning, match="one cosmology"):
        run(linear_cells(solver), Omega_m=0.2)


TWO_DEVICES = """
import jax
from pmesh.pm import ParticleMesh
from fastpm_ext.jax import painted
pm, X = ParticleMesh([8] * 2, 10.0, dtype="f4"), jax.numpy.ones((2, 100_000, 2))
for _ in range(5):
    print(jax.pmap(lambda X: painted(pm, X + 1).sum())(X).tolist())
"""


def test_parallel_devices_do_not_wait_for_each_other():
    result = launch("-c", TWO_DEVICES, PYTHONPATH="", XLA_FLAGS="--xla_force_host_platform_device_count=2")
    np.testing.assert_allclose(json.loads(result.stdout.splitlines()[-1]), [1e5, 1e5], rtol=1e-2)


WITHOUT_JAX = """
from gradients import check_slope
from helpers import small_solver
check_slope(small_solver(ndim=2))
try:
    import fastpm_ext.jax
except ModuleNotFoundError as error:
    print(error)
"""


def test_the_package_works_without_it():
    assert "pip install -U jax" in launch("-c", WITHOUT_JAX).stdout
