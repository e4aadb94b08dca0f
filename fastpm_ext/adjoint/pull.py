"""What `Solver.vjp` returns beside the state."""

import zlib
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from pmesh.pm import RealField

from ..parallel.mpi import require_same, together
from ..space.overflow import quiet_overflow, unless_overflowed
from ..space.state import State, as_finite_floats
from .course import Course
from .legs import Leg
from .lpt import ReverseStart
from .parameters import STEP, checked_names, on_both_sides
from .reverse import Retreat


class Pull:
    """Takes a loss's derivatives by a run's final positions and velocities back to its linear field. Collective.

    `pull(X=, V=)` takes either or both, shaped as this rank's `state.X`, and returns a `RealField` of the derivative
    by each cell. It can be called any number of times, and also after the state or the field has been changed.
    Only `Solver.vjp` makes one.
    """

    def __init__(self, course: Course, end: Sequence[np.ndarray], trail: ArrayLike) -> None:
        # These are the state's own Q, S and P. To run again if the user changes them costs less memory than a copy.
        self._end, self._checksum = end, _checksum(end)
        self.course, self._trail, self._comm = course, np.array(trail), course.solver.pm.comm

    def __call__(self, X: ArrayLike | None = None, V: ArrayLike | None = None) -> RealField:
        """The loss's derivative by each cell of the linear field."""
        return self.with_cosmology(X=X, V=V)[0]

    @quiet_overflow
    def with_cosmology(
        self, *names: str, X: ArrayLike | None = None, V: ArrayLike | None = None
    ) -> tuple[RealField, dict[str, float]]:
        """The same field, and the derivatives by any of "Omega_m", "Omega_k", "w0" and "wa".

        They hold the linear field, the stages' scale factors and any neutrinos' transfer functions fixed, and are
        summed over the ranks.
        """
        course = self.course
        with together(self._comm):
            checked_names(course.start.background, names)
            if X is None and V is None:
                raise TypeError("pull needs the loss's derivatives by the positions or velocities. Give X, V or both.")
            like = self._end[1].shape, self._end[1].dtype
            by_S = np.zeros(*like) if X is None else derivative_by("X", X, *like)
            by_P = np.zeros(*like) if V is None else derivative_by("V", V, *like)
            by_P *= State.H0 / course.schedule.stages[-1]
            sides = [[*map(course.with_parameters, on_both_sides(course.start.background, name))] for name in names]
        require_same(self._comm, "parameters", *names)
        start, by_legs = self._to_start(by_S, by_P, with_legs=bool(names))
        del by_S, by_P
        unless_overflowed(self._comm, (gradient := start.gradient()).value)
        of_start = start.changes([(low.start, high.start) for low, high in sides]) if names else []
        changes = [part + _change_of_legs(course, by_legs, *pair) for part, pair in zip(of_start, sides, strict=True)]
        return gradient, {name: change / STEP for name, change in zip(names, changes, strict=True)}

    def __getstate__(self) -> None:
        raise TypeError("A pull cannot be pickled or copied. Keep the linear field, and call Solver.vjp again.")

    def _to_start(self, by_S: np.ndarray, by_P: np.ndarray, with_legs: bool) -> tuple[ReverseStart, list[Leg]]:
        course, (Q, S, P) = self.course, self._end
        is_intact = self._comm.allreduce(_checksum(self._end) == self._checksum, MPI.LAND)
        state = course.new_state(Q if is_intact else None)
        retreat = Retreat(course, state, self._trail)
        if is_intact:
            state.S[...], state.P[...] = S, P
        else:
            retreat.run_anew()
        by_legs = retreat.to_start(by_S, by_P, with_legs)
        del retreat
        return ReverseStart(course.start, state, by_S, by_P, course.threads), by_legs


def derivative_by(name: str, values: ArrayLike, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """A checked copy."""
    if np.shape(values) != shape:
        raise ValueError(f"The derivative by {name} must have this rank's shape {shape}, not {np.shape(values)}.")
    return as_finite_floats(f"The derivative by {name}", values).astype(dtype)


def _checksum(arrays: Sequence[np.ndarray]) -> list[int]:
    return [zlib.crc32(array.data) for array in arrays]


def _change_of_legs(course: Course, by_legs: list[Leg], low: Course, high: Course) -> float:
    """The force itself is in proportion to Ω_m, which acts as a change of every kick."""
    of_numbers = np.sum((np.array(high.legs) - np.array(low.legs))[:, 1:] * np.array(by_legs)[:, 1:])
    Omega_m = [side.start.background.Omega_m for side in (low, course, high)]
    by_strength = sum(leg.kick * by_leg.kick for leg, by_leg in zip(course.legs, by_legs, strict=True))
    return float(of_numbers + by_strength * (Omega_m[2] - Omega_m[0]) / Omega_m[1])
