"""A run's operations, all computed and checked before its first force."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..support.doubts import warn_caller
from ..support.limits import MOST_SUBSTEPS_IN_ALL
from ..time.background import Background
from ..time.stages import (
    Action,
    Stepping,
    checked_stages,
    kick_drift_kick,
    listed,
    same_time,
    time_type,
    without_repeats,
)
from .base import Step, Stepper
from .kdk import fastpm_drift, fastpm_kick
from .nesting import Nesting, can_nest
from .operations import (
    AnyForce,
    BeforeDrift,
    Drift,
    Force,
    Kick,
    MeshForce,
    Move,
    Operation,
    PairKick,
    Stage,
    is_runge_kutta,
    spelled_out,
)
from .registry import get_stepper, stepper_names
from .substeps import Substeps

AT_ZERO = (
    "The canonical momentum vanishes at a = 0, so a state cannot hold that time. "
    "Start at a > 0, or take the first step with Solver.start_from_zero."
)


@dataclass(frozen=True)
class Schedule:
    stepper: Stepper
    stages: np.ndarray
    operations: Sequence[Operation | Stage]
    start: float  # the first stage, as the kind of number that the user gave
    by_hand: bool = False

    @property
    def is_backward(self) -> bool:
        return bool(self.stages[-1] < self.stages[0])

    @property
    def opens_with_kick(self) -> bool:
        """Then it needs the force that the state already has."""
        return isinstance(next((op for op in self.operations if isinstance(op, AnyForce | Kick)), None), Kick)

    @property
    def forces(self) -> int:
        return sum(isinstance(operation, AnyForce) for operation in self.operations)

    @property
    def pair_forces(self) -> int:
        """If the force has pairs."""
        return sum(isinstance(operation, Force | PairKick) for operation in self.operations)


def make_schedule(
    stepper: Stepper,
    background: Background,
    stepping: Stepping,
    *,
    force_at_stages: bool = False,
    substeps: Substeps | Nesting | None = None,
) -> Schedule:
    """The schedule for plain stages, for `leapfrog(stages)`, or for hand-written fastpm actions.

    `force_at_stages` adds a force at every stage where the scheme has none.
    """
    given: list = listed(stepping)
    if given and isinstance(given, list) and all(map(_is_action, given)):
        stages = _stages_of_leapfrog(given)
        if stages is None or (given[0][0] == "K" and stepper.name == "fastpm-kdk"):
            if substeps and substeps.count > 1:
                raise ValueError(
                    "Hand-written actions, or those of leapfrog_with_lpt, cannot take substeps. Give stages, or set "
                    "substeps to 1."
                )
            return _hand_written(stepper, background, given)
        given = without_repeats(stages)
    times = checked_stages(given, may_decrease=True)
    if times[0] == 0:
        raise ValueError(AT_ZERO)
    if substeps and substeps.count * (len(times) - 1) > MOST_SUBSTEPS_IN_ALL:
        raise ValueError(f"steps × substeps can be at most {MOST_SUBSTEPS_IN_ALL:,}. Lower one of them.")
    label = time_type(given)
    steps = (_backward_steps if times[-1] < times[0] else _steps)(stepper, background, times)
    if isinstance(substeps, Nesting):
        substeps = _nesting_if_able(substeps, stepper, steps, times)
    if substeps and substeps.count > 1:
        steps = [substeps.apply(step, background, *ends) for step, ends in zip(steps, pairwise(times), strict=True)]
    steps = [[replace(op, to=label(op.to)) if isinstance(op, Move) else op for op in step] for step in steps]

    operations: list[Operation | Stage] = []
    for index, step in enumerate([*steps, []]):
        # A step's opening force belongs before its stage, unless the last step has left it.
        opening = step.pop(0) if step and isinstance(step[0], AnyForce) else None
        current = _current_force(operations) if index else None
        if opening and not (current and opening == replace(current, keep=None)):
            operations.append(opening)
        elif not current and (force_at_stages or not steps):
            operations.append(Force())
        elif index == 0:
            operations.append(Drift(label(times[0]), 0.0))  # gives a monitor its call at the first stage
        operations += [Stage(index), *step]
    return Schedule(stepper, times, operations, label(times[0]))


def _nesting_if_able(
    nesting: Nesting, stepper: Stepper, steps: list[list[Operation]], times: np.ndarray
) -> Nesting | Substeps:
    if any(map(is_runge_kutta, steps)):
        raise ValueError(
            "A Runge-Kutta stepper cannot nest. Leave out nesting and substeps. A preset does so if it is told the "
            "stepper."
        )
    if not all(map(can_nest, steps, times)):
        warnings.warn(
            f"The stepper {stepper.name!r} cannot nest, since it does not kick by the whole force at the present "
            "positions. All particles take the substeps instead, which is slower. Give substeps without nesting.",
            stacklevel=5,
        )
        return nesting.plain
    if times[-1] < times[0]:
        warnings.warn(
            "Nested steps do not retrace a run: the way back chooses other particles for them, and so misses the "
            "start. For a run that can be undone, give substeps without nesting.",
            stacklevel=5,
        )
    return nesting


def _steps(stepper: Stepper, background: Background, times: np.ndarray) -> list[list[Operation]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        steps = [checked_step(stepper, Step(background, a0, a1)) for a0, a1 in pairwise(times)]
    for warning in {str(warning.message): warning for warning in caught}.values():
        warn_caller(warning.message)  # once a run, not once a step
    return steps


def _backward_steps(stepper: Stepper, background: Background, times: np.ndarray) -> list[list[Operation]]:
    if not stepper.time_symmetric:
        able = ", ".join(name for name in stepper_names() if get_stepper(name).time_symmetric)
        raise ValueError(
            f"The stages are not sorted: {times[1]:g} follows {times[0]:g}. Give increasing scale factors, not "
            f"redshifts. {stepper.name} is not time-symmetric, so it cannot run backwards; these can: {able}."
        )
    forward = _steps(stepper, background, times[::-1])[::-1]
    return [_undone(step, start) for step, start in zip(forward, times[1:], strict=True)]


def _undone(step: list[Operation], start: float) -> list[Operation]:
    """For a time-symmetric scheme this is its step backwards, with the very coefficients of the step forwards."""
    before = {Drift: start, Kick: start}
    inverses: list[Operation] = []
    for op in step:
        if isinstance(op, BeforeDrift):
            raise ValueError("A stepper's own pair kicks cannot be undone. Leave them to the force's substeps.")
        if isinstance(op, AnyForce):
            inverses.append(op)
            continue
        if op.earlier or not getattr(op, "damping", 1):
            raise ValueError(f"The step from a = {start:g} forgets the momentum, and cannot be undone. Shorten it.")
        to, before[type(op)] = before[type(op)], op.to
        inverses.append(
            Kick(to, -op.factor / op.damping, 1 / op.damping) if isinstance(op, Kick) else Drift(to, -op.factor)
        )
    inverses.reverse()
    # Each kick still needs the force at its positions, which must now come before it.
    for index, op in enumerate(inverses):
        if isinstance(op, AnyForce) and index and isinstance(inverses[index - 1], Kick):
            inverses[index - 1 : index + 1] = op, inverses[index - 1]
    return inverses


def checked_step(stepper: Stepper, step: Step) -> list[Operation]:
    where = f"for the step from a = {step.a0:g} to {step.a1:g}"
    operations = list(spelled_out(stepper.operations(step)))
    moves = [operation for operation in operations if isinstance(operation, Move)]
    for move in moves:
        numbers = (move.factor, getattr(move, "damping", 1.0), *move.earlier)
        if not all(np.isrealobj(number) and math.isfinite(number) for number in numbers):
            raise ValueError(
                f"The stepper {stepper.name!r} has a coefficient that is not a finite real number {where}. "
                "Check its functions, or take shorter steps."
            )
    kinds = [type(operation) for operation in operations]
    ends = {type(move): move.to for move in moves}
    if ends != {Drift: step.a1, Kick: step.a1} or not {Force, MeshForce} & set(kinds[: kinds.index(Kick)]):
        raise ValueError(
            f"The stepper {stepper.name!r} must give a Force before its first Kick, "
            f"and end its last Drift and Kick at step.a1, but does not {where}."
        )
    return operations


def _current_force(operations: Sequence[Operation | Stage]) -> AnyForce | None:
    last = next(op for op in reversed(operations) if isinstance(op, Drift | AnyForce))
    return last if isinstance(last, AnyForce) else None


def _is_action(item: object) -> bool:
    return isinstance(item, tuple | list) and len(item) == 4 and isinstance(item[0], str)


def _stages_of_leapfrog(actions: list[Action]) -> list[float] | None:
    """The stages, if the actions are those of `leapfrog` or `leapfrog_with_lpt`."""
    stages = [actions[0][1], *(action[3] for action in actions if action[0] == "D")]
    if min(stages) < 0:
        return None
    expected = kick_drift_kick(stages)[actions[0][0] == "K" :]
    same = len(actions) == len(expected) and all(
        given[0] == due[0] and all(map(same_time, given[1:], due[1:]))
        for given, due in zip(actions, expected, strict=True)
    )
    return stages if same else None


def _hand_written(stepper: Stepper, background: Background, actions: list[Action]) -> Schedule:
    if stepper.name != "fastpm-kdk":
        raise ValueError(
            f"Hand-written actions fix the scheme, so they cannot be combined with {stepper.name!r}. "
            "Give plain stages or leapfrog(stages)."
        )
    first = actions[0][2] if actions[0][0] == "F" else actions[0][1]
    start = time_type([first])(checked_stages([first])[0])
    if start == 0:
        raise ValueError(AT_ZERO)
    a = {"D": start, "K": start, "F": start if actions[0][0] == "K" else math.nan}
    stages = [start]
    operations: list[Operation | Stage] = []
    for action in actions:
        kind, begin, at, end = action
        needs = {"D": "K", "K": "F", "F": "D"}.get(kind)
        if needs is None or not same_time(at, a[needs]) or not (kind == "F" or same_time(begin, a[kind])):
            raise ValueError(
                f"The action {action} does not follow from those before it. Each is ('K', 'D' or 'F', from, "
                "at, to), and a kick needs a force at its time `at`."
            )
        move = fastpm_kick if kind == "K" else fastpm_drift
        operations.append(Force() if kind == "F" else move(background, begin, at, end))
        a[kind] = end
        if a["D"] == a["K"] == a["F"]:
            stages += [end] if end != stages[-1] else []
            operations.append(Stage(len(stages) - 1))
    return Schedule(stepper, np.array(stages), operations, start, by_hand=True)
