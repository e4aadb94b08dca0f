"""Turning the crossings of a step into a light cone's products, a slice at a time."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np
from mpi4py import MPI

from ..halos.census import Columns
from ..halos.definitions import widest_sphere
from ..halos.finder import linking_reach
from ..halos.fronts import Front
from ..halos.spheres import Spheres
from ..halos.streaming import ConeHalos
from ..io.record import CRITICAL_DENSITY, header_attributes, in_solar_masses, provenance
from ..parallel.mpi import Comm, offset_and_total, together
from ..parallel.shipment import Shipment
from ..space.path import Path
from ..space.state import State
from ..support.checks import alike
from ..time.background import Background
from .crossings import Crossings, Step
from .geometry import time_of_distance
from .maps import OpenShells, Sky
from .products import THINNEST_SLICE, empty_columns, halo_ids, is_among, ring_size, slice_size
from .request import Request
from .stores import CONE_VERSION, Extent, Store


@dataclass
class Unfinished:
    """What one step leaves to the next: the number of the next piece, and the shells and halos that are still open."""

    pieces: int
    shells: OpenShells | None
    groups: ConeHalos | None

    @property
    def extent(self) -> Extent:
        return Extent(self.pieces, self.shells.first_closed if self.shells else math.inf)

    def copy(self) -> Self:
        return type(self)(self.pieces, self.shells and self.shells.copy(), self.groups and self.groups.copy())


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
        self._time_at = time_of_distance(background, self._geometry.a_first, self._geometry.a_last)
        self._spheres = None
        if masses := self._products.masses:
            spacing, mass = self._density ** (-1 / 3), 1e10 * CRITICAL_DENSITY * background.Omega_m / self._density
            self._spheres = Spheres(masses, background, spacing, mass, widest_sphere(masses), self._comm, threads)
        self.forecast = request.forecast(background, self._box, self._count, self._dtype, self._comm.size)

    def fits(self, state: State, background: Background) -> bool:
        same_particles = (state.csize, state.comm.size) == (self._count, self._comm.size)
        return same_particles and background == self._background and alike(state.BoxSize, self._box)

    def summary(self, state: State) -> dict[str, Any]:
        arguments, masses = asdict(self._geometry) | asdict(self._products), self._products.masses
        if not masses:
            del arguments["masses"]  # which version 1 does not know
        return (
            provenance(state.header)
            | ({"masses": " ".join(masses)} if masses else {})
            | {
                "lightcone": arguments,
                "dtype": self._dtype.name,
                "PeriodicBox": self._box.tolist(),
                "ParticleMass": header_attributes(state)["ParticleMass"],
                "density": self._density,
                "repeats": self.forecast.repeats,
                "edges": self._edges.tolist(),
                "redshifts": self._redshifts.tolist(),
            }
        )

    @property
    def format_version(self) -> int:
        """The earliest that can hold it."""
        is_new = self._products.masses or (self._products.nside and self._sky.pixels.is_partial)
        return CONE_VERSION if is_new else 1

    def nothing_yet(self) -> Unfinished:
        products, comm, groups = self._products, self._comm, None
        if products.halos:
            reach = linking_reach(products.linking_length, self._box, self._count)
            groups = ConeHalos(
                comm, reach, products.min_particles, self._dtype, self._threads, self._spheres, self._time_of_halos
            )
        return Unfinished(0, OpenShells(self._sky.pixels, self._edges, comm) if products.nside else None, groups)

    def _time_of_halos(self, r: np.ndarray) -> np.ndarray:
        """Those in the margin count as at the cone's ends."""
        return self._time_at(np.clip(r, self._near, self._far))

    def take_step(self, before: Unfinished, state: State, path: Path, summary: dict[str, Any]) -> Unfinished:
        with together(self._comm):
            step = Step(state, path, self._geometry, self._request.margin, self._threads)
            ID = state.ID.astype(np.uint64, copy=False) if self._products.particles or self._products.halos else None
        work = before.copy()
        most = (ring_size if work.groups else slice_size)(self._count, self._comm.size) / self._comm.size
        for far, near in pairwise(self._cuts(step)):
            if work.shells:
                work.shells.open_down_to(near)
            # The step's own test decides at its ends.
            ends = -1.0 if near == step.end else near, math.inf if far == step.start else far
            for high, low in pairwise(self._rings(near, far)):
                arrived = []
                for found in _in_step(self._comm, step.crossings(*ends, (low, high), most)):
                    if work.groups and ID is not None:
                        arrived.append(_shared_evenly(self._comm, {"X": found.X, "V": found.V, "ID": ID[found.who]}))
                    self._take(work, found, ID, summary)
                if work.groups:
                    front = Front(near, self._geometry.direction, low)
                    self._keep_halos(work, work.groups.add(arrived, front), summary)
            self._close_shells(work, near, summary)
        return work

    def close(self, before: Unfinished, summary: dict[str, Any]) -> Unfinished:
        """Store what is still open, as it is."""
        work = before.copy()
        if work.groups:
            for cosine in self._rings(self._near, self._near + THINNEST_SLICE)[1:]:
                nothing_nearer = Front(-math.inf, self._geometry.direction, cosine)
                self._keep_halos(work, work.groups.add([], nothing_nearer), summary)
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
        pauses = self._store.slice_ends(self._edges) if self._products.nside else self._edges[:0]
        pauses = pauses[(pauses > max(near, self._near)) & (pauses < far)]
        inner = np.union1d(np.linspace(max(near, 0), far, slices + 1)[1:-1], pauses)
        return [far, *inner[::-1].tolist(), near]

    def _rings(self, near: float, far: float) -> list[float]:
        """Decreasing cosines of the angle from the axis, which cut a slice into parts that halos can take at once."""
        cone = self._geometry.widened(self._request.margin, far)
        far = max(far, near + 2 * self._request.margin * bool(self._spheres))  # with what waits behind a thin one
        crossings = cone.volume(max(near, 0), far) * self._density * self._products.halos
        rings = max(math.ceil(crossings / ring_size(self._count, self._comm.size)), 1)
        return [math.inf, *np.linspace(1, 1 - 2 * cone.sky_fraction, rings + 1)[1:-1].tolist(), -math.inf]

    def _take(self, work: Unfinished, found: Crossings, ID: np.ndarray | None, summary: dict[str, Any]) -> None:
        inside = self._geometry.holds(found.X, found.r, self._near, self._far)
        found = found if inside.all() else Crossings(*(column[inside] for column in found))
        if self._products.particles and ID is not None:
            columns = {"Position": found.X, "Velocity": found.V, "Aemit": found.a}
            columns = {name: values.astype(self._dtype, copy=False) for name, values in columns.items()}
            columns["ID"] = ID[found.who]
            kept = is_among(columns["ID"], self._products.fraction) if self._products.fraction < 1 else slice(None)
            self._store.add_piece("particles", work.pieces, {n: c[kept] for n, c in columns.items()}, summary)
        if work.shells:
            work.shells.add(found.X, found.r, self._geometry.direction, self._threads)
        work.pieces += 1

    def _close_shells(self, work: Unfinished, front: float, summary: dict[str, Any]) -> None:
        for shell, counts in work.shells.close_down_to(front) if work.shells else ():
            self._store.add_map(self._sky, shell, counts, summary)

    def _keep_halos(self, work: Unfinished, columns: Columns, summary: dict[str, Any]) -> None:
        r, record = np.linalg.norm(columns["Position"], axis=1), in_solar_masses(summary)
        inside = self._geometry.holds(columns["Position"], r, self._near, self._far)
        columns = columns | {"Aemit": self._time_of_halos(r), "Mass": record["ParticleMass"] * columns["Length"]}
        wanted = empty_columns("halos", self._dtype, self._products.masses)
        halos = {name: columns[name][inside].astype(like.dtype) for name, like in wanted.items()}
        if self._spheres:
            self._spheres.warn_of_widest(halos)
        halos["HaloID"] = halo_ids(halos, self._geometry, self._far, self._box)
        self._store.add_piece("halos", work.pieces, halos, record)
        work.pieces += 1


def _shared_evenly(comm: Comm, columns: Columns) -> Columns:
    """A part of a narrow cone lies among the particles of a few ranks."""
    if comm.size == 1:
        return columns
    offset, total = offset_and_total(comm, count := len(columns["ID"]))
    sharing = Shipment(comm, (offset + np.arange(count)) * comm.size // max(total, 1))
    return {name: sharing.send(values) for name, values in columns.items()}


def _in_step(comm: Comm, batches: Iterator[Crossings]) -> Iterator[Crossings]:
    """Each is written by all ranks together, so a rank that has run out goes on with empty ones."""
    batch: Crossings | None = next(batches)
    assert batch
    nothing = Crossings(*(column[:0].copy() for column in batch))
    while comm.allreduce(batch is not None, MPI.LOR):
        yield batch or nothing
        batch = next(batches, None)
