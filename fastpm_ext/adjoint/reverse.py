"""The run backwards, leg by leg, with the loss's derivatives by S and P."""

import math

import numpy as np

from ..loop.systems import OwnForce
from ..space.motion import DRIFT, KICK, NO_MOVES, move
from ..states.vector import StateVector
from .course import Course, witnesses
from .legs import Leg

# The way back may miss the witnesses by this share of their displacement. By the bytes of a float.
_TOLERANCES = {4: 1e-4, 8: 1e-10}
_MOMENT = 0.01  # in ln a, over which the neutrinos' pull is differenced


class Retreat:
    """Undoes each leg in `state`. Where it cannot, or has strayed from the `trail`, it runs forwards to that leg.

    Every method is collective.
    """

    def __init__(self, course: Course, state: StateVector, trail: np.ndarray) -> None:
        self._course, self._state, self._trail, self._threads = course, state, trail, course.threads
        self._gravity, self._Omega_m = course.new_gravity(), course.start.background.Omega_m
        self._system = OwnForce(state, self._gravity, course.start.background)
        self._checkpoint: tuple[int, np.ndarray, np.ndarray] | None = None
        self._has_restored = False

    def run_anew(self) -> None:
        """Bring the state to the run's end."""
        self._course.start.displace(self._state, self._threads)
        self._course.advance(self._system)

    def to_start(self, by_S: np.ndarray, by_P: np.ndarray, with_legs: bool) -> list[Leg]:
        """Take the derivatives back in place. `with_legs`, return those by each leg's numbers too."""
        F = np.empty_like(by_S) if with_legs else None
        return [self._leg(index, by_S, by_P, F) for index in reversed(range(len(self._course.legs)))][::-1]

    def _leg(self, index: int, by_S: np.ndarray, by_P: np.ndarray, F: np.ndarray | None) -> Leg:
        state, leg = self._state, self._course.legs[index]

        def dot(first: np.ndarray, second: np.ndarray | None) -> float:
            if F is None or second is None:
                return 0.0
            return state.comm.allreduce(np.einsum("ij,ij", first, second, dtype=float))

        by_leg = Leg(leg.first, a=0.0, damping=0.0, drift=dot(by_S, state.P))
        self._mix(by_P, 1.0, by_S, leg.drift)
        move(state.S, state.P, None, np.array([[DRIFT, -leg.drift, 1.0]]), self._threads)
        if index == 0:
            return by_leg
        if leg.can_be_undone and not self._has_strayed(index):
            undoing = np.array([[KICK, -leg.kick / leg.damping, 1 / leg.damping]])
        else:
            self._restore(index)
            undoing = NO_MOVES
        by_led = by_S.copy() if leg.lead else None
        state.a["S"] = leg.a
        self._gravity.pull(state, self._Omega_m, F, undoing, self._system.lattice, by_P, leg.kick, by_S)
        by_leg = by_leg._replace(damping=dot(by_P, state.P), kick=dot(by_P, F))
        if F is not None and self._gravity.boost(state):
            state.a["S"] = leg.a * (1 - _MOMENT)
            self._gravity.accelerate(state, self._Omega_m, F, lattice=self._system.lattice)
            by_leg = by_leg._replace(a=leg.kick * (by_leg.kick - dot(by_P, F)) / (leg.a * _MOMENT))
        self._mix(by_P, leg.damping, by_S if by_led is None else by_led, leg.lead)
        return by_leg if by_led is None else by_leg._replace(lead=dot(by_led, state.P))

    def _mix(self, target: np.ndarray, own: float, other: np.ndarray, share: float) -> None:
        move(other, target, other, np.array([[KICK, share, own]]), self._threads)

    def _has_strayed(self, index: int) -> bool:
        S, then = self._state.S, self._trail[index - 1].astype(float)
        missed, size = self._state.comm.allreduce(np.array([((witnesses(S) - then) ** 2).sum(), (then**2).sum()]))
        return not missed <= _TOLERANCES[S.itemsize] ** 2 * size

    def _restore(self, index: int) -> None:
        """One checkpoint is all that is kept. If every leg needs it, this place for it costs the fewest forces."""
        state, course = self._state, self._course
        if self._checkpoint and self._checkpoint[0] <= index:
            since, state.S[...], state.P[...] = self._checkpoint
        else:
            self._checkpoint = None
            self._gravity.release()  # LPT needs the room
            course.start.displace(state, self._threads)
            since = index + 1 - math.isqrt(2 * index) if self._has_restored and index > 2 else 0
            if since:
                course.advance(self._system, 0, since)
                self._checkpoint = since, state.S.copy(), state.P.copy()
        course.advance(self._system, since, index)
        self._has_restored = True
