import pickle
import tracemalloc
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from gradients import STAGES, check_slope, difference, gradient_of, linear_cells, loss_and_derivatives, plain_run
from helpers import LCDM, power, relative_error, small_solver
from hypothesis import given
from hypothesis import strategies as st
from pmesh.pm import ParticleMesh
from pmesh.window import windows
from test_neutrinos import heavy_solver

from fastpm_ext import (
    ForceOptions,
    Lightcone,
    PiIntegrator,
    Plan,
    Solver,
    Stepper,
    adjoint,
    core,
    leapfrog,
    stepper_names,
)
from fastpm_ext.adjoint.legs import legs_of
from fastpm_ext.adjoint.reverse import Retreat
from fastpm_ext.gravity.routing import Router
from fastpm_ext.steppers import Drift, Force, Kick

pytestmark = pytest.mark.filterwarnings("ignore:With .* cells between particles|The window .* is not among")

FORGETFUL = PiIntegrator("forgetful", lambda step: 0.0)


def name_of(thing):
    return getattr(thing, "name", str(thing))


def _late_kick(step):
    half = step.background.kick_integral(step.a0, step.a1) / 2
    return [Force(), Kick(step.a_mid, half), Drift(step.a1, step.duration), Kick(step.a1, half, damping=0.9)]


OWN_STEPPERS = [
    FORGETFUL,
    PiIntegrator("forgets once", lambda step: 0.0 if 0.25 < step.a0 < 0.35 else 0.4),
    PiIntegrator("all but forgets", lambda step: 1e-3),
    Stepper("late kick", _late_kick),
    Plan(STAGES, [0.02, -0.03, 0.01]),
]


@pytest.mark.parametrize("stepper", [*(name for name in stepper_names() if name != "rk3"), *OWN_STEPPERS], ids=name_of)
def test_every_stepper_has_its_adjoint(stepper):
    stages = [0.5, 0.6, 0.75] if stepper == "symplectic4:integral" else STAGES
    check_slope(small_solver(stepper=stepper), stages)


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize(("order", "spectral"), [(1, False), (1, True), (2, False), (2, True)])
def test_lpt_of_both_kinds_on_odd_and_unequal_sides(ndim, order, spectral):
    solver = Solver(ParticleMesh([7, 6, 5][:ndim], [30.0, 24, 22][:ndim]), LCDM, B=2, a_linear=0.8, stepper="bullfrog")
    check_slope(solver, order=order, spectral=spectral)
    check_slope(solver, [0.5], order=order, spectral=spectral)


@pytest.mark.parametrize(
    "options",
    [
        {"window": "tsc", "interlace": True, "deconvolve": True},
        {"window": "pcs", "interlace": True, "gradient": "fd2"},
        {"window": "pcs", "gradient": "exact", "deconvolve": True, "resample": 2},
        {"window": "tsc", "resample": 2, "dealias": True, "interlace": True},
        {"window": "tsc", "gradient": "exact", "dealias": True},
    ],
    ids=str,
)
def test_the_options_of_the_force_on_both_engines(options):
    tuned, plain = (small_solver(6, force=ForceOptions(**options, tuned=tuned)) for tuned in (True, False))
    check_slope(tuned, STAGES[1:], tolerance=1e-6)
    gradients = (gradient_of(solver, linear_cells(tuned), STAGES[1:]) for solver in (tuned, plain))
    assert relative_error(*gradients) < 1e-10


@pytest.mark.parametrize("window", [name for name in windows if name.islower()])
def test_every_window_of_pmesh(window):
    """Some are tables, whose slope jumps from entry to entry."""
    check_slope(small_solver(6, ndim=2, force=ForceOptions(window), stepper="bullfrog"), tolerance=1e-4)


def test_threads_and_sorting_change_nothing(monkeypatch):
    linear, make = linear_cells(small_solver(12)), partial(small_solver, 12, force=ForceOptions("pcs", interlace=True))
    alone = gradient_of(make(threads=1), linear)
    np.testing.assert_array_equal(gradient_of(make(threads=7), linear), alone)
    monkeypatch.setattr(Router, "needs_sorting", lambda *_: True)
    assert relative_error(gradient_of(make(threads=3), linear), alone) < 1e-10


@pytest.mark.parametrize("kind", ["complex", "real", "array", "coarse", "timed"])
def test_the_state_is_the_plain_runs_and_the_gradient_is_by_the_cells_given(kind):
    from nbodykit.lab import FieldMesh

    solver = small_solver(stepper="bullfrog")
    pm = solver.pm.reshape(Nmesh=6) if kind == "coarse" else solver.pm
    cells, direction = np.random.default_rng(1).normal(size=(2, *pm.Nmesh))

    def linear(t):
        field = pm.create("real", value=cells + t * direction)
        if kind == "timed":
            (field := FieldMesh(field)).attrs["Time"] = 0.5
        return field.r2c() if kind == "complex" else field.value if kind == "array" else field

    (state, pull), plain = solver.vjp(linear(0), leapfrog(STAGES)), plain_run(solver, linear(0))
    for name in ("X", "V", "F", "ID"):
        np.testing.assert_array_equal(getattr(state, name), getattr(plain, name))
    assert (state.a, state.header) == (plain.a, plain.header)
    gradient = pull(**loss_and_derivatives(state)[1])
    slope = difference(lambda t: loss_and_derivatives(plain_run(solver, linear(t)))[0])
    assert (gradient.value * direction).sum() == pytest.approx(slope, rel=1e-5)


def test_pull_repeats_itself_whatever_happens_meanwhile():
    solver = small_solver(stepper="bullfrog")
    linear = solver.linear(solver.whitenoise(3), power)
    state, pull = solver.vjp(linear, STAGES)
    X, by = state.X, loss_and_derivatives(state)[1]
    first = pull(**by).value
    np.testing.assert_array_equal(state.X, X)
    np.testing.assert_array_equal(by["X"], loss_and_derivatives(state)[1]["X"])
    assert relative_error(pull(X=by["X"]).value + pull(V=by["V"]).value, first) < 1e-12
    with pytest.raises(ValueError, match="NaN"):
        pull(X=X * np.nan)
    np.testing.assert_array_equal(pull(**by).value, first)
    linear.value[...] = 0
    solver.nbody(state, [1.0, 1.2], stepper="fastpm")
    state.Q[:], solver.fpm = state.Q[::-1].copy(), solver.pm
    np.testing.assert_array_equal(pull(**by).value, first)


def test_a_way_back_that_strays_runs_forwards_again(monkeypatch):
    """Going back, each of these steps multiplies the rounding errors by hundreds."""
    solver, stages = small_solver(stepper=PiIntegrator("dim", lambda step: 3e-3)), np.linspace(0.1, 1, 12)
    check_slope(solver, stages)
    monkeypatch.setattr(Retreat, "_has_strayed", lambda *_: False)
    with pytest.raises((AssertionError, ValueError)):
        check_slope(solver, stages)


@pytest.mark.parametrize("stepper", ["fastpm", FORGETFUL], ids=["undone", "restored"])
def test_memory_does_not_grow_with_the_steps(stepper):
    solver = small_solver(20, B=1, stepper=stepper)
    linear = linear_cells(solver)

    def peak(steps):
        tracemalloc.start()
        gradient_of(solver, linear, np.linspace(0.1, 1, steps + 1))
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    peak(2)
    one_more_state = 2 * 3 * linear.nbytes
    assert peak(24)[0] < peak(8)[0] + one_more_state / 4


@pytest.mark.parametrize("a_start", [0.1, 0.005])
def test_single_precision_is_within_one_per_cent(a_start):
    single, double = (small_solver(24, dtype=dtype, stepper="bullfrog") for dtype in ("f4", "f8"))
    linear, stages = linear_cells(double), double.make_stages(a_start, 1, 10)
    assert 0 < relative_error(*(gradient_of(solver, linear, stages) for solver in (single, double))) < 0.01


@pytest.mark.parametrize(
    ("stepper", "options"),
    [("bullfrog", {"spectral": True}), ("fastpm", {}), ("powerfrog", {"order": 1}), ("symplectic2", {})]
    + [(stepper, {}) for stepper in OWN_STEPPERS],
    ids=name_of,
)
def test_derivatives_by_the_cosmology(stepper, options):
    background, names = replace(LCDM, Omega_k=0.02, w0=-0.9, wa=0.1), ("Omega_m", "Omega_k", "w0", "wa")
    make = partial(small_solver, stepper=stepper, force=ForceOptions("tsc"), a_linear=0.9)
    linear = linear_cells(solver := make(cosmology=background))
    state, pull = solver.vjp(linear, STAGES, **options)
    by = loss_and_derivatives(state)[1]
    gradient, by_parameters = pull.with_cosmology(*names, **by)
    np.testing.assert_array_equal(gradient.value, pull(**by).value)
    for name in names:

        def loss(t, name=name):
            other = make(cosmology=replace(background, **{name: getattr(background, name) + t}))
            return loss_and_derivatives(plain_run(other, linear, **options))[0]

        assert by_parameters[name] == pytest.approx(difference(loss, 1e-6), rel=1e-5), name


def test_linear_neutrinos():
    options = {"box": 400.0, "stepper": "bullfrog", "force": ForceOptions("tsc")}
    solver = heavy_solver(**options)
    check_slope(solver)
    linear = 5 * linear_cells(solver)
    state, pull = solver.vjp(linear, STAGES)

    def loss(t):
        background = replace(solver.background, Omega_m=solver.background.Omega_m + t)
        other = small_solver(cosmology=background, neutrinos=solver.neutrinos, **options)
        return loss_and_derivatives(plain_run(other, linear))[0]

    found = pull.with_cosmology("Omega_m", **loss_and_derivatives(state)[1])[1]
    assert found["Omega_m"] == pytest.approx(difference(loss, 1e-5), rel=1e-5)


_MOVES = st.builds(partial(Drift, 1.0), st.floats(0.1, 2)) | st.builds(
    partial(Kick, 1.0), st.floats(0.1, 2), st.just(0.0) | st.floats(0.1, 2)
)


@given(st.lists(_MOVES, max_size=6))
def test_a_leg_amounts_to_its_moves(moves):
    S, P, A = np.eye(3)
    leg = legs_of([Force(), *moves], 1.0)[1]
    momentum = leg.damping * P + leg.kick * A
    expected = S + leg.lead * P + leg.drift * momentum, momentum
    for move in moves:
        S, P = (S + move.factor * P, P) if isinstance(move, Drift) else (S, move.damping * P + move.factor * A)
    np.testing.assert_allclose([S, P], expected, atol=1e-11)


class _OwnStep(Solver):
    @property
    def nbodystep(self):
        return type("Step", (core.FastPMStep,), {})(self)


class _OwnLattice(Solver):
    def lattice(self, shift=0.5):
        return super().lattice(shift)

    def linear(self, *arguments):
        return 2 * super().linear(*arguments)


class _OwnStart(Solver):
    def lpt(self, *arguments):
        return super().lpt(*arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"order": 3}, "up to order 2"),
        ({"stepper": "rk3"}, "earlier forces"),
        (
            {"stages": core.leapfrog_with_lpt(STAGES)},
            "open with a kick",
        ),
        ({"stages": list(leapfrog(STAGES))[:-1]}, "end within a step"),
        ({"solver": lambda: _OwnLattice(ParticleMesh([8] * 3, 32.0), LCDM, 2)}, "own lattice"),
        ({"stages": [0.0, 1.0]}, "vanishes at a = 0"),
        ({"monitor": print}, "callback"),
        ({"on_stage": print}, "callback"),
        ({"outputs": [0.5]}, "final state alone"),
        ({"lightcone": Lightcone(0.01)}, "light cone has no adjoint"),
        ({"stepper": Stepper("pairs", lambda s: [Force(mesh_only=True), Kick(s.a1, 1), Drift(s.a1, 1)])}, "by pairs"),
        ({"stepper": Stepper("idle", lambda s: [Force(), Kick(s.a0, 1), Drift(s.a1, 1), Kick(s.a1, -1)])}, "cancel"),
        ({"solver": partial(small_solver, force=ForceOptions(softening=0.5))}, "pair force has no adjoint"),
        ({"solver": lambda: _OwnStep(ParticleMesh([8] * 3, 32.0), LCDM, 2)}, "own nbodystep"),
        ({"solver": lambda: _OwnStart(ParticleMesh([8] * 3, 32.0), LCDM, 2)}, "own lpt"),
    ],
)
def test_what_has_no_adjoint_is_refused_before_the_field_is_read(arguments, message):
    arguments = {"stages": STAGES} | arguments
    with pytest.raises(ValueError, match=message):
        arguments.pop("solver", small_solver)().vjp(None, **arguments)


def test_bad_derivatives_are_refused():
    solver = small_solver(dtype="f4", cosmology=replace(LCDM, w=([0.0, 1.0], [-0.7, -0.9])))
    state, pull = solver.vjp(linear_cells(solver), STAGES)
    for call, message in (
        (pull, "Give X, V or both"),
        (lambda: pull(V=state.V[1:]), "shape"),
        (lambda: pull(X=1j * state.X), "real numbers"),
        (lambda: pull(X=1e300 * state.X.astype(float)), "overflowed"),
        (lambda: adjoint.redshift_space(state)[1](np.full(state.X.shape, 1e300)), "overflowed"),
        (lambda: adjoint.redshift_space(state, (1, 1, 1))[1](np.full(state.X.shape, 3e38)), "overflowed"),
        (lambda: solver.linear_vjp(1e37 * np.eye(8)[None].repeat(8, 0), lambda k: 1e12 * power(k)), "overflowed"),
        (lambda: adjoint.paint(solver.pm, state.X, 3e38), "overflowed"),
        (lambda: adjoint.paint(solver.pm, state.X)[1](np.full((8, 8, 8), 1e300)), "overflowed"),
        (lambda: solver.linear_vjp(np.ones((8, 8, 8)), power)[1](np.full((8, 8, 8), 1e300)), "overflowed"),
        (lambda: _OwnLattice(solver.pm, LCDM).linear_vjp(None, power), "own linear"),
        (lambda: pickle.dumps(pull), "vjp again"),
        (lambda: pull.with_cosmology("Om_m", X=state.X), "Did you mean 'Omega_m'"),
        (lambda: pull.with_cosmology("w0", X=state.X), "table of w"),
        (lambda: solver.vjp(None, STAGES, moniter=print), "no argument 'moniter'"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()


PRIMORDIAL = {"A_s": 2.1e-9, "n_s": 0.96, "h": 0.67, "f_NL": 3000}


@pytest.mark.parametrize("shape", [None, "local", "equilateral", "orthogonal-lss", "neutrinos"])
@pytest.mark.parametrize("as_field", [False, True])
def test_noise_to_the_linear_field(shape, as_field):
    solver = heavy_solver(a_linear=0.5) if shape == "neutrinos" else small_solver(box=200.0)
    options = {None: {}, "neutrinos": {"matter": "total"}}.get(shape, PRIMORDIAL | {"f_NL_shape": shape})
    noise, direction, weights = np.random.default_rng(2).normal(size=(3, 8, 8, 8)) * (8**1.5 if as_field else 1)

    def given(t):
        return solver.pm.create("real", value=noise + t * direction) if as_field else noise + t * direction

    def plain(t):
        return solver.linear(given(t), power, **options).c2r().value

    field, pull = solver.linear_vjp(given(0), power, **options)
    np.testing.assert_allclose(field.value, plain(0), atol=1e-12)
    # The field is quadratic in the noise, so the difference is exact.
    slope = difference(lambda t: (weights * plain(t)).sum(), 0.05)
    assert (np.asarray(pull(weights)) * direction).sum() == pytest.approx(slope, rel=1e-11)


def test_an_optimisers_noise_keeps_its_units_and_a_pull_its_spectrum():
    solver, noise = small_solver(), np.random.default_rng(0).normal(size=(8, 8, 8))
    unit, amplitude, pulls = solver.linear(noise, power).c2r().value, [1], []
    for scale in (0, 0.1, 8**1.5):
        field, pull = solver.linear_vjp(scale * noise, lambda k: amplitude[0] * power(k))
        np.testing.assert_allclose(field.value, scale * unit, atol=1e-11)
        pulls.append(pull(field))
    amplitude[0] = 4
    np.testing.assert_array_equal(pull(field), pulls[-1])
    assert type(noise - pull(field)) is np.ndarray


def test_warnings_of_the_start_name_the_users_line():
    solver = small_solver()
    with pytest.warns(UserWarning, match="noise") as said:
        solver.lpt(solver.whitenoise(1), None, 0.1)
        solver.vjp(solver.whitenoise(1), [0.1])
        solver.linear(np.zeros((8, 8, 8)), power)
    assert [warning.filename for warning in said] == [__file__] * 3


@pytest.mark.parametrize(("ndim", "window"), [(3, "cic"), (3, "tsc"), (3, "pcs"), (3, "cubic"), (2, "pcs")])
def test_painting_is_pmeshs_and_has_its_adjoint(ndim, window):
    pm, random = ParticleMesh([7, 6, 8][:ndim], [30.0, 24, 22][:ndim]), np.random.default_rng(3)
    (X, along_X), weights = random.uniform(-40, 60, (2, 700, ndim)), random.normal(size=700)
    by_cells = random.normal(size=pm.Nmesh)
    field, pull = adjoint.paint(pm, X, weights, window)
    np.testing.assert_allclose(field.value, pm.paint(X, mass=weights, resampler=window).value, atol=1e-12)
    by_X, by_weights = pull(by_cells)
    np.testing.assert_allclose(by_weights, pm.create("real", value=by_cells).readout(X, resampler=window), atol=1e-12)
    slope = difference(
        lambda t: (by_cells * pm.paint(X + t * along_X, mass=weights, resampler=window).value).sum(), 1e-8
    )
    assert (by_X * along_X).sum() == pytest.approx(slope, rel=1e-6)
    X[:] = weights[:, None] = 0
    np.testing.assert_array_equal(pull(pm.create("real", value=by_cells))[0], by_X)


def test_bad_painting_is_refused():
    pm, X = ParticleMesh([6] * 3, 10.0), np.ones((5, 3))
    field, pull = adjoint.paint(pm, X)
    for call, message in (
        (lambda: adjoint.paint(pm, X, [1, 2]), "one a point"),
        (lambda: adjoint.paint(pm, X[:, :2]), "shape"),
        (lambda: adjoint.paint(pm, X * 1e30), "beyond the box"),
        (lambda: adjoint.paint(pm, X, window="cloud"), "Unknown window"),
        (lambda: pull(field.r2c()), "c2r"),
        (lambda: pull(pm.reshape(Nmesh=4).create("real", value=0)), "on the mesh"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_a_likelihood_in_redshift_space_from_end_to_end():
    noise, direction, data = np.random.default_rng(4).normal(size=(3, 8, 8, 8))

    def likelihood(noise, Omega_m):
        solver = small_solver(cosmology=replace(LCDM, Omega_m=Omega_m), force=ForceOptions("tsc"), stepper="bullfrog")
        linear, to_noise = solver.linear_vjp(noise, power)
        state, to_linear = solver.vjp(linear, STAGES[:-1])
        seen, to_state = adjoint.redshift_space(state, (0, 3, 4))
        field, to_seen = adjoint.paint(solver.pm, seen, window="tsc")
        np.testing.assert_allclose(
            seen - state.X,
            np.outer(state.to_catalog()["VelocityOffset"].compute() @ [0, 0.6, 0.8], [0, 0.6, 0.8]),
            atol=1e-12,
        )
        by_state, of_shift = to_state.with_cosmology("Omega_m", positions=to_seen(field.value - data)[0])
        by_linear, of_run = to_linear.with_cosmology("Omega_m", **by_state)
        return ((field.value - data) ** 2).sum() / 2, to_noise(by_linear), of_shift["Omega_m"] + of_run["Omega_m"]

    _, by_noise, by_Omega_m = likelihood(noise, 0.3)
    along_noise = difference(lambda t: likelihood(noise + t * direction, 0.3)[0])
    assert (by_noise * direction).sum() == pytest.approx(along_noise, rel=1e-6)
    assert by_Omega_m == pytest.approx(difference(lambda t: likelihood(noise, 0.3 + t)[0], 1e-6), rel=1e-5)
