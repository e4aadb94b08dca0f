"""Where a light cone's products are kept: in memory, or in a folder."""

import json
import math
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..halos.census import Columns
from ..io import atomic, bigfiles
from ..io.catalogs import write_catalog
from ..io.healpix_maps import read_map, write_maps
from ..io.record import as_attributes, check_version
from ..parallel.memory import require_memory
from ..parallel.mpi import Comm, share, together

SUMMARY = "lightcone.json"
_PIECES = ("particles", "halos")


class MemoryStore:
    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        self._pieces: dict[str, list[Columns]] = {kind: [] for kind in _PIECES}
        self._maps: dict[int, np.ndarray] = {}

    def require_room(self, needed: float, for_maps: float) -> None:
        task = "Without a folder to write to, this light cone"
        require_memory(self._comm, 2 * (needed / self._comm.size + for_maps), task)  # joining the pieces copies them

    def add_piece(self, kind: str, number: int, columns: Columns, record: Mapping[str, Any]) -> None:
        self._pieces[kind].append(columns)

    def add_map(self, shell: int, counts: np.ndarray) -> None:
        self._maps[shell] = counts

    def columns(self, kind: str, empty: Columns) -> Columns:
        pieces = self._pieces[kind]
        pieces[:] = [{name: np.concatenate([piece[name] for piece in (empty, *pieces)]) for name in empty}]
        return pieces[0]

    def map(self, shell: int) -> np.ndarray | None:
        return self._maps.get(shell)


class FolderStore:
    """Catalogs are numbered pieces, far ones first. The summary is written last. Every method is collective."""

    def __init__(self, path: Path, comm: Comm) -> None:
        self.path, self._comm = path, comm

    def require_room(self, needed: float, for_maps: float) -> None:
        with together(self._comm):
            if self._comm.rank == 0:
                free = shutil.disk_usage(next(p for p in (self.path, *self.path.absolute().parents) if p.exists())).free
                free += sum(file.stat().st_size for file in self.path.rglob("*") if file.is_file())
                if (total := needed + 1.5 * for_maps) > free:
                    raise OSError(
                        f"This light cone needs {total / 1e9:.3g} GB in {self.path}, but {free / 1e9:.3g} GB are free. "
                        "Lower z_max, opening, fraction or nside, or leave out the particles."
                    )

    def clear(self, overwrite: bool, from_piece: int = 0, below_shell: float = np.inf) -> None:
        with together(self._comm):
            if self._comm.rank == 0:
                atomic.check_writable(self.path)
                atomic.remove_unfinished(self.path)
                stale = [
                    *self.path.glob(SUMMARY),
                    *(p for p in self.path.glob("shell-*.fits") if _number(p) < below_shell),
                ]
                stale += [path for kind in _PIECES for path in self._pieces(kind) if _number(path) >= from_piece]
                for path in stale:
                    atomic.check_free(path, overwrite)
                    atomic.remove(path)

    def add_piece(self, kind: str, number: int, columns: Columns, record: Mapping[str, Any]) -> None:
        if self._comm.allreduce(len(columns["ID"])):
            write_catalog(self.path / f"{kind}-{number:06d}", columns, as_attributes(record), False, self._comm)

    def write_map(
        self, shell: int, maps: Mapping[str, np.ndarray], cards: Mapping[str, Any], record: Mapping[str, Any]
    ) -> None:
        write_maps(self._map_path(shell), maps, cards, record, self._comm)

    def finish(self, record: Mapping[str, Any]) -> None:
        atomic.write_text(self.path / SUMMARY, json.dumps(record, indent=1) + "\n", True, self._comm)

    def summary(self) -> dict[str, Any]:
        try:
            record = json.loads((self.path / SUMMARY).read_text(encoding="utf-8"))
        except (OSError, ValueError):
            raise ValueError(f"{self.path} holds no finished light cone: {SUMMARY} is missing or damaged.") from None
        check_version(record.get("format_version"), self.path)
        return record

    def columns(self, kind: str, empty: Columns) -> Columns:
        comm = self._comm
        with together(comm):
            spans = {p: share(bigfiles.block_length(p, "ID"), comm.size, comm.rank) for p in self._pieces(kind)}
        row = sum(values.itemsize * math.prod(values.shape[1:]) for values in empty.values())
        rows = sum(stop - start for start, stop in spans.values())
        require_memory(comm, 2 * row * rows, f"Loading all of {self.path / kind}-*, and not a piece at a time,")
        with together(comm):
            return {
                name: np.concatenate([like, *(bigfiles.read_rows(path, name, *span) for path, span in spans.items())])
                for name, like in empty.items()
            }

    def map(self, shell: int) -> np.ndarray | None:
        return read_map(path, "COUNT") if (path := self._map_path(shell)).exists() else None

    def _pieces(self, kind: str) -> list[Path]:
        return sorted(self.path.glob(f"{kind}-{'[0-9]' * 6}"))

    def _map_path(self, shell: int) -> Path:
        return self.path / f"shell-{shell:04d}.fits"


def _number(path: Path) -> int:
    return int(path.stem.rpartition("-")[2])
