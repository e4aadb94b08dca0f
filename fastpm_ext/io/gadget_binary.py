"""Gadget's binary formats 1 and 2, in either byte order, with Gadget-2's header or Gadget-4's."""

from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .contents import Contents, Piece, join_parts

_GADGET2_HEADER = np.dtype(
    [
        ("NumPart_ThisFile", "u4", 6),
        ("MassTable", "f8", 6),
        ("Time", "f8"),
        ("Redshift", "f8"),
        ("Flag_Sfr", "i4"),
        ("Flag_Feedback", "i4"),
        ("NumPart_Total", "u4", 6),
        ("Flag_Cooling", "i4"),
        ("NumFilesPerSnapshot", "i4"),
        ("BoxSize", "f8"),
        ("Omega0", "f8"),
        ("OmegaLambda", "f8"),
        ("HubbleParam", "f8"),
        ("Hubble", "f8"),  # Gadget-4's; the others have two flags here
        ("NumPart_Total_HighWord", "u4", 6),
        ("Flag_Entropy_ICs", "i4"),
        ("Flag_DoublePrecision", "i4"),
        ("Flag_IC_Info", "i4"),
    ]
)


def _gadget4_header(types: int) -> np.dtype:
    counts = [("NumPart_ThisFile", "i8", (types,)), ("NumPart_Total", "i8", (types,)), ("MassTable", "f8", (types,))]
    numbers = [("Time", "f8"), ("Redshift", "f8"), ("BoxSize", "f8"), ("NumFilesPerSnapshot", "i4")]
    return np.dtype([*counts, *numbers, ("Ntrees_ThisFile", "i8"), ("Ntrees_Total", "i8")], align=True)


# By their size in bytes. Gadget-4's grows with the number of particle types that it was compiled for.
_HEADERS = {256: _GADGET2_HEADER} | {layout.itemsize: layout for layout in map(_gadget4_header, range(1, 17))}
_LABEL_BYTES = 8
_BLOCKS = {"X": "POS", "V": "VEL", "ID": "ID", "mass": "MASS"}


def byte_order(path: Path) -> str | None:
    """The byte order of a Gadget binary file, or None for any other file."""
    with open(path, "rb") as file:
        marker = file.read(4)
    orders = {"<": int.from_bytes(marker, "little"), ">": int.from_bytes(marker, "big")}
    return next((order for order, size in orders.items() if size in (*_HEADERS, _LABEL_BYTES)), None)


def inspect(path: Path) -> Contents:
    """What a snapshot holds, from the headers of all its files."""
    return join_parts(path, _inspect_part)


class _Records:
    """Walks a file's Fortran records, checking the length that stands before and after each."""

    def __init__(self, file: BinaryIO, path: Path, order: str) -> None:
        self._file, self._path, self._order = file, path, order
        self._labelled = self._marker() == _LABEL_BYTES
        file.seek(0)

    def find(self, label: str, sizes: list[int]) -> tuple[int, int]:
        """The offset and the size of the next block, or in format 2 of the one with this label."""
        if self._labelled:
            self._file.seek(0)
            while self._label() != label:
                self._file.seek(self._marker() + 4, 1)
        stated, offset = self._marker(), self._file.tell()
        size = next((size for size in sizes if size % 2**32 == stated), None)
        if size is None:
            raise ValueError(
                f"The header of {self._path} claims particles that need {sizes[0]} bytes in the {label} block, "
                f"but that holds {stated}. The file is damaged: copy it again."
            )
        self._file.seek(offset + size)
        if self._marker() != stated:
            raise ValueError(f"The {label} block of {self._path} is damaged. Copy the file again.")
        return offset, size

    def _label(self) -> str:
        self._marker()
        return self._file.read(_LABEL_BYTES + 4)[:4].decode("latin-1").strip(" \0")

    def _marker(self) -> int:
        raw = self._file.read(4)
        if len(raw) < 4:
            raise ValueError(f"{self._path} is truncated: it ends before its particles do. Copy it again.")
        return int(np.frombuffer(raw, f"{self._order}u4")[0])


def _inspect_part(path: Path) -> Contents:
    order = byte_order(path)
    if order is None:
        raise ValueError(f"{path} is empty or damaged: it does not begin as a Gadget file. Copy it again.")
    with open(path, "rb") as file:
        records = _Records(file, path, order)
        offset, size = records.find("HEAD", list(_HEADERS))
        layout = _HEADERS[size]
        raw = np.fromfile(path, layout.newbyteorder("<" if order == "<" else ">"), 1, offset=offset).astype(layout)[0]
        header = {name: raw[name].copy() if raw[name].ndim else raw[name].item() for name in layout.names or ()}
        if not 0.01 < header.get("Hubble", 1) < 1000:
            del header["Hubble"]
        counts = header["NumPart_ThisFile"].astype(int)
        places: dict[int, dict[str, tuple[int, np.dtype]]] = {int(kind): {} for kind in np.flatnonzero(counts)}
        for column, label in _BLOCKS.items():
            present = counts * (header["MassTable"] == 0) if column == "mass" else counts
            if not present.any():
                continue
            width = 3 if column in ("X", "V") else 1
            values = width * int(present.sum())
            widths = (4, 8, 2) if column == "V" else (4, 8)  # Gadget-4 may halve the velocities' precision
            offset, size = records.find(label, [width * values for width in widths])
            number = f"{order}{'u' if column == 'ID' else 'f'}{size // values}"
            row = np.dtype((number, (3,))) if width == 3 else np.dtype(number)
            for kind in np.flatnonzero(present).tolist():
                places[kind][column] = (offset + int(present[:kind].sum()) * row.itemsize, row)
    pieces = [
        Piece(kind, int(counts[kind]), frozenset(place), partial(_read, path, place)) for kind, place in places.items()
    ]
    return Contents("binary", header, pieces, [path], set() if layout is _GADGET2_HEADER else {"Gadget-4 header"})


def _read(path: Path, place: dict[str, tuple[int, np.dtype]], column: str, start: int, stop: int) -> np.ndarray:
    offset, row = place[column]
    return np.fromfile(path, row, stop - start, offset=offset + start * row.itemsize)
