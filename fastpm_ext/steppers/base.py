"""What a stepper is, and the quantities of a step that its coefficients are built from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

from ..time.background import Background
from .operations import Operation


class Step:
    """One step from `a0` to `a1`, with the quantities that a stepper's coefficients are built from.

    D0, D1: the growth factor at its ends. `dD` is their difference, and `D_mid` their mean.
    F0, F1: a³ H dD/da at its ends, the canonical momentum of a unit growing mode.
    """

    def __init__(self, background: Background, a0: float, a1: float) -> None:
        self.background, self.a0, self.a1 = background, float(a0), float(a1)
        self.D0, self.D1 = map(float, background.D([a0, a1]))
        self.F0, self.F1 = map(float, background.F([a0, a1]))
        self.dD = self.D1 - self.D0
        self.D_mid = (self.D0 + self.D1) / 2

    @cached_property
    def a_mid(self) -> float:
        """The scale factor at the step's midpoint in D."""
        return float(self.background.a_of_D(self.D_mid))

    def friction(self, a: float) -> float:
        """(dF/dD)/F, the drag on Π = dX/dD."""
        return float(self.background.dF_dD(a) / self.background.F(a))

    def zeldovich_force(self, D: float) -> float:
        """The force on a unit growing mode at growth factor `D`."""
        return 1.5 * self.background.Omega_m * D

    def a_at(self, fraction: float) -> float:
        """The scale factor at this fraction of the step's superconformal time."""
        start = self.background.superconformal_time(self.a0)
        return float(self.background.a_of_superconformal_time(start + fraction * self.duration))

    @cached_property
    def duration(self) -> float:
        """The step's length in superconformal time."""
        return float(self.background.drift_integral(self.a0, self.a1))


@dataclass(frozen=True)
class Stepper:
    """An integration scheme: the operations of one step, and what it claims about itself.

    operations: a function from a `Step` to its list of `Drift`, `Force` and `Kick`.
    order: of convergence, before shells cross.
    zeldovich_consistent: it follows linear growth exactly, with steps of any length.
    time_symmetric: its step from a1 to a0 undoes that from a0 to a1.
    """

    name: str
    operations: Callable[[Step], Sequence[Operation]]
    _: KW_ONLY
    order: int = 2
    forces_per_step: int = 1
    symplectic: bool = False
    zeldovich_consistent: bool = False
    time_symmetric: bool = False

    def review(self, setup: Mapping[str, Any]) -> None:
        """Called before a run with its resolution, force and background; a tuned stepper may warn."""
