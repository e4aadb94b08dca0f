import os
import shutil

import numpy as np
import pytest
from configs import write_config
from helpers import ROOT, finish, launch, relative_error, start

from fastpm_ext import read_snapshot
from fastpm_ext.cli import main

INTERRUPTED = ROOT / "tests/programs/interrupted_run.py"


def config_in(folder, stepper="bullfrog", minutes=0, **sections):
    """With a checkpoint at every stage, the writes are: checkpoints 0 and 1, snapshot-z1, checkpoint 2, ..."""
    return write_config(folder, time={"stepper": stepper}, output={"checkpoint_minutes": minutes}, **sections)


def results(folder):
    states = [read_snapshot(folder / "output" / name) for name in ("snapshot-z1", "snapshot-z0")]
    return np.concatenate([np.hstack([state.X, state.V])[np.argsort(state.ID)] for state in states])


def listing(folder):
    return sorted(name for name in os.listdir(folder / "output") if name != ".lock")


@pytest.mark.parametrize(
    ("stepper", "signal", "writes", "minutes", "left"),
    [
        ("bullfrog", "SIGKILL", 0, 0, ["run.json"]),
        ("fastpm-kdk", "SIGKILL", 2, 0, ["checkpoint-000001", "run.json"]),
        ("rk3", "SIGKILL", 3, 0, ["checkpoint-000001", "run.json", "snapshot-z1"]),
        ("powerfrog", "SIGTERM", 0, 10, ["checkpoint-000002", "run.json", "snapshot-z1"]),
    ],
)
def test_a_run_stopped_in_mid_write_resumes_bit_for_bit(tmp_path, stepper, signal, writes, minutes, left):
    assert main(["run", str(config_in(tmp_path / "whole", stepper, 10))]) == 0
    config = config_in(tmp_path / "cut", stepper, minutes)
    assert (
        finish(start(INTERRUPTED, signal, writes, "run", config)).returncode == {"SIGKILL": -9, "SIGTERM": 143}[signal]
    )
    assert [name for name in listing(tmp_path / "cut") if not name.startswith(".")] == left
    for _ in range(2):
        assert main(["run", str(config), "--resume"]) == 0
        assert listing(tmp_path / "cut") == listing(tmp_path / "whole")
        assert np.array_equal(results(tmp_path / "cut"), results(tmp_path / "whole"))


@pytest.mark.parametrize(
    "force", [{}, {"softening": 1.0, "substeps": 2}, {"softening": 0.6, "substeps": 3, "nesting": 0.02}]
)
def test_resuming_under_mpi_on_the_same_and_on_other_ranks(tmp_path, force):
    sections = {"box": {"particles": 15}, "force": force}
    whole, cut = (config_in(tmp_path / name, **sections) for name in ("whole", "cut"))
    assert launch("-m", "fastpm_ext", "run", whole, ranks=2).stderr.count("step 4/4") == 1
    assert finish(start(INTERRUPTED, "SIGKILL", 2, "run", cut, ranks=2)).returncode
    shutil.copytree(tmp_path / "cut", tmp_path / "alone")
    assert "resuming from stage 1" in launch("-m", "fastpm_ext", "run", cut, "--resume", ranks=2).stderr
    assert np.array_equal(results(tmp_path / "cut"), results(tmp_path / "whole"))
    assert main(["run", str(tmp_path / "alone/config.toml"), "--resume"]) == 0
    assert relative_error(results(tmp_path / "alone"), results(tmp_path / "whole")) < 1e-5


@pytest.fixture
def stopped(tmp_path):
    """A run that was stopped, as the first release wrote it."""
    return shutil.copytree(ROOT / "tests/format_1/run", tmp_path / "run")


def test_a_checkpoint_of_format_1_still_resumes(stopped, tmp_path, capsys):
    whole = shutil.copytree(stopped, tmp_path / "whole", ignore=shutil.ignore_patterns("output"))
    assert main(["run", str(stopped / "config.toml"), "--resume"]) == 0
    assert "resuming from stage 2" in capsys.readouterr().err
    assert main(["run", str(whole / "config.toml")]) == 0
    assert relative_error(results(stopped), results(whole)) < 1e-5


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        (
            "config.toml",
            lambda text: text.replace(b"steps = 4", b"steps = 5"),
            "time.steps was 4 and is now 5",
        ),
        ("power.txt", lambda text: text + b"100 1\n", "the table in initial.power"),
        ("output/checkpoint-000002/S/000000", lambda data: data[:-4], "truncated"),
    ],
)
def test_a_changed_or_damaged_run_is_refused(stopped, capsys, name, change, message):
    (stopped / name).write_bytes(change((stopped / name).read_bytes()))
    assert main(["run", str(stopped / "config.toml"), "--resume"]) == 1
    assert message in capsys.readouterr().err
    assert "checkpoint-000002" in listing(stopped)
