"""Telling one run from another by a few of its particles."""

from dataclasses import dataclass

import numpy as np

from ..space.state import State

_ABOUT = 256
_SLACK = 2e-6  # of the box: more than a snapshot in float32 loses


@dataclass(frozen=True, eq=False)
class Witnesses:
    """Their positions by ID, in units of the box. They do not depend on the ranks or on the particles' order."""

    ID: np.ndarray
    X: np.ndarray

    @classmethod
    def of(cls, state: State, rows: np.ndarray) -> "Witnesses":
        """Collective."""
        own = rows[:, 1], np.add(state.Q[rows[:, 0]], state.S[rows[:, 0]], dtype=float) / state.BoxSize
        ID, X = map(np.concatenate, zip(*state.comm.allgather(own), strict=True))
        return cls(np.sort(ID), X[np.argsort(ID, kind="stable")])

    def match(self, other: "Witnesses") -> bool:
        return np.array_equal(self.ID, other.ID) and bool((np.abs((self.X - other.X + 0.5) % 1 - 0.5) < _SLACK).all())


def choose_witnesses(state: State) -> np.ndarray:
    """The row and the ID of each on this rank. Collective."""
    state.settle(with_ids=True)
    ID = state.ID
    rows = np.flatnonzero(ID % (state.csize // _ABOUT | 1) == 0)[: 8 * _ABOUT]
    return np.column_stack([rows, ID[rows].astype(np.int64)])
