"""Where a light cone's products are kept: in memory, or in a folder."""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..halos.census import Columns
from ..io import atomic, bigfiles
from ..io.catalogs import write_catalog
from ..io.disk import bytes_in, require_disk
from ..io.healpix_maps import check_length, read_map, write_maps
from ..io.record import FORMAT_VERSION, as_attributes, check_version
from ..parallel.memory import require_memory
from ..parallel.mpi import Comm, on_root, share, together
from .maps import Sky
from .products import Forecast, empty_columns

SUMMARY = "lightcone.json"
CONE_VERSION = 2  # has maps of a part of the sky, and spheres
Record = Mapping[str, Any]
_PATTERNS = {kind: f"{kind}-{'[0-9]' * 6}" for kind in ("particles", "halos")} | {"maps": f"shell-{'[0-9]' * 4}.fits"}
KINDS = tuple(_PATTERNS)  # checkpoints count the files in this order


@dataclass(frozen=True)
class Extent:
    """The part of a store that counts: the pieces numbered below `pieces`, and the shells from `first_shell` on.

    Anything else is of a step that failed. Where they are known, `files` counts those of each kind, and `newest` is
    the time of the last, so that it shows if someone else changes the folder.
    """

    pieces: float
    first_shell: float
    files: Mapping[str, int] = field(default_factory=dict)
    newest: float = math.inf

    def holds(self, kind: str, number: int) -> bool:
        return number >= self.first_shell if kind == "maps" else number < self.pieces


NOTHING = Extent(0, math.inf)


class FolderChanged(OSError, ValueError):
    """Both a failure of the disk, and a cone that is not the one asked for."""


class Store(ABC):
    """Catalogs come in numbered pieces, far ones first. Every method is collective."""

    def __init__(self, comm: Comm) -> None:
        self.comm = comm

    @abstractmethod
    def claim(self, forecast: Forecast, overwrite: bool) -> None:
        """Refuse a new cone that has no room or no right here. Nothing is removed yet."""

    @abstractmethod
    def cut_back(self, extent: Extent) -> None: ...

    @abstractmethod
    def add_piece(self, kind: str, number: int, columns: Columns, record: Record) -> None: ...

    @abstractmethod
    def add_map(self, sky: Sky, shell: int, counts: np.ndarray, record: Record) -> None: ...

    @abstractmethod
    def columns(self, kind: str, empty: Columns, extent: Extent) -> Columns: ...

    @abstractmethod
    def map(self, sky: Sky, shell: int) -> np.ndarray: ...

    def slice_ends(self, edges: np.ndarray) -> np.ndarray:
        """Distances at which to pause within a step."""
        return edges[:0]

    def counted(self, extent: Extent) -> Extent:
        return extent

    def verify(self, extent: Extent, *kinds: str) -> None:  # noqa: B027  (memory is ours alone)
        """That those kinds, or all, are as they were counted."""

    def check_undamaged(self, extent: Extent) -> None:  # noqa: B027
        """That no file has been cut short. It opens them all, so it is for resuming."""

    def finish(self, record: Record) -> None:  # noqa: B027
        """Once all is there."""


class MemoryStore(Store):
    def __init__(self, comm: Comm) -> None:
        super().__init__(comm)
        self._items: dict[str, dict[int, Any]] = {kind: {} for kind in _PATTERNS}

    def claim(self, forecast: Forecast, overwrite: bool) -> None:
        held = forecast.catalog_bytes / self.comm.size + forecast.map_bytes
        require_memory(self.comm, 2 * held, "Without a folder to write to, this light cone")  # reading copies it

    def cut_back(self, extent: Extent) -> None:
        for kind, items in self._items.items():
            self._items[kind] = {number: item for number, item in items.items() if extent.holds(kind, number)}

    def add_piece(self, kind: str, number: int, columns: Columns, record: Record) -> None:
        self._items[kind][number] = columns

    def add_map(self, sky: Sky, shell: int, counts: np.ndarray, record: Record) -> None:
        self._items["maps"][shell] = counts

    def columns(self, kind: str, empty: Columns, extent: Extent) -> Columns:
        self.cut_back(extent)
        pieces, start = self._items[kind], 0
        joined = {name: np.concatenate([piece[name] for piece in (empty, *pieces.values())]) for name in empty}
        for number, piece in pieces.items():  # as views, they take no memory beside the catalog
            start, rows = start + len(piece["ID"]), slice(start, start + len(piece["ID"]))
            pieces[number] = {name: values[rows] for name, values in joined.items()}
        return joined

    def map(self, sky: Sky, shell: int) -> np.ndarray:
        return np.asarray(self._items["maps"][shell])


class FolderStore(Store):
    """The summary is written last, and removed first."""

    def __init__(self, path: Path, comm: Comm) -> None:
        super().__init__(comm)
        self.path = path.expanduser().absolute()  # the working directory may change during a run

    def claim(self, forecast: Forecast, overwrite: bool) -> None:
        def check() -> None:
            for path in (earlier := files_in(self.path)):
                atomic.check_free(path, overwrite)
                atomic.check_is_output(path)
            require_room(self.path, forecast.disk_bytes, bytes_in(earlier))
            atomic.check_writable(self.path)

        on_root(self.comm, check)

    def cut_back(self, extent: Extent) -> None:
        def remove() -> None:
            atomic.remove_unfinished(self.path)
            kept = {path for kind in _PATTERNS for path in self._files(kind, extent)}
            for path in files_in(self.path):
                if path not in kept:
                    atomic.remove(path)

        on_root(self.comm, remove)

    def add_piece(self, kind: str, number: int, columns: Columns, record: Record) -> None:
        if self.comm.allreduce(len(columns["ID"])):
            write_catalog(self.path / f"{kind}-{number:06d}", columns, as_attributes(record), False, self.comm)

    def add_map(self, sky: Sky, shell: int, counts: np.ndarray, record: Record) -> None:
        values = *sky.edges[shell : shell + 2], *sky.redshifts[shell : shell + 2], sky.mean(shell)
        cards = dict(zip(("CHI_MIN", "CHI_MAX", "Z_MIN", "Z_MAX", "MEAN"), values, strict=True))
        maps = {"COUNT": counts, "DELTA": sky.contrast(shell, counts)}
        pixels = sky.pixels.numbers if sky.pixels.is_partial else None
        write_maps(self._map_path(shell), sky.nside, pixels, maps, cards, record, self.comm)

    def columns(self, kind: str, empty: Columns, extent: Extent) -> Columns:
        comm, paths = self.comm, on_root(self.comm, lambda: self._files(kind, extent))
        with together(comm):
            spans = {path: share(bigfiles.block_length(path, "ID"), comm.size, comm.rank) for path in paths}
        row = sum(values.itemsize * math.prod(values.shape[1:]) for values in empty.values())
        rows = sum(stop - start for start, stop in spans.values())
        require_memory(comm, 2 * row * rows, f"Loading all of {self.path / kind}-*, and not a piece at a time,")
        with together(comm):
            return {
                name: np.concatenate([like, *(bigfiles.read_rows(path, name, *span) for path, span in spans.items())])
                for name, like in empty.items()
            }

    def map(self, sky: Sky, shell: int) -> np.ndarray:
        with together(self.comm):
            counts = read_map(self._map_path(shell), "COUNT")
        return counts if len(counts) == sky.pixels.count else counts[sky.pixels.numbers]  # version 1 has the whole sky

    def slice_ends(self, edges: np.ndarray) -> np.ndarray:
        """So that one map is open at a time."""
        return edges

    def counted(self, extent: Extent) -> Extent:
        def count() -> Extent:
            files = {kind: self._files(kind, extent) for kind in _PATTERNS}
            newest = _newest([path for paths in files.values() for path in paths])
            return replace(extent, files={kind: len(paths) for kind, paths in files.items()}, newest=newest)

        return on_root(self.comm, count)

    def verify(self, extent: Extent, *kinds: str) -> None:
        def check() -> None:
            for kind in kinds or _PATTERNS:
                paths = self._files(kind, extent)
                if len(paths) != extent.files.get(kind, len(paths)) or _newest(paths) > extent.newest:
                    raise FolderChanged(
                        f"Some of this light cone's {kind} in {self.path} have been removed or replaced. "
                        "Restore them, or record the cone again from its start."
                    )

        on_root(self.comm, check)

    def check_undamaged(self, extent: Extent) -> None:
        def check() -> None:
            for kind in ("particles", "halos"):
                for path in self._files(kind, extent):
                    blocks = (header.parent.name for header in path.glob("*/header"))
                    for name in {*empty_columns(kind, np.dtype(float)), *blocks} - {"Header"}:
                        bigfiles.block_length(path, name)
            for path in self._files("maps", extent):
                check_length(path)

        on_root(self.comm, check)

    def finish(self, record: Record) -> None:
        atomic.write_text(self.path / SUMMARY, json.dumps(record, indent=1) + "\n", True, self.comm)

    def summary(self) -> dict[str, Any]:
        try:
            record = json.loads((self.path / SUMMARY).read_text(encoding="utf-8"))
        except (OSError, ValueError):
            raise ValueError(f"{self.path} holds no finished light cone: {SUMMARY} is missing or damaged.") from None
        check_version(record.get("format_version"), self.path, CONE_VERSION)
        return dict(record) | {"format_version": FORMAT_VERSION}  # that of the catalogs which are given it

    def _files(self, kind: str, extent: Extent) -> list[Path]:
        paths = sorted(self.path.glob(_PATTERNS[kind]))
        return [path for path in paths if extent.holds(kind, int(path.stem.rpartition("-")[2]))]

    def _map_path(self, shell: int) -> Path:
        return self.path / f"shell-{shell:04d}.fits"


def files_in(folder: Path) -> list[Path]:
    """Those of any light cone, its summary first."""
    return [path for pattern in (SUMMARY, *_PATTERNS.values()) for path in sorted(folder.glob(pattern))]


def is_whole(folder: Path) -> bool:
    """Whether it has a summary, and all the files that it counts, undamaged."""
    store = FolderStore(folder, MPI.COMM_SELF)
    try:
        store.verify(extent := Extent(math.inf, 0, store.summary().get("files", {})))
        store.check_undamaged(extent)
    except ValueError:
        return False
    return True


def require_room(folder: Path, needed: float, replaced: float) -> None:
    remedy = "Lower z_max, opening, fraction or nside, or leave out the particles."
    require_disk(folder, needed, replaced, "This light cone", remedy)


def _newest(paths: list[Path]) -> float:
    return max((path.stat().st_mtime for path in paths), default=0.0)
