"""HEALPix maps in RING order, as FITS tables."""

import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..parallel.mpi import Comm, together
from .atomic import atomic


def write_maps(
    path: Path, nside: int, pixels: np.ndarray | None, maps: Mapping[str, np.ndarray], cards: Mapping[str, Any],
    record: Mapping[str, Any], comm: Comm,
) -> None:  # fmt: skip
    """Of those `pixels`, or else of the whole sky. Collective. Rank 0's maps are written."""
    from astropy.io import fits

    layout: dict[str, Any] = {"INDXSCHM": "IMPLICIT", "OBJECT": "FULLSKY", "FIRSTPIX": 0, "LASTPIX": 12 * nside**2 - 1}
    if pixels is not None:
        maps, layout = {"PIXEL": pixels, **maps}, {"INDXSCHM": "EXPLICIT", "OBJECT": "PARTIAL", "OBS_NPIX": len(pixels)}
    with atomic(path, False, comm) as target, together(comm):
        if comm.rank == 0:
            columns = [fits.Column(name, "K" if m.dtype.kind == "i" else "E", array=m) for name, m in maps.items()]
            table = fits.BinTableHDU.from_columns(columns)
            table.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=nside, **layout)
            table.header.update(RECORD=json.dumps(record), **cards)
            table.writeto(target)


def read_map(path: Path, column: str) -> np.ndarray:
    from astropy.io import fits

    values = fits.getdata(path, 1, memmap=False)[column]
    return values.astype(values.dtype.newbyteorder("="))


def check_length(path: Path) -> None:
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as file:
            place = file.fileinfo(1)
        is_whole = path.stat().st_size >= place["datLoc"] + place["datSpan"]
    except (OSError, IndexError, TypeError):
        is_whole = False
    if not is_whole:
        raise ValueError(f"{path} is truncated or damaged. Copy it again.")
