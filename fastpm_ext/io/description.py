"""What a snapshot's headers say, in our units. What they leave open is asked for."""

import math
import os
import warnings
from dataclasses import dataclass, replace
from glob import escape
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..support.checks import finite, one_of, positive
from . import bigfiles, gadget_binary, gadget_hdf5
from .contents import Contents, Piece
from .producers import VELOCITY_POWERS, Producer, Units, agree, identify, scale_factor
from .record import CRITICAL_DENSITY

LENGTH_UNITS = {"Mpc/h": 1.0, "kpc/h": 1e-3, "Mpc": 1.0, "kpc": 1e-3}
_COLUMN_NAMES = {"X": "positions", "V": "velocities"}


class OpenQuestion(ValueError):
    """A file does not settle something, and `argument` of `read_snapshot` would."""

    def __init__(self, problem: str, argument: str, request: str) -> None:
        super().__init__(problem, argument, request)
        self.problem, self.argument, self.request = problem, argument, request

    def __str__(self) -> str:
        return f"{self.problem} Give {self.request}."


@dataclass(frozen=True)
class Answers:
    """What the user supplies or replaces: the arguments of `read_snapshot`."""

    particle_type: int | list[int] | None = None
    length_unit: str | None = None
    BoxSize: ArrayLike | None = None
    a: float | None = None
    h: float | None = None
    velocity: str | None = None


@dataclass
class Description:
    """`scales` turn the stored X, V and mass of the chosen `pieces` into Mpc/h, peculiar km/s and 10¹⁰ M☉/h."""

    path: Path
    contents: Contents
    answers: Answers
    pieces: list[Piece]
    a: float
    BoxSize: np.ndarray
    scales: dict[str, float]
    velocity: str
    units_have_h: bool
    header: dict[str, Any]

    @property
    def count(self) -> int:
        """The number of chosen particles."""
        return sum(piece.count for piece in self.pieces)

    @property
    def is_stretched(self) -> bool:
        """Whether the box has a shape that the header does not give."""
        return _is_stretched(self.contents)


def describe(path: str | os.PathLike, answers: Answers) -> Description:
    """Read and check the headers only."""
    path = _first_file(Path(path).expanduser())
    contents = _inspect(path)
    producer = identify(contents)
    pieces = _choose(path, contents, producer, answers.particle_type)
    a = _time(path, contents, producer) if answers.a is None else positive("a", answers.a)
    cosmology = producer.cosmology(contents.header)
    if answers.h is not None:
        if not 0.1 <= finite("h", answers.h) <= 2:
            raise ValueError(f"h is H₀ over 100 km/s/Mpc, such as 0.68, not {answers.h}.")
        cosmology["h"] = float(answers.h)
    units = _units(path, contents, producer, cosmology, answers.length_unit)
    if not (units.with_h or "h" in cosmology):
        raise OpenQuestion(
            f"{path} ({producer.name}) has lengths without h, and does not state h.", "h", "h, such as 0.68"
        )
    per_h = 1.0 if units.with_h else cosmology["h"]
    assert units.length
    velocity = producer.velocity_of(contents.header)
    if answers.velocity is not None:
        velocity = one_of("velocity", answers.velocity, VELOCITY_POWERS)
    scales = {
        "X": units.length * per_h,
        "V": units.velocity * a ** VELOCITY_POWERS[velocity],
        "mass": units.mass * per_h,
    }
    box = _box(path, contents, pieces[0], scales["X"], answers.BoxSize)
    if contents.header.get("Flag_IC_Info") == 2:
        warnings.warn(
            f"{path} holds Zel'dovich initial conditions with weights from which Gadget adds the second order. "
            "The weights are not used, so this start is of first order. Write ordinary 2LPT instead.",
            stacklevel=4,
        )
    if part := _part_of_the_box(contents, pieces):
        warnings.warn(f"{path} holds {part}. A run takes them for all the matter in the box.", stacklevel=4)
    header = contents.header | {"BoxSize": box, "Time": a, "Redshift": 1 / a - 1, "producer": producer.name}
    header |= {"cosmology": cosmology} if cosmology else {}
    return Description(path, contents, answers, pieces, a, box, scales, velocity, units.with_h, header)


def _first_file(path: Path) -> Path:
    if path.is_file() or (path / "Header").is_dir():
        return path
    if path.is_dir():
        candidates = [file for pattern in ("*.0", "*.0.hdf5", "*.0.h5") for file in sorted(path.glob(pattern))]
    else:
        stem = path.with_suffix("") if path.suffix in (".hdf5", ".h5") else path
        endings = (".hdf5", ".0", ".0.hdf5", ".0.h5", ".hdf5.0")
        candidates = [file for ending in endings for file in path.parent.glob(escape(stem.name) + ending)]
    if len(candidates) > 1:
        raise ValueError(f"{path} could mean {', '.join(file.name for file in candidates)}. Name one of them.")
    if not candidates:
        raise FileNotFoundError(f"No snapshot at {path}. Name its file, its first part, or its bigfile folder.")
    return candidates[0]


def _inspect(path: Path) -> Contents:
    if path.is_dir():
        return bigfiles.inspect(path)
    if gadget_hdf5.h5py.is_hdf5(path):
        return gadget_hdf5.inspect(path)
    if gadget_binary.byte_order(path):
        return gadget_binary.inspect(path)
    raise ValueError(f"{path} is empty, damaged, or none of Gadget HDF5, Gadget binary and bigfile.")


def _choose(path: Path, contents: Contents, producer: Producer, particle_type: Any) -> list[Piece]:
    placed = {piece.kind for piece in contents.pieces if "X" in piece.columns}
    counts = contents.counts()
    tracers = [kind for kind in producer.without_positions if kind in counts and kind not in placed]
    counts = {kind: count for kind, count in counts.items() if kind not in tracers}
    listing = ", ".join(f"{count} of type {kind}" for kind, count in counts.items())
    if not counts:
        raise ValueError(f"{path} holds no particles.")
    if particle_type is None and len(counts) > 1:
        raise ValueError(
            f"{path} holds several particle types ({listing}). Choose with particle_type; dark matter is 1."
        )
    kinds = list(counts) if particle_type is None else np.atleast_1d(particle_type).tolist()
    if set(kinds) & set(tracers):
        raise ValueError(f"Type {tracers[0]} in {path} are tracers, which have no positions. Choose from {listing}.")
    if not kinds or not set(kinds) <= set(counts):
        raise ValueError(f"{path} has no particles of type {particle_type!r}. It holds {listing}.")
    pieces = [piece for kind in dict.fromkeys(kinds) for piece in contents.pieces if piece.kind == kind]
    for piece in pieces:
        if absent := [name for column, name in _COLUMN_NAMES.items() if column not in piece.columns]:
            raise ValueError(
                f"{path} counts particles of type {piece.kind}, but has no {' or '.join(absent)} for them. "
                "Write or fetch the snapshot with those fields, or choose another particle_type."
            )
    return pieces


def _part_of_the_box(contents: Contents, pieces: list[Piece]) -> str | None:
    """What a file holds that has a snapshot's layout, but is none."""
    shares = np.atleast_1d(contents.header.get("SubSampleFractions", ()))  # SWIFT's
    if any(piece.kind < len(shares) and shares[piece.kind] < 1 for piece in pieces):
        return "a subsample of the particles, each with the mass that it had"
    if contents.has("NumFOFGroupsTotal"):  # MP-Gadget's PIG files
        return "only the particles in groups"
    if contents.has("Aemit"):  # FastPM in C's
        return "the particles of a light cone, each at its own time"
    return None


def _time(path: Path, contents: Contents, producer: Producer) -> float:
    if 0 in (contents.header.get("ComovingIntegrationOn"), contents.header.get("Cosmological run")):
        raise OpenQuestion(f"{path} is from a run without expansion, so it has no scale factor.", "a", "a and velocity")
    a, z = scale_factor(producer, contents.header)
    # Some writers leave the redshift at zero, so only one that is set can contradict the time.
    if not (a and 0 < a < math.inf) or (z and not agree(a, z)):
        raise OpenQuestion(f"The header of {path} has Time = {a} and Redshift = {z}.", "a", "the scale factor as a")
    return float(a)


def _units(path: Path, contents: Contents, producer: Producer, cosmology: dict[str, float], asked: str | None) -> Units:
    units = producer.units(contents.header)
    if asked is not None:
        name = one_of("length_unit", asked, LENGTH_UNITS)
        return replace(units, length=LENGTH_UNITS[name], with_h=name.endswith("/h"))
    if units.length:
        return units
    # In the right unit, the particles' mass fills the box at the stated Ω_m. The other is off by 10⁹.
    stated = cosmology.get("Omega_m", 0.0) * np.broadcast_to(contents.header.get("BoxSize", 0.0), 3).prod(dtype=float)
    for length in (1.0, 1e-3) if stated else ():
        filled = _total_mass(contents) * units.mass / (CRITICAL_DENSITY * stated * length**3)
        # Lengths and masses without h would fill h² of it.
        lacks_h = filled < 0.75 and math.isclose(filled, cosmology.get("h", 1.0) ** 2, rel_tol=0.02)
        if 0.1 < filled < 2 and not lacks_h:
            return replace(units, length=length)
    raise OpenQuestion(
        f"Neither the header of {path} nor its masses settle the unit of length.",
        "length_unit",
        "length_unit, as 'Mpc/h', 'kpc/h', 'Mpc' or 'kpc'",
    )


def _total_mass(contents: Contents) -> float:
    total = 0.0
    for piece in contents.pieces:
        each = contents.table_mass(piece.kind)
        if not each and "mass" in piece.columns:
            each = float(piece.read("mass", 0, min(piece.count, 1000)).mean())
        total += each * piece.count
    return total


def _is_stretched(contents: Contents) -> bool:
    """AREPO and Gadget-4 set a box's shape when they are compiled, and list those settings in their files."""
    return any(mark.startswith(("LONG_X", "LONG_Y", "LONG_Z")) for mark in contents.marks)


def _box(path: Path, contents: Contents, piece: Piece, scale: float, asked: ArrayLike | None) -> np.ndarray:
    if asked is None and _is_stretched(contents):
        raise OpenQuestion(
            f"{path} is of a stretched box, whose sides its header does not give.", "BoxSize", "BoxSize, in Mpc/h"
        )
    box = np.multiply(contents.header.get("BoxSize", 0.0), scale) if asked is None else np.asarray(asked, float)
    if not (np.isfinite(box) & (box > 0)).all():
        raise OpenQuestion(f"{path} does not state a usable box size.", "BoxSize", "BoxSize, in Mpc/h")
    first_row = piece.read("X", 0, 1)
    if first_row.ndim != 2 or box.size not in (1, first_row.shape[1]):
        raise ValueError(f"The positions in {path} have rows of shape {first_row.shape[1:]}, unlike its box.")
    return np.broadcast_to(box, first_row.shape[1]).astype(float)
