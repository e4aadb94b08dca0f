"""Drift-kick-drift Π-integrators (List & Hahn 2024), which step Π = dX/dD in the growth factor."""

from collections.abc import Callable

from .base import Step, Stepper
from .operations import Drift, Force, Kick, Operation


class PiIntegrator(Stepper):
    """The Zel'dovich-consistent scheme with the kick Π ← p Π + q A, from its function `p(step)`."""

    p: Callable[[Step], float]

    def __init__(
        self,
        name: str,
        p: Callable[[Step], float],
        *,
        order: int = 2,
        symplectic: bool = False,
        time_symmetric: bool = False,
    ) -> None:
        claims = {"symplectic": symplectic, "zeldovich_consistent": True, "time_symmetric": time_symmetric}
        super().__init__(name, self._step, order=order, **claims)
        self.p = p

    def q(self, step: Step) -> float:
        """The force's weight in the kick, (1 - p)/(1.5 Ω_m D_mid), which leaves a growing mode unchanged."""
        return (1 - self.p(step)) / step.zeldovich_force(step.D_mid)

    def _step(self, step: Step) -> list[Operation]:
        # At a = 0 the canonical momentum vanishes, so a start from there hands in Π itself.
        F0 = step.F0 or 1.0
        return [
            Drift(step.a_mid, step.dD / 2 / F0),
            Force(),
            consistent_kick(step, self.p(step), F0, step.F1, step.D_mid, step.a1),
            Drift(step.a1, step.dD / 2 / step.F1),
        ]


def consistent_kick(step: Step, p: float, F_from: float, F_to: float, D_force: float, to: float) -> Kick:
    """The kick of Π by `p` that leaves a growing mode unchanged, written for P = F Π."""
    return Kick(to, factor=F_to * (1 - p) / step.zeldovich_force(D_force), damping=p * F_to / F_from)


def fastpm_p(step: Step) -> float:
    return step.F0 / step.F1


def lptfrog_p(step: Step) -> float:
    drag = step.dD / 2 * step.friction(step.a_mid)
    return (1 - drag) / (1 + drag)


def tsafpm_p(step: Step) -> float:
    q = step.background.kick_integral(step.a0, step.a1) / step.F1
    return 1 - q * step.zeldovich_force(step.D_mid)


def bullfrog_p(step: Step) -> float:
    """Matches 2LPT at the end of every step (Rampf, List & Hahn 2025)."""
    slope0, slope1 = step.background.dE_dD([step.a0, step.a1])
    pull = (step.background.E(step.a0) + slope0 * step.dD / 2) / step.D_mid - step.D_mid
    return float((slope1 - pull) / (slope0 - pull))
