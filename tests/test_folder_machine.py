"""A folder goes through runs, stops, edits and added seeds. What succeeds has an unbroken run's files."""

import shutil
import tempfile
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pytest
from configs import command, contents, write_config
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule, run_state_machine_as_test
from interruptions import after_step, ctrl_c, sigterm


class Job(NamedTuple):
    seeds: tuple[int, ...] = ()
    cone: bool = False
    steps: int = 3
    Omega_m: float = 0.3
    redshifts: tuple[float, ...] = (0.006, 0)
    table_redshift: float = 0

    def write(self, folder):
        config = write_config(
            folder,
            box={"size": 24.0, "particles": 6},
            cosmology={"Omega_m": self.Omega_m},
            initial={"seeds": self.seeds or None},
            time={"steps": self.steps},
            output={"redshifts": self.redshifts, "power": True, "snapshots": not self.seeds, "checkpoint_minutes": 0},
            lightcone={"z_max": 0.01, "nside": 1, "shells": 2} if self.cone else {},
        )
        table = folder / "power.txt"
        table.write_text(f"# P(k) at z = {self.table_redshift}\n{table.read_text()}")
        return config


EDITS = [{"steps": 4}, {"Omega_m": 0.35}, {"redshifts": (1, 0)}, {"table_redshift": 0.2}]


@cache
def unbroken(job):
    with tempfile.TemporaryDirectory() as folder:
        assert command("run", job.write(Path(folder))) == 0
        return contents(Path(folder, "output"))


def results(files):
    return {name: data for name, data in files.items() if not name.endswith(("run.json", "suite.json"))}


class Folder(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.home = Path(tempfile.mkdtemp())
        self.begun = None  # the job that the folder was last given to
        self.strays = set()  # seeds whose folders are of an earlier job

    @initialize(seeds=st.sampled_from([(), (1, 2)]), cone=st.booleans())
    def begin(self, seeds, cone):
        self.job = Job(seeds, cone)

    @rule(edit=st.sampled_from(EDITS))
    def edit_or_undo(self, edit):
        ((name, value),) = edit.items()
        self.job = self.job._replace(**{name: getattr(Job(), name) if getattr(self.job, name) == value else value})

    @precondition(lambda self: self.job.seeds)
    @rule(seeds=st.sampled_from([(1, 2), (1, 2, 3), (3,)]))
    def change_seeds(self, seeds):
        self.job = self.job._replace(seeds=seeds)

    @rule(
        flag=st.sampled_from(["", "--resume", "--resume", "--overwrite"]),
        stop=st.sampled_from([None, sigterm, ctrl_c]),
        step=st.integers(0, 4),
    )
    def run(self, flag, stop, step):
        job, output = self.job, self.home / "output"
        config, before = job.write(self.home), contents(output)
        with after_step(step, stop) if stop else nullcontext():
            status = command("run", config, *flag.split())
        after = contents(output)
        if status == 1:
            assert after == before
            assert not self.must_be_accepted(flag)
            return
        assert status in (0, 130, 143)
        if flag == "--overwrite":
            self.strays = {int(path.name[5:]) for path in output.glob("seed-*")} - set(job.seeds)
        else:
            renewed = ("checkpoint", "mean", "lightcone") if flag else ()
            assert all(after.get(n) == data or any(map(n.count, renewed)) for n, data in results(before).items())
        self.begun = job
        if status == 0:
            assert results(unbroken(job)).items() <= after.items()
            folders = [output / f"seed-{seed:04d}" for seed in job.seeds] or [output]
            assert not any(list(folder.glob("checkpoint*")) for folder in folders)

    def must_be_accepted(self, flag):
        if self.begun is None or flag == "--overwrite":
            return True
        only_adds = set(self.begun.seeds) <= set(self.job.seeds) and not self.strays & set(self.job.seeds)
        return flag == "--resume" and self.job._replace(seeds=()) == self.begun._replace(seeds=()) and only_adds

    def teardown(self):
        try:
            if self.begun:
                self.job = self.begun
                self.run("--resume", None, 0)
        finally:
            shutil.rmtree(self.home)


@pytest.mark.filterwarnings("ignore:This light cone holds the box|An earlier job's")
def test_a_folder_ends_with_an_unbroken_runs_files_or_refuses():
    run_state_machine_as_test(Folder, settings=settings(max_examples=25, stateful_step_count=8))
