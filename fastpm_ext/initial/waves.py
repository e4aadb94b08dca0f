"""Plane waves in one dimension, where the Zel'dovich solution is exact until shells cross."""

from dataclasses import dataclass

import numpy as np

from ..support.checks import finite, positive, whole
from ..time.background import Background


@dataclass(frozen=True)
class PlaneWave:
    """The displacement (D/D(a_cross) sin kq + decaying D⁻ cos kq)/k, with k = 2π/BoxSize."""

    background: Background
    particles: int = 10_000
    a_cross: float = 1.0
    decaying: float = 0.0
    BoxSize: float = 1.0

    def __post_init__(self) -> None:
        whole("particles", self.particles)
        positive("a_cross", self.a_cross)
        finite("decaying", self.decaying)
        positive("BoxSize", self.BoxSize)

    @property
    def q(self) -> np.ndarray:
        """The unperturbed positions, in the middle of equal cells and in the unit of `BoxSize`."""
        return (np.arange(self.particles) + 0.5) * (self.BoxSize / self.particles)

    def at(self, a: float) -> tuple[np.ndarray, np.ndarray]:
        """Positions and canonical momenta."""
        background, q, k = self.background, self.q, 2 * np.pi / self.BoxSize
        growing = np.sin(k * q) / (k * background.D(self.a_cross))
        x, p = q + background.D(a) * growing, background.F(a) * growing
        if self.decaying:
            D, F = background.decaying_mode(a)
            mode = self.decaying * np.cos(k * q) / k
            x, p = x + D * mode, p + F * mode
        return x, p
