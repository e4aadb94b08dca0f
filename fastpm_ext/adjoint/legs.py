"""A run's operations, cut at each force and reduced to four numbers apiece."""

from collections.abc import Sequence
from typing import NamedTuple

from ..steppers.operations import Drift, Force, Kick, Operation, Stage

_LEAST_DAMPING = 1e-3  # undoing a kick divides the momentum's rounding errors by its damping


class Leg(NamedTuple):
    """The force A at the time `a`, and all moves up to the next. It begins at the operation `first`.

    They amount to S ← S + lead P, then P ← damping P + kick A, and then S ← S + drift P. The lead is 0 unless a
    particle drifts between a force and its kick.
    """

    first: int
    a: float
    lead: float = 0.0
    damping: float = 1.0
    kick: float = 0.0
    drift: float = 0.0

    @property
    def can_be_undone(self) -> bool:
        """A lead hides where the force was taken, and a damping of 0 what the momentum was."""
        return not self.lead and abs(self.damping) >= _LEAST_DAMPING

    def then(self, move: Drift | Kick) -> "Leg":
        if isinstance(move, Drift):
            return self._replace(drift=self.drift + move.factor)
        damping, kick = move.damping * self.damping, move.damping * self.kick + move.factor
        of_force = self.drift * self.kick
        if of_force and not kick:
            raise ValueError(f"The kicks after the force at a = {self.a:g} cancel. Give the second a force of its own.")
        drift = of_force and of_force / kick
        return Leg(self.first, self.a, self.lead + self.drift * self.damping - drift * damping, damping, kick, drift)


def legs_of(operations: Sequence[Operation | Stage], start: float) -> list[Leg]:
    """The first holds what comes before any force, and so has no kick."""
    legs, a = [Leg(0, start)], start
    for index, operation in enumerate(operations):
        if isinstance(operation, Force):
            legs.append(Leg(index, a))
        elif isinstance(operation, Drift | Kick):
            legs[-1] = legs[-1].then(operation)
            a = operation.to if isinstance(operation, Drift) else a
    return legs
