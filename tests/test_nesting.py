import weakref
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from helpers import EDS, LCDM, first_state, relative_error, small_solver
from hypothesis import given
from hypothesis import strategies as st
from pmesh.pm import ParticleMesh
from scipy.integrate import solve_ivp
from test_pairs import at_rest, start_of

from fastpm_ext import ForceOptions, Solver, StateVector, Stepper, analysis, get_stepper, stepper_names
from fastpm_ext.solver.evolution import schedule_for
from fastpm_ext.steppers.operations import Drift, Force, Kick, NestedKicks

NESTED = ForceOptions(softening=0.12, substeps=3, nesting=0.1)
STAGES = np.linspace(0.2, 0.5, 7)
ABLE = [name for name in stepper_names() if name != "rk3"]

pytestmark = pytest.mark.filterwarnings("ignore:softening = ")


def solver_with(force=NESTED, stepper="bullfrog", ndim=3, **arguments):
    return small_solver(10 if ndim == 3 else 24, ndim, box=15.0, stepper=stepper, force=force, **arguments)


def evolved(force=NESTED, stepper="bullfrog", stages=STAGES, **arguments):
    solver = solver_with(force, stepper, **arguments)
    start = start_of(solver, 0.2) if solver.pm.ndim == 3 else first_state(solver, 0.2)
    return solver.nbody(start, stages)


@cache
def converged():
    return evolved(ForceOptions(softening=0.12), "symplectic4", np.linspace(0.2, 0.5, 121))


def test_the_tests_run_has_particles_on_every_level():
    state = converged()
    schedule = schedule_for(get_stepper("bullfrog"), LCDM, STAGES, NESTED, 1.5)
    choice = [op.choice for op in schedule.operations if isinstance(op, NestedKicks) and op.choice][-1]
    fast, fastest = solver_with().gravity.choose_levels(state, LCDM.Omega_m, *choice).counts
    assert 100 < fastest < fast < 900


@pytest.mark.parametrize("stepper", ABLE)
def test_nested_steps_stand_in_for_steps_and_conserve_momentum(stepper):
    whole, nested = evolved(ForceOptions(softening=0.12), stepper), evolved(NESTED, stepper)
    assert relative_error(nested.P, converged().P) < 0.6 * relative_error(whole.P, converged().P)
    assert np.abs(nested.P.sum(axis=0)).max() < 1e-12 * np.abs(nested.P).sum()


@pytest.mark.parametrize("stepper", ["bullfrog", "fastpm-kdk", "symplectic2"])
def test_a_binary_keeps_the_orbit_that_scipy_gives(stepper):
    """It goes round once in three steps, alone in the box."""
    box, softening, apart, stages = 8.0, 0.025, 0.075, np.linspace(1.0, 1.036, 9)
    pull = 1.5 * box**3 / (4 * np.pi)
    speed = 0.9 * np.sqrt(pull / apart)

    def slopes(a, y):  # Kepler's problem, less the mean density within, in Einstein-de Sitter
        force = -y[:3] * (pull / np.linalg.norm(y[:3]) ** 3 - 0.5)
        return [*(y[3:] * a**-1.5), *(force * a**-0.5)]

    truth = solve_ivp(slopes, stages[[0, -1]], [apart, 0, 0, 0, speed, 0], rtol=1e-10).y[:3, -1]
    errors = []
    for force in (ForceOptions(softening=softening), ForceOptions(softening=softening, substeps=9, nesting=0.01)):
        solver = small_solver(cosmology=EDS, box=box, stepper=stepper, force=force)
        state = StateVector(solver, np.array([[apart / 2, 1, 7.99], [-apart / 2, 1, 7.99]]))
        state.P[:, 1] = speed / 2, -speed / 2
        state.a.update(S=1.0, P=1.0)
        X = solver.nbody(state, stages).X
        errors.append(np.linalg.norm(X[0] - X[1] - truth) / apart)
    assert errors[1] < 0.1 < 1 < errors[0]


@given(st.sampled_from(ABLE), st.floats(0.2, 0.9), st.floats(0.01, 0.05), st.sampled_from([3, 5, 7]))
def test_a_level_gives_back_what_it_takes(stepper, a, step, substeps):
    """Under a constant force, each level's kicks move and push a particle by nothing, to second order in P."""
    force = replace(NESTED, substeps=substeps)
    operations = schedule_for(get_stepper(stepper), LCDM, [a, a * (1 + step)], force, 1.0).operations
    for level in (1, 2):
        S = P = size = 0.0
        for op in operations:
            if isinstance(op, NestedKicks):
                own = [(lead, factor) for n, lead, factor in op.kicks if n == level]
                S, P = S - sum(lead * factor for lead, factor in own), P + sum(factor for _, factor in own)
                size += sum(abs(factor) for _, factor in own)
            elif isinstance(op, Drift):
                S += op.factor * P
            elif isinstance(op, Kick):
                P *= op.damping
        assert abs(P) < step**2 * size / 2
        assert abs(S) < step * size / 4 * LCDM.drift_integral(a, a * (1 + step))


@pytest.mark.parametrize("stepper", ["bullfrog", "fastpm-kdk", "symplectic2"])
def test_levels_are_chosen_for_the_middle_of_a_step_and_by_its_bend(stepper):
    """In Einstein-de Sitter a unit force adds a^-1/2 da to P, and P moves a particle by a^-3/2 da."""
    operations = schedule_for(get_stepper(stepper), EDS, [0.5, 0.51], NESTED, 1.0).operations
    (choice,) = (op.choice for op in operations if isinstance(op, NestedKicks) and op.choice)
    assert choice == pytest.approx((0.005 * 0.505**-1.5, 0.01**2 / 0.505**2), rel=0.02)


@pytest.mark.parametrize("name", ["bullfrog", "fastpm-kdk"])
def test_nested_kicks_follow_the_momentum_through_a_damping(name):
    """The last kick halves the momentum, and any drift after it makes up for that."""

    def halving(step):
        *earlier, kick, drift = [*get_stepper(name).operations(step), *[None] * (name == "fastpm-kdk")]
        halved = replace(kick, factor=kick.factor / 2, damping=kick.damping / 2)
        return [*earlier, halved, *([replace(drift, factor=2 * drift.factor)] if drift else [])]

    usual, halved = (evolved(stepper=stepper, stages=STAGES[[0, 3]]) for stepper in (name, Stepper("halving", halving)))
    assert relative_error(halved.S, usual.S) < 1e-10
    assert relative_error(2 * halved.P, usual.P) < 1e-10


def test_a_step_whose_kick_forgets_the_momentum_stays_whole():
    operations = schedule_for(get_stepper("bullfrog"), LCDM, [0.04, 0.2, 0.4], NESTED, 1.0).operations
    assert [type(op) for op in operations].index(NestedKicks) > [type(op) for op in operations].index(Kick) + 1


def test_an_output_can_release_the_forces_buffers():
    solver, alive = solver_with(), []

    def release(state):
        buffers = [weakref.ref(part) for part in (solver.gravity.engine, solver.gravity.pairs)]
        solver.release()
        alive.extend(filter(None, (buffer() for buffer in buffers)))

    solver.nbody(start_of(solver, 0.2), STAGES[:3], on_stage=release)
    assert not alive


def test_changed_copies_of_a_presets_force_still_run():
    assert np.array_equal(evolved(replace(NESTED, substeps=2)).P, evolved().P)
    with pytest.warns(UserWarning, match="no effect without substeps"):
        assert replace(NESTED, softening=None, substeps=1) == ForceOptions()


def test_false_turns_an_option_off_as_in_a_config():
    pm = ParticleMesh([8] * 3, 16.0)
    for name in ("softening", "nesting"):
        off, none = (Solver.from_preset(pm, LCDM, "halos", **{name: value}).force for value in (False, None))
        assert off == none
        assert getattr(off, name) is None


@pytest.mark.filterwarnings("ignore:With nesting")
def test_without_fast_particles_the_run_is_the_steppers_own():
    assert np.array_equal(evolved(replace(NESTED, nesting=1e300)).P, evolved(ForceOptions(softening=0.12)).P)


@pytest.mark.parametrize("stepper", ["bullfrog", "fastpm-kdk"])
def test_threads_monitors_and_restarts_change_no_bit(stepper):
    solver, seen = solver_with(stepper=stepper, dtype="f4", threads=1), []
    start = start_of(solver, 0.2)
    whole = solver.nbody(start.copy(), STAGES)
    watched = solver.nbody(start.copy(), STAGES, lambda *call: call[4].synchronized and seen.append(call[4].copy()))
    threaded = solver_with(stepper=stepper, dtype="f4", threads=3)
    for state in (watched, threaded.nbody(start.copy(), STAGES), threaded.nbody(seen[3], STAGES[3:])):
        assert np.array_equal(state.S, whole.S)
        assert np.array_equal(state.P, whole.P)


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_plain_code_nests_too(ndim):
    strict = replace(NESTED, nesting=0.002)
    plain, tuned, whole = (
        evolved(force, stages=STAGES[:4], ndim=ndim)
        for force in (replace(strict, tuned=False), strict, ForceOptions(softening=0.12))
    )
    assert relative_error(plain.P, tuned.P) < 1e-8 < 1e-4 < relative_error(plain.P, whole.P)


def test_the_cosmic_energy_equation_holds_with_nesting():
    solver = small_solver(12, box=18.0, stepper="bullfrog", force=ForceOptions(softening=0.1, substeps=5, nesting=0.2))
    stages, found = np.linspace(0.1, 1, 46), []
    solver.nbody(start_of(solver), stages, on_stage=lambda state: found.append(analysis.energies(state)))
    T, U = np.transpose(found)[:2]
    assert abs(T[-1] + U[-1] - T[0] - U[0] + np.trapezoid(2 * T + U, np.log(stages))) < 0.015 * abs(U[-1] - U[0])


@pytest.mark.parametrize("in_place", [False, True])
def test_a_monitor_may_reorder_the_particles_within_a_step(in_place):
    def reverse(action, ai, ac, af, state, event):
        if action == "K" and af == STAGES[-1]:
            for name in "QSP":
                if in_place:
                    getattr(state, name)[...] = getattr(state, name)[::-1].copy()
                else:
                    setattr(state, name, getattr(state, name)[::-1])

    solver = solver_with()
    assert relative_error(solver.nbody(start_of(solver, 0.2), STAGES, reverse).P[::-1], evolved().P) < 0.05


def test_a_run_backwards_says_that_it_is_not_exact():
    state = evolved(stepper="fastpm-kdk", stages=STAGES[:3])
    with pytest.warns(UserWarning, match="do not retrace"):
        state.solver.nbody(state, STAGES[2::-1])
    assert relative_error(state.S, start_of(state.solver, 0.2).S) < 0.01


@pytest.mark.parametrize(("substeps", "loosest"), [(3, 0.6), (4, 1), (9, 1)])
def test_a_loose_nesting_gives_a_warning(substeps, loosest):
    evolved(replace(NESTED, substeps=substeps, nesting=loosest))
    with pytest.warns(UserWarning, match=f"Lower it to {loosest} or"):
        evolved(replace(NESTED, substeps=substeps, nesting=1.1 * loosest))


def late_kick(step):
    return [Force(), Drift(step.a1, step.duration), Kick(step.a1, 1.0)]


def forgetful(step):
    return [Drift(step.a1, step.duration), Force(), Kick(step.a1, 1.0, damping=0.0)]


@pytest.mark.parametrize(
    ("options", "stepper", "message"),
    [
        ({"nesting": 0}, "bullfrog", "nesting must be"),
        ({"nesting": float("nan")}, "bullfrog", "nesting must be"),
        ({}, "rk3", "Runge-Kutta"),
        ({}, Stepper("forgetful", forgetful), "forgetting the momentum"),
    ],
)
def test_what_cannot_nest_is_refused(options, stepper, message):
    with pytest.raises(ValueError, match=message):
        evolved(replace(NESTED, **options), stepper)


def test_a_stepper_that_kicks_with_an_earlier_force_takes_plain_substeps():
    late, force = Stepper("late", late_kick), replace(NESTED, substeps=4)
    with pytest.warns(UserWarning, match="at the present positions"):
        state = evolved(force, late)
    assert np.array_equal(state.P, evolved(replace(force, nesting=None), late).P)


@pytest.mark.parametrize("stepper", ["symplectic2", Stepper("late", late_kick, zeldovich_consistent=True)])
def test_a_preset_gives_plain_substeps_to_a_stepper_that_nesting_does_not_suit(stepper):
    force = Solver.from_preset(ParticleMesh([8] * 3, 16.0), LCDM, "halos", stepper=stepper).force
    assert (force.substeps, force.nesting) == (4, None)


def test_a_position_that_is_lost_is_noticed():
    state = at_rest(solver := solver_with(), np.random.default_rng(1).uniform(0, 15, (50, 3)))
    state.P[7] = 1e30
    with pytest.raises(ValueError, match="far beyond the box"):
        solver.nbody(state, [1.0, 1.1])


@pytest.mark.parametrize(
    ("name", "substeps", "steps", "softening", "squared_momenta"),
    [
        ("halos", 4, 11, 0.077, [0.008498720247, 0.008869839541, 0.007135206633]),
        ("nbody", 7, 26, 0.037, [0.008470698545, 0.008856396193, 0.007262513759]),
    ],
)
def test_explicit_substeps_give_the_numbers_of_the_second_release(name, substeps, steps, softening, squared_momenta):
    solver = Solver.from_preset(ParticleMesh([12] * 3, 12.0, dtype="f8"), LCDM, name, substeps=substeps, a_end=0.3)
    state = solver.nbody(first_state(solver, 0.04, spectral=True), solver.make_stages(0.04, 0.3))
    assert (len(state.header["stages"]) - 1, solver.force.softening, solver.force.nesting) == (steps, softening, None)
    np.testing.assert_allclose(np.square(state.P).mean(axis=0), squared_momenta, rtol=1e-7)
