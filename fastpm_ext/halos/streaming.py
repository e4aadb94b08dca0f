"""Halos on the light cone, found as its particles arrive: in slices from far to near, and in each a ring at a time.

Only what later particles can still affect is kept: the groups that touch the part not yet known, and for spheres the
positions and the halos near it. Of that, what touches only the next slice is set aside until its ring comes again.
"""

import copy
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import numpy as np
from mpi4py import MPI

from ..parallel.mpi import Comm
from .census import Columns, Groups
from .fronts import CARRIED, DROPPED, SLACK, Backlog, Front, chosen
from .slabs import Points, corners_of
from .spheres import Spheres, sphere_columns


class ConeHalos:
    """`time_at` gives the scale factor at a distance. Collective."""

    def __init__(
        self, comm: Comm, reach: float, least: int, dtype: np.dtype, threads: int, spheres: Spheres | None,
        time_at: Callable[[np.ndarray], np.ndarray],
    ) -> None:  # fmt: skip
        self._comm, self._reach, self._least, self._threads = comm, reach, least, threads
        self._spheres, self._time_at = spheres, time_at
        self._horizon = 0.0  # how far behind the front this slice's unfinished groups have reached
        vectors, ID = np.empty((0, 3), dtype), np.empty(0, np.uint64)
        self._no_groups = {"Position": np.empty((0, 3)), "Velocity": vectors, "ID": ID}
        self._no_groups |= {"Length": np.empty(0, np.int64), "VelocityDispersion": np.empty(0, dtype)}
        # By the prefix of their names in a checkpoint.
        self._backlogs = {"": Backlog({"X": np.empty((0, 3)), "V": vectors, "ID": ID})}
        if spheres:
            self._no_groups["X"] = vectors
            self._blank = sphere_columns(spheres.masses, np.dtype(float))
            del self._blank["PeakPosition"]  # which is their X
            self._backlogs |= {"Around": Backlog({"X": vectors}), "Halo": Backlog(self._no_groups | self._blank)}

    def copy(self) -> Self:
        twin = copy.copy(self)
        vars(twin).update(_backlogs={prefix: copy.copy(backlog) for prefix, backlog in self._backlogs.items()})
        return twin

    def waiting(self) -> Columns:
        """Between slices: arrays whose rows any ranks may take."""
        return {prefix + n: values for prefix, log in self._backlogs.items() for n, values in log.waiting.items()}

    def restore(self, waiting: Mapping[str, np.ndarray]) -> None:
        for prefix, backlog in self._backlogs.items():
            backlog.restore(waiting, prefix)

    def add(self, particles: list[Columns], front: Front) -> Columns:
        """The halos that these batches of X, V and ID complete. A slice ends with a front that goes all round.

        It empties the list, so that they are not held twice.
        """
        around = self._backlogs["Around"].take(particles, front) if self._spheres else {}
        held = self._backlogs[""].take(particles, front)
        particles.clear()
        halos = self._finished_groups(held, front)
        del held
        if self._spheres:
            halos = self._with_spheres(self._spheres, halos, around, front)
        if front.goes_all_round:
            self._horizon = 0.0
        return halos

    def _finished_groups(self, held: Columns, front: Front) -> Columns:
        if not (frame := _Frame.around(self._comm, held["X"], self._reach)):
            self._backlogs[""].keep(held, np.empty(0, np.int8), front)
            return self._no_groups
        touches = front.fates(held["X"], self._reach)
        groups = Groups(self._comm, frame.points(held["X"]), self._reach, self._least, self._threads, touches > 0)
        softening = self._spheres.softening if self._spheres else None
        columns = groups.measure(held["V"], lambda: held["ID"], softening, wraps=False)
        fates = groups.largest(touches)
        columns, fates = chosen(columns, fates == DROPPED), groups.to_members(fates, int(DROPPED))
        self._backlogs[""].keep(held, fates, front)
        columns["Position"] = frame.restored(columns["Position"])
        if self._spheres:
            columns["X"] = frame.restored(columns.pop("PeakPosition"))
            depths = front.depths(held["X"][kept := fates != DROPPED])
            deepest = np.where(fates[kept] == CARRIED, depths[1], depths[0]).max(initial=self._horizon)
            self._horizon = self._comm.allreduce(deepest, MPI.MAX)
        return columns

    def _with_spheres(self, spheres: Spheres, groups: Columns, around: Columns, front: Front) -> Columns:
        """A group is measured once its widest sphere is known, and leaves when no other's sphere can still hold it."""
        blank = {name: np.full(len(groups["ID"]), like.dtype == bool, like.dtype) for name, like in self._blank.items()}
        halos = self._backlogs["Halo"].take([groups | blank], front)
        if frame := _Frame.around(self._comm, around["X"], spheres.widest):
            due = (halos[f"M{spheres.masses[0]}"] == 0) & (front.fates(halos["X"], spheres.widest) == DROPPED)
            a, peaks = self._time_at(np.linalg.norm(halos["Position"][due], axis=1)), frame.points(halos["X"])
            for name, values in spheres.measure(
                frame.points(around["X"]), peaks.Q[due], halos["Length"][due], a
            ).items():
                halos[name][due] = values
            for name, flags in spheres.distinct(peaks, halos).items():
                halos[name] &= flags
        reach = max(self._horizon, SLACK * spheres.widest) + spheres.widest
        self._backlogs["Around"].keep(around, front.fates(around["X"], reach), front)
        self._backlogs["Halo"].keep(halos, fates := front.fates(halos["X"], reach), front)
        halos = chosen(halos, fates == DROPPED)
        return halos | {"PeakPosition": halos["X"]}


class _Frame(NamedTuple):
    """A box about the points of all ranks, with its longest side along x, where the ranks divide it."""

    low: np.ndarray
    sides: np.ndarray
    axes: np.ndarray

    @classmethod
    def around(cls, comm: Comm, X: np.ndarray, reach: float) -> Self | None:
        """Nothing within `reach` of a point wraps around. None if there is no point."""
        corners = corners_of(X) * [[-1], [1]]
        comm.Allreduce(MPI.IN_PLACE, corners, MPI.MAX)
        if not np.isfinite(corners).all():
            return None
        low = np.floor(-corners[0] - reach)
        sides = corners[1] + 2 * reach - low
        return cls(low, sides, np.argsort(-sides))

    def points(self, X: np.ndarray) -> Points:
        moved = np.empty(X.shape)
        for column, axis in zip(moved.T, self.axes, strict=True):
            np.subtract(X[:, axis], self.low[axis], out=column)
        return Points.inside(moved, self.sides[self.axes])

    def restored(self, X: np.ndarray) -> np.ndarray:
        return X[:, np.argsort(self.axes)] + self.low
