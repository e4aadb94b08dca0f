"""What a light cone holds, as catalogs and maps."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ..halos.census import Columns
from ..io.record import as_attributes, in_solar_masses
from ..parallel.mpi import Comm, on_root
from .geometry import Geometry
from .maps import Sky
from .products import empty_columns
from .stores import Extent, FolderStore, Store

if TYPE_CHECKING:
    from nbodykit.source.catalog import ArrayCatalog

    from ..halos.catalog import Halos


@dataclass(frozen=True)
class Result:
    """Every method is collective."""

    store: Store
    extent: Extent
    summary: dict[str, Any]
    is_complete: bool

    @classmethod
    def in_folder(cls, folder: Path, comm: Comm) -> Self:
        store = FolderStore(folder, comm)
        summary = on_root(comm, store.summary)
        found = store.counted(Extent(math.inf, 0))
        return cls(store, Extent(math.inf, 0, summary.pop("files", found.files), found.newest), summary, True)

    def particles(self) -> "ArrayCatalog":
        from nbodykit.source.catalog import ArrayCatalog

        return ArrayCatalog(self._columns("particles"), comm=self.store.comm, **as_attributes(self.summary))

    def halos(self) -> "Halos":
        from ..halos.catalog import Halos

        return Halos.of(self._columns("halos"), as_attributes(in_solar_masses(self.summary)), self.store.comm, None)

    def maps(self, nside: int) -> np.ndarray:
        self.store.verify(self.extent, "maps")
        maps = np.zeros((len(self.summary["edges"]) - 1, 12 * nside**2), np.int64)
        for shell, row in enumerate(maps):
            if self.extent.holds("maps", shell):
                row[...] = self.store.map(shell)
        return maps

    def sky(self, geometry: Geometry, nside: int) -> Sky:
        edges, redshifts = (np.array(self.summary[name]) for name in ("edges", "redshifts"))
        return Sky(geometry, nside, edges, redshifts, self.summary["density"])

    def _columns(self, kind: str) -> Columns:
        self.store.verify(self.extent, kind)
        return self.store.columns(kind, empty_columns(kind, np.dtype(self.summary["dtype"])), self.extent)
