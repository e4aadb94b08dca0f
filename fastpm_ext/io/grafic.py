"""grafic's files: Fortran records of a header and of each plane of z, with x running fastest."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from . import file_cosmology
from .field_statement import Statement

_NOISE_HEADER, _FIELD_HEADER = 16, 44


@dataclass(frozen=True)
class Grafic:
    """`values` has the axes x, y and z. `stated` is what the header says."""

    values: np.ndarray
    stated: Statement


def open_grafic(path: Path) -> Grafic | None:
    """None if the file does not begin as one. Either byte order, and markers and values of 4 or 8 bytes."""
    with open(path, "rb") as file:
        start = file.read(80).ljust(80, b"\xff")
    for marker in map(np.dtype, ("<i8", ">i8", "<i4", ">i4")):
        order, width = marker.str[0], marker.itemsize
        length = int(np.frombuffer(start, marker, 1)[0])
        if length in (_NOISE_HEADER, _FIELD_HEADER) and np.frombuffer(start, marker, 1, width + length)[0] == length:
            break
    else:
        return None
    nx, ny, nz = np.frombuffer(start, f"{order}i4", 3, width).tolist()
    offset = length + 2 * width
    word = int(np.frombuffer(start, marker, 1, offset)[0]) // max(nx * ny, 1)
    if word not in (4, 8) or min(nx, ny, nz) < 1 or path.stat().st_size != offset + nz * (nx * ny * word + 2 * width):
        raise ValueError(f"{path} is truncated or damaged: it does not hold {nx} × {ny} × {nz} values. Copy it again.")
    plane = np.dtype([("before", marker), ("values", f"{order}f{word}", (ny, nx)), ("after", marker)])
    values = np.memmap(path, plane, "r", offset, (nz,))["values"].T
    if length == _NOISE_HEADER:
        return Grafic(values, Statement("noise"))
    return Grafic(values, _field_statement(nx, np.frombuffer(start, f"{order}f4", 8, width + 12)))


def _field_statement(side: int, numbers: np.ndarray) -> Statement:
    """The cell in Mpc, three offsets, a, Ω_m, Ω_Λ and H₀. A writer may leave 0 for what it does not know."""
    cell, *_, a, _, _, H0 = numbers.tolist()
    # The shortest decimals that give these float32 are those that the writer was given.
    Omega_m, Omega_de, rate = (float(str(number)) for number in numbers[5:])
    header = {"Omega0": Omega_m if Omega_m > 0 else None, "OmegaLambda": Omega_de, "HubbleParam": round(rate / 100, 9)}
    size = side * cell * H0 / 100
    return Statement("linear", (size,) if size > 0 else None, a if a > 0 else None, file_cosmology.lambda_only(header))


def noise_header(sides: np.ndarray, seed: int) -> bytes:
    """The first record of white noise."""
    return as_record(np.array([*sides, seed]).astype("<i4").tobytes())


def field_header(sides: np.ndarray, size: float, a: float, Omega_m: float, Omega_de: float, h: float) -> bytes:
    """The first record of a field in a box of `size` Mpc/h."""
    numbers = np.array([size / sides[0] / h, 0, 0, 0, a, Omega_m, Omega_de, 100 * h], "<f4")
    return as_record(sides.astype("<i4").tobytes() + numbers.tobytes())


def as_record(content: bytes) -> bytes:
    """`content` between Fortran's markers of its length."""
    marker = len(content).to_bytes(4, "little")
    return marker + content + marker
