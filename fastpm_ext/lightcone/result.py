"""What a light cone holds, as catalogs and maps."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ..halos.census import Columns
from ..io.record import as_attributes, in_solar_masses
from ..parallel.mpi import Comm, on_root
from ..time.background import Background
from .geometry import Geometry
from .maps import Sky
from .products import empty_columns, halo_ids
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

    def halos(self, geometry: Geometry) -> "Halos":
        from .survey import SkyHalos

        columns, far = self._columns("halos"), geometry.depths(Background.from_parameters(self.summary["cosmology"]))[1]
        # Worked out anew, since the pieces of 0.2.0 lack it.
        columns["HaloID"] = halo_ids(columns, geometry, far, np.array(self.summary["PeriodicBox"]))
        return SkyHalos.of(columns, as_attributes(in_solar_masses(self.summary)), self.store.comm, None)

    def maps(self, sky: Sky) -> np.ndarray:
        """In the sky's pixels."""
        self.store.verify(self.extent, "maps")
        maps = np.zeros((len(sky.edges) - 1, sky.pixels.count), np.int64)
        for shell, row in enumerate(maps):
            if self.extent.holds("maps", shell):
                row[...] = self.store.map(sky, shell)
        return maps

    def sky(self, geometry: Geometry, nside: int) -> Sky:
        edges, redshifts = (np.array(self.summary[name]) for name in ("edges", "redshifts"))
        return Sky(geometry, nside, edges, redshifts, self.summary["density"])

    def _columns(self, kind: str) -> Columns:
        self.store.verify(self.extent, kind)
        empty = empty_columns(kind, np.dtype(self.summary["dtype"]), tuple(self.summary.get("masses", "").split()))
        return self.store.columns(kind, empty, self.extent)
