"""How the force is shared between mesh and pairs.

Both softening and sharing spread a particle into a ball of density (1 - r²/R²)ⁿ, whose force is Newton's outside R
and a polynomial in r² inside. The mesh carries the force of balls as large as the cut, and the pairs the difference
between that and the force of small ones. So nothing is truncated.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import beta, hyp0f1

from ...space.fourier import central_difference
from ..options import ForceOptions

# The ball's radius over the Plummer length with the same central potential, in 2D and 3D.
RADIUS_OVER_SOFTENING = {2: math.exp(0.75), 3: 15 / 8}
SPHERE = {2: 2 * math.pi, 3: 4 * math.pi}
# The cut in cells: the least that keeps the rms error of the force below 1%. Second-order differences need more.
_CUTS, _WIDER_FOR_FD2 = {"cic": 6.0, "tsc": 3.5, "pcs": 3.4}, 1.5
_NODES_A_RADIAN = 256
_REACHES = (0.8, 0.25)  # the cut on each level of nesting, over that of the whole force


@dataclass(frozen=True)
class Ball:
    radius: float
    power: int
    ndim: int

    @property
    def inner_pull(self) -> Polynomial:
        """The force over the distance inside the ball, as a polynomial in r². Outside, it is r to the power -ndim."""
        half, terms = self.ndim / 2, range(self.power + 1)
        coefficients = [math.comb(self.power, n) * (-1) ** n / (n + half) / self.radius ** (2 * n) for n in terms]
        return Polynomial(coefficients) / (beta(half, self.power + 1) * self.radius**self.ndim)

    @property
    def inner_depth(self) -> Polynomial:
        """Minus the potential inside the ball, as a polynomial in r². Outside, it is 1/r, or -ln r in 2D."""
        at_edge = 1 / self.radius if self.ndim == 3 else -math.log(self.radius)
        return (-self.inner_pull / 2).integ(k=at_edge, lbnd=self.radius**2)

    def pull(self, r2: np.ndarray) -> np.ndarray:
        edge = self.radius**2
        return np.where(r2 < edge, self.inner_pull(r2), np.maximum(r2, edge) ** (-self.ndim / 2))

    def depth(self, r2: np.ndarray) -> np.ndarray:
        outside = np.maximum(r2, self.radius**2)
        return np.where(r2 < outside, self.inner_depth(r2), outside**-0.5 if self.ndim == 3 else -np.log(outside) / 2)

    def transform(self, k2: np.ndarray) -> np.ndarray:
        """From a table, since the function itself would take longer than many steps."""
        place = np.sqrt(k2) * (self.radius * _NODES_A_RADIAN)
        phases = np.arange(int(place.max(initial=0)) + 2) / _NODES_A_RADIAN  # the same nodes on every rank
        table, below = hyp0f1(self.power + 1 + self.ndim / 2, -(phases**2) / 4), place.astype(int)
        return table[below] + (place - below) * np.diff(table)[below]  # np.interp would search for each


@dataclass(frozen=True)
class Split:
    """The pair force is that of `core` less that of `share`."""

    core: Ball
    share: Ball

    @property
    def cut(self) -> float:
        return self.share.radius

    @property
    def depth_integral(self) -> float:
        """Of minus the pair potential over all space."""
        ndim = self.core.ndim
        share, core = (ball.radius**2 / (ndim + 2 * ball.power + 2) for ball in (self.share, self.core))
        return SPHERE[ndim] * (share - core) / 2


def choose_split(options: ForceOptions, BoxSize: np.ndarray, cell: np.ndarray) -> Split:
    assert options.softening and options.window
    ndim, cells = len(cell), _CUTS[options.window] * (_WIDER_FOR_FD2 if options.gradient == "fd2" else 1)
    cut, core = cells * float(cell.max()), RADIUS_OVER_SOFTENING[ndim] * options.softening
    if cut > BoxSize.min() / 2:
        raise ValueError(
            f"The pair force reaches {cells:g} cells, or {cut:.3g} Mpc/h, which is more than half the box. "
            "Use a finer force mesh, or no softening."
        )
    if core > cut:
        raise ValueError(
            f"softening = {options.softening:g} spreads a particle over {core:.3g} Mpc/h, beyond the pair force's cut "
            f"at {cut:.3g}. Use at most {0.999 * cut / RADIUS_OVER_SOFTENING[ndim]:.3g}, or none: the mesh alone is "
            "softer still."
        )
    return Split(Ball(core, 1, ndim), Ball(cut, 2, ndim))


def nested_splits(split: Split) -> list[Split]:
    """The force of each level. Its cut is a share of the whole force's, but clears the softened core."""
    cuts = (min(max(reach * split.cut, 2 * split.core.radius), split.cut) for reach in _REACHES)
    return [Split(split.core, replace(split.share, radius=cut)) for cut in cuts]


@dataclass(frozen=True)
class Influence:
    """The Green's function that brings the mesh's force closest to that of `ball` (Hockney & Eastwood 1988).

    The ball's own power beyond the Nyquist frequency is negligible, and left out.
    """

    ball: Ball
    cell: np.ndarray
    support: int
    gradient: str

    def __call__(self, k: Sequence[np.ndarray]) -> np.ndarray:
        """For wavenumbers that each vary along one axis."""
        slopes, windows = [], []
        for component, cell in zip(k, self.cell, strict=True):
            exact = self.gradient == "exact"
            slopes.append(component if exact else central_difference(self.gradient, component, cell).imag)
            aliases = [np.sinc(component * cell / (2 * np.pi) + n) ** (2 * self.support) for n in range(-8, 9)]
            windows.append(aliases[8] / sum(aliases) ** 2)
        k2, overlap, size = (
            reduce(np.add, [a * b for a, b in zip(*pair, strict=True)])
            for pair in ((k, k), (k, slopes), (slopes, slopes))
        )
        green = reduce(np.multiply, windows, overlap * self.ball.transform(k2))
        # Where the differences vanish, the mesh can exert no force.
        return np.divide(green, size * k2, out=np.zeros_like(green), where=size > 1e-12 * k2)
