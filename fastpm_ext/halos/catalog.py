"""Our halos as an nbodykit catalog. Importing this loads nbodykit."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from nbodykit.cosmology import Cosmology
from nbodykit.source.catalog import ArrayCatalog, HaloCatalog

from ..io.catalogs import write_catalog
from ..parallel.mpi import Comm


class Halos(ArrayCatalog):
    """Mass is in M☉/h, as nbodykit and halotools expect."""

    cosmology: object = None

    @classmethod
    def of(
        cls, columns: Mapping[str, np.ndarray], attributes: Mapping[str, Any], comm: Comm, cosmology: object
    ) -> Self:
        catalog = cls(dict(columns), comm=comm, **attributes)
        catalog.cosmology = cosmology
        return catalog

    def to_halos(self, cosmo: Cosmology | None = None, mdef: str = "vir") -> HaloCatalog:
        """nbodykit's `HaloCatalog`, which adds radii and concentrations. `cosmo` is the solver's by default."""
        cosmo = self.cosmology if cosmo is None else cosmo
        if not isinstance(cosmo, Cosmology):
            raise TypeError("HaloCatalog needs an nbodykit Cosmology, which these halos' solver lacks. Give cosmo=.")
        if "Redshift" not in self.attrs:
            raise ValueError("HaloCatalog needs halos of one time, not those of a light cone.")
        halos = HaloCatalog(self, cosmo, self.attrs["Redshift"], mdef)
        halos.attrs["particle_mass"] = self.attrs["ParticleMass"]
        return halos

    def populate(self, model: object, *, cosmo: Cosmology | None = None, **arguments: Any) -> ArrayCatalog:
        """Galaxies from a halo occupation model, such as nbodykit's `Zheng07Model`. It needs halotools."""
        return self.to_halos(cosmo).populate(model, **arguments)

    def save(self, output: str | os.PathLike, columns: Sequence[str] | None = None, *, overwrite: bool = False) -> None:
        """With the run's record: as HDF5 if the name ends in .hdf5 or .h5, else as bigfile. Collective."""
        names = [name for name in self.columns if not self[name].is_default] if columns is None else columns
        write_catalog(output, {name: self[name].compute() for name in names}, self.attrs, overwrite, self.comm)
