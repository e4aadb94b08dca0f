"""Following one light cone through a run, a slice of a step at a time."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import asdict
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..halos.census import Columns
from ..halos.finder import linking_reach
from ..halos.streaming import ConeGroups
from ..io.record import header_attributes, in_solar_masses, provenance
from ..parallel.memory import require_memory
from ..parallel.mpi import Comm, together
from ..space.path import Path as StepPath
from ..space.state import State
from ..time.background import Background
from ..time.stages import same_time
from .crossings import Crossings, Step
from .geometry import Geometry, distance, time_of_distance
from .maps import OpenShells, covered_pixels, mean_counts
from .products import THINNEST_SLICE, Products, empty_columns, slice_size
from .stores import FolderStore, MemoryStore

_HALO_MARGIN = 10.0  # Mpc/h around the cone, so that the halos on its rim are whole
Store = MemoryStore | FolderStore


def check_run(geometry: Geometry, background: Background, a_start: float) -> None:
    if abs(background.Omega_k) > 1e-12:
        raise ValueError(
            f"A light cone needs a flat universe, not Ω_k = {background.Omega_k:g}: in a curved one, copies of a box "
            "do not tile space, and angles are not the box's."
        )
    if a_start > geometry.a_first and not same_time(a_start, geometry.a_first):
        raise ValueError(
            f"The light cone begins at z_max = {geometry.z_max:g}, but the run at z = {1 / a_start - 1:.6g}. "
            "Start earlier, or lower z_max."
        )


def store_for(folder: Path | None, comm: Comm) -> Store:
    return FolderStore(folder, comm) if folder else MemoryStore(comm)


class Recorder:
    """Every method but `needs` is collective."""

    def __init__(
        self, geometry: Geometry, products: Products, store: Store, state: State, background: Background, threads: int
    ) -> None:
        self._geometry, self._products, self._store, self._background = geometry, products, store, background
        self._comm, self._threads, self._box, self._dtype = state.comm, threads, state.BoxSize, state.dtype
        self._count, self._density = state.csize, state.csize / float(state.BoxSize.prod())
        self._near, self._far = geometry.depths(background)
        self._edges, self._redshifts = geometry.edges(background)
        self._margin = _HALO_MARGIN * products.halos
        self.forecast = products.forecast(geometry, background, self._box, self._count, self._dtype, self._comm.size)
        require_memory(self._comm, self.forecast.working_bytes, "Following this light cone")
        store.require_room(self.forecast.catalog_bytes, self.forecast.map_bytes)
        self._shells = OpenShells(products.nside, self._edges, self._comm) if products.nside else None
        self._groups = None
        if products.halos:
            reach = linking_reach(products.linking_length, self._box, self._count)
            self._groups = ConeGroups(self._comm, reach, products.min_particles, self._dtype)
        self.reached, self._pieces = 0.0, 0
        self.describe(state)

    @property
    def is_complete(self) -> bool:
        return self.reached >= self._geometry.a_last or same_time(self.reached, self._geometry.a_last)

    def describe(self, state: State) -> None:
        """Note the run's record, as it is now."""
        self.summary: dict[str, Any] = provenance(state.header) | {
            "lightcone": asdict(self._geometry) | asdict(self._products),
            "dtype": self._dtype.name,
            "PeriodicBox": self._box.tolist(),
            "ParticleMass": header_attributes(state)["ParticleMass"],
            "density": self._density,
            "repeats": self.forecast.repeats,
            "edges": self._edges.tolist(),
            "redshifts": self._redshifts.tolist(),
        }

    def check_continues(self, state: State, background: Background, a: float) -> None:
        same_run = background == self._background and state.csize == self._count and (state.BoxSize == self._box).all()
        if not self.reached and same_run:
            check_run(self._geometry, background, a)
        elif not (same_run and (same_time(a, self.reached) or (self.is_complete and a > self.reached))):
            raise ValueError(
                f"This light cone has followed a run up to a = {self.reached:g}, and can only go on with that. "
                "Make a new Lightcone for a new run."
            )

    def needs(self, a1: float) -> bool:
        """Whether the next step, which ends then, meets the cone."""
        return not self.is_complete and distance(self._background, a1) < self._far + self._margin

    def record(self, state: State, path: StepPath) -> None:
        with together(self._comm):
            step = Step(state, path, self._geometry, self._margin, self._threads)
        self.reached = path.a1
        ID = state.ID if self._products.particles or self._groups else None
        most = math.inf if self._groups else slice_size(self._count, self._comm.size) / self._comm.size
        for far, near in pairwise(cuts := self._cuts(step)):
            front = -math.inf if self.is_complete and near == cuts[-1] else near
            if self._shells:
                self._shells.open_down_to(front)
            # The step's own test decides at its ends.
            batches = step.crossings(-1.0 if near == step.end else near, math.inf if far == step.start else far, most)
            for found in _in_step(self._comm, batches):
                self._take(found, ID, front)
            for shell, counts in self._shells.close_down_to(front) if self._shells else ():
                self._keep_map(shell, counts)
        if self.is_complete and isinstance(self._store, FolderStore):
            self._store.finish(self.summary)

    def progress(self) -> dict[str, np.ndarray]:
        """What a checkpoint needs beside the folder: arrays whose rows any ranks may take."""
        first, counts = 0, np.empty(0, np.int64)
        if self._shells:
            first, counts = self._shells.first, self._comm.allreduce(self._shells.counts).reshape(-1)
        shared = {"Place": np.array([self.reached, self._pieces, first]), "Counts": counts}
        own = {name: values if self._comm.rank == 0 else values[:0] for name, values in shared.items()}
        return own | (self._groups.waiting if self._groups else {})

    def resume(self, progress: dict[str, np.ndarray]) -> None:
        assert isinstance(self._store, FolderStore)
        place, counts = (np.concatenate(self._comm.allgather(progress[name])) for name in ("Place", "Counts"))
        self.reached, self._pieces, closed = float(place[0]), int(place[1]), 0
        if shells := self._shells:
            shells.first, shells.counts = (
                int(place[2]),
                counts.reshape(-1, shells.counts.shape[1]) * (self._comm.rank == 0),
            )
            closed = shells.first + len(shells.counts)
        if self._groups:
            self._groups.waiting = {name: progress[name] for name in self._groups.waiting}
        if not self.is_complete:
            self._store.clear(True, self._pieces, closed)

    def _cuts(self, step: Step) -> list[float]:
        """Decreasing distances. On disk, a slice also ends with each shell, so that one map is open at a time."""
        far, near = min(step.start, self._far + self._margin), max(step.end, self._near - self._margin - 1e-6)
        slices = self._geometry.volume(max(near, 0), far) * self._density / slice_size(self._count, self._comm.size)
        slices = math.ceil(min(slices, (far - near) / THINNEST_SLICE)) if self._groups else 1
        inner = np.linspace(max(near, 0), far, slices + 1)[1:-1]
        if isinstance(self._store, FolderStore):
            inner = np.union1d(inner, self._edges[(self._edges > max(near, self._near)) & (self._edges < far)])
        return [far, *inner[::-1].tolist(), near]

    def _take(self, found: Crossings, ID: np.ndarray | None, front: float) -> None:
        if self._groups and ID is not None:
            self._keep_halos(self._groups.add(found.X, found.V, ID[found.who], front))
        inside = self._geometry.holds(found.X, found.r, self._near, self._far)
        found = found if inside.all() else Crossings(*(column[inside] for column in found))
        if self._products.particles and ID is not None:
            columns = {"Position": found.X.astype(self._dtype), "Velocity": found.V, "Aemit": found.a}
            columns["ID"] = ID[found.who].astype(np.uint64)
            kept = self._products.keeps(columns["ID"]) if self._products.fraction < 1 else slice(None)
            self._store.add_piece("particles", self._pieces, {n: c[kept] for n, c in columns.items()}, self.summary)
        if self._shells:
            self._shells.add(found.X, found.r, self._threads)
        self._pieces += 1

    def _keep_halos(self, columns: Columns | None) -> None:
        if columns is None:
            return
        r = np.linalg.norm(columns["Position"], axis=1)
        inside = self._geometry.holds(columns["Position"], r, self._near, self._far)
        columns["Aemit"] = time_of_distance(self._background, self._geometry.a_first, self._geometry.a_last)(r)
        record = in_solar_masses(self.summary)
        columns["Mass"] = record["ParticleMass"] * columns["Length"]
        halos = {
            name: columns[name][inside].astype(like.dtype) for name, like in empty_columns("halos", self._dtype).items()
        }
        self._store.add_piece("halos", self._pieces, halos, record)

    def _keep_map(self, shell: int, counts: np.ndarray) -> None:
        if isinstance(self._store, MemoryStore):
            self._store.add_map(shell, counts)
            return
        nside, ends = self._products.nside or 0, slice(shell, shell + 2)
        (mean,) = mean_counts(self._edges[ends], self._density, nside)
        contrast = np.where(covered_pixels(self._geometry, nside), counts / mean - 1, 0)
        names = ("CHI_MIN", "CHI_MAX", "Z_MIN", "Z_MAX", "MEAN")
        cards = dict(zip(names, (*self._edges[ends], *self._redshifts[ends], mean), strict=True))
        self._store.write_map(shell, {"COUNT": counts, "DELTA": contrast}, cards, self.summary)


def _in_step(comm: Comm, batches: Iterator[Crossings]) -> Iterator[Crossings]:
    """Each is written by all ranks together, so a rank that has run out goes on with empty ones."""
    batch: Crossings | None = next(batches)
    assert batch
    nothing = Crossings(*(column[:0].copy() for column in batch))
    while comm.allreduce(batch is not None, MPI.LOR):
        yield batch or nothing
        batch = next(batches, None)


def note_repeats(repeats: float) -> None:
    if repeats > 1:
        warnings.warn(
            f"This light cone holds the box {repeats:.3g} times over. Structures repeat along it, and waves longer "
            "than the box are missing. A larger box, a lower z_max or a narrower opening lessens that.",
            stacklevel=4,
        )
