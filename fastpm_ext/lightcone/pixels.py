"""Which HEALPix pixels, in RING order, a cone's maps have."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from ducc0.healpix import Healpix_Base

from .geometry import Geometry

_CHUNK = 1 << 20


@dataclass(frozen=True, eq=False)
class Pixels:
    """Runs of pixels, each a start and an end: all that the cone touches, or the whole sky if it has half or more."""

    nside: int
    runs: np.ndarray

    @classmethod
    def of(cls, geometry: Geometry, nside: int) -> Self:
        if geometry.opening >= 90:
            return cls(nside, np.array([[0, 12 * nside**2]]))
        sphere, (x, y, z) = Healpix_Base(nside, "RING"), geometry.direction
        axis = np.array([math.atan2(math.hypot(x, y), z), math.atan2(y, x) % math.tau])
        return cls(nside, sphere.query_disc(axis, math.radians(geometry.opening) + 1.001 * sphere.max_pixrad()))

    @property
    def count(self) -> int:
        return int(np.diff(self.runs).sum())

    @property
    def is_partial(self) -> bool:
        return self.count < 12 * self.nside**2

    @property
    def numbers(self) -> np.ndarray:
        return np.concatenate([np.arange(*run) for run in self.runs])

    def places_of(self, X: np.ndarray, threads: int) -> np.ndarray:
        """Among these pixels, for directions within the cone."""
        numbers = Healpix_Base(self.nside, "RING").vec2pix(X, nthreads=threads)
        if self.is_partial:
            skipped = self.runs[:, 1] - np.diff(self.runs).cumsum()
            numbers -= skipped[np.searchsorted(self.runs[:, 0], numbers, "right") - 1]
        return numbers

    def mask(self, geometry: Geometry) -> np.ndarray:
        """Whether each lies wholly within the cone."""
        if geometry.opening == 180:
            return np.ones(self.count, bool)
        sphere, parts = Healpix_Base(self.nside, "RING"), np.array_split(self.numbers, self.count // _CHUNK + 1)
        return np.concatenate([_wholly_inside(geometry, sphere, part) for part in parts])

    def on_whole_sky(self, values: np.ndarray) -> np.ndarray:
        """With 0 in the other pixels, along the last axis."""
        if not self.is_partial:
            return values
        whole = np.zeros((*values.shape[:-1], 12 * self.nside**2), values.dtype)
        whole[..., self.numbers] = values
        return whole


def holds_a_pixel(geometry: Geometry, nside: int) -> bool:
    """If any pixel lies wholly within the cone, then one at or next to its axis does."""
    pixels = Healpix_Base(nside, "RING")
    central = pixels.vec2pix(np.array([geometry.direction]))
    near = np.append(central, pixels.neighbors(central))
    return geometry.opening == 180 or bool(_wholly_inside(geometry, pixels, near[near >= 0]).any())


def _wholly_inside(geometry: Geometry, pixels: Healpix_Base, numbers: np.ndarray) -> np.ndarray:
    angle = math.radians(geometry.opening) - pixels.max_pixrad()
    return pixels.pix2vec(numbers) @ geometry.direction > (math.cos(angle) if angle > 0 else 1)
