"""The pair force from SciPy's tree and NumPy: the reference for the tuned one, and the only one in 2D.

Every rank gets all positions, so it suits small runs.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from pmesh.pm import ParticleMesh
from scipy.spatial import cKDTree

from ...space.state import wrap
from ..engine import NOT_FINITE
from .balance import Shares
from .split import Split

_SINKS_AT_ONCE = 8192


class PlainPairs:
    """The methods are those of `TunedPairs`."""

    def __init__(self, pm: ParticleMesh, splits: Sequence[Split]) -> None:
        self._comm, self._box, self._splits = pm.comm, pm.BoxSize, splits

    def forces(
        self, Q: np.ndarray, S: np.ndarray, strength: float, idle: np.ndarray | None, level: int = 0,
        shares: Shares | None = None,
    ) -> np.ndarray:  # fmt: skip
        result, split = np.zeros(Q.shape), self._splits[level]
        for sinks, apart, r2 in self._pairs(Q, S, split.cut):
            np.add.at(result, sinks, (split.core.pull(r2) - split.share.pull(r2))[:, None] * apart)
        return (strength * result).astype(Q.dtype)

    def binding(self, Q: np.ndarray, S: np.ndarray) -> float:
        split = self._splits[0]
        depths = (split.core.depth(r2) - split.share.depth(r2) for _, _, r2 in self._pairs(Q, S, split.cut))
        return float(self._comm.allreduce(sum(depth.sum() for depth in depths)))

    def room(self, size: int, dtype: np.dtype) -> np.ndarray:
        return np.empty(size, dtype)

    def _pairs(self, Q: np.ndarray, S: np.ndarray, cut: float) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        parts = self._comm.allgather((Q + S if len(S) else Q).astype(float))
        if not all(np.abs(part / self._box).max(initial=0) < 1e6 for part in parts):
            raise ValueError(NOT_FINITE)
        own, everyone = wrap(parts[self._comm.rank], self._box), wrap(np.concatenate(parts), self._box)
        sources = cKDTree(everyone, boxsize=self._box)
        for start in range(0, len(own), _SINKS_AT_ONCE):
            sinks = cKDTree(own[start : start + _SINKS_AT_ONCE], boxsize=self._box)
            pairs = sinks.sparse_distance_matrix(sources, cut, output_type="ndarray")
            apart = everyone[pairs["j"]] - own[start + pairs["i"]]
            apart -= self._box * np.rint(apart / self._box)
            yield start + pairs["i"], apart, np.square(apart).sum(axis=1)
