"""Forces in one dimension, as `acceleration` functions for `integrate`."""

from dataclasses import dataclass

import numpy as np

from ..space.fourier import STENCILS
from ..space.state import as_finite_floats
from ..support.checks import one_of, positive, whole
from .options import GRADIENTS


@dataclass(frozen=True)
class SheetForce:
    """The exact force between equal sheets in a periodic box. Positions may lie outside the box."""

    Omega_m: float = 1.0
    BoxSize: float = 1.0

    def __post_init__(self) -> None:
        positive("Omega_m", self.Omega_m)
        positive("BoxSize", self.BoxSize)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The force -∇φ on the sheets at `x`, in the shape of `x`."""
        inside = _in_box(x, self.BoxSize)
        order = np.argsort(inside, kind="stable")
        ordered = inside[order]
        # Sheets that coincide share their mean rank, so that they exert no force on each other.
        first = np.flatnonzero(np.diff(ordered, prepend=-1.0))
        ties = np.diff(first, append=len(ordered))
        rank = np.empty(len(inside))
        rank[order] = np.repeat(first + ties / 2, ties)
        offset = inside - rank * self.BoxSize / len(inside)
        return (1.5 * self.Omega_m * (offset - offset.mean())).reshape(np.shape(x))

    def potential_energy(self, x: np.ndarray) -> float:
        """½ ∫ φ δ dx / BoxSize, less its constant value for evenly spaced sheets."""
        count = np.size(x)
        offset = np.sort(_in_box(x, self.BoxSize)) - np.arange(count) * self.BoxSize / count
        return float(-0.75 * self.Omega_m * offset.var())


@dataclass(frozen=True)
class MeshForce1D:
    """The cloud-in-cell force on `Nmesh` cells. It uses NumPy's FFT, since pmesh's fails in 1D."""

    Nmesh: int
    Omega_m: float = 1.0
    BoxSize: float = 1.0
    gradient: str = "fd4"

    def __post_init__(self) -> None:
        object.__setattr__(self, "Nmesh", whole("Nmesh", self.Nmesh, minimum=2))
        object.__setattr__(self, "gradient", one_of("gradient", self.gradient, GRADIENTS))
        positive("Omega_m", self.Omega_m)
        positive("BoxSize", self.BoxSize)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The force -∇φ on the particles at `x`, in the shape of `x`."""
        size, cell = self.Nmesh, self.BoxSize / self.Nmesh
        fraction, node = np.modf(_in_box(x, self.BoxSize) / cell)
        left, right = node.astype(int) % size, (node.astype(int) + 1) % size
        counts = np.bincount(left, 1 - fraction, size) + np.bincount(right, fraction, size)
        phase = 2 * np.pi * np.fft.rfftfreq(size)[1:]
        slope = phase
        if self.gradient != "exact":
            near, far = STENCILS[self.gradient]
            slope = 2 * (near * np.sin(phase) + far * np.sin(2 * phase))
        response = np.append(0, 1.5j * self.Omega_m * cell * slope / phase**2)
        field = np.fft.irfft(response * np.fft.rfft(counts / counts.mean()), size)
        return (field[left] * (1 - fraction) + field[right] * fraction).reshape(np.shape(x))


def _in_box(x: np.ndarray, length: float) -> np.ndarray:
    x = as_finite_floats("x", x)
    if not x.size or x.shape[1:] not in ((), (1,)):
        raise ValueError(f"Positions in 1D must have shape (particles,) or (particles, 1), not {x.shape}.")
    inside = np.mod(x.reshape(-1), length, dtype=float)
    return np.where(inside < length, inside, 0.0)
