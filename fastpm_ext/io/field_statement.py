"""What the writer of a field states about it, in a file's header or a mesh's attributes."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from . import bigfiles, file_cosmology
from .record import check_version, from_attributes

# The blocks of FastPM in C, which are ours too. nbodykit saves any mesh as Field, and we save densities so.
KIND_OF_BLOCK = {"WhiteNoiseK": "noise", "LinearDensityK": "linear", "DensityK": "density"}
DESCRIPTIONS = {"noise": "white noise", "linear": "a linear field", "density": "the density of particles"}
DESCRIPTIONS["velocity"] = "a velocity"
KIND = "field_kind"  # the key in our records


@dataclass(frozen=True)
class Statement:
    """Each entry is None or empty where the writer is silent.

    `kind` is "noise", "linear" or "density", and `box` has the sides in Mpc/h. `cosmology` has the keys of
    `file_cosmology`. `origin` holds the seed, `fixed`, `paired`, `f_NL` and its shape. `is_total` says that the
    field includes any massive neutrinos, as nbodykit's spectra do.
    """

    kind: str | None = None
    box: tuple[float, ...] | None = None
    a: float | None = None
    cosmology: dict[str, Any] = field(default_factory=dict)
    origin: dict[str, Any] = field(default_factory=dict)
    is_total: bool = False


def record_beside(path: Path) -> Path:
    """Where a grafic or NumPy file has its record."""
    return path.with_name(f"{path.name}.json")


def of_attributes(attrs: Mapping[str, Any]) -> Statement:
    """From a mesh's or a field's `attrs`, or from our record. nbodykit's cosmology is left to `of_block`."""
    kind = attrs.get(KIND)
    if "num_per_cell" in attrs or "resampler" in attrs:  # nbodykit has painted a catalog
        kind = "density"
    elif any(name.startswith("plin.") for name in attrs):  # its LinearMesh copies these from the spectrum
        kind = "linear"
    a, z = _number(attrs, "Time"), _number(attrs, "plin.redshift", "Redshift", "redshift")
    if not a and z is not None:
        a = 1 / (1 + z) if z > -1 else None
    box = tuple(np.ravel(attrs["BoxSize"]).astype(float).tolist()) if "BoxSize" in attrs else None
    recorded = file_cosmology.ours(dict(attrs))
    cosmology: dict[str, Any] = {name: value for name, value in recorded.items() if name in ("w", "neutrinos", "m_nu")}
    cosmology |= {name: float(value) for name, value in recorded.items() if isinstance(value, Real)}
    kind = str(kind) if str(kind) in DESCRIPTIONS else None
    is_total = "plin.transfer" in attrs or bool(cosmology.get("m_nu") and "neutrinos" not in cosmology)
    return Statement(kind, box, a if a and a > 0 else None, cosmology, _origin(attrs), is_total)


def of_block(path: Path, name: str) -> Statement:
    """From the attributes of a bigfile's block, and from the Header beside it if that is ours."""
    with bigfiles.opened(path) as file, file[name] as block:
        attrs = from_attributes({key: block.attrs[key] for key in block.attrs}, path)
    header = {}
    if "format_version" in attrs:
        check_version(attrs["format_version"], path)
        header = bigfiles.read_header(path) if (path / "Header").is_dir() else {}
    stated = of_attributes(header | attrs)
    kind = stated.kind or KIND_OF_BLOCK.get(name) or ("density" if "package_version" in header else None)
    return replace(stated, kind=kind, cosmology=stated.cosmology or file_cosmology.nbodykit(attrs))


def of_record(path: Path) -> Statement | None:
    """From the record beside the grafic or NumPy file at `path`, or None if it has none of ours."""
    if not (beside := record_beside(path)).is_file():
        return None
    try:
        record = json.loads(beside.read_bytes())
    except ValueError:
        raise ValueError(f"{beside}, the record of {path.name}, is damaged. Copy it again, or remove it.") from None
    if not isinstance(record, dict) or "package_version" not in record:
        return None
    check_version(record.get("format_version"), beside)
    # Earlier records lack the kind, but a run names its files for it.
    return of_attributes({KIND: path.stem.partition("-z")[0]} | record)


def of_mesh(mesh: Any) -> Statement:
    """From an nbodykit mesh or a pmesh field. A `BigFileMesh` has only part of what its file states."""
    if hasattr(mesh, "dataset") and hasattr(mesh, "path"):
        return of_block(Path(mesh.path), mesh.dataset)
    return of_attributes(getattr(mesh, "attrs", {}))


def _origin(attrs: Mapping[str, Any]) -> dict[str, Any]:
    origin = {
        name: np.asarray(attrs[name]).item() for name in ("seed", "f_NL", "f_NL_shape") if attrs.get(name) is not None
    }
    for ours, nbodykits in (("fixed", "unitary_amplitude"), ("paired", "inverted_phase")):
        if ours in attrs or attrs.get(nbodykits):
            origin[ours] = bool(attrs.get(ours, True))
    return origin


def _number(attrs: Mapping[str, Any], *names: str) -> float | None:
    for values in (np.ravel(attrs[name]) for name in names if name in attrs):
        if values.size == 1 and values.dtype.kind in "fiu" and math.isfinite(values[0]):
            return float(values[0])
    return None
