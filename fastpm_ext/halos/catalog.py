"""Our halos as an nbodykit catalog. Importing this loads nbodykit."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from nbodykit.base.catalog import CatalogSource
from nbodykit.cosmology import Cosmology
from nbodykit.source.catalog import HaloCatalog

from ..parallel.mpi import Comm
from .definitions import checked_masses, usual_definition
from .galaxies import Galaxies, Population
from .hosts import measured_in
from .saving import SavedWithCare


class Halos(SavedWithCare):
    """An nbodykit catalog of halos, in Mpc/h, peculiar km/s and M☉/h, as nbodykit and halotools expect."""

    cosmology: object = None

    @classmethod
    def of(
        cls, columns: Mapping[str, np.ndarray], attributes: Mapping[str, Any], comm: Comm, cosmology: object
    ) -> Self:
        """From this rank's rows. Collective."""
        catalog = cls(dict(columns), comm=comm, **attributes)
        catalog.cosmology = cosmology
        return catalog

    def to_halos(self, cosmo: Cosmology | None = None, mdef: str | None = None) -> HaloCatalog:
        """nbodykit's `HaloCatalog`, which adds radii and concentrations. `cosmo` is the solver's by default.

        mdef: by default "vir", or the first sphere if that was not measured. Without spheres, `Mass` stands for it.
        """
        cosmo, measured = self.cosmology if cosmo is None else cosmo, measured_in(self)
        if not isinstance(cosmo, Cosmology):
            raise TypeError("HaloCatalog needs an nbodykit Cosmology, which these halos' solver lacks. Give cosmo=.")
        if "Redshift" not in self.attrs:
            raise ValueError("HaloCatalog needs halos of one time, not those of a light cone.")
        mdef = checked_masses(mdef or usual_definition(measured), "mdef")[0]
        if measured and mdef not in measured:
            raise ValueError(f'These halos lack M{mdef}. Add "{mdef}" to their masses, or choose another mdef.')
        columns = {"mass": f"M{mdef}", "position": "PeakPosition"} if measured else {}
        halos = HaloCatalog(self, cosmo, self.attrs["Redshift"], mdef, **columns)
        halos.attrs["particle_mass"] = self.attrs["ParticleMass"]
        return halos

    def populate(
        self,
        model: object,
        *,
        cosmo: Cosmology | None = None,
        mdef: str | None = None,
        seed: int | None = None,
        **parameters: Any,
    ) -> Galaxies:
        """Galaxies from a halo occupation model, the same for a `seed` on any ranks. It needs halotools. Collective.

        model: a class of nbodykit's such as `Zheng07Model`, its name as in a config, or a model of halotools'.
        mdef: the mass that a class or a name takes, as in `to_halos`. A model of halotools' has its own.
        """
        if cosmo is None and isinstance(self.cosmology, Cosmology):
            cosmo = self.cosmology
        if not isinstance(cosmo, Cosmology | None):
            raise TypeError("cosmo must be an nbodykit Cosmology. Leave it out to take that of the halos' run.")
        return self._populated(model, cosmo, mdef, seed, parameters)

    def _populated(
        self, model: object, cosmo: Cosmology | None, mdef: str | None, seed: int | None, parameters: dict[str, Any]
    ) -> Galaxies:
        box = self.attrs["BoxSize"] if (box := parameters.pop("BoxSize", None)) is None else box
        return Galaxies.of(Population.of(self, model, cosmo, mdef, parameters, box, 0.0), seed)

    def __getitem__(self, selection: Any) -> Any:
        found = super().__getitem__(selection)
        return self._as_halos(found) if type(found) is CatalogSource else found

    def sort(self, keys: str | Sequence[str], reverse: bool = False, usecols: Sequence[str] | None = None) -> Self:
        """The halos in the order of these columns, across all ranks. Collective."""
        return self._as_halos(super().sort(keys, reverse, usecols))

    def gslice(self, start: int | None, stop: int | None, end: int = 1, redistribute: bool = True) -> Self:
        """These rows of the whole catalog, in steps of `end`. Collective."""
        return self._as_halos(super().gslice(start, stop, end, redistribute))

    def persist(self, columns: Sequence[str] | None = None) -> Self:
        """The halos with these columns computed. Collective."""
        return self._as_halos(super().persist(columns))

    def copy(self) -> Self:
        """The same halos, with columns and `attrs` that can be changed apart from these."""
        return self._as_halos(super().copy())

    def _as_halos(self, made: CatalogSource) -> Self:
        """nbodykit returns a plain catalog for some columns, and makes its defaults real columns in copies."""
        defaults = [name for name in self.columns if self[name].is_default]
        kept = {name: made[name] for name in made.columns if name not in defaults}
        halos = self._from_columns(made.size, self.comm, **kept)
        halos.attrs.update(made.attrs)
        halos.cosmology = self.cosmology
        return halos

    @property
    def hardcolumns(self) -> list[str]:
        """The names of the columns that were found, and not added since."""
        return super().hardcolumns if hasattr(self, "_dtype") else []
