import shutil

import h5py
import numpy as np
import pytest
from configs import command, write_config
from helpers import ROOT, finish, launch, start
from test_lightcone import columns

from fastpm_ext import Lightcone, Plan, analysis, find_halos, read_snapshot
from fastpm_ext.io.tables import read_table

INTERRUPTED = ROOT / "tests/programs/interrupted_run.py"
MOCK = {"power": True, "halos": True, "linking_length": 0.45, "min_particles": 5, "multipoles": [0, 2]}


def test_a_config_gives_halos_and_multipoles_between_its_listed_stages(tmp_path, capsys):
    time = {"steps": None, "stages": [0.1, 0.3, 0.7, 1.1, 1.3]}
    output = MOCK | {"redshifts": [9, 0.5, 0], "format": "hdf5", "line_of_sight": [1, 0, 0]}
    assert command("run", write_config(tmp_path, time=time, output=output)) == 1
    assert "or set output.interpolate = true" in capsys.readouterr().err
    config = write_config(tmp_path, time=time, initial={"redshift": None}, output=output | {"interpolate": True})
    assert command("run", config, "--dry-run") == 0
    assert capsys.readouterr().out.count("output") == 3
    assert command("run", config) == 0
    state = read_snapshot(tmp_path / "output/snapshot-z0.hdf5")
    assert (state.a["S"], state.header["stages"], state.header["interpolated"]) == (1.0, [0.1, 0.3, 0.7, 1.1], 1)
    halos = find_halos(state, 0.45, 5)
    with h5py.File(tmp_path / "output/halos-z0.hdf5") as file:
        assert np.array_equal(file["Length"], halos["Length"].compute())
    for name, source in (("multipoles", state), ("halo-multipoles", halos)):
        table, truth = (
            read_table(tmp_path / f"output/{name}-z0.txt"),
            analysis.multipoles(source, 16, (0, 2), (1, 0, 0)),
        )
        np.testing.assert_allclose(table.rows[:, 1:3].T, list(truth.P.values()), rtol=1e-3, atol=1e-2)
        assert table.record["shot_noise"] == truth.shot_noise
    assert not len(read_table(tmp_path / "output/halo-multipoles-z9.txt").rows)


def test_a_plan_serves_any_redshifts(tmp_path):
    config = write_config(tmp_path, time={"steps": 2}, output={"redshifts": [0]})
    assert command("calibrate", config, "--particles", 8, "--reference-steps", 4, "--output", tmp_path / "p.json") == 0
    output = {"redshifts": [2, 0.1], "interpolate": True}
    assert command("run", write_config(tmp_path, time={"steps": None, "stepper": "p.json"}, output=output)) == 0
    state = read_snapshot(tmp_path / "output/snapshot-z0.1")
    assert (state.a["S"], state.header["stages"]) == (1 / 1.1, Plan.load(tmp_path / "p.json").stages.tolist())


def suite_in(folder, seeds="1-3", **output):
    return write_config(folder, initial={"seeds": seeds, "paired": True}, output=MOCK | {"redshifts": [0]} | output)


def test_a_suite_is_its_single_runs_with_their_mean_and_scatter(tmp_path, capsys):
    assert command("run", suite_in(tmp_path)) == 0
    assert capsys.readouterr().err.count("step 24/24") == 1
    single = write_config(tmp_path / "one", initial={"seed": 2, "paired": True}, output={"redshifts": [0]})
    assert command("run", single) == 0
    states = [read_snapshot(tmp_path / name / "snapshot-z0") for name in ("one/output", "output/seed-0002-paired")]
    assert np.array_equal(states[0].X, states[1].X)
    for name in ("power", "halo-multipoles"):
        runs = [np.loadtxt(path)[:, 1] for path in sorted(tmp_path.glob(f"output/seed-*/{name}-z0.txt"))]
        pairs, mean = np.reshape(runs, (3, 2, -1)).mean(axis=1), read_table(tmp_path / f"output/mean-{name}-z0.txt")
        scatter = mean.rows[:, mean.heading.index(f"scatter_{mean.heading[1]}")]
        np.testing.assert_allclose(
            [mean.rows[:, 1], scatter], [pairs.mean(axis=0), pairs.std(axis=0, ddof=1)], rtol=1e-6
        )
    assert command("run", suite_in(tmp_path)) == 1
    assert "--resume" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:going on without")
def test_a_failed_run_loses_no_other_and_resuming_skips_the_finished(tmp_path, capsys):
    (tmp_path / "output").mkdir()
    (tmp_path / "output/seed-0001").touch()  # in the way of its folder
    assert command("run", suite_in(tmp_path, [1, 2])) == 1
    assert "1 of 4 runs failed" in capsys.readouterr().err
    assert read_table(tmp_path / "output/mean-power-z0.txt").record["seeds"] == [2]
    written = (tmp_path / "output/seed-0002/power-z0.txt").stat().st_mtime_ns
    (tmp_path / "output/seed-0001").unlink()
    assert command("run", suite_in(tmp_path, [1, 2, 5]), "--resume") == 0
    assert (tmp_path / "output/seed-0002/power-z0.txt").stat().st_mtime_ns == written
    assert read_table(tmp_path / "output/mean-power-z0.txt").record["seeds"] == [1, 2, 5]


def test_groups_of_ranks_share_a_suite_and_stop_on_sigterm(tmp_path):
    fields = {"density": True, "linear": True, "field_format": "grafic", "format": "hdf5", "checkpoint_minutes": 0}
    alone, shared = (suite_in(tmp_path / name, [1, 2], **fields) for name in ("alone", "shared"))
    assert command("run", alone) == 0
    stopped = finish(start(INTERRUPTED, "SIGTERM", 1, "run", shared))
    assert (stopped.returncode, list(shared.parent.glob("output/mean*"))) == (143, [])
    launch("-m", "fastpm_ext", "run", shared, "--resume", "--group-size", 2, ranks=4)
    for name in ("mean-power-z0.txt", "mean-halo-multipoles-z0.txt"):
        np.testing.assert_allclose(*(np.loadtxt(c.parent / "output" / name) for c in (alone, shared)), 1e-3, 0.1)
    for name in ("linear.grafic", "density-z0.grafic"):
        ours, theirs = (np.fromfile(c.parent / "output/seed-0002-paired" / name, "f4") for c in (alone, shared))
        np.testing.assert_allclose(ours, theirs, atol=1e-3)


@pytest.mark.filterwarnings("ignore:This light cone holds the box")
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_killed_run_resumes_to_the_same_lightcone_and_outputs(tmp_path, capsys, ranks):
    sections = {
        "box": {"precision": "float64"},
        "time": {"steps": None, "stages": [0.1, 0.5, 0.97, 0.98, 0.99, 1.0]},
        "output": MOCK | {"redshifts": [0.015, 0], "interpolate": True, "checkpoint_minutes": 0, "snapshots": False},
        "lightcone": {"z_max": 0.035, "nside": 4, "shells": 2, "halos": True, "observer": [5, 6, 7], "fraction": 0.5},
    }
    whole, cut = (write_config(tmp_path / name, **sections) for name in ("whole", "cut"))
    assert command("run", whole, "--dry-run") == 0
    said = capsys.readouterr().out
    assert command("run", whole) == 0
    assert finish(start(INTERRUPTED, "SIGKILL", 9, "run", cut, ranks=ranks)).returncode
    assert [path.name for path in cut.parent.glob("output/checkpoint*")] == ["checkpoint-000003"]
    assert command("run", cut, "--resume") == 0
    cones = [Lightcone.open(config.parent / "output/lightcone") for config in (whole, cut)]
    assert np.array_equal(cones[0].maps, cones[1].maps)
    for kind in ("particles", "halos"):
        for ours, theirs in zip(*(columns(getattr(cone, kind)) for cone in cones), strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-7)
    assert cones[0].halos.csize > 20
    assert cones[0].particles.csize == pytest.approx(float(said.split(" are listed")[0].split()[-1]), rel=0.05)
    np.testing.assert_allclose(*(np.loadtxt(c.parent / "output/power-z0.015.txt") for c in (whole, cut)), rtol=1e-8)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"initial": {"seeds": [1, 1]}}, "none twice"),
        ({"initial": {"seeds": "many"}}, "or a range"),
        ({"initial": {"seeds": [1], "seed": 2}}, "no effect with initial.seeds"),
        ({"time": {"stages": [0.1, 1]}}, "no effect with time.stages"),
        ({"time": {"steps": None, "stages": [9, 1, 0]}}, "not redshifts"),
        ({"time": {"steps": None, "stages": [0.1, 0.6]}, "output": {"interpolate": True}}, "no stage at z = 0"),
        ({"output": {"multipoles": [1]}}, "must be even"),
        ({"output": {"halos": True, "linking_length": 9}}, "half the box"),
        ({"lightcone": {"nside": 4}}, "needs z_max"),
        ({"lightcone": {"z_max": 10}}, "Start earlier"),
        ({"lightcone": {"z_max": 0.1, "shells": "all"}}, "a list or a whole number"),
        ({"lightcone": {"z_max": 0.1}, "cosmology": {"Omega_k": 0.1}}, "flat universe"),
        ({"lightcone": {"z_max": 2, "z_min": 0}, "output": {"redshifts": [1]}}, "ends before"),
        ({"lightcone": {"z_max": 8}, "box": {"particles": 128}}, "GB are free"),
    ],
)
def test_mistakes_are_named_before_any_work(tmp_path, capsys, sections, message):
    assert command("run", write_config(tmp_path, **sections)) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "output").exists()


@pytest.mark.filterwarnings("ignore:This light cone holds the box|The output at z = .* comes after")
def test_a_run_that_this_release_stopped_still_resumes_and_its_products_open(tmp_path, capsys):
    run = shutil.copytree(ROOT / "tests/begun_by_0.2.0", tmp_path / "run")
    whole = shutil.copytree(run, tmp_path / "whole", ignore=shutil.ignore_patterns("output"))
    assert command("run", run / "config.toml", "--resume") == 0
    assert "resuming from stage" in capsys.readouterr().err
    (whole / "config.toml").write_text((run / "config.toml").read_text().replace("[force]", "[force]\nsubsteps = 4"))
    assert command("run", whole / "config.toml") == 0
    resumed, fresh = (Lightcone.open(folder / "output/lightcone") for folder in (run, whole))
    assert np.array_equal(resumed.maps, fresh.maps)
    np.testing.assert_allclose(columns(resumed.particles)[0], columns(fresh.particles)[0], atol=1e-3)
    assert resumed.halos.csize == fresh.halos.csize > 0
