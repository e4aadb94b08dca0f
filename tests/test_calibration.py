import json

import numpy as np
import pytest
from helpers import LCDM, ROOT, first_state, power, small_solver

from fastpm_ext import (
    Background,
    ForceOptions,
    Plan,
    PlaneWave,
    SheetForce,
    Step,
    analysis,
    calibrate,
    integrate,
    make_stages,
)
from fastpm_ext.calibration.fit import _fewest_steps

QUICK = {"particles": 16, "reference_steps": 16, "progress": False}


@pytest.fixture(scope="module")
def plan():
    return calibrate(small_solver(32, dtype="f4"), power, 0.1, 1.0, 3, **QUICK)


def test_a_plan_halves_bullfrogs_error_on_a_new_seed_in_a_larger_box(plan):
    solver = small_solver(32, dtype="f4")
    start = first_state(solver, seed=9)
    truth = solver.nbody(start.copy(), make_stages(LCDM, 0.1, 1, 16), stepper="bullfrog")
    (plan_r, plan_T), (plain_r, plain_T) = (
        analysis.compare(solver.nbody(start.copy(), stages, stepper=stepper), truth).worst(plan.fit["k_max"])
        for stages, stepper in ((plan.stages, plan), (make_stages(LCDM, 0.1, 1, 3), "bullfrog"))
    )
    assert plan_T < plain_T / 2
    assert plan_r <= plain_r
    assert plan.errors["T"] < plan.errors["bullfrog_T"]
    assert plan.fit["held_out_seed"] not in plan.fit["seeds"]


def test_a_plan_keeps_linear_growth_exact(plan):
    wave = PlaneWave(LCDM, 32, a_cross=1.5)
    result = integrate(*wave.at(0.1), plan.stages, stepper=plan, background=LCDM, acceleration=SheetForce(0.3175))
    np.testing.assert_allclose(result, wave.at(1.0), atol=1e-14)


def test_a_plan_survives_its_file(plan, tmp_path):
    plan.save(tmp_path / "plan.json")
    back = Plan.load(tmp_path / "plan.json")
    assert (repr(back), back.setup, back.fit, back.errors) == (repr(plan), plan.setup, plan.fit, plan.errors)
    with pytest.raises(FileExistsError):
        plan.save(tmp_path / "plan.json")


def test_a_plan_of_format_1_still_gives_its_coefficients():
    path = ROOT / "tests/format_1/plan.json"
    plan = Plan.load(path)
    p = [plan.p(Step(LCDM, *ends)) for ends in zip(plan.stages, plan.stages[1:], strict=False)]
    np.testing.assert_allclose(p, json.loads(path.read_text())["p"], rtol=1e-10)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"kind": "fastpm', "damaged"),
        ("[]", "not a plan"),
        ('{"kind": "fastpm_ext plan", "format_version": 2}', "Upgrade"),
    ],
)
def test_bad_plan_files_are_refused(tmp_path, text, message):
    (tmp_path / "plan.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        Plan.load(tmp_path / "plan.json")


@pytest.mark.parametrize(("options", "name"), [({"B": 1}, "force_cell"), ({"cosmology": Background(0.25)}, "Omega_m")])
def test_another_setup_warns_and_other_stages_are_refused(plan, options, name):
    solver = small_solver(stepper=plan, **options)
    with pytest.warns(UserWarning, match=name):
        solver.nbody(first_state(solver), plan.stages)
    with pytest.raises(ValueError, match=r"plan\.stages"):
        solver.nbody(first_state(solver), [0.1, 1.0])


def test_heating_is_doubted_of_the_plans_run_and_not_of_every_trial():
    solver = small_solver(8, box=16.0, force=ForceOptions(softening=0.5))
    plan = calibrate(solver, power, 0.1, 1.0, 1, **QUICK)
    with pytest.warns(UserWarning, match="too small for these steps"):
        solver.nbody(first_state(solver), plan.stages, stepper=plan)


def test_a_tolerance_is_met_at_the_required_outputs():
    options = QUICK | {"seeds": [1], "outputs": [0.5], "tolerance": 0.02}
    plan = calibrate(small_solver(16, dtype="f4"), power, 0.1, 1.0, **options)
    assert 0.5 in plan.stages
    assert max(plan.errors["T"], plan.errors["r"]) <= 0.02


@pytest.mark.parametrize("guess", [2, 5, 9])
def test_the_search_finds_the_fewest_steps_from_any_guess(guess):
    def plan_for(steps):
        return Plan(np.linspace(0.1, 1, steps + 1), np.zeros(steps), errors={"T": 1 / steps, "r": 0.0})

    assert len(_fewest_steps(plan_for, guess, range(1, 12), 0.21).offsets) == 5
    with pytest.raises(ValueError, match="out of reach"):
        _fewest_steps(plan_for, guess, range(1, 12), 0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either steps or tolerance"),
        ({"steps": 1, "outputs": [0.5]}, "from 2"),
        ({"steps": 4, "k_max": 9}, "Nyquist"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        calibrate(small_solver(), power, 0.1, 1.0, **options)
