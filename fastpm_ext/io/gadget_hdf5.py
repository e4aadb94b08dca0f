"""Reading Gadget's HDF5 format, which AREPO, SWIFT and the generators of initial conditions share."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from .contents import Contents, Piece, join_parts
from .record import from_attributes

# Gadget's own names come first. EAGLE's Gadget-3 has the singulars, and Gadget-4 may store integers.
DATASETS = {
    "X": ("Coordinates", "IntCoordinates"),
    "V": ("Velocities", "Velocity"),
    "ID": ("ParticleIDs",),
    "mass": ("Masses", "Mass", "DynamicalMasses"),
}


def names_hdf5(path: str | os.PathLike) -> bool:
    """Whether an output of this name is written as HDF5."""
    return Path(path).suffix.lower() in (".hdf5", ".h5")


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401  (registers the compression filters)
    try:
        with h5py.File(path, "r") as file:
            yield file
    except (OSError, KeyError) as error:
        raise ValueError(f"{path} is truncated or damaged ({error}). Copy it again.") from None


def inspect(path: Path) -> Contents:
    """What a snapshot holds, from the headers of all its files."""
    return join_parts(path, _inspect_part)


def _inspect_part(path: Path) -> Contents:
    with _opened(path) as file:
        if "Header" not in file or "NumPart_ThisFile" not in file["Header"].attrs:
            raise ValueError(f"{path} is not a Gadget snapshot: it has no Header with NumPart_ThisFile.")
        groups = [file[name].attrs for name in ("Units", "Parameters", "Cosmology", "Header") if name in file]
        header = from_attributes({name: value for group in groups for name, value in group.items()}, path)
        contents = Contents("hdf5", header, [], [path], {*file, *(f"Header/{name}" for name in groups[-1])})
        contents.marks.update(file["Config"].attrs if "Config" in file else ())
        for kind, count in enumerate(np.atleast_1d(header["NumPart_ThisFile"]).tolist()):
            group = file.get(f"PartType{kind}", {})
            contents.marks.update(group)
            names = {
                column: f"PartType{kind}/{name}"
                for column, spellings in DATASETS.items()
                for name in reversed(spellings)
                if name in group
            }
            for name in names.values():
                _check_dataset(path, file[name], count)
                contents.files += [source for source in _sources(path, file[name]) if source not in contents.files]
            if count:
                contents.pieces.append(Piece(kind, count, frozenset(names), partial(_read, path, names)))
    return contents


def _check_dataset(path: Path, dataset: h5py.Dataset, count: int) -> None:
    if len(dataset) != count:
        raise ValueError(
            f"The header of {path} claims {count} particles, but {dataset.name[1:]} holds {len(dataset)}. "
            "The file is incomplete or damaged: copy it again."
        )
    pipeline = dataset.id.get_create_plist()
    if not all(h5py.h5z.filter_avail(pipeline.get_filter(i)[0]) for i in range(pipeline.get_nfilters())):
        raise ValueError(f"{path} is compressed with a filter that h5py lacks. Run: pip install hdf5plugin")


def _sources(path: Path, dataset: h5py.Dataset) -> list[Path]:
    """The files behind a virtual dataset, as SWIFT writes them. HDF5 would fill in zeros for a missing one."""
    names = [source.file_name for source in dataset.virtual_sources()] if dataset.is_virtual else []
    sources = [path.parent / name for name in names if name != "."]
    if missing := [source for source in sources if not source.exists()]:
        raise ValueError(f"{missing[0]} is missing, and {path} only points to it. Copy all the files.")
    return sources


def _read(path: Path, names: dict[str, str], column: str, start: int, stop: int) -> np.ndarray:
    with _opened(path) as file:
        values = file[names[column]][start:stop]
        if names[column].endswith("IntCoordinates"):  # their whole range spans the box
            return values * (file["Header"].attrs["BoxSize"] / 2.0 ** (8 * values.itemsize))
        return values
