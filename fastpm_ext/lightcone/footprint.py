"""A survey's volume: the places and redshifts in it, its number density, and random points."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from ..halos.census import Columns
from ..parallel.mpi import Comm, share
from ..time.background import Background
from .geometry import HUBBLE_DISTANCE, Geometry, time_of_distance

_LIGHT_SPEED = 100 * HUBBLE_DISTANCE  # km/s
_BINS, _GALAXIES_A_DEGREE, _DEPTH_A_DEGREE = 1024, 100, 700.0  # the last in Mpc/h
_MOST_MISMATCH, _MOST_MISPLACED = 0.04, 0.15
_GOLDEN = (math.sqrt(5) - 1) / 2
_BLOCK = 1 << 16  # random points


@dataclass(frozen=True)
class Footprint:
    geometry: Geometry
    background: Background

    def observe(self, galaxies: Columns, comm: Comm) -> Columns:
        """Those that lie within it and are seen there too, with their places on the sky. Collective."""
        geometry, X = self.geometry, galaxies["Position"]
        r = np.maximum(np.linalg.norm(X, axis=1), 1e-30)
        near, far = self._edges[[0, -1]]
        true = 1 / self._time_at(r.clip(near, far)) - 1
        seen = (1 + true) * (1 + np.einsum("ij,ij->i", galaxies["Velocity"], X) / r / _LIGHT_SPEED) - 1
        kept = geometry.holds(X, r, near, far) & (seen >= geometry.z_min) & (seen <= geometry.z_max)
        apparent = self._distance_at(1 / (1 + seen[kept])).clip(near, far)
        columns = {name: values[kept] for name, values in galaxies.items()} | {"Redshift": true[kept]}
        columns |= self._on_sky(X[kept] / r[kept, None], apparent, self.densities(apparent, comm))
        return columns | {"VelocityOffset": columns["ObservedPosition"] - columns["Position"]}

    def densities(self, distances: np.ndarray, comm: Comm) -> np.ndarray:
        """In fine shells, per (Mpc/h)³: the likeliest whose logarithm is a polynomial of low degree. Collective.

        Anything less stiff would follow the clustering along the line of sight, and so hide it.
        """
        counts = comm.allreduce(np.histogram(distances.clip(*self._edges[[0, -1]]), self._edges)[0])
        total, volumes = counts.sum(), self._volumes
        usual = min(2 + int(np.ptp(self._edges) / _DEPTH_A_DEGREE), total // _GALAXIES_A_DEGREE)
        shares, found = volumes / volumes.sum(), counts / max(total, 1)
        for degree in (usual, usual + 1, usual + 2, *range(usual - 1, 0, -1)) if usual else ():
            fitted = _likeliest_shares(found, shares, degree)
            # nbodykit refuses galaxies and randoms whose mean densities differ, as a few rich clusters can make them.
            over_mean = fitted / volumes / (fitted @ (fitted / volumes))
            if abs(found @ over_mean - 1) + over_mean.max() / total < _MOST_MISMATCH:  # with one random's worth
                shares = fitted
                break
        if usual and (misplaced := np.abs((shares - found).cumsum()).max()) > _MOST_MISPLACED:
            warnings.warn(
                f"The fitted density misplaces {misplaced:.0%} of the galaxies in redshift, so NZ and randoms give "
                "false power on large scales. Make cuts in redshift afterwards, or take a larger cone.",
                stacklevel=3,
            )
        return shares * total / volumes

    def looked_up(self, densities: np.ndarray, distances: np.ndarray) -> np.ndarray:
        return densities[np.searchsorted(self._edges[1:-1], distances)]

    def random_points(self, count: int, densities: np.ndarray, seed: int, comm: Comm) -> Columns:
        """This rank's share of `count`, which are the same on any ranks."""
        start, stop = share(count, comm.size, comm.rank)
        blocks = range(start // _BLOCK, stop // _BLOCK + 1)
        drawn = np.vstack([np.random.default_rng([seed, block]).random((_BLOCK, 2)) for block in blocks])
        height, turn = drawn[start % _BLOCK :][: stop - start].T
        depth = (np.random.default_rng(seed).random() + _GOLDEN * np.arange(start, stop)) % 1  # even, however few
        within = np.append(0, (densities * self._volumes).cumsum())
        r = np.cbrt(np.interp(depth * within[-1], within, self._edges**3))
        axis, cosine = np.array(self.geometry.direction), 1 - 2 * self.geometry.sky_fraction * height
        sideways = np.cross(axis, np.eye(3)[np.abs(axis).argmin()])
        sideways /= np.linalg.norm(sideways)
        around = np.outer(np.cos(math.tau * turn), sideways) + np.outer(
            np.sin(math.tau * turn), np.cross(axis, sideways)
        )
        columns = self._on_sky(np.outer(cosine, axis) + np.sqrt(1 - cosine**2)[:, None] * around, r, densities)
        return columns | {"Position": columns["ObservedPosition"]}

    def _on_sky(self, directions: np.ndarray, r: np.ndarray, densities: np.ndarray) -> Columns:
        x, y, z = directions.T
        return {
            "RA": np.degrees(np.arctan2(y, x)) % 360,
            "Dec": np.degrees(np.arctan2(z, np.hypot(x, y))),
            "ObservedRedshift": 1 / self._time_at(r) - 1,
            "ObservedPosition": directions * r[:, None],
            "NZ": self.looked_up(densities, r),
        }

    @cached_property
    def _edges(self) -> np.ndarray:
        return np.linspace(*self.geometry.depths(self.background), _BINS + 1)

    @property
    def _volumes(self) -> np.ndarray:
        return np.diff(self._edges**3) * self.geometry.volume(0, 1)

    @cached_property
    def _time_at(self) -> CubicSpline:
        return time_of_distance(self.background, self.geometry.a_first, self.geometry.a_last)

    @cached_property
    def _distance_at(self) -> CubicSpline:
        r = self._time_at.x[::-1]
        return CubicSpline(self._time_at(r), r)


def _likeliest_shares(found: np.ndarray, volumes: np.ndarray, degree: int) -> np.ndarray:
    """Both arrays sum to 1."""
    terms = legvander(np.linspace(-1, 1, len(found)), degree)[:, 1:]

    def misfit(weights: np.ndarray) -> tuple[float, np.ndarray]:
        logs = log_softmax(terms @ weights + np.log(volumes))
        return -found @ logs, (np.exp(logs) - found) @ terms

    return softmax(terms @ minimize(misfit, np.zeros(degree), jac=True, tol=1e-9).x + np.log(volumes))
