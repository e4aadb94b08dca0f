"""Noticing what a user's callback does to a state's arrays."""

from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ..space.shapes import SolverState

_SAMPLED = 1000
# In 1 - cos. A reordering turns the force at least about as far as the momenta, which are smoother.
_TURN_OF_A_REORDERING, _SHARE_OF_IT = 1e-3, 0.1


class Changes(NamedTuple):
    """On any rank. Q and F count if they are replaced or changed in place, and S and P only if they are replaced."""

    Q: bool
    S_or_P: bool
    F: bool
    F_kept_its_order: bool  # though the particles did not


class Watch:
    """From its making until `changes`. It holds the arrays, so that no new one can get their memory."""

    def __init__(self, state: SolverState) -> None:
        self._state, self._Q, self._S, self._P = state, state.Q, state.S, state.P
        self._of_Q = _sample_of(state.Q)
        self.accept_force()

    def accept_force(self) -> None:
        """The force in hand is our own, for the particles in their present order."""
        self._F = _force_held_by(self._state)
        self._of_F, self._of_P = _sample_of(self._F), _sample_of(self._state.P)

    def changes(self) -> Changes:
        """Collective."""
        state, F = self._state, _force_held_by(self._state)
        of_Q, of_F = _sample_of(state.Q), _sample_of(F)
        new_Q = _is_replaced(self._Q, state.Q) or of_Q.tobytes() != self._of_Q.tobytes()
        new_F = _is_replaced(self._F, F) or of_F.tobytes() != self._of_F.tobytes()
        new_S_or_P = _is_replaced(self._S, state.S) or _is_replaced(self._P, state.P)
        found = np.array([new_Q, new_S_or_P, new_F, new_Q and new_F and self._keeps_its_order(of_F)])
        state.pm.comm.Allreduce(MPI.IN_PLACE, found, MPI.LOR)
        return Changes(*found.tolist())

    def _keeps_its_order(self, of_F: np.ndarray) -> bool:
        turn = _turn(self._of_P, _sample_of(self._state.P))
        return turn > _TURN_OF_A_REORDERING and _turn(self._of_F, of_F) < _SHARE_OF_IT * turn


def _force_held_by(state: SolverState) -> np.ndarray | None:
    """Without computing one. Only our own states tell."""
    return state.derived.held_force if hasattr(state, "derived") else None


def _is_replaced(old: object, new: object) -> bool:
    """A view of the whole of an array is no replacement."""
    return bool(getattr(old, "__array_interface__", id(old)) != getattr(new, "__array_interface__", id(new)))


def _sample_of(array: Any) -> np.ndarray:
    """Enough to notice a sort or a shuffle in place. The whole array would cost as much as a kick."""
    if not (isinstance(array, np.ndarray) and array.ndim and array.dtype.kind == "f"):
        return np.empty(0)
    return array[:: len(array) // _SAMPLED + 1].astype(float)


def _turn(old: np.ndarray, new: np.ndarray) -> float:
    """1 - cos of the angle between two samples, or NaN if there is none."""
    if old.shape != new.shape:
        return np.nan
    with np.errstate(all="ignore"):
        return float(1 - np.vdot(old, new) / (np.linalg.norm(old) * np.linalg.norm(new)))
