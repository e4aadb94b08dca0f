"""Joining a schedule's operations into passes over memory. Joining changes no rounding."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from types import UnionType

import numpy as np

from ..space import motion
from ..space.shapes import Times
from ..steppers.operations import AnyForce, BeforeDrift, Drift, Kick, Move, Operation, Stage
from ..time.stages import Action

Operations = Sequence[Operation | Stage]


@dataclass(frozen=True, slots=True)
class Pass:
    """An operation, and the kicks and drifts that are applied with it. If it is one of those, it is their first."""

    operation: Operation
    moves: tuple[Move, ...]
    force_outlives: bool  # a monitor or a later kick needs the force, so it must be stored
    is_last: bool
    reaches_stage: bool  # the next thing is a stage
    ends_step: bool  # nothing moves before the next stage


def passes(operations: Operations, join: bool, stop_at_stages: bool) -> Iterator[Pass | Stage]:
    """Stages come between the passes if `stop_at_stages`, and are otherwise passed over."""
    start = 0
    while start < len(operations):
        first = operations[start]
        if isinstance(first, Stage):
            if stop_at_stages:
                yield first
            start += 1
            continue
        stop = _end_of_pass(operations, start, join, stop_at_stages)
        reaches_stage = any(isinstance(op, Stage) for op in operations[stop - 1 : stop + 1])
        yield Pass(
            first,
            tuple(op for op in operations[start:stop] if isinstance(op, Move)),
            force_outlives=not join or _is_kept(first) or isinstance(_next_of(operations, stop, AnyForce | Kick), Kick),
            is_last=stop >= len(operations) - 1,
            reaches_stage=reaches_stage,
            ends_step=reaches_stage or not isinstance(_next_of(operations, stop, Stage | Move), Move),
        )
        start = stop


def as_action(op: Operation, a: Times) -> Action:
    """fastpm's description of an operation: its letter, and the times from, at and to."""
    of_force = a["S"] if a["F"] is None else a["F"]
    if isinstance(op, Drift):
        return "D", a["S"], a["P"], op.to
    return ("K", a["P"], of_force, op.to) if isinstance(op, Kick) else ("F", of_force, a["S"], a["S"])


def table(moves: Sequence[Move]) -> np.ndarray:
    """As the kernels take them."""
    rows = [
        (motion.KICK, op.factor, op.damping) if isinstance(op, Kick) else (motion.DRIFT, op.factor, 1.0) for op in moves
    ]
    return np.array(rows, dtype=float).reshape(-1, 3)


def _end_of_pass(operations: Operations, start: int, join: bool, stop_at_stages: bool) -> int:
    first, stop = operations[start], start + 1
    if isinstance(first, BeforeDrift):
        return stop + 1
    if not join or (first.earlier if isinstance(first, Move) else _is_kept(first)):
        return stop

    def joins(op: Operation | Stage) -> bool:
        return not stop_at_stages if isinstance(op, Stage) else isinstance(op, Move) and not op.earlier

    while stop < len(operations) and joins(operations[stop]):
        stop += 1
    return stop


def _is_kept(op: Operation | Stage) -> bool:
    return isinstance(op, AnyForce) and op.keep is not None


def _next_of(operations: Operations, start: int, kinds: UnionType | type) -> Operation | Stage | None:
    return next((op for index in range(start, len(operations)) if isinstance(op := operations[index], kinds)), None)
