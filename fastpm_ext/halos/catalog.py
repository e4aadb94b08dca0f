"""Our halos as an nbodykit catalog. Importing this loads nbodykit."""

import json
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from dask.delayed import Delayed, delayed
from nbodykit.base.catalog import CatalogSource
from nbodykit.cosmology import Cosmology
from nbodykit.source.catalog import ArrayCatalog, HaloCatalog
from nbodykit.utils import JSONEncoder

from ..io.catalogs import add_catalog, usual_header, write_catalog
from ..io.record import is_storable
from ..parallel.mpi import Comm, together
from .definitions import usual_definition
from .galaxies import Galaxies, Population
from .hosts import measured_in


class Halos(ArrayCatalog):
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
        mdef = mdef or usual_definition(measured)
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

    def save(
        self,
        output: str | os.PathLike,
        columns: Sequence[str] | None = None,
        dataset: str | None = None,
        datasets: Sequence[str] | None = None,
        header: str | None = "",
        compute: bool = True,
        *,
        overwrite: bool = False,
    ) -> Delayed | None:
        """With the run's record: as HDF5 if the name ends in .hdf5 or .h5, else as bigfile. Collective.

        dataset, datasets: a folder in the file for the columns, or a name for each, as in nbodykit.
        header: where `attrs` go, or None for nowhere. By default it is a bigfile's "Header", and the root in HDF5.
        compute: if false, return a task for `dask.compute`. The file is written at once all the same.

        With a dataset or another header, the columns are added to a file that exists. None is replaced without
        `overwrite`.
        """
        with together(self.comm):
            names = list(self.columns if columns is None else [columns] if isinstance(columns, str) else columns)
            if columns is None or datasets is not None:
                names = [name for name in names if not self[name].is_default]
            places = [f"{dataset}/{name}" if dataset else name for name in names] if datasets is None else datasets
            if datasets is not None and not len(set(places)) == len(places) == len(names):
                raise ValueError(f"datasets must give each of the columns {names} a name of its own.")
            arrays = {place: self[name].compute() for place, name in zip(places, names, strict=True)}
        attributes, usual = _encoded(self.attrs), usual_header(output)
        header = usual if header == "" else header
        if header == usual and not dataset and datasets is None:
            write_catalog(output, arrays, attributes, overwrite, self.comm)
        else:
            # BigFileCatalog prefers a dataset's own attributes, so each catalog in a file keeps its record.
            homes = [] if header is None else [header, *([dataset] if dataset else [])]
            add_catalog(output, arrays, attributes, homes, overwrite, self.comm)
        return None if compute else delayed(None)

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


def _encoded(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """What is no number or string is saved as nbodykit saves it."""
    encoded = {}
    for name, value in attrs.items():
        try:
            encoded[name] = value if is_storable(value) else "json://" + json.dumps(value, cls=JSONEncoder)
        except (TypeError, ValueError):
            warnings.warn(f"A header cannot hold attrs[{name!r}], so it is left out.", stacklevel=3)
    return encoded
