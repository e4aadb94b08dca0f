"""White noise, linear fields and densities as bigfile, grafic or NumPy files. Rank 0 writes them a plane at a time."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import bigfile
import numpy as np
from pmesh.pm import ComplexField, Field

from ..parallel.mpi import together
from ..space.fourier import Grid
from ..time.background import Background
from . import bigfiles, grafic
from .atomic import atomic, write_text
from .field_reader import BLOCKS
from .field_statement import KIND, record_beside
from .record import as_attributes

__all__ = ["SUFFIXES", "record_beside", "write_field"]

SUFFIXES = {"bigfile": "", "numpy": ".npy", "grafic": ".grafic"}
_Append = Callable[[np.ndarray], object]


def write_field(path: Path, modes: ComplexField, kind: str, form: str, record: Mapping[str, Any]) -> None:
    """`modes` has a mean of 0, and `record` holds its `Time`. Files of one array get their record beside them."""
    pm, grid, record = modes.pm, Grid(modes.pm), {**record, KIND: kind}
    if form == "bigfile" and kind != "density":
        field = modes.copy()
        field.value[grid.mean_mode] = kind == "linear"  # as FastPM in C has it
    else:
        field = pm.create("real", value=grid.inverse(modes.value))
        field.value /= np.sqrt(pm.Nmesh.prod()) if kind == "noise" else 1
    if form != "bigfile":
        write_text(record_beside(path), json.dumps(record, indent=1) + "\n", True, pm.comm)
    opener, axis = {"bigfile": (_bigfile, 0), "numpy": (_numpy, 0), "grafic": (_grafic, 2)}[form]
    with atomic(path, False, pm.comm) as target, ExitStack() as stack:
        with together(pm.comm):
            append = stack.enter_context(opener(target, field, kind, record)) if pm.comm.rank == 0 else None
        for plane in _planes(field, axis):
            with together(pm.comm):
                if append:
                    append(plane)
        with together(pm.comm):
            stack.close()


def _planes(field: Field, axis: int) -> Iterator[np.ndarray]:
    """Whole on rank 0."""
    values, within = np.moveaxis(field.value, axis, 0), tuple(s for n, s in enumerate(field.slices) if n != axis)
    plane = np.empty(np.delete(field.cshape, axis), values.dtype)
    for index in np.arange(field.cshape[axis]) - field.start[axis]:
        own = (within, values[index]) if values.size and 0 <= index < len(values) else None
        for where, part in filter(None, field.pm.comm.gather(own) or ()):
            plane[where] = part
        yield plane


@contextmanager
def _bigfile(path: Path, field: Field, kind: str, record: Mapping[str, Any]) -> Iterator[_Append]:
    shape, written = np.array(field.cshape, "i8"), 0
    dtype = np.dtype("c8") if isinstance(field, ComplexField) else field.value.dtype
    layout = {"ndarray.ndim": np.int32(3), "ndarray.shape": shape, "Nmesh": np.int32(field.Nmesh[0])}
    layout |= {"ndarray.strides": np.array([shape[1] * shape[2], shape[2], 1]), "BoxSize": field.BoxSize[0]}
    try:
        with bigfiles.opened(path, create=True) as file:
            with file.create("Header") as header:
                for name, value in as_attributes(record).items():
                    header.attrs[name] = value
            with file.create(BLOCKS[kind][0], dtype, int(shape.prod())) as block:
                for name, value in (layout | {key: record[key] for key in ("format_version", "Time", KIND)}).items():
                    block.attrs[name] = value

                def append(plane: np.ndarray) -> None:
                    nonlocal written
                    block.write(written, plane.astype(dtype).reshape(-1))
                    written += plane.size

                yield append
    except bigfile.Error as error:
        raise OSError(f"Writing failed: {error}. Check the space left on the disk.") from None


@contextmanager
def _numpy(path: Path, field: Field, kind: str, record: Mapping[str, Any]) -> Iterator[_Append]:
    with open(path, "wb") as file:
        header = {"descr": field.value.dtype.str, "fortran_order": False, "shape": tuple(field.Nmesh.tolist())}
        np.lib.format.write_array_header_1_0(file, header)
        yield lambda plane: file.write(plane.tobytes())


@contextmanager
def _grafic(path: Path, field: Field, kind: str, record: Mapping[str, Any]) -> Iterator[_Append]:
    background = Background.from_parameters(record["cosmology"])
    universe = background.Omega_m, background.Omega_de, record["cosmology"].get("h", 1.0)
    with open(path, "wb") as file:
        if kind == "noise":
            file.write(grafic.noise_header(field.Nmesh, record["seed"] or 0))
        else:
            file.write(grafic.field_header(field.Nmesh, field.BoxSize[0], record["Time"], *universe))
        yield lambda plane: file.write(grafic.as_record(plane.T.astype("<f4").tobytes()))
