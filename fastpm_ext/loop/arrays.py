"""`integrate`: any stepper on plain arrays, with the user's own force."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..space.shapes import Times
from ..space.state import as_finite_floats
from ..steppers import Stepper, get_stepper
from ..steppers.schedule import make_schedule
from ..time.background import Background
from ..time.cosmologies import Cosmology
from ..time.stages import Stepping
from .driver import run
from .observers import AtEachStage, Audience
from .system import System


@dataclass
class _State:
    S: np.ndarray
    P: np.ndarray
    a: Times


class _Arrays(System[_State]):
    def __init__(self, state: _State, acceleration: Callable[[np.ndarray], ArrayLike]) -> None:
        super().__init__(state)
        self._acceleration = acceleration

    def evaluate(self) -> None:
        x = self.state.S
        # A copy, since the user's function may wrap its argument in place, or keep it.
        force = as_finite_floats(f"acceleration(x) at a = {self.state.a['S']:g}", self._acceleration(x.copy()))
        if force.shape != x.shape:
            raise ValueError(f"acceleration(x) must have the shape of x, {x.shape}, not {force.shape}.")
        self._force = force.astype(x.dtype, copy=False)

    def stored_force(self) -> np.ndarray:
        return self._force


def integrate(
    x: ArrayLike,
    p: ArrayLike,
    stages: Stepping,
    *,
    stepper: str | Stepper,
    background: Cosmology,
    acceleration: Callable[[np.ndarray], ArrayLike],
    on_stage: Callable[[float, np.ndarray, np.ndarray], object] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Evolve positions `x` and canonical momenta `p` from `stages[0]` to `stages[-1]`; return new arrays.

    `acceleration(x)` is -∇φ with ∇²φ = 1.5 Ω_m δ. Nothing is wrapped, and no MPI is used.
    `on_stage(a, x, p)` receives copies at every stage.
    """
    background = Background.from_cosmology(background)
    schedule = make_schedule(get_stepper(stepper), background, stages)
    schedule.stepper.review(background.parameters())
    x, p = as_finite_floats("x", x), as_finite_floats("p", p)
    if x.shape != p.shape:
        raise ValueError(f"x and p must have the same shape, not {x.shape} and {p.shape}.")
    dtype, start = np.result_type(x, p), float(schedule.stages[0])
    state = _State(S=x.astype(dtype), P=p.astype(dtype), a={"S": start, "P": start, "F": None})

    def report(state: _State) -> None:
        assert on_stage
        on_stage(float(state.a["S"]), state.S.copy(), state.P.copy())

    audience = Audience([AtEachStage(report)] if on_stage else [], background, schedule.stages)
    run(_Arrays(state, acceleration), schedule.operations, audience=audience)
    return as_finite_floats("The evolved x", state.S), as_finite_floats("The evolved p", state.P)
