"""The shapes that our objects share with fastpm's, so that either may be passed."""

from typing import Any, Protocol, runtime_checkable

import numpy as np
from pmesh.pm import ParticleMesh

from ..time.cosmologies import Cosmology

Times = dict[str, Any]  # the scale factors of "S", "P" and "F", or None before they are set
INTERRUPTED = "interrupted"  # a further key of those, once an error has left the arrays at no time at all


class Moving(Protocol):
    """All that the time loop touches."""

    S: np.ndarray
    P: np.ndarray
    a: Times


@runtime_checkable
class Particles(Moving, Protocol):
    """This rank's particles, of `csize` in all."""

    Q: np.ndarray
    csize: int
    dtype: np.dtype


class SolverState(Particles, Protocol):
    """Our `StateVector`, or fastpm's."""

    pm: ParticleMesh
    F: np.ndarray
    RHO: np.ndarray


class Monitor(Protocol):
    def __call__(self, action: str, ai: float, ac: float, af: float, state: Any, event: Any, /) -> object: ...


class StepObject(Protocol):
    """What a solver's `nbodystep` returns."""

    def run(self, action: str, ai: float, ac: float, af: float, state: Any, monitor: Monitor | None) -> None: ...


class FastPMSolver(Protocol):
    """Our `Solver`, or fastpm's."""

    @property
    def pm(self) -> ParticleMesh: ...
    @property
    def fpm(self) -> ParticleMesh: ...
    @property
    def cosmology(self) -> Cosmology: ...
    @property
    def nbodystep(self) -> StepObject: ...
