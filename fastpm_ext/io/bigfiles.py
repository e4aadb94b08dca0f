"""bigfile, as fastpm, MP-Gadget and nbodykit write it."""

import os
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import bigfile
import numpy as np
from mpi4py import MPI

from ..parallel.mpi import Comm, offset_and_total, together
from . import flat_columns
from .contents import Contents, Piece
from .record import from_attributes

_BLOCKS = {"X": ("Position",), "V": ("GadgetVelocity", "Velocity"), "ID": ("ID",), "mass": ("Mass",)}
_ROWS_PER_FILE = 1 << 25
_BLANK = re.compile("[ \t\n]")

flat_columns.repair()


class _SharedFile(bigfile.FileMPI):
    """A FileMPI that each rank may know by another name."""

    def __init__(self, comm: Comm, name: str) -> None:
        bigfile.FileBase.__init__(self, name)
        self.comm = comm
        self.refresh()


@contextmanager
def opened(path: str | os.PathLike, create: bool = False, comm: Comm | None = None) -> Iterator[Any]:
    """A `bigfile.File` at a path of any characters, or with `comm` a collective `FileMPI`. Writers pass `create`."""
    with ExitStack() as stack:
        with together(comm or MPI.COMM_SELF):
            if create:
                Path(path).mkdir(parents=True, exist_ok=True)
            name = os.fspath(path) if _takes(path, create) else stack.enter_context(_link_to(Path(path)))
        with bigfile.File(name) if comm is None else _SharedFile(comm, name) as file:
            yield file


def _takes(path: str | os.PathLike, create: bool) -> bool:
    """bigfile spells every path in UTF-8, and makes no block with a blank anywhere in its path."""
    name = os.fspath(path)
    return os.fsencode(name) == name.encode(errors="replace") and not (create and _BLANK.search(name))


@contextmanager
def _link_to(path: Path) -> Iterator[str]:
    with tempfile.TemporaryDirectory(dir=None if _takes(tempfile.gettempdir(), True) else "/tmp") as folder:
        link = Path(folder) / "bigfile"
        link.symlink_to(path.absolute())
        yield str(link)


def read_header(path: Path) -> dict[str, Any]:
    """The attributes of the block Header, as plain values."""
    return from_attributes(read_attributes(path, "Header"), path)


def read_attributes(path: Path, block: str) -> dict[str, Any]:
    """A block's, as they are stored."""
    try:
        with opened(path) as file:
            attrs = file[_block_name(path, block)].attrs
            return {name: _attribute(attrs, name, path / block) for name in attrs}
    except (bigfile.Error, KeyError) as error:
        raise ValueError(f"{path} has no readable bigfile {block} ({error}). Copy it again.") from None


def _block_name(path: Path, name: str) -> str:
    """bigfile calls a folder that has attributes, but no data of its own, "name/."."""
    return name if (path / name / "header").exists() else f"{name}/."


def _attribute(attrs: Any, name: str, block: Path) -> Any:
    try:
        return attrs[name]
    except UnicodeDecodeError:  # bigfile decodes a text from C byte by byte, which works for ASCII alone
        lines = (line.split() for line in (block / "attr-v2").read_bytes().split(b"\n"))
        return next((bytes.fromhex(words[3].decode()) for words in lines if words[:1] == [name.encode()]), b"")


def block_length(path: Path, name: str) -> int:
    """The rows of a block, once its data files are known to hold them all."""
    folder = path / name
    try:
        with opened(path) as file, file[name] as block:
            rows, needed = block.size, block.size * block.dtype.itemsize
    except (bigfile.Error, KeyError):
        raise ValueError(f"The block {name} of {path} is missing or damaged. Copy the folder again.") from None
    held = sum(part.stat().st_size for part in folder.iterdir() if re.fullmatch("[0-9A-F]{6}", part.name))
    if held < needed:
        raise ValueError(
            f"{folder} is truncated or lacks a part: its header claims {rows} particles, or {needed} bytes, "
            f"but it holds {held}. Copy it again."
        )
    return int(rows)


def read_block(path: Path, name: str, start: int, stop: int) -> np.ndarray:
    """These rows of a block."""
    try:
        with opened(path) as file, file[name] as block:
            return block[start:stop]
    except bigfile.Error as error:
        raise ValueError(f"The block {name} of {path} is damaged ({error}). Copy the folder again.") from None


def read_rows(path: Path, name: str, start: int, stop: int) -> np.ndarray:
    """As `read_block`, with scalars flat."""
    values = read_block(path, name, start, stop)
    return values[:, 0] if values.shape[1:] == (1,) else values


def inspect(path: Path) -> Contents:
    """What a snapshot holds, from its headers."""
    header = read_header(path)
    header.setdefault("BoxSize", header.get("boxsize", 0.0))  # as the configs of fastpm's main spell it
    header.setdefault("MassTable", header.get("Massarr", [0, header.get("M0", 0)]))
    claimed = dict(enumerate(np.atleast_1d(header.get("TotNumPart", header.get("Npart", ()))).tolist()))
    groups = {kind: f"{kind}/" for kind in range(6) if (path / str(kind)).is_dir()}
    contents = Contents("bigfile", header, [], sorted((path / "Header").iterdir()))
    if groups:
        absent = {kind: count for kind, count in claimed.items() if count and kind not in groups}
        contents.pieces += [Piece(kind, count, frozenset(), partial(_read, path, {})) for kind, count in absent.items()]
    else:
        groups = _unnumbered_group(path, claimed)
    for kind, group in groups.items():
        names = {
            column: group + name
            for column, spellings in _BLOCKS.items()
            for name in reversed(spellings)
            if (path / group / name).is_dir()
        }
        lengths = {name: block_length(path, name) for name in names.values()}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The numbers of particles in {path} disagree: {lengths}. Copy it again.")
        count = next(iter(lengths.values()), claimed.get(kind, 0))
        # Each block knows its own length, so fewer particles are a selection, not damage.
        if count != claimed.get(kind, count):
            warnings.warn(
                f"{path} holds {count} particles of type {kind}, where its header counts {claimed[kind]}. "
                "They are read as they are; a run takes them for all the matter in the box.",
                stacklevel=5,
            )
        if count:
            contents.pieces.append(Piece(kind, count, frozenset(names), partial(_read, path, names)))
        contents.marks.update(block.name for block in (path / group).iterdir())
        contents.files += [file for name in names.values() for file in sorted((path / name).iterdir())]
    return contents


def _unnumbered_group(path: Path, claimed: dict[int, int]) -> dict[int, str]:
    """nbodykit saves one catalog, at the top or under any name. Its length may tell which type it once was."""
    folders = [path] if (path / "Position").is_dir() else [block.parent for block in path.glob("*/Position")]
    if len(folders) != 1:
        names = ", ".join(sorted(folder.name for folder in folders)) or "none"
        raise ValueError(f"{path} must hold one catalog with a Position column, but holds: {names}. Save it so.")
    group = "" if folders[0] == path else f"{folders[0].name}/"
    count = block_length(path, f"{group}Position")
    return {next((kind for kind in (1, *claimed) if claimed.get(kind) == count), 1): group}


def _read(path: Path, names: dict[str, str], column: str, start: int, stop: int) -> np.ndarray:
    values = read_block(path, names[column], start, stop)
    return values if column in ("X", "V") else values.reshape(-1)


def write(
    path: Path,
    comm: Comm,
    attributes: Mapping[str, Any],
    blocks: Mapping[str, Callable[[], np.ndarray]],
    headers: Sequence[str] = ("Header",),
) -> None:
    """Each block is computed just before it is written, so that only one takes memory at a time. Collective.

    The attributes go to each of `headers`, which may also be a folder of blocks.
    """
    if headers and (name := next(filter(_BLANK.search, attributes), None)):
        raise ValueError(f"bigfile allows no blank in the name of an attribute. Rename {name!r}, or write HDF5.")
    for place in headers:
        is_folder = place == "." or any(name.startswith(f"{place}/") for name in (*blocks, *headers))
        with _new_block(path / place, comm, has_data=not is_folder) as header:
            for name, value in attributes.items():
                header.attrs[name] = value
    for name, compute in blocks.items():
        values = compute()
        offset, total = offset_and_total(comm, len(values))
        with new_column(path / name, comm, np.dtype((values.dtype, values.shape[1:])), total) as block, together(comm):
            if len(values):
                block.write(offset, values)
        del values


def new_column(folder: Path, comm: Comm, row: np.dtype, rows: int) -> AbstractContextManager[Any]:
    """A block that all ranks may write to. Collective."""
    return _new_block(folder, comm, row, rows, max(-(-rows // _ROWS_PER_FILE), 1))


@contextmanager
def _new_block(folder: Path, comm: Comm, *layout: Any, has_data: bool = True) -> Iterator[Any]:
    """Its own folder is opened as the file, so that its name may hold blanks too."""
    try:
        with opened(folder, create=True, comm=comm) as file, file.create("./" if has_data else ".", *layout) as block:
            yield block
    except bigfile.Error as error:
        raise OSError(f"Writing failed: {error}. Check the space left on the disk.") from None
