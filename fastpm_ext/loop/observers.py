"""Those who watch a run: callbacks, outputs, light cones and checkpoints."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Generic

import numpy as np

from ..space.path import Path
from ..time.background import Background
from .system import StateType, System


class Observer(Generic[StateType]):
    """Stages count from 0 within one run, and a step has the number of the stage that it begins at."""

    def needs_path(self, step: int) -> bool:
        """Whether something falls within that step. Keeping its start costs memory."""
        return False

    def along(self, state: StateType, step: int, path: Path) -> None:
        """Called once a step is done, if it needed the path."""

    def at_stage(self, state: StateType, stage: int) -> None:
        """Called at each stage, after all have had the path that led there."""


class AtEachStage(Observer[StateType]):
    def __init__(self, callback: Callable[[StateType], object]) -> None:
        self._callback = callback

    def at_stage(self, state: StateType, stage: int) -> None:
        self._callback(state)


class Audience(Generic[StateType]):
    """Tells the observers of each stage, in their order. They share one copy of a step's start."""

    def __init__(self, observers: Sequence[Observer[StateType]], background: Background, stages: np.ndarray) -> None:
        self._observers, self._background, self._stages = observers, background, stages
        self._following: list[Observer[StateType]] = []
        self._start: tuple[int, np.ndarray, np.ndarray] | None = None
        self._replacements = 0

    def __bool__(self) -> bool:
        return bool(self._observers)

    def tell(self, system: System[StateType], stage: int) -> None:
        state = system.state
        if self._start and system.replacements != self._replacements:
            raise ValueError(
                "A monitor replaced the particles within a step, so they have no path. Do that in on_stage."
            )
        system.show(partial(self._tell, state, stage))
        if stage + 1 < len(self._stages):
            self._following = [observer for observer in self._observers if observer.needs_path(stage)]
            self._start = (stage, state.S.copy(), state.P.copy()) if self._following else None
            self._replacements = system.replacements

    def _tell(self, state: StateType, stage: int) -> None:
        if self._start and self._start[0] < stage:  # hand-written actions may come to a stage twice
            self._show_path(state, *self._start)
        self._start = None
        for observer in self._observers:
            observer.at_stage(state, stage)

    def _show_path(self, state: StateType, step: int, S: np.ndarray, P: np.ndarray) -> None:
        path = Path.between(self._background, self._stages[step], S, P, self._stages[step + 1], state.S, state.P)
        for observer in self._following:
            observer.along(state, step, path)
