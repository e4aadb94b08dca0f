"""Saving nbodykit catalogs without losing what is there. Importing this loads nbodykit."""

import json
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from dask.delayed import Delayed, delayed
from nbodykit.source.catalog import ArrayCatalog
from nbodykit.utils import JSONEncoder

from ..io.catalogs import add_catalog, usual_header, write_catalog
from ..io.record import is_storable
from ..parallel.mpi import together


class SavedWithCare(ArrayCatalog):
    """An nbodykit catalog that can be saved as HDF5 too."""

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
            names = self._names_to_save(columns, with_defaults=columns is not None and datasets is None)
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

    def _names_to_save(self, columns: Sequence[str] | None, with_defaults: bool) -> list[str]:
        names = self.columns if columns is None else [columns] if isinstance(columns, str) else columns
        return [name for name in names if with_defaults or not self[name].is_default]


def _encoded(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """What is no number or string is saved as nbodykit saves it."""
    encoded = {}
    for name, value in attrs.items():
        try:
            encoded[name] = value if is_storable(value) else "json://" + json.dumps(value, cls=JSONEncoder)
        except (TypeError, ValueError):
            warnings.warn(f"A header cannot hold attrs[{name!r}], so it is left out.", stacklevel=3)
    return encoded
