"""Results as text tables, headed by their record."""

import json
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np

from ..parallel.mpi import Comm
from .atomic import write_text


class Table(NamedTuple):
    """A table as it was written: its record, the names of its columns, and its numbers."""

    record: dict[str, Any]
    heading: list[str]
    rows: np.ndarray


def write_table(
    path: str | os.PathLike,
    record: Mapping[str, Any],
    heading: Sequence[str],
    rows: Iterable[Iterable[Any]],
    overwrite: bool,
    comm: Comm,
) -> None:
    """`numpy.loadtxt` reads the rows. Each line of the record is "# name: JSON"."""
    lines = [*(f"# {name}: {json.dumps(value)}" for name, value in record.items()), f"# {_line(heading)}"]
    lines += map(_line, rows)
    write_text(path, "\n".join(lines) + "\n", overwrite, comm)


def _line(cells: Iterable[Any]) -> str:
    return " ".join(_word(cell) if isinstance(cell, str) else f"{cell:.9g}" for cell in cells)


def _word(text: str) -> str:
    """What would end the cell or begin a comment is spelled as in a URL, as are a name's bytes that are not UTF-8."""
    return re.sub(r"[\s#\udc80-\udcff]", lambda found: quote(found[0], errors="surrogateescape"), text) or "-"


def read_table(path: Path) -> Table:
    """A table of numbers that `write_table` wrote."""
    try:
        lines = path.read_text(encoding="utf-8").splitlines()
        *entries, heading = (line[2:] for line in lines if line.startswith("# "))
        record = {name: json.loads(value) for name, value in (entry.split(": ", 1) for entry in entries)}
        rows = [line.split() for line in lines if not line.startswith("#")]
        return Table(record, heading.split(), np.array(rows, float).reshape(len(rows), len(heading.split())))
    except ValueError:
        raise ValueError(f"The table {path} is damaged. Remove it, and --resume writes it again.") from None
