"""What is to be made of a light cone, and how large it will be."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..halos.census import Columns
from ..support.checks import positive, whole
from ..time.background import Background
from .geometry import Geometry

_LEAST_SLICE = 250_000  # crossings a rank
THINNEST_SLICE = 20.0  # Mpc/h. Halos need all of a slice at once, and in a thinner one most work would be repeated.
_MOST_IMAGES = 2e7


class Forecast(NamedTuple):
    """Bytes are of all ranks together, but those of maps and of work are each rank's."""

    crossings: float
    particles: float
    repeats: float
    catalog_bytes: float
    map_bytes: float
    working_bytes: float

    @property
    def disk_bytes(self) -> float:
        """A map's file has its contrast too, in single precision."""
        return self.catalog_bytes + 1.5 * self.map_bytes


@dataclass(frozen=True)
class Products:
    nside: int | None
    particles: bool
    fraction: float
    halos: bool
    linking_length: float
    min_particles: int

    def __post_init__(self) -> None:
        if self.nside is not None:
            object.__setattr__(self, "nside", nside := whole("nside", self.nside))
            if nside & (nside - 1) or nside > 2**15:
                raise ValueError(f"nside must be a power of 2 up to 32768, not {nside}.")
        for name in ("fraction", "linking_length"):
            object.__setattr__(self, name, positive(name, getattr(self, name)))
        object.__setattr__(self, "min_particles", whole("min_particles", self.min_particles))
        if self.fraction > 1:
            raise ValueError(f"fraction is the share of the particles to keep, at most 1, not {self.fraction}.")
        if not (self.nside or self.particles or self.halos):
            raise ValueError("This light cone would record nothing. Give it an nside, particles or halos.")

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
        one_map = 8 * 12 * (self.nside or 0) ** 2
        in_slice = self.halos * geometry.volume(max(far - 1.5 * THINNEST_SLICE, 0), far) * count / float(box.prod())
        at_once = min(max(slice_size(count, ranks), in_slice), crossings) / ranks
        working = 6 * word * count / ranks + at_once * (16 * word + 110 + 170 * self.halos) + 5 * one_map
        shells = len(geometry.edges(background)[0]) - 1
        catalogs = particles * (7 * word + 8) + halos * (8 * word + 24)
        return Forecast(crossings, particles, repeats, catalogs, shells * one_map, working)


def is_among(ID: np.ndarray, fraction: float) -> np.ndarray:
    """Whether each is in that share of all IDs. By SplitMix64's hash, since every n-th ID would be a lattice."""
    bits = ID.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return (bits >> np.uint64(11)) < fraction * 2.0**53


def slice_size(particles: int, ranks: int) -> float:
    """The crossings that are held at once."""
    return max(particles / 4, _LEAST_SLICE * ranks)


def empty_columns(kind: str, dtype: np.dtype) -> Columns:
    columns = {name: np.empty((0, 3), dtype) for name in ("Position", "Velocity")}
    columns |= {"ID": np.empty(0, np.uint64), "Aemit": np.empty(0, dtype)}
    if kind == "halos":
        columns |= {"Length": np.empty(0, np.int64), "Mass": np.empty(0), "VelocityDispersion": np.empty(0, dtype)}
    return columns
