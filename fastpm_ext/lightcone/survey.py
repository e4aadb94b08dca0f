"""A light cone's halos and galaxies as nbodykit catalogs. Importing this loads nbodykit."""

import json
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from nbodykit.cosmology import Cosmology
from nbodykit.source.catalog import ArrayCatalog

from ..analysis.poles import Multipoles
from ..gravity.layout import keep_alive
from ..halos.catalog import Halos
from ..halos.census import Columns
from ..halos.galaxies import Galaxies, Population
from ..halos.saving import SavedWithCare
from ..parallel.memory import require_memory
from ..parallel.mpi import together
from ..support.checks import positive, whole
from .footprint import Footprint
from .geometry import Geometry

_BYTES_A_RANDOM = 300  # while they are made
_PADDING = 1.1  # of a mesh about the cone, so that nothing wraps around


class SkyHalos(Halos):
    """The halos of a light cone."""

    def _populated(
        self, model: object, cosmo: Cosmology | None, mdef: str | None, seed: int | None, parameters: dict[str, Any]
    ) -> "SkyGalaxies":
        with together(self.comm):
            X = [self[name].compute() for name in ("Position", "PeakPosition") if name in self]
        shift = max(self.comm.allgather(float(np.abs(X).max(initial=0)))) + 1
        return SkyGalaxies.of(Population.of(self, model, cosmo, mdef, parameters, 2 * shift, shift), seed)


class SkyGalaxies(Galaxies):
    """The galaxies of a light cone, as a survey of its volume would list them."""

    def randoms(self, factor: float = 10.0, seed: int | None = None) -> ArrayCatalog:
        """Unclustered points in the cone, `factor` for each galaxy, with their density by redshift. Collective.

        The galaxies' NZ is fitted anew, should they be a selection. `seed` is theirs by default.
        """
        with together(self.comm):
            factor, seed = positive("factor", factor), whole("seed", self.attrs["seed"] if seed is None else seed, 0)
            distances = np.linalg.norm(self["ObservedPosition"].compute(), axis=1)
            chosen = distances[self["Selection"].compute().astype(bool)]
        count, seed = self.comm.bcast((round(factor * self.comm.allreduce(len(chosen))), seed))
        require_memory(
            self.comm, _BYTES_A_RANDOM * count / self.comm.size, f"{count:.3g} randoms", "Lower their factor."
        )
        footprint = _footprint_of(self._population)
        densities = footprint.densities(chosen, self.comm)
        self["NZ"] = footprint.looked_up(densities, distances)
        columns = footprint.random_points(count, densities, seed, self.comm)
        return SavedWithCare(columns, comm=self.comm, **self._population.attributes)

    @classmethod
    def _observed(cls, columns: Columns, population: Population) -> Columns:
        return _footprint_of(population).observe(columns, population.comm)


def survey_multipoles(galaxies: SkyGalaxies, randoms: ArrayCatalog, side: int, poles: list[int]) -> Multipoles:
    """By nbodykit, in a cube about the cone, with the window left in and all galaxies weighted alike. Collective."""
    from nbodykit.algorithms.convpower import ConvolvedFFTPower, FKPCatalog

    footprint = _footprint_of(galaxies._population)  # noqa: SLF001
    low, high = footprint.geometry.corners(footprint.geometry.depths(footprint.background)[1])
    size = _PADDING * (high - low).max()
    mesh = FKPCatalog(galaxies, randoms).to_mesh(
        side, size, (low + high) / 2, "f4", interlaced=True, resampler="tsc", position="ObservedPosition"
    )
    keep_alive(mesh.pm)
    step = 2 * np.pi / size
    found = ConvolvedFFTPower(mesh, poles, kmin=step / 2, kmax=step * (side // 2), dk=step)
    P = {order: found.poles[f"power_{order}"].real for order in poles}
    return Multipoles(found.poles["k"], P, found.poles["modes"], float(found.attrs["shotnoise"]))


def _footprint_of(population: Population) -> Footprint:
    arguments: Mapping[str, Any] = json.loads(population.attributes["lightcone"])
    return Footprint(
        Geometry(**{key.name: arguments[key.name] for key in fields(Geometry)}), population.hosts.background
    )
