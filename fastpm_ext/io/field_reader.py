"""White noise and linear fields from bigfile, grafic or NumPy files."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from pmesh.pm import ComplexField, ParticleMesh

from ..parallel.mpi import together
from ..space.fourier import Grid
from ..support.checks import alike
from . import bigfiles
from .field_checks import noise_factor, odd_mean, why_not_noise
from .field_statement import DESCRIPTIONS, KIND_OF_BLOCK, Statement, of_block, of_record, record_beside
from .grafic import open_grafic

# FastPM in C's blocks, and the one that nbodykit saves a mesh in.
BLOCKS = {"noise": ("WhiteNoiseK", "Field"), "linear": ("LinearDensityK", "Field"), "density": ("Field",)}
BLOCKS["velocity"] = BLOCKS["density"]


@dataclass(frozen=True)
class FieldFile:
    """A field whose header has been read. `plane(x)` reads real values, or modes.

    `size`, in Mpc/h, `a` and `cosmology` are what its writer states, and otherwise None or empty. Noise has none of
    them. `cosmology` has the keys of `file_cosmology`. `files` hold the values, and `records` what else was read.
    """

    path: Path
    kind: str
    sides: tuple[int, ...]
    is_fourier: bool
    plane: Callable[[int], np.ndarray]
    files: list[Path]
    size: float | None = None
    a: float | None = None
    cosmology: dict[str, float] = field(default_factory=dict)
    records: list[Path] = field(default_factory=list)
    is_total: bool = False  # as in its `Statement`

    def read(self, pm: ParticleMesh) -> ComplexField:
        """The modes, with a mean of 0. Those of noise have a variance of 1. Collective."""
        modes = pm.create("complex" if self.is_fourier else "real")
        with together(pm.comm):
            for x in range(len(modes.value) if modes.value.size else 0):
                modes.value[x] = self.plane(int(modes.start[0]) + x)[modes.slices[1:]]
            if not np.isfinite(modes.value).all():
                raise ValueError(f"{self.path} holds NaN or infinity. All its values must be finite.")
        grid = Grid(pm)
        if not self.is_fourier:
            modes = pm.create("complex", value=grid.forward(modes.value))
        if self.kind == "noise":
            if (factor := noise_factor(modes)) is None:
                raise ValueError(
                    f"{self.path} {why_not_noise(modes)}. Rescale it, or if it is a density contrast, give it as "
                    "initial.linear."
                )
            modes.value *= np.float64(factor)
        elif (mean := odd_mean(modes)) is not None:
            raise ValueError(
                f"{self.path} has a mean of {mean:.4g}, but a linear field is δ or 1 + δ. If it holds counts or a "
                "density, divide it by its mean."
            )
        modes.value[grid.mean_mode] = 0
        return modes


def open_field(path: Path, kind: str, swap_xz: bool = False) -> FieldFile:
    """`kind` is "noise" or "linear", and a file that states another is refused. The format is known by the content."""
    if not path.exists():
        raise FileNotFoundError(f"There is no {path}. Check initial.{kind}.")
    if path.is_dir() and swap_xz:
        raise ValueError("initial.swap_xz is for grafic and NumPy files. Remove it.")
    opened, stated = _open_bigfile(path, kind) if path.is_dir() else _open_array(path, kind, swap_xz)
    _check_kind(path, stated.kind, kind)
    if kind == "noise":  # which serves any box, time and cosmology, whatever run it came from
        return opened
    if stated.box and not alike(stated.box, stated.box[0]):
        raise ValueError(f"{path} fills a box of {list(stated.box)}. The command line needs a cube; use Solver for it.")
    size = stated.box[0] if stated.box else None
    return replace(opened, size=size, a=stated.a, cosmology=stated.cosmology, is_total=stated.is_total)


def open_plainly(path: Path, kind: str, swap_xz: bool = False) -> FieldFile:
    """As 0.2.0 read it, for the runs that it began: of all that it states, only grafic's time or a block's Time."""
    if not path.exists():
        raise FileNotFoundError(f"There is no {path}. Check initial.{kind}.")
    if not path.is_dir():
        grafic = open_grafic(path)
        return replace(_open_array(path, kind, swap_xz)[0], a=grafic.stated.a if grafic else None)
    opened = _open_bigfile(path, kind)[0]
    time = bigfiles.read_attributes(path, opened.files[0].parent.name).get("Time")
    return replace(opened, a=None if time is None else float(np.ravel(time)[0]))


def _check_kind(path: Path, stated: str | None, wanted: str) -> None:
    if stated and stated != wanted:
        remedy = "Give a snapshot as initial.file instead" if stated == "density" else f"Give it as initial.{stated}"
        raise ValueError(f"{path} holds {DESCRIPTIONS[stated]}, not {DESCRIPTIONS[wanted]}. {remedy}.")


def _open_array(path: Path, kind: str, swap_xz: bool) -> tuple[FieldFile, Statement]:
    recorded = of_record(path)
    if grafic := open_grafic(path):
        values, stated = grafic.values, grafic.stated
        if recorded and _is_record_of(recorded, stated):  # it alone tells a density, and knows w0 and wa
            stated = replace(
                stated, kind=recorded.kind or stated.kind, cosmology=recorded.cosmology, is_total=recorded.is_total
            )
    else:
        try:
            values, stated = np.lib.format.open_memmap(path, "r"), recorded or Statement()
        except (ValueError, EOFError):
            raise ValueError(f"{path} is not a whole bigfile, grafic or .npy file. Copy or convert it.") from None
        if values.ndim != 3 or values.dtype.kind != "f":
            raise ValueError(f"{path} must hold real values on a 3D mesh, not {values.dtype} of shape {values.shape}.")
    values, records = values.T if swap_xz else values, [record_beside(path)] if recorded else []
    return FieldFile(path, kind, values.shape, False, values.__getitem__, [path], records=records), stated


def _is_record_of(recorded: Statement, header: Statement) -> bool:
    """Otherwise another program has written the file since."""
    ours, its = ((said.a or 0, said.cosmology.get("Omega_m", 0)) for said in (recorded, header))
    return alike(ours, its)


def _open_bigfile(path: Path, kind: str) -> tuple[FieldFile, Statement]:
    name = next((name for name in BLOCKS[kind] if (path / name).is_dir()), None)
    if name is None:
        _check_kind(
            path, next((other for block, other in KIND_OF_BLOCK.items() if (path / block).is_dir()), None), kind
        )
        raise ValueError(f"{path} has no block {' or '.join(BLOCKS[kind])}. Name the folder that holds one.")
    rows, stated = bigfiles.block_length(path, name), of_block(path, name)
    with bigfiles.opened(path) as file, file[name] as block:
        attrs, is_fourier = {key: np.ravel(block.attrs[key]) for key in block.attrs}, block.dtype.base.kind == "c"
    shape = tuple(attrs.get("ndarray.shape", np.zeros(0)).tolist())
    if len(shape) != 3 or np.prod(shape) != rows or "Nmesh" not in attrs:
        raise ValueError(f"The block {name} of {path} lacks the ndarray.shape and Nmesh of a 3D mesh. Write it again.")
    sides, area = tuple(np.broadcast_to(attrs["Nmesh"], 3).tolist()), shape[1] * shape[2]

    def plane(x: int) -> np.ndarray:
        return bigfiles.read_block(path, name, x * area, (x + 1) * area).reshape(shape[1:])

    files, records = sorted((path / name).iterdir()), sorted((path / "Header").glob("*"))
    return FieldFile(path, kind, sides, is_fourier, plane, files, records=records), stated
