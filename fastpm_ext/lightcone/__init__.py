"""An observer's past light cone: its particles, halos and HEALPix shells."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from ..io.record import as_attributes, in_solar_masses
from ..parallel.mpi import Comm, together
from ..space.state import State
from ..time.background import Background
from .geometry import Geometry
from .maps import covered_pixels, mean_counts
from .products import Products, empty_columns
from .recorder import Recorder, Store, check_run, note_repeats, store_for
from .stores import FolderStore

if TYPE_CHECKING:
    from nbodykit.source.catalog import ArrayCatalog

    from ..halos.catalog import Halos


class Lightcone:
    """Give it to `Solver.nbody`, and read its products afterwards, on all ranks together.

    observer: in Mpc/h. It may be anywhere, since the box is repeated.
    nside: of the HEALPix maps; None makes none.
    shells: their number, of equal thickness, or their edges in redshift.
    direction, opening: the cone's axis, and the angle in degrees from that to its rim. By default, the full sky.
    particles, fraction: whether to list the particles, and which share of them, chosen by ID.
    halos: find friends-of-friends groups on the cone, as `find_halos` does in a box.
    folder: write the products there as they are made, and keep none in memory.
    """

    def __init__(
        self,
        z_max: float,
        observer: ArrayLike = (0, 0, 0),
        nside: int | None = None,
        shells: int | Sequence[float] = 10,
        *,
        z_min: float = 0.0,
        direction: ArrayLike | None = None,
        opening: float | None = None,
        particles: bool = True,
        fraction: float = 1.0,
        halos: bool = False,
        linking_length: float = 0.2,
        min_particles: int = 20,
        folder: str | os.PathLike | None = None,
        overwrite: bool = False,
    ) -> None:
        self.geometry = Geometry.checked(z_min, z_max, observer, direction, opening, shells)
        self.products = Products(nside, bool(particles), fraction, bool(halos), linking_length, min_particles)
        self._folder, self._overwrite = None if folder is None else Path(folder), overwrite
        self._recorder: Recorder | None = None
        self._results: tuple[Store, Comm, dict[str, Any]] | None = None

    @classmethod
    def open(cls, folder: str | os.PathLike, comm: Comm | None = None) -> Self:
        """A finished light cone, from its folder."""
        comm = MPI.COMM_WORLD if comm is None else comm
        with together(comm):
            summary = (store := FolderStore(Path(folder), comm)).summary()
        cone = cls(**summary["lightcone"], folder=folder)
        cone._results = store, comm, summary
        return cone

    def follow(self, state: State, background: Background, stages: np.ndarray, threads: int) -> Recorder:
        """For the solver, before a run: check it, and return what records it."""
        with together(state.comm):
            if len(state.BoxSize) != 3 or stages[-1] < stages[0]:
                raise ValueError("A light cone needs a run in 3D, forwards in time.")
            if self._recorder:
                self._recorder.check_continues(state, background, stages[0])
            elif self._results:
                raise ValueError("This light cone was read from a folder. Make a new Lightcone for a new run.")
            else:
                check_run(self.geometry, background, stages[0])
        if len(set(state.comm.allgather((self.geometry, self.products, self._folder)))) > 1:
            raise ValueError("The ranks were given different light cones. All must pass the same.")
        if self._recorder is None:
            recorder, store = self._begin(state, background, threads)
            if isinstance(store, FolderStore):
                store.clear(self._overwrite)
            self._recorder = recorder
            note_repeats(recorder.forecast.repeats)
        self._recorder.describe(state)
        return self._recorder

    def resume(self, state: State, background: Background, threads: int, progress: dict[str, np.ndarray]) -> None:
        """For the command line: go on from what `progress` gave at a checkpoint."""
        self._recorder, _ = self._begin(state, background, threads)
        self._recorder.resume(progress)

    def progress(self) -> dict[str, np.ndarray]:
        return self._recorder.progress() if self._recorder else {}

    @property
    def particles(self) -> "ArrayCatalog":
        """Position from the observer in Mpc/h, peculiar Velocity in km/s, ID, and the scale factor Aemit."""
        from nbodykit.source.catalog import ArrayCatalog

        store, comm, summary = self._made("particles", "particles=True")
        columns = store.columns("particles", empty_columns("particles", np.dtype(summary["dtype"])))
        return ArrayCatalog(dict(columns), comm=comm, **as_attributes(summary))

    @property
    def halos(self) -> "Halos":
        """The columns of `particles`, for the centres of mass, and Length, Mass in M☉/h and VelocityDispersion."""
        from ..halos.catalog import Halos

        store, comm, summary = self._made("halos", "halos=True")
        columns = store.columns("halos", empty_columns("halos", np.dtype(summary["dtype"])))
        return Halos.of(columns, as_attributes(in_solar_masses(summary)), comm, None)

    @property
    def maps(self) -> np.ndarray:
        """The particles in each pixel: a row a shell, near ones first, in RING order. Whole on every rank."""
        store, _, summary = self._made("nside", "an nside")
        maps = np.zeros((len(summary["edges"]) - 1, 12 * (self.products.nside or 0) ** 2), np.int64)
        for shell, row in enumerate(maps):
            if (counts := store.map(shell)) is not None:
                row[...] = counts
        return maps

    @property
    def overdensities(self) -> np.ndarray:
        """δ of each shell, against the box's mean density, as GLASS takes it. It is 0 outside `mask`."""
        maps, mean = self.maps, mean_counts(self.edges, self._summary["density"], self.products.nside or 0)
        return np.where(self.mask, maps / mean[:, None] - 1, 0)

    @property
    def mask(self) -> np.ndarray:
        """Whether each pixel lies wholly within the cone."""
        self._made("nside", "an nside")
        return covered_pixels(self.geometry, self.products.nside or 0)

    @property
    def edges(self) -> np.ndarray:
        """Of the shells, as comoving distances in Mpc/h."""
        return np.array(self._summary["edges"])

    @property
    def redshifts(self) -> np.ndarray:
        """Of the shells' edges."""
        return np.array(self._summary["redshifts"])

    @property
    def repeats(self) -> float:
        """The cone's volume over the box's: how often a particle appears, on average."""
        return float(self._summary["repeats"])

    @property
    def _summary(self) -> dict[str, Any]:
        if self._recorder:
            return self._recorder.summary
        if self._results is None:
            raise ValueError("This light cone has seen no run yet. Pass it to Solver.nbody as lightcone=.")
        return self._results[2]

    def _begin(self, state: State, background: Background, threads: int) -> tuple[Recorder, Store]:
        store = store_for(self._folder, state.comm)
        recorder = Recorder(self.geometry, self.products, store, state, background, threads)
        self._results = store, state.comm, recorder.summary
        return recorder, store

    def _made(self, product: str, argument: str) -> tuple[Store, Comm, dict[str, Any]]:
        summary = self._summary
        assert self._results
        if not getattr(self.products, product):
            raise ValueError(f"This light cone did not record that. Give it {argument}.")
        if self._recorder and not self._recorder.is_complete:
            warnings.warn(
                f"The run has not reached z_min = {self.geometry.z_min:g}, so the nearer part of this light cone is "
                "missing. Go on with the run, or give the Lightcone that z_min.",
                stacklevel=3,
            )
        return self._results[0], self._results[1], summary
