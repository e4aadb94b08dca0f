"""A solver, a state and a light cone go through split runs, errors and other runs. They end whole, or refuse."""

import shutil
import tempfile
from contextlib import suppress
from functools import cache

import numpy as np
import pytest
from helpers import first_state, small_solver
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule, run_state_machine_as_test
from interruptions import ctrl_c_at
from test_lightcone import columns

from fastpm_ext import ForceOptions, Lightcone

Z_MIN = 0.006
STAGES = [0.5, 0.9, 0.98, 0.987, 0.991, 1 / (1 + Z_MIN), 0.996, 1.0]
FIRST_IN_CONE, LAST = 3, len(STAGES) - 1
SCHEMES = {
    "bullfrog": ForceOptions(),
    "fastpm-kdk": ForceOptions(softening=1.0, substeps=2),
    "lptfrog": ForceOptions(softening=0.8, substeps=3, nesting=0.001),
    "rk3": ForceOptions(),
}


def new_solver(stepper):
    return small_solver(6, box=24.0, stepper=stepper, force=SCHEMES[stepper], threads=1)


def new_cone(folder):
    arguments = {"nside": 2, "shells": 2, "halos": True, "linking_length": 0.7, "min_particles": 3}
    return Lightcone(0.014, (1, 2, 3), z_min=Z_MIN, opening=70, folder=folder, **arguments)


def products(cone):
    return [cone.maps, *columns(cone.particles), *columns(cone.halos, ("Position", "Length"))]


@cache
def unbroken(stepper):
    """The state at the end, the cone's products, and how many lines of the package that took."""
    solver = new_solver(stepper)
    solver.nbody(first_state(solver, STAGES[0]), STAGES, lightcone=new_cone(None))  # compiles the kernels
    state, cone = first_state(solver, STAGES[0]), new_cone(None)
    with ctrl_c_at(-1) as lines:
        solver.nbody(state, STAGES, lightcone=cone)
    assert cone.halos.csize > 20
    return state, products(cone), next(lines)


class Reuse(RuleBasedStateMachine):
    folder = None

    @initialize(stepper=st.sampled_from(sorted(SCHEMES)), on_disk=st.booleans())
    def begin(self, stepper, on_disk):
        self.stepper, self.solver = stepper, new_solver(stepper)
        self.folder = tempfile.mkdtemp() if on_disk else None
        self.start_again()

    def start_again(self):
        if self.folder:
            shutil.rmtree(self.folder, ignore_errors=True)
        self.state, self.cone = first_state(self.solver, STAGES[0]), new_cone(self.folder)
        self.spare, self.has_failed = self.state.copy(), False

    @property
    def stage(self):
        return int(np.abs(np.subtract(STAGES, self.state.a["S"])).argmin())

    def go_on(self, steps, **arguments):
        """As a user would: with the state, else with a copy from before the error, else from the start."""
        for attempt in ("the state", "its copy", "the start"):
            if attempt == "its copy":
                self.state = self.spare.copy()
            elif attempt == "the start":
                self.start_again()
            if not self.has_failed:
                self.spare = self.state.copy()
            stages, may_refuse = STAGES[self.stage : self.stage + steps + 1], self.has_failed
            self.has_failed = True
            try:
                self.solver.nbody(self.state, stages, lightcone=self.cone, **arguments)
            except (ValueError, FileExistsError):
                assert may_refuse
            else:
                self.has_failed = False
                return

    @rule(steps=st.integers(1, 3), with_a_copy=st.booleans())
    def run(self, steps, with_a_copy):
        self.state = self.state.copy() if with_a_copy else self.state
        self.go_on(steps)

    @precondition(lambda self: not self.has_failed)
    @rule(steps=st.integers(1, LAST), seed=st.integers(0, 2**32))
    def ctrl_c(self, steps, seed):
        self.spare, lines = self.state.copy(), unbroken(self.stepper)[2] * steps // LAST
        stages, self.has_failed = STAGES[self.stage : self.stage + steps + 1], True
        with suppress(KeyboardInterrupt), ctrl_c_at(np.random.default_rng(seed).integers(lines)):
            self.solver.nbody(self.state, stages, lightcone=self.cone)

    @rule(callback=st.sampled_from(["monitor", "on_stage"]), calls=st.integers(0, 12))
    def fail_in_a_callback(self, callback, calls):
        left = list(range(calls))
        with suppress(IndexError):
            self.go_on(LAST, **{callback: lambda *_: left.pop()})

    @precondition(lambda self: self.stage >= FIRST_IN_CONE and not self.has_failed)
    @rule(other=st.sampled_from([{"seed": 4}, {"order": 1}]))
    def offer_the_cone_another_run(self, other):
        stranger = self.solver.nbody(first_state(self.solver, STAGES[0], **other), STAGES[: self.stage + 1])
        with pytest.raises(ValueError, match="new Lightcone"):
            self.solver.nbody(stranger, STAGES[self.stage :], lightcone=self.cone)

    def teardown(self):
        if not hasattr(self, "solver"):
            return
        try:
            self.go_on(LAST)
            state, expected, _ = unbroken(self.stepper)
            assert np.array_equal(self.state.S, state.S)
            assert np.array_equal(self.state.P, state.P)
            for cone in (self.cone, *([Lightcone.open(self.folder)] if self.folder else [])):
                for ours, theirs in zip(products(cone), expected, strict=True):
                    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9)
        finally:
            shutil.rmtree(self.folder or "", ignore_errors=True)


@pytest.mark.filterwarnings("ignore:This light cone holds the box|This run ends at|The run ends within")
def test_a_solver_a_state_and_a_cone_end_whole_or_refuse():
    run_state_machine_as_test(Reuse, settings=settings(max_examples=40, stateful_step_count=6))
