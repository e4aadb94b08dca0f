"""Friends-of-friends halos on the light cone, found as its particles arrive from far to near."""

import numpy as np

from ..parallel.mpi import Comm, offset_and_total
from .census import Columns, Members, find_groups


class ConeGroups:
    """`waiting` holds the particles of the groups that nearer particles may still join."""

    def __init__(self, comm: Comm, reach: float, least: int, dtype: np.dtype) -> None:
        self._comm, self._reach, self._least = comm, reach, least
        self.waiting = {"X": np.empty((0, 3)), "V": np.empty((0, 3), dtype), "ID": np.empty(0, np.uint64)}

    def add(self, X: np.ndarray, V: np.ndarray, ID: np.ndarray, front: float) -> Columns | None:
        """The groups that are complete, now that all particles beyond the distance `front` are known. Collective."""
        comm, new = self._comm, {"X": X, "V": V, "ID": ID.astype(np.uint64)}
        held = {name: np.concatenate([self.waiting[name], new[name]]) for name in new}
        corners = np.array(
            comm.allgather((held["X"].min(axis=0, initial=np.inf), held["X"].max(axis=0, initial=-np.inf)))
        )
        low, high = corners[:, 0].min(axis=0) - 2 * self._reach, corners[:, 1].max(axis=0)
        if not np.isfinite(low).all():
            return None
        # In a box over twice as wide as they are, nothing wraps around.
        box, members = 2 * (high - low) + self._reach, Members(held["X"] - low, X[:0], held["V"], held["ID"])
        columns, labels = find_groups(comm, members, box, self._reach, self._least, with_labels=True)
        assert labels is not None
        depth = np.linalg.norm(held["X"], axis=1) - front
        unfinished = np.concatenate(comm.allgather(np.unique(labels[(depth <= 1.001 * self._reach) & (labels >= 0)])))
        # A group too small to have a label is also short.
        waits = np.isin(labels, unfinished) | ((labels < 0) & (depth <= 1.001 * self._least * self._reach))
        self.waiting = {name: values[waits] for name, values in held.items()}
        count = len(columns["Length"])
        done = ~np.isin(offset_and_total(comm, count)[0] + np.arange(count), unfinished)
        columns["Position"] += low
        return {name: values[done] for name, values in columns.items()}

    def rest(self) -> Columns | None:
        """The groups that are still waiting, as they are. Collective."""
        return self.add(self.waiting["X"][:0], self.waiting["V"][:0], self.waiting["ID"][:0], -np.inf)
