import json
import pickle
from dataclasses import asdict, replace
from itertools import pairwise

import numpy as np
import pytest
from configs import command, write_config
from helpers import LCDM, ROOT, first_state, power
from hypothesis import given
from hypothesis import strategies as st
from pmesh.pm import ParticleMesh

from fastpm_ext import ForceOptions, Plan, Solver, analysis, get_stepper, read_snapshot


def from_preset(name, spacing=2.0, side=8, **arguments):
    return Solver.from_preset(ParticleMesh([side] * 3, side * spacing, dtype="f4"), LCDM, name, **arguments)


@pytest.mark.parametrize(("spacing", "a_start", "a_end"), [(31.25, 0.04, 1.0), (31.25, 0.008, 1.0), (7.8, 0.04, 0.25)])
def test_fast_follows_4lpt_in_coarse_boxes(spacing, a_start, a_end):
    solver = from_preset("fast", spacing, 24, a_start=a_start, a_end=a_end)
    linear = solver.linear(solver.whitenoise(1, unitary=True), power)
    state = solver.nbody(solver.lpt(linear, None, a_start, spectral=True), solver.make_stages(a_start, a_end))
    k, _, T = analysis.compare(state, solver.lpt(linear, None, a_end, 4))
    assert np.abs(T[k <= np.pi / spacing / 2] ** 2 - 1).max() < 0.04


def test_even_substeps_count_as_the_odd_ones_that_nesting_takes():
    even, odd = (from_preset("nbody", substeps=n, nesting=0.3).make_stages(0.04, 1.0) for n in (2, 3))
    assert np.array_equal(even, odd)


def test_a_mesh_too_fine_for_the_steps_of_a_preset_gives_a_warning():
    from_preset("halos", B=4)
    with pytest.warns(UserWarning, match="Use B = 2"):
        from_preset("halos", B=5)


def test_a_stepper_that_the_preset_was_not_told_of_gives_a_warning():
    solver = from_preset("halos", a_end=0.1)
    solver.nbody(first_state(solver, 0.04), [0.04, 0.1], stepper="powerfrog")
    with pytest.warns(UserWarning, match="less accurate with symplectic2"):
        solver.nbody(first_state(solver, 0.04), [0.04, 0.1], stepper="symplectic2")
    solver.stepper = get_stepper("symplectic4")
    with pytest.warns(UserWarning, match="less accurate with symplectic4"):
        solver.nbody(first_state(solver, 0.04), [0.04, 0.1])


def test_a_config_that_nests_an_unsuited_stepper_gives_that_warning_too(tmp_path):
    config = write_config(tmp_path, "halos", time={"stepper": "symplectic2", "steps": None}, force={"nesting": 0.5})
    with pytest.warns(UserWarning, match="less accurate with symplectic2"):
        assert command("run", config, "--dry-run") == 0


@pytest.mark.parametrize("options", [{}, {"substeps": 4}])
def test_a_plan_gets_the_force_that_it_was_calibrated_with(options):
    calibrated = from_preset("halos", **options)
    setup = {name: value for name, value in calibrated.setup().items() if name != "nesting" or value}  # as in 0.2.0
    assert from_preset("halos", stepper=Plan([0.04, 1.0], [0.0], setup)).force == calibrated.force


def test_explicit_substeps_do_not_inherit_the_nesting_of_a_given_force():
    nested = from_preset("halos").force
    assert from_preset("halos", force=nested, substeps=4).force == replace(nested, substeps=4, nesting=None)
    assert from_preset("halos", force=nested, substeps=7, nesting=0.5).force.nesting == 0.5


def test_settings_follow_the_resolution_and_yield_to_what_is_given():
    usual, fine = from_preset("nbody"), from_preset("NBody", 0.25)
    assert usual.force.softening == pytest.approx(8 * fine.force.softening, rel=0.01)
    assert len(fine.make_stages(0.04, 1.0)) > 1.5 * len(usual.make_stages(0.04, 1.0))
    assert from_preset("fast").force == ForceOptions("cic")
    assert from_preset("halos", softening=None).force == ForceOptions("cic")
    own = from_preset("halos", B=3, softening=0.3, stepper="rk3")
    assert (own.B, own.force.softening, own.force.substeps, own.stepper.name) == (3, 0.3, 1, "rk3")
    assert (usual.force.nesting > 0, own.force.nesting) == (True, None)
    assert from_preset("halos", nesting=None).force == from_preset("halos", substeps=4).force
    assert from_preset("halos", substeps=9, nesting=0.2).force == replace(
        from_preset("halos").force, substeps=9, nesting=0.2
    )
    assert from_preset("halos", force=ForceOptions("pcs")).force == ForceOptions("pcs")
    with pytest.warns(UserWarning, match="comes after 2 steps"):
        stages = usual.make_stages(0.1, 1.0, 5, outputs=[0.5])
    assert (len(stages), 0.5 in stages) == (6, True)
    with pytest.raises(ValueError, match="Did you mean 'halos'"):
        from_preset("halo")
    with pytest.warns(UserWarning, match="Give from_preset a_start=0.01 and a_end=0.1"):
        from_preset("fast").make_stages(0.01, 0.1)
    with pytest.raises(ValueError, match="no preset"):
        Solver(usual.pm, LCDM).make_stages(0.1, 1.0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["fast", "halos", "nbody"])
@pytest.mark.parametrize("spacing", [0.5, 4.0, 30.0])
def test_presets_give_no_warning_and_are_recorded(tmp_path, name, spacing):
    solver = from_preset(name, spacing, a_start=0.02)
    solver.nbody(first_state(solver, 0.02), solver.make_stages(0.02, 1.0)).save(tmp_path / "snapshot.hdf5")
    header = read_snapshot(tmp_path / "snapshot.hdf5").header
    assert header["preset"] == name
    assert header["force"] == asdict(solver.force) | {"Nmesh": [16] * 3}


def test_a_config_with_a_preset_runs_as_the_solver_does(tmp_path, capsys):
    config = write_config(tmp_path, "halos", box={"size": 32.0}, time={"steps": None}, force={"substeps": 5})
    assert command("run", config, "--dry-run") == 0
    assert "softened at 0.154 Mpc/h" in capsys.readouterr().out
    assert command("run", config) == 0
    solver, header = from_preset("halos", side=16, substeps=5), read_snapshot(tmp_path / "output/snapshot-z0").header
    assert (header["preset"], header["force"]) == ("halos", asdict(solver.force) | {"Nmesh": [32] * 3})
    np.testing.assert_allclose(header["stages"], solver.make_stages(0.1, 1.0, outputs=[0.5]))
    recorded = json.loads((tmp_path / "output/run.json").read_text())["config"]
    assert (recorded["force.softening"], recorded["time.steps"]) == (0.154, len(header["stages"]) - 1)


@pytest.mark.parametrize(
    ("preset", "sections", "message"),
    [
        ("best", {}, "Unknown preset"),
        (None, {"time": {"preset": "nbody"}}, "Put preset at the top"),
        (None, {"force": {"softening": True}}, "a length in Mpc/h, or false"),
        ("nbody", {"force": {"softening": -1}}, "softening must be"),
        (None, {"force": {"softening": 9}}, "beyond the pair force's cut"),
        ("halos", {"force": {"softening": False, "substeps": 2}}, "need a softening"),
        ("halos", {"force": {"nesting": True}}, "a number such as"),
        ("halos", {"force": {"nesting": "a"}}, "a number or false, not"),
        ("halos", {"force": {"nesting": 0}}, "force.nesting must be"),
        (None, {"force": {"softening": 0.3, "nesting": 0.5}}, "force.nesting needs"),
        ("fast", {"force": {"softening": 0.3, "nesting": 0.5}}, "force.nesting needs"),
        ("halos", {"force": {"softening": False, "nesting": 0.5}}, "force.nesting needs"),
        ("nbody", {"force": {"substeps": 1, "nesting": 0.5}}, "force.nesting needs"),
    ],
)
def test_bad_presets_and_softenings_fail_in_a_dry_run(tmp_path, capsys, preset, sections, message):
    assert command("run", write_config(tmp_path, preset, **sections), "--dry-run") == 1
    assert message in capsys.readouterr().err


def test_compare_with_nbody_shows_the_error_that_more_steps_cannot_cure(tmp_path, capsys):
    config, errors = write_config(tmp_path, box={"size": 32.0}), []
    for reference in ("steps", "nbody"):
        flags = f"--steppers bullfrog --steps 24 --reference {reference} --overwrite"
        assert command("compare", config, *flags.split()) == 0
        said = capsys.readouterr().out
        errors.append(float(said.splitlines()[-2].split("|")[-2].strip(" %")))
    assert "against the preset nbody" in said
    assert errors[1] > 1 > 3 * errors[0]


@given(st.sampled_from(["fast", "halos", "nbody"]), st.lists(st.floats(0.05, 0.99), max_size=30))
def test_outputs_add_stages_and_lengthen_no_step(name, outputs):
    solver = from_preset(name)
    stages, variable = solver.make_stages(0.04, 1.0, outputs=outputs), LCDM.D if name == "fast" else lambda a: a**0.7
    for a in (*outputs, 1.0):
        assert np.isclose(stages, a, rtol=1e-5).any()
        alone = np.diff(variable(solver.make_stages(0.04, 1.0 if name == "fast" else a)))
        assert np.diff(variable(stages[stages <= a * (1 + 1e-5)])).max() <= 1.1001 * max(alone.max(), 0.02)


def test_an_output_on_the_way_has_the_halos_of_a_run_that_ends_there(reference):
    solver, seen = Solver.from_preset(reference.mesh(), reference.background, "halos"), []
    a = 0.50079655
    stages = solver.make_stages(0.04, 1.0, outputs=np.linspace(a, 1, 13))
    solver.nbody(reference.start(), stages[stages <= a], outputs=[a], on_output=seen.append)
    assert (np.abs(reference.spectra(seen[0], "z1")[0] - 1) < [0.005, 0.01, 0.02, 0.05]).all()
    assert reference.halos(seen[0], "z1")[0] == pytest.approx(1, abs=0.05)


def test_fast_keeps_the_lattice_out_of_an_early_output():
    with pytest.warns(UserWarning, match="and the outputs"):
        from_preset("fast", 4.0, a_start=0.01).make_stages(0.01, 1.0, outputs=[0.1])
    solver, seen = from_preset("fast", 4.0, 24, a_start=0.01, outputs=[0.1]), []
    linear = solver.linear(solver.whitenoise(1, unitary=True), power)
    stages = solver.make_stages(0.01, 1.0, outputs=[0.1])
    solver.nbody(solver.lpt(linear, None, 0.01, spectral=True), stages, outputs=[0.1], on_output=seen.append)
    k, _, T = analysis.compare(seen[0], solver.lpt(linear, None, 0.1, 4))
    assert np.abs(T[k <= np.pi / 8] ** 2 - 1).max() < 0.04  # it is 9% without interlacing


@pytest.mark.parametrize(
    ("name", "a_start", "start", "run", "message"),
    [
        ("nbody", 0.04, {"Q": np.random.default_rng(1).uniform(0, 16, (1000, 3))}, {}, "are 1.6 apart"),
        ("fast", 0.25, {}, {}, "Start earlier, or from a higher order"),
        ("fast", 0.04, {"order": 1}, {}, "Use order 2"),
        ("halos", 0.005, {}, {}, "grows too slowly"),
        ("halos", 0.04, {}, {"outputs": [0.25], "on_output": id}, "comes after 4 steps"),
    ],
)
def test_a_preset_says_when_it_cannot_keep_its_accuracy(name, a_start, start, run, message):
    solver = from_preset(name, a_start=a_start)
    state, stages = first_state(solver, a_start, **start), solver.make_stages(a_start, 1.0)
    with pytest.warns(UserWarning, match=message) as said:
        solver.nbody(state, stages, **run)
    assert len(said) == 1


def test_a_sheet_is_doubted_once_the_run_goes_on_to_form_halos():
    solver = from_preset("fast", a_start=0.01, a_end=0.03)
    state = solver.nbody(first_state(solver, 0.01), solver.make_stages(0.01, 0.03))
    with pytest.warns(UserWarning, match="these force options"):
        solver.nbody(state, [0.03, 1.0])


def test_a_state_and_its_preset_solver_that_the_second_release_pickled_go_on():
    with open(ROOT / "tests/begun_by_0.2.0_suite/state.pickle", "rb") as file:
        state = pickle.load(file)
    solver = from_preset("halos", side=6, substeps=4)
    fresh = first_state(solver, 0.04, spectral=False)
    for start in (fresh, state):
        with pytest.warns(UserWarning, match="fastpm's LPT smooths"):
            start.solver.nbody(start, start.solver.make_stages(0.04, 1.0))
    np.testing.assert_allclose(state.S, fresh.S, atol=0.01)


def test_a_presets_start_is_spectral():
    solver = from_preset("nbody")
    assert np.array_equal(first_state(solver).S, first_state(Solver(solver.pm, LCDM), spectral=True).S)


def test_a_presets_own_stages_give_no_warning_step_by_step():
    solver = from_preset("halos", outputs=[0.5])
    state, stages = first_state(solver, 0.04), solver.make_stages(0.04, 1.0)
    for step in pairwise(stages):
        solver.nbody(state, step)
    assert 0.5 in state.header["stages"]


@pytest.mark.filterwarnings("ignore:This light cone holds the box")
def test_a_light_cone_does_not_change_a_presets_force(tmp_path):
    sections = {"initial": {"redshift": 49}, "time": {"steps": None}, "output": {"redshifts": [0]}}
    cone = {"z_max": 2, "opening": 0.2, "particles": False, "halos": True}
    for name, keys in (("plain", {}), ("cone", cone)):
        assert command("run", write_config(tmp_path / name, "fast", lightcone=keys, **sections)) == 0
    assert np.array_equal(*(read_snapshot(tmp_path / name / "output/snapshot-z0").X for name in ("plain", "cone")))


def test_calibrate_takes_no_more_of_a_presets_steps_than_it_can_fit(tmp_path):
    config, plan = write_config(tmp_path, "fast", time={"steps": None}), tmp_path / "plan.json"
    assert command("calibrate", config, "--particles", 8, "--reference-steps", 4, "--output", plan) == 0
    assert len(Plan.load(plan).offsets) == 2
