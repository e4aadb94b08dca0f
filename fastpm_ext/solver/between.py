"""What a run shows of the times between its stages: outputs, and a light cone."""

import copy
from collections.abc import Callable, Iterable

import numpy as np

from ..lightcone.recorder import Recorder
from ..space.derived import Derived
from ..space.path import Path
from ..states.vector import StateVector
from ..support.checks import positive
from ..time.background import Background
from ..time.stages import same_time

Callback = Callable[[StateVector], object]


def checked_outputs(outputs: Iterable[float] | None, on_output: object, stages: np.ndarray) -> list[float]:
    """In the order in which the run meets them."""
    if (outputs is None) != (on_output is None) or not (on_output is None or callable(on_output)):
        raise TypeError("Give outputs, a list of scale factors, together with a function on_output that takes a state.")
    given = [] if outputs is None else outputs if isinstance(outputs, Iterable) else [outputs]
    times, (low, high) = {positive("An output's scale factor", a) for a in given}, (stages.min(), stages.max())
    for a in times:
        if not (low <= a <= high or same_time(a, low) or same_time(a, high)):
            raise ValueError(f"The output a = {a:g} lies outside the run, a = {low:g} to {high:g}. Give scale factors.")
    return sorted(times, reverse=bool(stages[-1] < stages[0]))


class Watcher:
    """To be called at each stage. It keeps a step's start only if something falls within that step."""

    def __init__(
        self, background: Background, stages: np.ndarray, outputs: list[float], on_output: Callback | None,
        on_stage: Callback | None, cone: Recorder | None, threads: int,
    ) -> None:  # fmt: skip
        self._background, self._stages, self._waiting, self._threads = background, stages, list(outputs), threads
        self._on_output, self._on_stage, self._cone = on_output, on_stage, cone
        self._stage = 0
        self._start: tuple[float, np.ndarray, np.ndarray] | None = None

    def __call__(self, state: StateVector) -> None:
        a = state.time("S")
        if self._start:
            self._follow(state, Path.between(self._background, *self._start, a, state.S, state.P))
            self._start = None
        while self._waiting and same_time(self._waiting[0], a):
            self._show(state, state.S.copy(), state.P.copy(), {})
        if self._on_stage:
            self._on_stage(state)
        self._stage += self._stage + 1 < len(self._stages) and same_time(a, self._stages[self._stage + 1])
        for end in self._stages[self._stage + 1 : self._stage + 2]:
            if self._is_due(a, end) or (self._cone and self._cone.needs(end)):
                self._start = a, state.S.copy(), state.P.copy()

    def _is_due(self, a0: float, a1: float) -> bool:
        return any(min(a0, a1) < a < max(a0, a1) and not same_time(a, a1) for a in self._waiting[:1])

    def _follow(self, state: StateVector, path: Path) -> None:
        if self._cone and self._cone.needs(path.a1):
            self._cone.record(state, path)
        while self._is_due(path.a0, path.a1):
            S, P = (values.reshape(state.S.shape) for values in path.at(self._waiting[0], self._threads))
            self._show(state, S, P, {"interpolated": True})

    def _show(self, state: StateVector, S: np.ndarray, P: np.ndarray, notes: dict[str, bool]) -> None:
        assert self._on_output
        snapshot, a = copy.copy(state), self._waiting.pop(0)
        snapshot.S, snapshot.P, snapshot.a, snapshot.header = S, P, dict.fromkeys("SPF", a), state.header | notes
        snapshot.derived = Derived(state.comm)
        snapshot.derived.forget()
        self._on_output(snapshot)
