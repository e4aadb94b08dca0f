"""The light cone that users hold: a request, and then the recorder of its run or the result in a folder."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from ..halos.definitions import checked_masses
from ..parallel.memory import available_bytes
from ..parallel.mpi import Comm, require_same
from ..space.state import State
from ..time.background import Background
from ..time.stages import not_after
from .geometry import Geometry
from .maps import PartialMaps, Sky
from .products import Products
from .recorder import Phase, Recorder
from .request import Request
from .result import Result
from .stores import Extent, FolderStore, MemoryStore

if TYPE_CHECKING:
    from nbodykit.source.catalog import ArrayCatalog

    from ..halos.catalog import Halos

Catalog = TypeVar("Catalog")


class Lightcone:
    """Give it to `Solver.nbody`, and read its products afterwards, on all ranks together.

    observer: in Mpc/h. It may be anywhere, since the box is repeated.
    nside: of the HEALPix maps; None makes none.
    shells: their number, of equal thickness, or their edges in redshift.
    direction, opening: the cone's axis, and the angle in degrees from that to its rim. By default, the full sky.
    particles, fraction: whether to list the particles, and which share of them, chosen by ID.
    halos: find friends-of-friends groups on the cone, as `find_halos` does in a box.
    masses: also measure the halos' spheres of these densities, each at its own redshift.
    folder: write the products there as they are made, and keep none in memory.
    """

    _source: Recorder | Result | None = None
    _catalogs: Mapping[str, tuple[Extent, Any]] = MappingProxyType({})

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
        masses: str | Sequence[str] = (),
        folder: str | os.PathLike | None = None,
        overwrite: bool = False,
    ) -> None:
        self.geometry = Geometry.checked(z_min, z_max, observer, direction, opening, shells)
        groups = bool(halos), linking_length, min_particles, checked_masses(masses)
        self.products = Products(nside, bool(particles), fraction, *groups)
        self._folder, self._overwrite = None if folder is None else Path(folder), overwrite

    @classmethod
    def open(cls, folder: str | os.PathLike, comm: Comm | None = None) -> Self:
        """A finished light cone, from its folder."""
        result = Result.in_folder(Path(folder), MPI.COMM_WORLD if comm is None else comm)
        cone = cls(**result.summary["lightcone"], folder=folder)
        cone._source = result
        return cone

    def follow(
        self, state: State, background: Background, stages: np.ndarray, threads: int,
        force: Mapping[str, Any] | None = None,
    ) -> Recorder:  # fmt: skip
        """For the solver, before a run: check it, and return what records it. A refusal changes nothing."""
        request, recorder, comm = Request(self.geometry, self.products), self._source, state.comm
        if len(state.BoxSize) != 3 or (np.diff(stages) < 0).any():
            raise ValueError("A light cone needs a run in 3D, forwards in time.")
        require_same(comm, "light cones", request, self._folder, self._overwrite, type(recorder))
        if isinstance(recorder, Result):
            raise ValueError("This light cone was read from a folder. Make a new Lightcone for a new run.")
        doubts = []
        if recorder:
            recorder.check_continues(state, background, stages[0])
        if recorder is None or recorder.phase is Phase.WAITING:
            request.check_run(background, stages[0])
            store = FolderStore(self._folder, comm) if self._folder else MemoryStore(comm)
            may_replace = self._overwrite or bool(recorder and recorder.left_remains)
            recorder = Recorder(request, store, state, background, threads)
            store.claim(recorder.forecast, may_replace)
            if not self._source:
                doubts = self._first_doubts(request, background, stages, recorder.forecast.repeats)
                doubts += request.doubts_of_force(force, state.BoxSize, state.csize, background)
        for doubt in (*doubts, *request.doubts_at_end(background, stages[-1])):
            warnings.warn(doubt, stacklevel=3)
        recorder.follow(state, stages)
        self._source = recorder
        return recorder

    def progress(self) -> dict[str, np.ndarray]:
        """For a checkpoint at a stage: this rank's share of what the folder does not hold yet."""
        return self._source.progress() if isinstance(self._source, Recorder) else {}

    def resume(self, state: State, background: Background, threads: int, progress: dict[str, np.ndarray]) -> None:
        """Go on in the folder from a checkpoint's state, and what `progress` gave then."""
        if self._folder is None:
            raise ValueError("Only a light cone with a folder can be resumed. Give it the one that it began with.")
        request, store = Request(self.geometry, self.products), FolderStore(self._folder, state.comm)
        (recorder := Recorder(request, store, state, background, threads)).restore(state, progress)
        self._source = recorder

    @property
    def particles(self) -> "ArrayCatalog":
        """Position from the observer in Mpc/h, peculiar Velocity in km/s, ID, and the scale factor Aemit."""
        return self._catalog("particles", Result.particles)

    @property
    def halos(self) -> "Halos":
        """The columns of `particles` and of `find_halos`, and a HaloID that tells a halo's images apart."""
        return self._catalog("halos", lambda result: result.halos(self.geometry))

    @property
    def partial(self) -> PartialMaps:
        """The maps in the cone's own pixels alone, which for a narrow cone take far less memory."""
        result, sky = self._made("nside", "an nside"), self._sky
        maps = result.maps(sky)
        return PartialMaps(sky.pixels.numbers, maps, sky.contrasts(maps), sky.mask)

    @property
    def maps(self) -> np.ndarray:
        """The particles in each pixel: a row a shell, near ones first, in RING order. Whole on every rank."""
        return self._on_whole_sky(self._made("nside", "an nside").maps(self._sky))

    @property
    def overdensities(self) -> np.ndarray:
        """δ of each shell, against the box's mean density, as GLASS takes it. It is 0 outside `mask`."""
        result, sky = self._made("nside", "an nside"), self._sky
        return self._on_whole_sky(sky.contrasts(result.maps(sky)))

    @property
    def mask(self) -> np.ndarray:
        """Whether each pixel lies wholly within the cone."""
        self._made("nside", "an nside")
        return self._on_whole_sky(self._sky.mask)

    @property
    def edges(self) -> np.ndarray:
        """Of the shells, as comoving distances in Mpc/h."""
        return self._sky.edges

    @property
    def redshifts(self) -> np.ndarray:
        """Of the shells' edges."""
        return self._sky.redshifts

    @property
    def repeats(self) -> float:
        """The cone's volume over the box's: how often a particle appears, on average."""
        return float(self._result.summary["repeats"])

    @property
    def _result(self) -> Result:
        result = self._source.result if isinstance(self._source, Recorder) else self._source
        if result is None:
            raise ValueError("This light cone has seen no run yet. Pass it to Solver.nbody as lightcone=.")
        return result

    @property
    def _sky(self) -> Sky:
        return self._result.sky(self.geometry, self.products.nside or 0)

    def _on_whole_sky(self, values: np.ndarray) -> np.ndarray:
        pixels = self._sky.pixels
        needed = values.nbytes / pixels.count * 12 * pixels.nside**2
        # Not collective, since one rank alone may read a cone that is in memory.
        if pixels.is_partial and needed > available_bytes():
            raise MemoryError(f"The whole sky would take {needed / 1e9:.3g} GB. Read the cone's partial instead.")
        return pixels.on_whole_sky(values)

    def _catalog(self, kind: str, read: Callable[[Result], Catalog]) -> Catalog:
        """The same object until the cone grows, so that columns given to it stay."""
        result = self._made(kind, f"{kind}=True")
        if kind not in self._catalogs or self._catalogs[kind][0] is not result.extent:
            self._catalogs = {**self._catalogs, kind: (result.extent, read(result))}
        return cast(Catalog, self._catalogs[kind][1])

    def _made(self, product: str, argument: str) -> Result:
        result = self._result
        if not getattr(self.products, product):
            raise ValueError(f"This light cone did not record that. Give it {argument}.")
        if not result.is_complete:
            warnings.warn(
                f"The run has not reached z_min = {self.geometry.z_min:g}, so the nearer part of this light cone is "
                "missing. Go on with the run, or give the Lightcone that z_min.",
                stacklevel=3,
            )
        return result

    def _first_doubts(self, request: Request, background: Background, stages: np.ndarray, repeats: float) -> list[str]:
        doubts = request.doubts_at_start(background, stages[0], repeats)
        if self._folder and not not_after(self.geometry.a_last, stages[-1]):
            doubts.append(
                f"This run ends at z = {1 / stages[-1] - 1:.6g}, before z_min = {self.geometry.z_min:g}. Unless it "
                f"goes on, {self._folder} will hold no light cone that can be opened. Give the Lightcone that z_min."
            )
        return doubts
