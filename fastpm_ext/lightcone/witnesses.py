"""Telling one run from another by a few of its particles."""

from dataclasses import dataclass

import numpy as np

from ..space.state import State
from .products import is_among

_ABOUT = 256
_SLACK = 2e-6  # of the box, and of the largest momentum: more than a snapshot in float32 loses


@dataclass(frozen=True, eq=False)
class Witnesses:
    """Their positions in units of the box, and their momenta, by ID. The ranks and the order of rows play no part."""

    ID: np.ndarray
    X: np.ndarray
    P: np.ndarray

    @classmethod
    def of(cls, state: State, chosen: tuple[np.ndarray, np.ndarray]) -> "Witnesses":
        """Collective."""
        rows, ID = chosen
        own = ID, np.add(state.Q[rows], state.S[rows], dtype=float) / state.BoxSize, state.P[rows]
        columns = [np.concatenate(parts) for parts in zip(*state.comm.allgather(own), strict=True)]
        return cls(*(column[np.argsort(columns[0], kind="stable")] for column in columns))

    def match(self, other: "Witnesses") -> bool:
        return (
            np.array_equal(self.ID, other.ID)
            and np.allclose((self.X - other.X + 0.5) % 1, 0.5, rtol=0, atol=_SLACK)
            and np.allclose(self.P, other.P, rtol=0, atol=_SLACK * np.abs(self.P).max(initial=0))
        )


def choose_witnesses(state: State) -> tuple[np.ndarray, np.ndarray]:
    """Their rows and their IDs on this rank. Collective."""
    state.settle(with_ids=True)
    ID, share = state.ID, _ABOUT / state.csize
    chunks = range(0, len(ID) + 1, 1 << 20)
    rows = np.concatenate([low + np.flatnonzero(is_among(ID[low : low + chunks.step], share)) for low in chunks])
    return rows[: 8 * _ABOUT], ID[rows[: 8 * _ABOUT]].astype(np.uint64)
