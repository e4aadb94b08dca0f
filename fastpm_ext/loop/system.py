"""What the time loop acts on: a state, and the force on it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import numpy as np

from ..space import motion
from ..space.shapes import Moving
from ..steppers.operations import Kick, Move, NestedKicks
from .passes import Pass, table

StateType = TypeVar("StateType", bound=Moving)
NO_PAIRS = "This stepper takes the mesh and the pairs apart, which needs a Solver's own force with a softening."


class System(ABC, Generic[StateType]):
    """The state has arrays `S` and `P`, and times `a`. A force returns the monitor's event."""

    threads = 1
    joins_moves = True
    replacements = 0  # how often a callback has put other particles into the state, on any rank

    def __init__(self, state: StateType) -> None:
        self.state = state
        self._kept: dict[int, np.ndarray] = {}
        self._slot_to_fill: int | None = None

    @abstractmethod
    def evaluate(self) -> object:
        """Compute and store the force at the present positions."""

    @abstractmethod
    def stored_force(self) -> np.ndarray: ...

    def force(self, work: Pass) -> object:
        event = self.evaluate()
        self.apply(work.moves)
        return event

    def mesh_force(self, work: Pass) -> object:
        raise ValueError(NO_PAIRS)

    def pair_kick(self, factor: float, drifts: Sequence[Move]) -> None:
        raise ValueError(NO_PAIRS)

    def nested_kicks(self, operation: NestedKicks) -> None:
        raise ValueError(NO_PAIRS)

    def move(self, moves: Sequence[Move]) -> object:
        """Kicks and drifts with the force that is stored."""
        self.apply(moves)
        target = self.state.P if isinstance(moves[0], Kick) else self.state.S
        for slot, factor in enumerate(moves[0].earlier):
            target += float(factor) * self._kept[slot]
        return None

    def apply(self, moves: Sequence[Move]) -> None:
        if moves:
            force = self.stored_force() if any(isinstance(move, Kick) for move in moves) else None
            motion.move(self.state.S, self.state.P, force, table(moves), self.threads)

    def keep(self, slot: int | None) -> None:
        """Before each pass, with the slot for its force. That is copied a pass later, once a monitor has had it."""
        if self._slot_to_fill is not None:
            self._kept[self._slot_to_fill] = self.stored_force().copy()
        self._slot_to_fill = slot

    def changed(self, drifted: bool, at_stage: bool, force_is_current: bool) -> None:
        """Called after each pass, before anyone looks at the state."""

    def show(self, call: Callable[[], object], action: str = "", event: object = None) -> None:
        """Run the user's callback, which may read or replace the state's arrays."""
        call()
