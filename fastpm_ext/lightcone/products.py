"""What is to be made of a light cone, and how large it will be."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..halos.census import Columns
from ..halos.definitions import widest_sphere
from ..halos.spheres import sphere_columns
from ..support.checks import positive, whole
from ..time.background import Background
from .geometry import Geometry
from .pixels import Pixels

_LEAST_SLICE = 250_000  # crossings a rank
THINNEST_SLICE = 20.0  # Mpc/h. In a thinner one, much of the work on halos would be repeated.
_MOST_IMAGES = 2e7
_BITS_OF_ID, _SCRAMBLER = 36, np.uint64(0x9E3779B97F4A7C15)
_HALO_MARGIN = 10.0


class Forecast(NamedTuple):
    """Bytes are of all ranks together, but those of maps and of work are each rank's."""

    crossings: float
    particles: float
    repeats: float
    catalog_bytes: float
    map_bytes: float
    working_bytes: float
    disk_bytes: float


@dataclass(frozen=True)
class Products:
    nside: int | None
    particles: bool
    fraction: float
    halos: bool
    linking_length: float
    min_particles: int
    masses: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.nside is not None:
            object.__setattr__(self, "nside", nside := whole("nside", self.nside))
            if nside & (nside - 1) or nside > 2**15:
                raise ValueError(f"nside must be a power of 2 up to 32768, not {nside}.")
        for name in ("fraction", "linking_length"):
            object.__setattr__(self, name, positive(name, getattr(self, name)))
        object.__setattr__(self, "min_particles", whole("min_particles", self.min_particles))
        if self.masses and not self.halos:
            raise ValueError("A light cone's masses are those of its halos. Give it halos=True.")
        if self.fraction > 1:
            raise ValueError(f"fraction is the share of the particles to keep, at most 1, not {self.fraction}.")
        if not (self.nside or self.particles or self.halos):
            raise ValueError("This light cone would record nothing. Give it an nside, particles or halos.")

    @property
    def margin(self) -> float:
        """The Mpc/h around the cone that are needed for the halos on its edges to be whole."""
        return max(_HALO_MARGIN * self.halos, 2 * widest_sphere(self.masses))

    def forecast(
        self, geometry: Geometry, background: Background, box: np.ndarray, count: int, dtype: np.dtype, ranks: int
    ) -> Forecast:
        near, far = geometry.depths(background)
        low, high = geometry.corners(far)
        if ((high - low) / box).prod() > _MOST_IMAGES:
            raise ValueError(
                f"A light cone {far:.0f} Mpc/h deep is too large for a box of {box.min():g}. "
                "Use a larger box, or lower z_max or the opening."
            )
        repeats = geometry.volume(near, far) / float(box.prod())
        crossings, word = repeats * count, dtype.itemsize
        particles = crossings * self.fraction * self.particles
        halos = crossings * self.halos * 0.1 / self.min_particles  # about, in a clustered box
        pixels = Pixels.of(geometry, self.nside) if self.nside else None
        one_map, spacing = 8 * pixels.count if pixels else 0, float(box.prod() / count) ** (1 / 3)
        wider = geometry.widened(self.margin, far)
        searched = wider.volume(max(near - self.margin, 0), far + self.margin) / spacing**3
        at_once = min((ring_size if self.halos else slice_size)(count, ranks), searched) / ranks
        each = 16 * word + 110 + 130 * self.halos + 200 * bool(self.masses)
        working = 6 * word * count / ranks + at_once * each + 5 * one_map

        def in_layer(thickness: float) -> float:
            return wider.volume(max(far - thickness, 0), far) / spacing**3 / ranks

        # What waits for the next slice. That of the step's start is kept beside it, in case the step fails.
        working += 2 * self.halos * in_layer(spacing) * (3 * word + 32)
        working += 2 * in_layer(2.5 * widest_sphere(self.masses)) * 3 * word
        maps = (len(geometry.edges(background)[0]) - 1) * one_map
        of_spheres = sum(
            np.empty((1, *c.shape[1:]), c.dtype).nbytes for c in sphere_columns(self.masses, dtype).values()
        )
        catalogs = particles * (7 * word + 8) + halos * (8 * word + 32 + of_spheres)
        # A map's file has its contrast too, in single precision, and may number its pixels.
        on_disk = catalogs + maps * (1.5 + bool(pixels and pixels.is_partial))
        return Forecast(crossings, particles, repeats, catalogs, maps, working, on_disk)


def is_among(ID: np.ndarray, fraction: float) -> np.ndarray:
    """Whether each is in that share of all IDs. By SplitMix64's hash, since every n-th ID would be a lattice."""
    bits = ID.astype(np.uint64) + _SCRAMBLER
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return (bits >> np.uint64(11)) < fraction * 2.0**53


def halo_ids(halos: Columns, geometry: Geometry, far: float, box: np.ndarray) -> np.ndarray:
    """Their IDs, with the number of the eighth of a box that they are in, since no two images can share one."""
    half = box / 2
    low, high = (np.floor(corner / half).astype(int) for corner in geometry.corners(far))
    cells = np.floor(halos["Position"] / half).astype(int) - low
    image = np.ravel_multi_index(tuple(cells.T), high - low + 1, "clip").astype(np.uint64)
    image += (halos["ID"] >> _BITS_OF_ID) * _SCRAMBLER  # so that longer IDs do not pass for another image's
    return halos["ID"] + (image << _BITS_OF_ID)


def slice_size(particles: int, ranks: int) -> float:
    """The crossings that are held at once."""
    return max(particles / 4, _LEAST_SLICE * ranks)


def ring_size(particles: int, ranks: int) -> float:
    """Those among which halos are sought at once."""
    return slice_size(particles // 3, ranks)


def empty_columns(kind: str, dtype: np.dtype, masses: tuple[str, ...] = ()) -> Columns:
    """Those that every piece has, whichever release wrote it."""
    columns = {name: np.empty((0, 3), dtype) for name in ("Position", "Velocity")}
    columns |= {"ID": np.empty(0, np.uint64), "Aemit": np.empty(0, dtype)}
    if kind == "halos":
        columns |= {"Length": np.empty(0, np.int64), "Mass": np.empty(0), "VelocityDispersion": np.empty(0, dtype)}
        columns |= sphere_columns(masses, dtype)
    return columns
