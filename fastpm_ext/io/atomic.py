"""Outputs that appear whole or not at all, and replace nothing unasked."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from ..parallel.mpi import Comm, together

_UNFINISHED = ".unfinished-"


def check_writable(folder: Path) -> None:
    """Create the folder if need be, and prove that it takes files."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            os.write(probe.fileno(), b"0")
    except OSError as error:
        raise OSError(f"Cannot write to {folder}: {error.strerror}. Choose another folder.") from None


def check_free(path: Path, overwrite: bool, how: str = "pass overwrite=True") -> None:
    if os.path.lexists(path) and not overwrite:
        raise FileExistsError(f"{path} exists already. Choose another name, or {how}.")


def check_is_output(path: Path) -> None:
    """Of what is to be replaced."""
    if path.is_dir() and any(path.iterdir()) and not (path / "Header").is_dir():
        raise FileExistsError(f"{path} is a folder of other files, not an output. Move it, or choose another name.")


def staging_beside(path: Path) -> Path:
    """A new hidden folder on the same disk, which `remove_unfinished` knows."""
    return Path(tempfile.mkdtemp(prefix=_UNFINISHED, dir=path.parent))


@contextmanager
def atomic(path: str | os.PathLike, overwrite: bool, comm: Comm = MPI.COMM_SELF) -> Iterator[Path]:
    """Yield a place to write a file or a folder, which moves to `path` if the block succeeds. Collective."""
    path, staging = Path(path), None
    with together(comm):
        if comm.rank == 0:
            # An empty folder holds no result, and a script may well have made it for this one.
            check_free(path, overwrite or (path.is_dir() and not any(path.iterdir())))
            check_is_output(path)
            check_writable(path.parent)
            staging = staging_beside(path)
    staging = comm.bcast(staging)
    try:
        yield staging / "new"
        with together(comm):
            pass  # every rank has finished writing
        with together(comm):
            if comm.rank == 0:
                _publish(staging, path)
    finally:
        if comm.rank == 0:
            shutil.rmtree(staging, ignore_errors=True)


def _publish(staging: Path, path: Path) -> None:
    new = staging / "new"
    for item in (*new.rglob("*"), new):
        _flush(item)
    if path.is_dir() or (new.is_dir() and os.path.lexists(path)):
        path.rename(staging / "old")  # a rename cannot replace a folder
    new.replace(path)
    _flush(path.parent)


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def remove(path: Path) -> None:
    """Delete an output so that no half of it ever stands under its name."""
    staging = staging_beside(path)
    path.rename(staging / "old")
    shutil.rmtree(staging)


def remove_unfinished(folder: Path) -> None:
    """Delete what a killed run was writing."""
    for leftover in folder.glob(f"{_UNFINISHED}*"):
        shutil.rmtree(leftover, ignore_errors=True)


def write_text(path: str | os.PathLike, text: str, overwrite: bool, comm: Comm = MPI.COMM_SELF) -> None:
    with atomic(path, overwrite, comm) as target, together(comm):
        if comm.rank == 0:
            target.write_text(text, encoding="utf-8")
