"""Counts far beyond any use are refused by name, before anything of that size is made."""

import itertools

import numpy as np
import pytest
from configs import command, write_config
from helpers import LCDM, ROOT, first_state, small_solver

from fastpm_ext import ForceOptions, Lightcone, autostages, leapfrog, make_stages
from fastpm_ext.support import limits

HUGE = 10**12


def endless():
    return (0.1 + 1e-9 * n for n in itertools.count())


def run(stages, substeps=1, **arguments):
    solver = small_solver(force=ForceOptions(softening=1.0, substeps=substeps))
    solver.nbody(first_state(solver), stages, **arguments)


@pytest.mark.parametrize(
    ("attempt", "name"),
    [
        (lambda: make_stages(LCDM, 0.1, 1, HUGE), "steps"),
        (lambda: make_stages(LCDM, 0.1, 1, 5, outputs=endless()), "outputs"),
        (lambda: autostages([1.0], HUGE, 0.1), "N"),
        (lambda: leapfrog(endless()), "steps"),
        (lambda: run(endless()), "steps"),
        (lambda: run([0.1, 1], outputs=endless(), on_output=print), "outputs"),
        (lambda: run(np.linspace(0.1, 1, 20_000), 1000), "steps × substeps"),
        (lambda: ForceOptions(softening=1.0, substeps=HUGE), "substeps"),
        (lambda: ForceOptions(resample=HUGE), "resample"),
        (lambda: Lightcone(1, shells=HUGE), "shells"),
        (lambda: Lightcone(1, shells=np.linspace(0, 1, 10**5)), "shells"),
    ],
)
def test_in_a_script(attempt, name):
    with pytest.raises(ValueError, match=f"{name} can be at most|at most [\\d,]+ {name}"):
        attempt()


@pytest.mark.parametrize(
    ("sections", "arguments", "name"),
    [
        ({"time": {"steps": HUGE}}, ["run"], "time.steps"),
        ({"initial": {"order": HUGE}}, ["run"], "initial.order"),
        ({"initial": {"seeds": f"1-{HUGE}"}}, ["run"], "initial.seeds"),
        ({"output": {"redshifts": np.linspace(0, 1, 10_001).tolist()}}, ["run"], "output.redshifts"),
        ({"lightcone": {"z_max": 0.1, "shells": HUGE}}, ["run"], "shells"),
        ({}, ["compare", "--steps", HUGE], "--steps"),
        ({}, ["compare", "--reference-steps", HUGE], "--reference-steps"),
        ({}, ["calibrate", "--reference-steps", HUGE], "steps"),
    ],
)
def test_on_the_command_line(tmp_path, monkeypatch, capsys, sections, arguments, name):
    monkeypatch.chdir(tmp_path)
    assert command(arguments[0], write_config(tmp_path, **sections), *arguments[1:]) == 1
    message = capsys.readouterr().err
    assert name in message
    assert "at most" in message or "up to" in message


def test_the_manual_states_each_limit():
    page = (ROOT / "docs/conventions.md").read_text()
    assert all(f" {value:,} |" in page for name, value in vars(limits).items() if name.startswith("MOST_"))
