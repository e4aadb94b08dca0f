"""Turning the crossings of a step into a light cone's products, a slice at a time."""

import copy
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
from mpi4py import MPI
from scipy.interpolate import CubicSpline

from ..halos.census import Columns
from ..halos.finder import linking_reach
from ..halos.streaming import ConeGroups
from ..io.record import header_attributes, in_solar_masses, provenance
from ..parallel.mpi import Comm, together
from ..space.path import Path
from ..space.state import State
from ..support.checks import alike
from ..time.background import Background
from .crossings import Crossings, Step
from .geometry import time_of_distance
from .maps import OpenShells, Sky
from .products import THINNEST_SLICE, empty_columns, is_among, slice_size
from .request import Request
from .stores import Extent, Store


@dataclass
class Unfinished:
    """What one step leaves to the next: the number of the next piece, and the shells and halos that are still open."""

    pieces: int
    shells: OpenShells | None
    groups: ConeGroups | None

    @property
    def extent(self) -> Extent:
        return Extent(self.pieces, self.shells.first_closed if self.shells else math.inf)

    def copy(self) -> Self:
        return type(self)(self.pieces, self.shells and self.shells.copy(), copy.copy(self.groups))


class Sweep:
    """For one run's box, particles and background. It keeps nothing of a step. Methods that store are collective."""

    def __init__(self, request: Request, store: Store, state: State, background: Background, threads: int) -> None:
        self._request, self._geometry, self._products = request, request.geometry, request.products
        self._store, self._background, self._threads = store, background, threads
        self._comm, self._box, self._dtype, self._count = state.comm, state.BoxSize, state.dtype, state.csize
        self._density = state.csize / float(state.BoxSize.prod())
        self._near, self._far = self._geometry.depths(background)
        self._edges, self._redshifts = self._geometry.edges(background)
        self._sky = Sky(self._geometry, self._products.nside or 0, self._edges, self._redshifts, self._density)
        self.forecast = request.forecast(background, self._box, self._count, self._dtype, self._comm.size)

    def fits(self, state: State, background: Background) -> bool:
        same_particles = (state.csize, state.comm.size) == (self._count, self._comm.size)
        return same_particles and background == self._background and alike(state.BoxSize, self._box)

    def summary(self, state: State) -> dict[str, Any]:
        return provenance(state.header) | {
            "lightcone": asdict(self._geometry) | asdict(self._products),
            "dtype": self._dtype.name,
            "PeriodicBox": self._box.tolist(),
            "ParticleMass": header_attributes(state)["ParticleMass"],
            "density": self._density,
            "repeats": self.forecast.repeats,
            "edges": self._edges.tolist(),
            "redshifts": self._redshifts.tolist(),
        }

    def nothing_yet(self) -> Unfinished:
        products, groups = self._products, None
        if products.halos:
            reach = linking_reach(products.linking_length, self._box, self._count)
            groups = ConeGroups(self._comm, reach, products.min_particles, self._dtype)
        return Unfinished(0, OpenShells(products.nside, self._edges, self._comm) if products.nside else None, groups)

    def take_step(self, before: Unfinished, state: State, path: Path, summary: dict[str, Any]) -> Unfinished:
        with together(self._comm):
            step = Step(state, path, self._geometry, self._request.margin, self._threads)
            ID = state.ID if self._products.particles or self._products.halos else None
        work = before.copy()
        most = math.inf if work.groups else slice_size(self._count, self._comm.size) / self._comm.size
        for far, near in pairwise(self._cuts(step)):
            if work.shells:
                work.shells.open_down_to(near)
            # The step's own test decides at its ends.
            batches = step.crossings(-1.0 if near == step.end else near, math.inf if far == step.start else far, most)
            for found in _in_step(self._comm, batches):
                self._take(work, found, ID, near, summary)
            self._close_shells(work, near, summary)
        return work

    def close(self, before: Unfinished, summary: dict[str, Any]) -> Unfinished:
        """Store what is still open, as it is."""
        work = before.copy()
        if work.groups:
            self._keep_halos(work.pieces, work.groups.rest(), summary)
            work.pieces += 1
        if work.shells:
            for edge in self._edges[work.shells.first_closed :: -1]:  # one at a time, should many be left
                work.shells.open_down_to(edge)
                self._close_shells(work, edge, summary)
        return work

    def _cuts(self, step: Step) -> list[float]:
        """Decreasing distances."""
        margin = self._request.margin
        far, near = min(step.start, self._far + margin), max(step.end, self._near - margin - 1e-6)
        slices = self._geometry.volume(max(near, 0), far) * self._density / slice_size(self._count, self._comm.size)
        slices = math.ceil(min(slices, (far - near) / THINNEST_SLICE)) if self._products.halos else 1
        pauses = self._store.slice_ends(self._edges)
        pauses = pauses[(pauses > max(near, self._near)) & (pauses < far)]
        inner = np.union1d(np.linspace(max(near, 0), far, slices + 1)[1:-1], pauses)
        return [far, *inner[::-1].tolist(), near]

    def _take(
        self, work: Unfinished, found: Crossings, ID: np.ndarray | None, front: float, summary: dict[str, Any]
    ) -> None:
        if work.groups and ID is not None:
            self._keep_halos(work.pieces, work.groups.add(found.X, found.V, ID[found.who], front), summary)
        inside = self._geometry.holds(found.X, found.r, self._near, self._far)
        found = found if inside.all() else Crossings(*(column[inside] for column in found))
        if self._products.particles and ID is not None:
            columns = {"Position": found.X, "Velocity": found.V, "Aemit": found.a}
            columns = {name: values.astype(self._dtype, copy=False) for name, values in columns.items()}
            columns["ID"] = ID[found.who].astype(np.uint64)
            kept = is_among(columns["ID"], self._products.fraction) if self._products.fraction < 1 else slice(None)
            self._store.add_piece("particles", work.pieces, {n: c[kept] for n, c in columns.items()}, summary)
        if work.shells:
            work.shells.add(found.X, found.r, self._threads)
        work.pieces += 1

    def _close_shells(self, work: Unfinished, front: float, summary: dict[str, Any]) -> None:
        for shell, counts in work.shells.close_down_to(front) if work.shells else ():
            self._store.add_map(self._sky, shell, counts, summary)

    def _keep_halos(self, piece: int, columns: Columns | None, summary: dict[str, Any]) -> None:
        if columns is None:
            return
        r, record = np.linalg.norm(columns["Position"], axis=1), in_solar_masses(summary)
        inside = self._geometry.holds(columns["Position"], r, self._near, self._far)
        columns |= {"Aemit": self._time_of_distance(r), "Mass": record["ParticleMass"] * columns["Length"]}
        halos = {
            name: columns[name][inside].astype(like.dtype) for name, like in empty_columns("halos", self._dtype).items()
        }
        self._store.add_piece("halos", piece, halos, record)

    @cached_property
    def _time_of_distance(self) -> CubicSpline:
        return time_of_distance(self._background, self._geometry.a_first, self._geometry.a_last)


def _in_step(comm: Comm, batches: Iterator[Crossings]) -> Iterator[Crossings]:
    """Each is written by all ranks together, so a rank that has run out goes on with empty ones."""
    batch: Crossings | None = next(batches)
    assert batch
    nothing = Crossings(*(column[:0].copy() for column in batch))
    while comm.allreduce(batch is not None, MPI.LOR):
        yield batch or nothing
        batch = next(batches, None)
