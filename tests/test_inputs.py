"""What the command line understands of files and tables, and what it asks."""

import json
import shutil
from functools import partial

import h5py
import numpy as np
import producer_files as files
import pytest
from configs import command, write_config
from helpers import LCDM, ROOT, first_state, power, relative_error, small_solver

from fastpm_ext import read_snapshot

FLUID = {"OmegaLambda": 0.0, "OmegaFld": 0.7, "W0_Fld": -0.9, "WA_Fld": 0.1, "OmegaK": 0.0}


def from_file(folder, initial=(), **sections):
    start = {"file": "ics", "power": None, "redshift": None} | dict(initial)
    return write_config(folder, box={"size": None, "particles": None}, initial=start, **sections)


@pytest.mark.parametrize(
    ("write", "question", "answers", "line"),
    [
        (
            partial(files.mp_gadget, snapshot=False, **FLUID),
            None,
            {},
            "ics: MP-GenIC, 50 particles in a box of 80 Mpc/h at z = 3 (a = 0.25), velocities stored as v/√a; "
            "Ω_m = 0.3, Ω_k = 0, w0 = -0.9, wa = 0.1, h = 0.7 from the file; no radiation",
        ),
        (
            partial(files.swift, snapshot=False),
            "Give cosmology.h",
            {"cosmology": {"h": 0.7, "Omega_m": 0.3}},
            "box of 80 Mpc/h at z = 3 (a = 0.25), velocities stored as v; Ω_m = 0.3, h = 0.7 from the config; "
            "Ω_k = 0, w0 = -1, wa = 0 assumed",
        ),
        (files.swift, None, {"cosmology": {"h": 0.6}}, "box of 80 Mpc/h"),
        (
            partial(files.gadget3, OmegaLambda=0.0),
            "Give cosmology.Omega_k",
            {"cosmology": {"Omega_k": 0.7}},
            "Ω_k = 0.7",
        ),
        (
            partial(files.gadget3, Redshift=1.0),
            "Give initial.file_redshift",
            {"initial": {"file_redshift": 3}},
            "z = 3",
        ),
        (
            files.gadget4_binary,
            "Give initial.length_unit",
            {"initial": {"length_unit": "Mpc/h"}, "cosmology": {"Omega_m": 0.3}},
            "Gadget-4",
        ),
    ],
)
def test_a_run_from_a_file_asks_and_then_says_what_it_understood(tmp_path, capsys, write, question, answers, line):
    write(tmp_path / "ics")
    if question:
        assert command("run", from_file(tmp_path)) == 1
        assert question in capsys.readouterr().err
    assert command("run", from_file(tmp_path, **answers)) == 0
    (printed,) = capsys.readouterr().out.splitlines()
    assert line in printed
    w0 = read_snapshot(tmp_path / "output/snapshot-z0").header["cosmology"]["w0"]
    assert w0 == (-0.9 if "-0.9" in line else -1)


@pytest.mark.filterwarnings("ignore:The velocities in")
def test_the_config_can_correct_a_velocity_convention(tmp_path, capsys):
    first_state(small_solver(box=80.0)).save(tmp_path / "ics.hdf5")
    with h5py.File(tmp_path / "ics.hdf5", "r+") as file:
        file["PartType1/Velocities"][...] *= 0.1**0.5
    assert command("run", from_file(tmp_path)) == 0
    assert capsys.readouterr().err.count("set velocity to 'peculiar'") == 1
    assert command("run", from_file(tmp_path, {"velocity": "peculiar"}), "--overwrite") == 0
    assert "warning" not in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:σ8 = .* is unusual")
def test_a_table_of_another_time_is_refused_until_its_time_is_stated(tmp_path, capsys):
    def run(folder, growth=1.0, **initial):
        config, k = write_config(tmp_path / folder, initial=initial), np.geomspace(1e-3, 30, 60)
        np.savetxt(tmp_path / folder / "power.txt", np.transpose([k, growth**2 * power(k)]))
        return command("run", config), "".join(capsys.readouterr())

    early = LCDM.D(0.02) / LCDM.D(1.0)
    for growth in (early, 20):
        status, message = run("refused", growth)
        assert (status, "which no cosmology has" in message) == (1, True)
    assert run("meant", early, check_sigma8=False)[0] == 0
    assert "is unusual" in run("odd", 0.45)[1]
    today, stated = run("today")[1], run("stated", early, power_redshift=49)[1]
    assert ("at z = 0 (assumed)" in today, "at z = 49 in" in stated) == (True, True)
    assert today.split("σ8")[1][:8] == stated.split("σ8")[1][:8]
    assert relative_error(*(read_snapshot(tmp_path / n / "output/snapshot-z1").V for n in ("today", "stated"))) < 1e-4


@pytest.mark.filterwarnings("ignore:In this coarse box|.* these force options")
@pytest.mark.parametrize(
    ("size", "force", "warning"),
    [
        (500.0, {}, "coarse box"),
        (500.0, {"interlace": True}, None),
        (500.0, {"B": 3}, None),
        (32.0, {}, None),
        (500.0, {"window": "pcs", "deconvolve": True}, "harmonics"),
    ],
)
@pytest.mark.parametrize("flags", [(), ("--dry-run",)])
def test_a_force_that_does_not_suit_the_box_is_warned_of_once(tmp_path, capsys, size, force, warning, flags):
    assert (
        command("run", write_config(tmp_path, box={"size": size}, initial={"redshift": 24}, force=force), *flags) == 0
    )
    said = [line for line in capsys.readouterr().err.splitlines() if "warning" in line]
    assert [warning in line for line in said] == [True] * bool(warning)


def test_the_power_file_agrees_with_a_direct_sum_in_every_bin(tmp_path):
    config = write_config(tmp_path, initial={"redshift": 49}, output={"redshifts": [49, 0], "power": True})
    assert command("run", config) == 0
    m = np.fft.fftfreq(16, 1 / 16)
    shell = np.rint(np.sqrt(m[:, None, None] ** 2 + m[:, None] ** 2 + m**2))
    for z in (49, 0):
        X = read_snapshot(tmp_path / f"output/snapshot-z{z}").X.astype(float)
        waves = np.exp(-2j * np.pi / 64 * X.T[:, None] * m[:, None])
        exact = np.abs(np.einsum("an,bn,cn->abc", *waves) / len(X)) ** 2 * 64**3
        written = np.loadtxt(tmp_path / f"output/power-z{z}.txt")[:, 1]
        np.testing.assert_allclose(written, [exact[shell == n].mean() for n in range(1, 8)], rtol=0.005)


def test_the_smallest_box_has_one_bin(tmp_path):
    config = write_config(tmp_path, box={"particles": 4}, output={"power": True})
    assert command("run", config) == command("compare", config, "--steps", 2, "--reference-steps", 4) == 0
    assert np.loadtxt(tmp_path / "output/power-z0.txt")[2] == 18


@pytest.mark.parametrize("dataset", ["Coordinates", "Velocities", "ParticleIDs"])
def test_resuming_notices_a_change_anywhere_in_the_file(tmp_path, capsys, dataset):
    first_state(small_solver(12)).save(tmp_path / "ics.hdf5")
    config = from_file(tmp_path, output={"checkpoint_minutes": 0})
    assert command("run", config) == command("run", config, "--resume") == 0
    with h5py.File(tmp_path / "ics.hdf5", "r+") as file:
        file[f"PartType1/{dataset}"][-1] += 1
    assert command("run", config, "--resume") == 1
    assert "all of initial.file" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:This run goes on with")
def test_a_run_that_the_first_release_began_from_a_file_goes_on_in_its_own_cosmology(tmp_path, capsys):
    """That release took this file's remainder for curvature, and noted only the start of the file."""
    folder = shutil.copytree(ROOT / "tests/begun_by_0.1.0", tmp_path / "run")
    finished = shutil.copytree(folder, tmp_path / "finished", ignore=shutil.ignore_patterns("output"))
    (finished / "config.toml").write_text((folder / "config.toml").read_text() + "[cosmology]\nOmega_k = 0.7\n")
    assert command("run", finished / "config.toml") == 0
    assert command("run", folder / "config.toml", "--resume") == 0
    assert "as it began" in capsys.readouterr().err
    assert relative_error(*(read_snapshot(f / "output/snapshot-z0").V for f in (folder, finished))) < 1e-5
    assert "all of initial.file" in json.loads((folder / "output/run.json").read_text())["config"]
