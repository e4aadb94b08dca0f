import json

import numpy as np
import pytest
from configs import command, write_config
from helpers import LCDM, launch, relative_error, small_solver
from snapshot_files import IDS, write_hdf5

from fastpm_ext import Plan, analysis, make_stages, read_power, read_snapshot, stepper_names


@pytest.mark.filterwarnings("ignore:An earlier job's")
def test_a_run_is_the_same_as_the_library_with_the_accurate_defaults(tmp_path, capsys):
    config = write_config(tmp_path, output={"redshifts": [0, 9, 1], "power": True})
    assert command("run", config) == 0
    solver = small_solver(16, dtype="f4", stepper="bullfrog")
    linear = solver.linear(solver.whitenoise(42), read_power(tmp_path / "power.txt"))
    state = solver.nbody(solver.lpt(linear, None, 0.1, spectral=True), make_stages(LCDM, 0.1, 1, 4, outputs=[0.5]))
    assert np.array_equal(read_snapshot(tmp_path / "output/snapshot-z0").X, state.wrapped_positions())
    assert [read_snapshot(tmp_path / f"output/snapshot-z{z}").a["S"] for z in (9, 1)] == [0.1, 0.5]
    table = tmp_path / "output/power-z0.txt"
    np.testing.assert_allclose(np.loadtxt(table).T, analysis.power_spectrum(state), rtol=1e-7)
    for entry in (
        "format_version",
        "package_version",
        "units",
        "cosmology",
        "stepper",
        "stages",
        "force",
        "seed",
    ):
        assert f"# {entry}: " in table.read_text()
    assert "step 4/4" in capsys.readouterr().err

    before = table.read_text()
    assert command("run", write_config(tmp_path, initial={"seed": 1}, output={"power": True})) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert table.read_text() == before
    assert command("run", config, "--overwrite") == 0
    assert "# seed: 1\n" in table.read_text()


@pytest.mark.filterwarnings("ignore:In this coarse box")
def test_the_config_from_init_runs_with_class_and_any_cosmology(tmp_path, capsys):
    config = tmp_path / "config.toml"
    assert command("init", config) == 0
    assert command("init", config) == 1
    assert command("run", config, "--dry-run", "--ranks", 4) == 0
    assert (
        "forces: 13\npair forces: 13, softened at 0.117 Mpc/h and cut at 3.42\nnested steps: 5 for fast "
        "particles, with nesting = 0.8\nmemory per rank: 0." in capsys.readouterr().out
    )
    assert not (tmp_path / "output").exists()
    text = config.read_text()
    for old, new in (("= 128", "= 8"), ("w0 = -1.0", "w0 = -0.9"), ("radiation = false", "radiation = true")):
        text = text.replace(old, new)
    config.write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert command("run", config) == 0
    cosmology = read_snapshot(tmp_path / "output/snapshot-z0").header["cosmology"]
    assert (cosmology["w0"], cosmology["Omega_r"]) == (-0.9, pytest.approx(9.3e-5, rel=0.01))


def test_a_run_from_a_file_keeps_its_particles_and_cosmology(tmp_path):
    write_hdf5(tmp_path / "ics", parts=2)
    from_file = {"file": "ics", "power": None, "redshift": None}
    config = write_config(tmp_path, box={"size": None, "particles": None}, initial=from_file, output={"format": "hdf5"})
    assert command("run", config) == 0
    state = read_snapshot(tmp_path / "output/snapshot-z0.hdf5")
    assert np.array_equal(state.ID, IDS)
    assert (state.header["cosmology"]["Omega_m"], state.header["stages"][0]) == (0.3, 0.25)


def test_a_start_from_zero_agrees_with_lpt(tmp_path):
    for method in ("lpt", "powerfrog"):
        assert command("run", write_config(tmp_path / method, initial={"method": method})) == 0
    lpt, zero = (read_snapshot(tmp_path / method / "output/snapshot-z1") for method in ("lpt", "powerfrog"))
    assert 1e-5 < relative_error(zero.V, lpt.V) < 0.02
    assert "from a = 0" in zero.header["start"]


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"time": {"step": 3}}, "Did you mean 'steps'"),
        ({"box": {"seed": 3}}, "Did you mean 'initial.seed'"),
        ({"cosmolgy": {"h": 0.7}}, "Did you mean 'cosmology'"),
        ({"time": {"stepper": "bulfrog"}}, "Did you mean 'bullfrog'"),
        ({"time": {"steps": "four"}}, "time.steps must be a whole number"),
        ({"time": {"steps": 0}}, "steps must be"),
        ({"time": {"stepper": "missing.json"}}, "Cannot read the plan"),
        ({"box": {"size": -1}}, "box.size"),
        ({"box": {"size": None}}, "Give box.size"),
        ({"box": {"size": 1.0}}, "the mesh needs"),
        ({"box": {"particles": 20_000, "size": 5000}}, "GB of memory"),
        ({"initial": {"file": "ics"}}, "no effect"),
        ({"initial": {"power": "nowhere"}}, "Cannot read"),
        ({"output": {"redshifts": [20]}}, "starts at z = 9"),
        ({"output": {"folder": "power.txt/output"}}, "Cannot write"),
        ({"cosmology": {"Omega_m": 0.05, "Omega_k": -1}}, "monotonic"),
    ],
)
def test_a_mistake_gives_one_line_and_writes_nothing(tmp_path, capsys, sections, message):
    assert command("run", write_config(tmp_path, **sections)) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "output").exists()


def test_compare_tables_and_plots(tmp_path, capsys):
    arguments = ("--steppers", "bullfrog", "--steps", 2, 8, "--reference-steps", 8)
    assert command("compare", write_config(tmp_path), *arguments) == 0
    rows = np.loadtxt(tmp_path / "output/compare.txt", usecols=(1, 3, 4))
    np.testing.assert_allclose(rows[rows[:, 0] == 8, 1:], 1, rtol=1e-6)
    solver = small_solver(16, dtype="f4", stepper="bullfrog")
    linear = solver.linear(solver.whitenoise(42), read_power(tmp_path / "power.txt"))
    start = solver.lpt(linear, None, 0.1, spectral=True)
    few, many = (solver.nbody(start.copy(), make_stages(LCDM, 0.1, 1, n, outputs=[0.5])) for n in (2, 8))
    np.testing.assert_allclose(rows[rows[:, 0] == 2, 1:].T, analysis.compare(few, many)[1:], rtol=1e-7)
    assert (tmp_path / "output/compare.png").read_bytes().startswith(b"\x89PNG")
    assert "| bullfrog | 8 " in capsys.readouterr().out


def test_a_calibrated_plan_runs_from_the_config(tmp_path, capsys):
    planned = {"stepper": "plan.json", "steps": None}
    config = write_config(tmp_path, time=planned)
    assert command("calibrate", config, "--steps", 3, "--reference-steps", 8, "--output", tmp_path / "plan.json") == 0
    assert command("run", config) == 0
    assert "warning" not in capsys.readouterr().err
    header = read_snapshot(tmp_path / "output/snapshot-z0").header
    assert header["stages"] == Plan.load(tmp_path / "plan.json").stages.tolist()
    assert json.loads((tmp_path / "output/run.json").read_text())["format_version"] == 1
    assert command("run", write_config(tmp_path, time=planned, output={"redshifts": [2, 0]})) == 1
    assert "no stage at z = 2" in capsys.readouterr().err


def test_steppers_lists_the_registry(capsys):
    assert command("steppers") == 0
    listing = capsys.readouterr().out
    assert all(f"| {name} " in listing for name in stepper_names())


def test_help_imports_nothing_heavy():
    result = launch("-X", "importtime", "-m", "fastpm_ext", "--help")
    assert "calibrate" in result.stdout
    assert not any(name in result.stderr for name in ("numpy", "mpi4py", "numba"))
