"""What the readers of all snapshot formats report, before any particle is read or any unit is known."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..time.stages import same_time

Header = Mapping[str, Any]


@dataclass(frozen=True)
class Piece:
    """The particles of one type in one file. `read(column, start, stop)` serves those of X, V, ID and mass it has."""

    kind: int
    count: int
    columns: frozenset[str]
    read: Callable[[str, int, int], np.ndarray]


@dataclass
class Contents:
    """`marks` are the traces of its writer that a file bears outside its header, such as the names of its groups."""

    format: Literal["hdf5", "binary", "bigfile"]
    header: dict[str, Any]
    pieces: list[Piece]
    files: list[Path]
    marks: set[str] = field(default_factory=set)

    def has(self, *names: str) -> bool:
        """Whether any of these is a key of the header, or a mark."""
        return any(name in self.header or name in self.marks for name in names)

    def counts(self) -> dict[int, int]:
        """The number of particles of each type."""
        kinds = sorted({piece.kind for piece in self.pieces})
        return {kind: sum(piece.count for piece in self.pieces if piece.kind == kind) for kind in kinds}

    def table_mass(self, kind: int) -> float:
        """The header's mass for a type, in the file's unit, or 0."""
        table = np.atleast_1d(self.header.get("MassTable", ()))
        return float(table[kind]) if kind < len(table) else 0.0


def first_of(header: Header, *names: str) -> Any:
    """The value of the first of these keys that the header has, or None."""
    return next((header[name] for name in names if name in header), None)


def parts_of(path: Path, expected: int) -> Iterator[Path]:
    """All files of a snapshot, given any one of them."""
    if expected <= 1:
        yield path
        return
    match = re.fullmatch(r"(.*\.)\d+(\.hdf5|\.h5)?", path.name)
    if not match:
        raise ValueError(f"{path} is one of {expected} files, but is not named like NAME.0 or NAME.0.hdf5.")
    for number in range(expected):
        part = path.with_name(f"{match[1]}{number}{match[2] or ''}")
        if not part.exists():
            raise FileNotFoundError(f"{part} is missing; the snapshot has {expected} files. Copy them all.")
        yield part


def join_parts(path: Path, inspect_part: Callable[[Path], Contents]) -> Contents:
    """The whole snapshot. Its files must be of one time, and hold as many particles as its header says."""
    parts = [inspect_part(part) for part in parts_of(path, inspect_part(path).header.get("NumFilesPerSnapshot", 1))]
    if not all(same_time(part.header.get("Time", 0), parts[0].header.get("Time", 0)) for part in parts):
        raise ValueError(f"The files of {path} have different times, so they are not of one snapshot.")
    whole = Contents(parts[0].format, parts[0].header, [], [])
    for part in parts:
        whole.pieces += part.pieces
        whole.files += part.files
        whole.marks |= part.marks

    totals, held = np.atleast_1d(whole.header.get("NumPart_Total", 0)).tolist(), whole.counts()
    # N-GenIC and 2LPTic keep the high word of type 1's total where type 2's belongs.
    if len(totals) > 2 and 2 not in held and totals[2] == held.get(1, 0) >> 32:
        totals[2] = 0
    if whole.header.get("Code") == "SWIFT":  # it also counts the types that its output selection leaves out
        totals = [total * whole.has(f"PartType{kind}") for kind, total in enumerate(totals)]
    # Some writers of single files leave the totals at zero, and old ones leave the high words unset.
    for kind, claimed in enumerate(totals if any(totals) else ()):
        if (int(claimed) - held.get(kind, 0)) % 2**32:
            raise ValueError(
                f"The header of {path} claims {claimed} particles of type {kind}, but its files hold "
                f"{held.get(kind, 0)}. The snapshot is incomplete or damaged: copy it again."
            )
    return whole
