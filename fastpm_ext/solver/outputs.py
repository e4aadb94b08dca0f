"""The state at chosen times of a run, on its stages or between them."""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterable

import numpy as np

from ..loop.observers import Observer
from ..space.derived import Derived
from ..space.path import Path
from ..states.vector import StateVector
from ..support.checks import at_most, positive
from ..support.limits import MOST_OUTPUTS
from ..time.stages import not_after, stage_at


def checked_outputs(outputs: Iterable[float] | None, on_output: object, stages: np.ndarray) -> list[float]:
    """In the order in which the run meets them."""
    if (outputs is None) != (on_output is None) or not (on_output is None or callable(on_output)):
        raise TypeError("Give outputs, a list of scale factors, together with a function on_output that takes a state.")
    given = [] if outputs is None else outputs if isinstance(outputs, Iterable) else [outputs]
    times = {positive("An output's scale factor", a) for a in at_most("outputs", given, MOST_OUTPUTS)}
    low, high = stages.min(), stages.max()
    for a in times:
        if not (not_after(low, a) and not_after(a, high)):
            raise ValueError(f"The output a = {a:g} lies outside the run, a = {low:g} to {high:g}. Give scale factors.")
    return sorted(times, reverse=bool(stages[-1] < stages[0]))


class Outputs(Observer[StateVector]):
    """Calls `deliver(a, state)` for each of `times`. At a stage, that is the run's own state unless it `copies`."""

    def __init__(
        self, times: list[float], stages: np.ndarray, deliver: Callable[[float, StateVector], object], threads: int,
        copies: bool,
    ) -> None:  # fmt: skip
        self._deliver, self._threads, self._copies = deliver, threads, copies
        self._at_stage: dict[int, list[float]] = defaultdict(list)
        self._in_step: dict[int, list[float]] = defaultdict(list)
        for a in times:
            if (stage := stage_at(stages, a)) is not None:
                self._at_stage[stage].append(a)
            else:
                self._in_step[int(np.argmax((stages[:-1] < a) != (stages[1:] < a)))].append(a)

    def needs_path(self, step: int) -> bool:
        return step in self._in_step

    def along(self, state: StateVector, step: int, path: Path) -> None:
        for a in self._in_step.pop(step):
            S, P = (values.reshape(state.S.shape) for values in path.at(a, self._threads))
            self._deliver(a, _snapshot(state, a, S, P, {"interpolated": True}))

    def at_stage(self, state: StateVector, stage: int) -> None:
        for a in self._at_stage.pop(stage, ()):
            self._deliver(a, _snapshot(state, a, state.S.copy(), state.P.copy(), {}) if self._copies else state)


def _snapshot(state: StateVector, a: float, S: np.ndarray, P: np.ndarray, notes: dict[str, bool]) -> StateVector:
    snapshot = copy.copy(state)
    snapshot.S, snapshot.P, snapshot.a, snapshot.header = S, P, dict.fromkeys("SPF", a), state.header | notes
    snapshot.derived = Derived(state.comm)
    snapshot.derived.forget()
    return snapshot
