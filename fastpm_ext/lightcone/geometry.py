"""The part of the observer's past light cone that is wanted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from ..analysis.poles import unit_vector
from ..space.state import as_finite_floats
from ..support.checks import ROUNDING, finite, positive, whole
from ..support.limits import MOST_SHELLS
from ..time.background import Background
from ..time.stages import not_after

HUBBLE_DISTANCE = 2997.92458  # c/H₀ in Mpc/h


def distance(background: Background, a: float) -> float:
    """Comoving, in Mpc/h, to the light cone at time `a`."""
    return HUBBLE_DISTANCE * float(background.kick_integral(float(a), 1.0))


def time_of_distance(background: Background, a0: float, a1: float) -> CubicSpline:
    """The inverse of `distance` between two times."""
    log_a = np.linspace(math.log(a0), math.log(a1), 513)
    a = np.exp(log_a)
    covered = CubicSpline(log_a, HUBBLE_DISTANCE / (a * background.H(a))).antiderivative()(log_a)
    return CubicSpline((distance(background, a1) + covered[-1] - covered)[::-1], a[::-1])


@dataclass(frozen=True)
class Geometry:
    z_min: float
    z_max: float
    observer: tuple[float, ...]
    direction: tuple[float, ...]
    opening: float  # degrees from the axis to the rim
    shells: int | tuple[float, ...]

    @classmethod
    def checked(
        cls, z_min: float, z_max: float, observer: ArrayLike, direction: ArrayLike | None, opening: float | None,
        shells: int | Sequence[float],
    ) -> "Geometry":  # fmt: skip
        z_min = 0.0 if -ROUNDING < finite("z_min", z_min) < 0 else z_min
        if not 0 <= z_min < positive("z_max", z_max):
            raise ValueError(f"The light cone needs 0 <= z_min < z_max, not {z_min:g} and {z_max:g}.")
        place = as_finite_floats("observer", observer).astype(float)
        if place.shape != (3,):
            raise ValueError(f"observer must be three coordinates in Mpc/h, not {observer!r}.")
        if direction is not None and opening is None:
            raise ValueError("A direction needs an opening: the angle in degrees from the cone's axis to its rim.")
        if positive("opening", opening := 180.0 if opening is None else opening) > 180:
            raise ValueError(f"opening is the angle in degrees from the axis to the rim, at most 180, not {opening}.")
        axis = unit_vector("direction", (0, 0, 1) if direction is None else direction)
        edges = (
            _checked_edges(shells, z_min, z_max) if np.ndim(shells) else whole("shells", shells, maximum=MOST_SHELLS)
        )
        return cls(float(z_min), float(z_max), tuple(place.tolist()), tuple(axis.tolist()), float(opening), edges)

    @property
    def a_first(self) -> float:
        return 1 / (1 + self.z_max)

    @property
    def a_last(self) -> float:
        return 1 / (1 + self.z_min)

    @property
    def sky_fraction(self) -> float:
        return math.sin(math.radians(self.opening) / 2) ** 2

    def depths(self, background: Background) -> tuple[float, float]:
        """The nearest and the farthest distance."""
        return distance(background, self.a_last), distance(background, self.a_first)

    def volume(self, near: float, far: float) -> float:
        return 4 / 3 * math.pi * self.sky_fraction * (far**3 - near**3)

    def widened(self, margin: float, far: float) -> "Geometry":
        """By that many Mpc/h at that distance."""
        return replace(self, opening=min(self.opening + math.degrees(margin / max(far, 1e-9)), 180.0))

    def corners(self, far: float) -> tuple[np.ndarray, np.ndarray]:
        """Of the box around the cone out to that distance, from the observer."""
        off_axis = np.arccos(np.clip(np.outer([-1, 1], self.direction), -1, 1))
        low, high = far * np.cos(np.clip(off_axis - math.radians(self.opening), 0, math.pi / 2)) + 1e-6
        return -low, high

    def edges(self, background: Background) -> tuple[np.ndarray, np.ndarray]:
        """Of the shells, in distance and in redshift. A number of them are equally thick."""
        if not isinstance(self.shells, int):
            return np.array([distance(background, 1 / (1 + z)) for z in self.shells]), np.array(self.shells)
        edges = np.linspace(*self.depths(background), self.shells + 1)
        inner = 1 / time_of_distance(background, self.a_first, self.a_last)(edges[1:-1]) - 1
        return edges, np.array([self.z_min, *inner, self.z_max])

    def holds(self, X: np.ndarray, r: np.ndarray, near: float, far: float) -> np.ndarray:
        inside = (r >= near) & (r <= far)
        return (
            inside & (X @ self.direction >= r * math.cos(math.radians(self.opening))) if self.opening < 180 else inside
        )


def _checked_edges(shells: Any, z_min: float, z_max: float) -> tuple[float, ...]:
    whole("The number of shells", max(len(shells) - 1, 1), maximum=MOST_SHELLS)
    z = as_finite_floats("shells", shells).astype(float)
    within = z.ndim == 1 and len(z) > 1 and not_after(1 + z_min, 1 + z[0]) and not_after(1 + z[-1], 1 + z_max)
    if not within or (np.diff(z := np.clip(z, z_min, z_max)) <= 0).any():
        raise ValueError("shells must be a number, or two or more increasing redshifts from z_min to z_max.")
    return tuple(z.tolist())
