"""HEALPix maps in RING order, as FITS tables."""

import json
import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..parallel.mpi import Comm, together
from .atomic import atomic


def write_maps(
    path: Path, maps: Mapping[str, np.ndarray], cards: Mapping[str, Any], record: Mapping[str, Any], comm: Comm
) -> None:
    """Collective. Rank 0's maps are written."""
    from astropy.io import fits

    with atomic(path, False, comm) as target, together(comm):
        if comm.rank == 0:
            pixels = len(next(iter(maps.values())))
            columns = [fits.Column(name, "K" if m.dtype.kind == "i" else "E", array=m) for name, m in maps.items()]
            table = fits.BinTableHDU.from_columns(columns)
            table.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=math.isqrt(pixels // 12), INDXSCHM="IMPLICIT")
            table.header.update(OBJECT="FULLSKY", FIRSTPIX=0, LASTPIX=pixels - 1, RECORD=json.dumps(record), **cards)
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
