import numpy as np
import pytest
from helpers import LCDM, first_state, relative_error, small_solver

from fastpm_ext import ForceOptions, Solver, analysis, make_stages, stepper_names

STAGES, TIMES = [0.1, 0.25, 0.5, 0.7], [0.1, 0.17, 0.2, 0.25, 0.6, 0.7]


@pytest.mark.parametrize(
    "force",
    [ForceOptions(), ForceOptions(softening=0.8, substeps=2), ForceOptions(softening=0.8, substeps=3, nesting=0.01)],
)
@pytest.mark.parametrize("stepper", stepper_names())
def test_outputs_cost_no_force_and_change_no_bit(stepper, force):
    force = ForceOptions(softening=0.8) if stepper == "rk3" and force.softening else force
    solver, seen, forces = small_solver(dtype="f4", box=16.0, stepper=stepper, force=force), [], []
    accelerate, start = solver.gravity.accelerate, first_state(solver)
    solver.gravity.accelerate = lambda *arguments, **options: (forces.append(1), accelerate(*arguments, **options))
    plain, needed = solver.nbody(start.copy(), STAGES), len(forces)
    watched = solver.nbody(start.copy(), STAGES, outputs=TIMES[::-1], on_output=seen.append)
    assert len(forces) == 2 * needed
    assert [(state.a["S"], state.synchronized) for state in seen] == [(a, True) for a in TIMES]
    assert ["interpolated" in state.header for state in seen] == [a not in STAGES for a in TIMES]
    for state, truth in ((watched, plain), (seen[-1], plain), (seen[0], start)):
        assert np.array_equal(state.S, truth.S)
        assert np.array_equal(state.P, truth.P)


def test_the_path_of_a_pi_integrator_is_its_parabola():
    solver, seen = small_solver(stepper="bullfrog"), []
    solver.nbody(first_state(solver), [0.1, 0.6], outputs=[0.1, 0.3, 0.6], on_output=seen.append)
    (D0, D, D1), (Pi0, Pi, Pi1) = LCDM.D([0.1, 0.3, 0.6]), (s.P / LCDM.F(s.a["P"]) for s in seen)
    t = (D - D0) / (D1 - D0)
    assert relative_error(seen[1].S, seen[0].S + (D1 - D0) * (t * Pi0 + t**2 * (Pi1 - Pi0) / 2)) < 1e-12
    assert relative_error(Pi, Pi0 + t * (Pi1 - Pi0)) < 1e-12
    assert relative_error(seen[1].F, solver.nbody(seen[1].copy(), [0.3]).F) < 1e-12


def test_outputs_of_a_backward_run_are_those_of_the_forward_one():
    solver, seen = small_solver(), []
    state = solver.nbody(first_state(solver), STAGES, outputs=[0.3, 0.6], on_output=seen.append)
    solver.nbody(state, STAGES[::-1], outputs=[0.3, 0.6], on_output=seen.append)
    assert relative_error([s.S for s in seen[:2]], [s.S for s in seen[:1:-1]]) < 1e-9


@pytest.mark.parametrize("preset", ["fast", "halos"])
def test_the_power_between_stages_is_that_of_a_run_that_stops_there(reference, preset):
    solver, seen = Solver.from_preset(reference.mesh(), reference.background, preset), []
    stages = make_stages(solver.background, 0.04, 1.0, 12)
    a = (stages[9] + stages[10]) / 2
    state = solver.nbody(reference.start(), stages[:10])
    stopped = solver.nbody(state.copy(), [stages[9], a])
    solver.nbody(state, stages[9:11], outputs=[a], on_output=seen.append)
    k, _, T = analysis.compare(seen[0], stopped)
    assert np.abs(T[k <= 1] ** 2 - 1).max() < 0.01


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"outputs": [0.2]}, "together with a function"),
        ({"on_output": print}, "together with a function"),
        ({"outputs": [2.0], "on_output": print}, "outside the run"),
        ({"outputs": [float("nan")], "on_output": print}, "finite"),
        ({"lightcone": 0.5}, "must be a Lightcone"),
    ],
)
def test_bad_outputs_are_refused_before_the_run(arguments, message):
    state = first_state(solver := small_solver())
    with pytest.raises((TypeError, ValueError), match=message):
        solver.nbody(state, STAGES, **arguments)
    assert state.a["S"] == 0.1
