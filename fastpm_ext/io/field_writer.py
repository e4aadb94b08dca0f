"""Fields as bigfile, grafic or NumPy files. Each rank writes some of the planes, and holds one at a time."""

import io
import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from pmesh.pm import ComplexField, Field

from ..parallel.mpi import Comm, on_root, together
from ..space.fourier import Grid
from ..time.background import Background
from . import bigfiles, grafic
from .atomic import atomic, write_text
from .field_reader import BLOCKS
from .field_statement import KIND, record_beside
from .record import as_attributes

__all__ = ["SUFFIXES", "record_beside", "write_field"]

SUFFIXES = {"bigfile": "", "numpy": ".npy", "grafic": ".grafic"}
_Put = Callable[[int, np.ndarray], object]  # a plane, by its number


def write_field(path: Path, source: Field, kind: str, form: str, record: Mapping[str, Any]) -> None:
    """Modes must have a mean of 0. `record` holds the `Time`. Files of one array get their record beside them."""
    pm, grid, record, field = source.pm, Grid(source.pm), {**record, KIND: kind}, source
    if form == "bigfile" and kind in ("noise", "linear"):
        field = source.copy()
        field.value[grid.mean_mode] = kind == "linear"  # as FastPM in C has it
    elif isinstance(source, ComplexField):
        field = pm.create("real", value=grid.inverse(source.value))
        field.value /= np.sqrt(pm.Nmesh.prod()) if kind == "noise" else 1
    if form != "bigfile":
        write_text(record_beside(path), json.dumps(record, indent=1) + "\n", True, pm.comm)
    opener, axis = {"bigfile": (_bigfile, 0), "numpy": (_numpy, 0), "grafic": (_grafic, 2)}[form]
    with atomic(path, False, pm.comm) as target, opener(target, field, kind, record) as put:
        for number, plane in _planes(field, axis):
            with together(pm.comm):
                if number < field.cshape[axis]:
                    put(number, plane)


def _planes(field: Field, axis: int) -> Iterator[tuple[int, np.ndarray]]:
    """Every rank gets as many turns. The last may be beyond the field's end."""
    comm, start = field.pm.comm, field.start[axis]
    values, within = np.moveaxis(field.value, axis, 0), tuple(s for n, s in enumerate(field.slices) if n != axis)
    plane, turns = np.empty(np.delete(field.cshape, axis), values.dtype), -(-int(field.cshape[axis]) // comm.size)
    for turn in range(turns):
        wanted = turn + turns * np.arange(comm.size) - start
        parts = [(within, values[index]) if values.size and 0 <= index < len(values) else None for index in wanted]
        for where, part in filter(None, comm.alltoall(parts)):
            plane[where] = part
        yield turn + turns * comm.rank, plane


@contextmanager
def _bigfile(path: Path, field: Field, kind: str, record: Mapping[str, Any]) -> Iterator[_Put]:
    shape, comm = np.array(field.cshape, "i8"), field.pm.comm
    dtype = np.dtype("c8") if isinstance(field, ComplexField) else field.value.dtype
    layout = {"ndarray.ndim": np.int32(3), "ndarray.shape": shape, "Nmesh": np.int32(field.Nmesh[0])}
    layout |= {"ndarray.strides": np.array([shape[1] * shape[2], shape[2], 1]), "BoxSize": field.BoxSize[0]}
    bigfiles.write(path, comm, as_attributes(record), {})
    with bigfiles.new_column(path / BLOCKS[kind][0], comm, dtype, int(shape.prod())) as block:
        for name, value in (layout | {key: record[key] for key in ("format_version", "Time", KIND)}).items():
            block.attrs[name] = value
        yield lambda number, plane: block.write(number * plane.size, plane.astype(dtype).reshape(-1))


def _numpy(path: Path, field: Field, kind: str, record: Mapping[str, Any]) -> AbstractContextManager[_Put]:
    layout = {"descr": field.value.dtype.str, "fortran_order": False, "shape": tuple(field.Nmesh.tolist())}
    np.lib.format.write_array_header_1_0(header := io.BytesIO(), layout)
    return _flat_file(path, field.pm.comm, header.getvalue(), np.ndarray.tobytes)


def _grafic(path: Path, field: Field, kind: str, record: Mapping[str, Any]) -> AbstractContextManager[_Put]:
    background = Background.from_parameters(record["cosmology"])
    universe = background.Omega_m, background.Omega_de, record["cosmology"].get("h", 1.0)
    if kind == "noise":
        header = grafic.noise_header(field.Nmesh, record["seed"] or 0)
    else:
        header = grafic.field_header(field.Nmesh, field.BoxSize[0], record["Time"], *universe)
    return _flat_file(path, field.pm.comm, header, lambda plane: grafic.as_record(plane.T.astype("<f4").tobytes()))


@contextmanager
def _flat_file(path: Path, comm: Comm, header: bytes, encode: Callable[[np.ndarray], bytes]) -> Iterator[_Put]:
    def put(number: int, plane: np.ndarray) -> None:
        with open(path, "r+b") as file:
            file.seek(len(header) + number * len(content := encode(plane)))
            file.write(content)

    on_root(comm, lambda: path.write_bytes(header))
    yield put
