"""Tables of halos or of particles on a light cone, as bigfile or HDF5."""

import os
import shutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import h5py
import numpy as np

from ..parallel.mpi import Comm, offset_and_total, together
from . import bigfiles
from .atomic import atomic, staging_beside
from .gadget_hdf5 import names_hdf5
from .record import storable

# A bare HDFCatalog shows the attributes of datasets alone, so the positions carry these too.
_GEOMETRY = ("BoxSize", "Nmesh")


@dataclass(frozen=True)
class _Catalog:
    """`columns` by their whole names in the file. The attributes stand in each of `homes`, where "." is the root."""

    columns: Mapping[str, np.ndarray]
    attributes: Mapping[str, Any]
    homes: tuple[str, ...]

    @property
    def blocks(self) -> dict[str, Callable[[], np.ndarray]]:
        return {name: partial(self.columns.__getitem__, name) for name in self.columns}


def write_catalog(
    path: str | os.PathLike,
    columns: Mapping[str, np.ndarray],
    attributes: Mapping[str, Any],
    overwrite: bool,
    comm: Comm,
) -> None:
    """HDF5 if the name ends in .hdf5 or .h5, with the attributes at its root; else bigfile. Collective."""
    catalog = _Catalog(columns, storable(attributes), (usual_header(path),))
    with atomic(path, overwrite, comm) as target:
        if names_hdf5(path):
            _write_hdf5(target, catalog, comm)
        else:
            bigfiles.write(target, comm, catalog.attributes, catalog.blocks)


def add_catalog(
    path: str | os.PathLike,
    columns: Mapping[str, np.ndarray],
    attributes: Mapping[str, Any],
    homes: list[str],
    overwrite: bool,
    comm: Comm,
) -> None:
    """Add columns, by their whole names, to a file that may hold other catalogs. Collective.

    The attributes go to each of `homes`. One that has some already keeps them, since other columns depend on them,
    unless `overwrite` is set and they are of the same kind of catalog.
    """
    path, is_hdf5, staging = Path(path), names_hdf5(path), None
    inner = {_inner(name): values for name, values in columns.items()}
    catalog = _Catalog(inner, storable(attributes), tuple(dict.fromkeys(map(_inner, homes))))
    rows = comm.allreduce(len(next(iter(inner.values()), ())))
    with together(comm):
        if comm.rank == 0 and path.exists():
            _check_room(path, catalog, overwrite)
            _check_neighbours(path, catalog, rows)
            staging = staging_beside(path)
    if (staging := comm.bcast(staging)) is None:
        with atomic(path, False, comm) as target:
            _write(target, catalog, is_hdf5, comm)
        return
    try:
        _write(staging / "new", catalog, is_hdf5, comm)
        with together(comm):
            if comm.rank == 0:
                (_merge_hdf5 if is_hdf5 else _merge_bigfile)(staging / "new", path, catalog, overwrite)
    finally:
        if comm.rank == 0:
            shutil.rmtree(staging, ignore_errors=True)


def usual_header(path: str | os.PathLike) -> str:
    """Where a catalog of this name keeps its attributes."""
    return "." if names_hdf5(path) else "Header"


def _inner(name: str) -> str:
    parts = PurePosixPath(name.strip("/"))
    if ".." in parts.parts:
        raise ValueError(f"The name {name!r} leads out of the file. Choose one without '..'.")
    return str(parts)


def _write(path: Path, catalog: _Catalog, is_hdf5: bool, comm: Comm) -> None:
    if is_hdf5:
        _write_hdf5(path, catalog, comm)
    else:
        bigfiles.write(path, comm, catalog.attributes, catalog.blocks, catalog.homes)


def _write_hdf5(path: Path, catalog: _Catalog, comm: Comm) -> None:
    columns = catalog.columns
    start, total = offset_and_total(comm, len(next(iter(columns.values()), ())))
    for rank in range(comm.size):  # in turn, since h5py is serial
        with together(comm):
            if rank == comm.rank:
                with h5py.File(path, "a", track_order=True) as file:
                    if rank == 0:
                        _lay_out(file, catalog, total)
                    for name, values in columns.items():
                        file[name][start : start + len(values)] = values


def _lay_out(file: h5py.File, catalog: _Catalog, total: int) -> None:
    for home in sorted(catalog.homes):
        (file[home] if home in file else file.create_group(home, track_order=True)).attrs.update(catalog.attributes)
    for name, values in catalog.columns.items():
        dataset = file.create_dataset(name, (total, *values.shape[1:]), values.dtype)
        if PurePosixPath(name).name == "Position":
            dataset.attrs.update({key: catalog.attributes[key] for key in _GEOMETRY if key in catalog.attributes})


def _check_room(path: Path, catalog: _Catalog, overwrite: bool) -> None:
    if not (path.is_file() and h5py.is_hdf5(path) if names_hdf5(path) else path.is_dir()):
        raise FileExistsError(
            f"{path} exists, and is not of this format, so nothing can be added. Choose another name."
        )
    if path.is_dir():
        are_columns = {name: (path / name / "header").is_file() for name in catalog.columns if (path / name).exists()}
    else:
        with h5py.File(path, "r") as file:
            are_columns = {name: isinstance(file[name], h5py.Dataset) for name in catalog.columns if name in file}
    for name, is_column in are_columns.items():
        if not (overwrite and is_column):
            remedy = ", or pass overwrite=True" * is_column
            raise FileExistsError(f"{path} holds {name} already. Choose another dataset{remedy}.")


def _check_neighbours(path: Path, catalog: _Catalog, rows: int) -> None:
    """Columns that stay in the same dataset must be as long, or no reader could open it."""
    for dataset in {PurePosixPath(name).parent for name in catalog.columns}:
        if path.is_dir():
            names = (str(dataset / header.parent.name) for header in (path / dataset).glob("*/header"))
            lengths = {name: bigfiles.block_length(path, name) for name in names}
        else:
            with h5py.File(path, "r") as file:
                items = file.get(str(dataset), {}).items()
                lengths = {str(dataset / name): len(item) for name, item in items if getattr(item, "shape", ())}
        for name, length in lengths.items():
            if length not in (0, rows) and name not in catalog.columns:
                raise ValueError(
                    f"{path} keeps {name} of {length} rows, where these have {rows}. Choose another dataset."
                )


def _gives_way(old: Mapping[str, Any], catalog: _Catalog, overwrite: bool) -> bool:
    return not len(old) or (overwrite and "units" in old and old["units"] == catalog.attributes.get("units"))


def _merge_bigfile(new: Path, path: Path, catalog: _Catalog, overwrite: bool) -> None:
    for home in catalog.homes:
        old = bigfiles.read_attributes(path, home) if (path / home / "attr-v2").exists() else {}
        if _gives_way(old, catalog, overwrite):
            (path / home).mkdir(parents=True, exist_ok=True)
            for file in filter(Path.is_file, list((new / home).iterdir())):
                shutil.move(file, path / home / file.name)
    for name in catalog.columns:
        shutil.rmtree(path / name, ignore_errors=True)
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(new / name, path / name)


def _merge_hdf5(new: Path, path: Path, catalog: _Catalog, overwrite: bool) -> None:
    with h5py.File(new, "r") as source, h5py.File(path, "r+") as file:
        for home in sorted(catalog.homes):
            attrs = (file[home] if home in file else file.create_group(home, track_order=True)).attrs
            if _gives_way(attrs, catalog, overwrite):
                attrs.clear()
                attrs.update(catalog.attributes)
        for name in catalog.columns:
            if name in file:
                del file[name]
            source.copy(name, file, name)
