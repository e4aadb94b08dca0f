"""Each rank's share of a snapshot, read from any format and written to two."""

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..parallel.memory import require_memory
from ..parallel.mpi import Comm, share, together
from ..space.state import State, as_finite_floats, wrap
from ..support.checks import alike
from ..time.stages import same_time
from . import bigfiles, gadget_writer
from .atomic import atomic
from .contents import Piece
from .description import Description
from .gadget_hdf5 import names_hdf5
from .producers import identify
from .record import header_attributes, is_storable, storable

_CHUNK = 1 << 22


@dataclass
class Share:
    """One rank's particles, in Mpc/h, peculiar km/s and 10¹⁰ M☉/h."""

    X: np.ndarray
    V: np.ndarray
    ID: np.ndarray | None
    mass: np.ndarray | None
    particle_mass: float | None


def read_share(found: Description, comm: Comm, dtype: DTypeLike | None) -> Share:
    """Positions in Mpc/h inside the box, peculiar velocities in km/s, and either one mass or a mass each."""
    contents, (start, stop) = found.contents, share(found.count, comm.size, comm.rank)
    with together(comm):
        if dtype is not None and np.dtype(dtype) not in (np.float32, np.float64):
            raise ValueError(f"dtype must be 'f4' or 'f8', not {dtype!r}.")
        dtype = np.dtype(dtype or f"f{max(found.pieces[0].read('X', 0, 1).itemsize, 4)}")
    vectors = np.dtype((dtype, (len(found.BoxSize),)))
    require_memory(comm, (stop - start) * (2 * vectors.itemsize + 8), f"Reading {found.path}")

    rule = identify(contents).masses

    def reads_masses(piece: Piece) -> bool:
        return "mass" in piece.columns and (rule != "table" or not contents.table_mass(piece.kind))

    def read(piece: Piece, name: str, low: int, high: int) -> np.ndarray | float:
        if name != "mass":
            return piece.read(name, low, high)
        table = contents.table_mass(piece.kind)
        return piece.read(name, low, high).astype(float) + table * (rule == "sum") if reads_masses(piece) else table

    def column(name: str, row: DTypeLike) -> np.ndarray:
        out, offset, scale = np.empty(stop - start, row), 0, found.scales.get(name, 1)
        for piece in found.pieces:
            for low in range(max(start - offset, 0), min(stop - offset, piece.count), _CHUNK):
                high = min(low + _CHUNK, stop - offset, piece.count)
                values = read(piece, name, low, high)
                out[offset + low - start : offset + high - start] = (
                    values if scale == 1 else np.multiply(values, scale, dtype=float)
                )
            offset += piece.count
        return out if name == "ID" else as_finite_floats(f"The column {name} of {found.path}", out)

    with together(comm):
        X, V = wrap(column("X", vectors), found.BoxSize), column("V", vectors)
        ID = column("ID", np.uint64) if all("ID" in piece.columns for piece in found.pieces) else None
        masses = tabled = {contents.table_mass(piece.kind) * found.scales["mass"] for piece in found.pieces}
        mass = column("mass", float) if len(tabled) > 1 or any(map(reads_masses, found.pieces)) else None
    if mass is not None:
        masses = set().union(*comm.allgather({mass.min(), mass.max()} if len(mass) else set()))
    if not alike(min(masses), max(masses)):
        return Share(X, V, ID, mass, None)
    # The table has more digits than a block in single precision.
    return Share(X, V, ID, None, float(max(tabled if alike(max(tabled), max(masses)) else masses)) or None)


def write_snapshot(
    state: State,
    path: str | os.PathLike,
    extra: Mapping[str, Any],
    overwrite: bool,
    positions: Callable[[], np.ndarray],
    density: Callable[[], np.ndarray] | None,
) -> None:
    """Gadget HDF5 if the name ends in .hdf5 or .h5, else bigfile. Collective."""
    state.settle(with_ids=True)
    with together(state.comm):
        attributes = header_attributes(state)
        if not same_time(state.time("P"), state.time("S")):
            raise ValueError(
                f"The positions are at a = {state.a['S']:g} but the momenta at a = {state.a['P']}. "
                "Save at a stage, where state.synchronized is true."
            )
        if left_out := [name for name in extra if not is_storable(extra[name])]:
            warnings.warn(f"A header holds only numbers and strings, so these are left out: {left_out}", stacklevel=3)
        attributes = storable(extra) | storable(attributes)
    with atomic(path, overwrite, state.comm) as target:
        if names_hdf5(path):
            gadget_writer.write(target, state, attributes, positions)
            return
        blocks = {
            "1/Position": positions,
            "1/Velocity": lambda: state.V,
            "1/ID": lambda: state.ID,
        }
        if density:
            blocks["1/Density"] = density
        if state.mass is not None:
            blocks["1/Mass"] = lambda: np.asarray(state.mass)
        bigfiles.write(target, state.comm, attributes, blocks)
