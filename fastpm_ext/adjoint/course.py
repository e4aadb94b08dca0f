"""All that decides a differentiable run, and the run forwards."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from pmesh.pm import ComplexField

from ..gravity.force import Gravity
from ..initial.start import Start
from ..loop.driver import run
from ..loop.hosts import OwnSolver
from ..loop.passes import Pass
from ..loop.systems import ForceEvent, OwnForce
from ..space.lattice import lattice_positions
from ..states.vector import StateVector
from ..steppers.operations import Drift, Force, Kick, Stage, is_runge_kutta
from ..steppers.schedule import Schedule, make_schedule
from ..time.stages import Stepping
from .force import ReverseGravity
from .legs import Leg, legs_of

WITNESSES = 32  # particles a rank, by which the way back knows whether it has strayed
_WATCHERS = {
    **dict.fromkeys(("monitor", "on_stage"), "what a callback does to the state has no adjoint"),
    **dict.fromkeys(("outputs", "on_output"), "the gradient is that of the final state alone"),
    "lightcone": "a light cone has no adjoint",
}


@dataclass(frozen=True)
class Course:
    """`gravity` is the solver's as it was when the run began."""

    solver: OwnSolver
    gravity: Gravity
    start: Start
    stepping: Stepping
    schedule: Schedule

    @cached_property
    def legs(self) -> list[Leg]:
        return legs_of(self.schedule.operations, self.schedule.start)

    def with_modes(self, modes: ComplexField) -> Self:
        return replace(self, start=replace(self.start, field=replace(self.start.field, modes=modes)))

    def with_parameters(self, parameters: Mapping[str, float]) -> Self:
        """The stages keep their scale factors, and neutrinos their transfer functions."""
        if not parameters:
            return self
        background, neutrinos = replace(self.start.background, **parameters), self.start.neutrinos
        start = replace(self.start, background=background, neutrinos=neutrinos and neutrinos.within(background))
        with warnings.catch_warnings(action="ignore"):  # the run has given them
            return replace(self, start=start, schedule=make_schedule(self.schedule.stepper, background, self.stepping))

    def new_gravity(self) -> ReverseGravity:
        self.gravity.release()
        return ReverseGravity(self.gravity.grid.pm, self.gravity.options, self.threads, neutrinos=self.start.neutrinos)

    @property
    def threads(self) -> int:
        return self.gravity.grid.threads

    def new_state(self, Q: np.ndarray | None = None) -> StateVector:
        """Its displacements and momenta are still to be filled in."""
        state = StateVector(self.solver, lattice_positions(self.solver.pm) if Q is None else Q)
        state.find_lattice(self.start.field.modes.pm)
        return state

    def advance(self, system: OwnForce, first: int = 0, stop: int | None = None) -> None:
        """Take a state from the beginning of one leg to that of another, or to the end."""
        begin, end = self.legs[first], None if stop is None else self.legs[stop].first
        system.state.a.update(S=begin.a, P=begin.a)
        run(system, self.schedule.operations[begin.first : end])
        system.state.derived.begin_force(like=None)


class Tracing(OwnForce):
    """Notes where the witnesses are at each force."""

    def __init__(self, state: StateVector, course: Course, gravity: Gravity) -> None:
        super().__init__(state, gravity, course.start.background, course.schedule)
        self.trail: list[np.ndarray] = []

    def force(self, work: Pass) -> ForceEvent:
        self.trail.append(witnesses(self.state.S))
        return super().force(work)


def witnesses(S: np.ndarray) -> np.ndarray:
    return S[np.arange(WITNESSES) * 7_368_787 % len(S)] if len(S) else S


def check_watchers(watchers: Mapping[str, object]) -> None:
    """Refuse those arguments of `nbody` that no gradient would pass through."""
    for name, value in watchers.items():
        if name not in _WATCHERS:
            raise TypeError(f"Solver.vjp has no argument {name!r}.")
        if value is not None:
            raise ValueError(f"vjp takes no {name}: {_WATCHERS[name]}. Give it to a run of Solver.nbody.")


def check_schedule(schedule: Schedule) -> None:
    """Refuse what has no adjoint."""
    name, operations = schedule.stepper.name, schedule.operations
    if schedule.opens_with_kick:
        raise ValueError("These actions open with a kick by LPT's force, which has no adjoint. Give plain stages.")
    if not isinstance(operations[-1], Stage):
        raise ValueError("These actions end within a step, and a gradient needs a whole one. Give plain stages.")
    if is_runge_kutta(operations):
        raise ValueError(
            f"{name} draws on earlier forces, as Runge-Kutta schemes do, and so has no adjoint. Take a stepper with "
            "one force a step, such as bullfrog."
        )
    if not all(isinstance(operation, Drift | Kick | Force | Stage) for operation in operations):
        raise ValueError(f"{name} kicks by pairs, which have no adjoint. Take another stepper, such as bullfrog.")
    legs_of(operations, schedule.start)
