"""White noise and linear fields from bigfile, grafic or NumPy files."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import bigfile
import numpy as np
from pmesh.pm import ComplexField, ParticleMesh

from ..parallel.mpi import together
from ..space.fourier import Grid
from . import bigfiles
from .grafic import open_grafic
from .record import check_version

# FastPM in C's blocks, and the one that nbodykit saves a mesh in.
BLOCKS = {"noise": ("WhiteNoiseK", "Field"), "linear": ("LinearDensityK", "Field"), "density": ("Field",)}


@dataclass(frozen=True)
class FieldFile:
    """`plane(x)` reads real values, or modes. `size` and `a` are None where the file does not state them."""

    path: Path
    kind: str
    sides: tuple[int, ...]
    is_fourier: bool
    plane: Callable[[int], np.ndarray]
    files: list[Path]
    size: float | None = None
    a: float | None = None

    def read(self, pm: ParticleMesh) -> ComplexField:
        """With a mean of 0. Modes of noise have a variance of 1. Collective."""
        field = pm.create("complex" if self.is_fourier else "real")
        with together(pm.comm):
            for x in range(len(field.value) if field.value.size else 0):
                field.value[x] = self.plane(int(field.start[0]) + x)[field.slices[1:]]
            if not np.isfinite(field.value).all():
                raise ValueError(f"{self.path} holds NaN or infinity. All its values must be finite.")
        grid = Grid(pm)
        if not self.is_fourier:
            field = pm.create("complex", value=grid.forward(field.value))
            field.value *= np.sqrt(pm.Nmesh.prod()) if self.kind == "noise" else 1
        field.value[grid.mean_mode] = 0
        if self.kind == "noise":
            variance = pm.comm.allreduce((grid.multiplicity * np.abs(field.value) ** 2).sum()) / (pm.Nmesh.prod() - 1)
            if abs(variance - 1) > 0.05 + 8 / np.sqrt(pm.Nmesh.prod()):
                raise ValueError(
                    f"{self.path} has a variance of {variance:.3g}, but white noise has 1. Rescale it, or if it is a "
                    "density contrast, give it as initial.linear."
                )
        return field


def open_field(path: Path, kind: str, swap_xz: bool = False) -> FieldFile:
    """`kind` is "noise" or "linear". The format is known by the content."""
    if not path.exists():
        raise FileNotFoundError(f"There is no {path}. Check initial.{kind}.")
    if path.is_dir():
        if swap_xz:
            raise ValueError("initial.swap_xz is for grafic and NumPy files. Remove it.")
        return _open_bigfile(path, kind)
    size = a = None
    if grafic := open_grafic(path):
        values, size, a = grafic.values, grafic.size, grafic.a
        if (size is None) != (kind == "noise"):
            other = "noise" if size is None else "linear"
            raise ValueError(f"{path} has the header of grafic's {other} files. Give it as initial.{other}.")
    else:
        try:
            values = np.lib.format.open_memmap(path, "r")
        except (ValueError, EOFError):
            raise ValueError(f"{path} is not a whole bigfile, grafic or .npy file. Copy or convert it.") from None
        if values.ndim != 3 or values.dtype.kind != "f":
            raise ValueError(f"{path} must hold real values on a 3D mesh, not {values.dtype} of shape {values.shape}.")
    values = values.T if swap_xz else values
    return FieldFile(path, kind, values.shape, False, values.__getitem__, [path], size, a)


def _open_bigfile(path: Path, kind: str) -> FieldFile:
    name = next((name for name in BLOCKS[kind] if (path / name).is_dir()), None)
    if name is None:
        raise ValueError(f"{path} has no block {' or '.join(BLOCKS[kind])}. Name the folder that holds one.")
    rows = bigfiles.block_length(path, name)
    with bigfile.File(str(path)) as file, file[name] as block:
        attrs, is_fourier = {key: np.ravel(block.attrs[key]) for key in block.attrs}, block.dtype.base.kind == "c"
    if "format_version" in attrs:
        check_version(attrs["format_version"][0], path)
    shape = tuple(attrs.get("ndarray.shape", np.zeros(0)).tolist())
    if len(shape) != 3 or np.prod(shape) != rows or "Nmesh" not in attrs:
        raise ValueError(f"The block {name} of {path} lacks the ndarray.shape and Nmesh of a 3D mesh. Write it again.")
    size, a = (float(attrs[key][0]) if key in attrs else None for key in ("BoxSize", "Time"))
    sides, area = tuple(np.broadcast_to(attrs["Nmesh"], 3).tolist()), shape[1] * shape[2]

    def plane(x: int) -> np.ndarray:
        return bigfiles.read_block(path, name, x * area, (x + 1) * area).reshape(shape[1:])

    return FieldFile(path, kind, sides, is_fourier, plane, sorted((path / name).iterdir()), size, a)
