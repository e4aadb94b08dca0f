"""A run of a solver's state, once all is checked."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from ..gravity.clustering import growth_of_first_halos
from ..gravity.options import ForceOptions
from ..io.record import CRITICAL_DENSITY
from ..loop.driver import run
from ..loop.fastpm_step import FastPMStep
from ..loop.observers import Audience, Observer
from ..loop.system import System
from ..loop.systems import OwnForce, StepForce
from ..space.shapes import Monitor
from ..states.vector import StateVector
from ..steppers import Stepper
from ..steppers.nesting import Nesting
from ..steppers.schedule import Schedule, make_schedule
from ..steppers.substeps import Substeps
from ..time.background import Background
from ..time.stages import Stepping, same_time
from .base import SolverBase


def schedule_for(
    stepper: Stepper, background: Background, stepping: Stepping, force: ForceOptions, spacing: float
) -> Schedule:
    """With the force's substeps, for particles `spacing` Mpc/h apart."""
    plain = Substeps(force.substeps, growth_of_first_halos(background, spacing))
    substeps = Nesting(force.ratios, plain) if force.nesting else plain
    return make_schedule(stepper, background, stepping, substeps=substeps)


def evolve(
    solver: SolverBase,
    state: StateVector,
    schedule: Schedule,
    observers: Sequence[Observer[Any]],
    monitor: Monitor | None = None,
    own: OwnForce | None = None,
) -> None:
    """`own` takes the place of the solver's force."""
    step = solver.nbodystep
    system: System[Any] = own or (
        OwnForce(state, solver.gravity, solver.background, schedule)
        if type(step) is FastPMStep
        else StepForce(state, step, schedule)
    )
    state.header = _header_of_run(solver, state, schedule)
    # Until the first force, reading F computes it, so the start is as good a time for it as any.
    state.a.update(S=schedule.start, P=schedule.start, F=schedule.start)
    if not schedule.opens_with_kick:
        state.derived.forget()
    try:
        run(system, schedule.operations, monitor, Audience(observers, solver.background, schedule.stages))
    except BaseException:
        solver.release()  # its buffers may be half made
        raise


def stages_so_far(state: StateVector, start: float) -> list[float]:
    """Those before `start`. A checkpoint's history runs on past its time, and a reversed run's is not sorted."""
    history = state.header.get("stages", [])
    matches = [index for index, a in enumerate(history) if same_time(a, start)]
    return list(history[: matches[-1]]) if matches else [a for a in history if a < start]


def force_record(solver: SolverBase) -> dict[str, Any]:
    return asdict(solver.force) | {"Nmesh": solver.fpm.Nmesh.tolist()}


def _header_of_run(solver: SolverBase, state: StateVector, schedule: Schedule) -> dict[str, Any]:
    header = {name: value for name, value in state.header.items() if name not in ("preset", "interpolated")}
    header["stepper"] = schedule.stepper.name
    header["stages"] = stages_so_far(state, schedule.start) + schedule.stages.tolist()
    header["force"] = force_record(solver)
    # A file's mass may be that of one species, but in a run its particles are all the matter.
    each = solver.background.Omega_m * CRITICAL_DENSITY * state.BoxSize.prod() / state.csize
    if not math.isclose(header.get("ParticleMass", each), each, rel_tol=9e-4):
        del header["ParticleMass"]
    return header | ({"preset": solver.preset.name} if solver.preset else {})
