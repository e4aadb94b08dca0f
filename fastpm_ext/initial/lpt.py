"""Particles' displacements and momenta from Lagrangian perturbation theory."""

from collections.abc import Callable, Sequence

import numpy as np

from ..parallel.domains import decompose
from ..space.fourier import Grid
from ..space.lattice import Lattice
from ..time.background import Background
from .recursion import Term

MOST_ORDER = 50  # of LPT; real runs stop near 5


def growth_factors(
    background: Background, a: float, a_linear: float, terms: int, spectral: bool
) -> tuple[list[float], list[float]]:
    """The weights of ψ¹, ψ², ... in the displacement and in the canonical momentum."""
    D, F, D_linear = background.D(a), background.F(a), background.D(a_linear)
    displacement = [float((D / D_linear) ** n) for n in range(1, terms + 1)]
    momentum = [float(n * weight * F / D) for n, weight in enumerate(displacement, 1)]
    if terms >= 2:
        # fastpm scales its second-order growth to 1 at a_linear, which is not quite the true one.
        unit = -3 / 7 * D_linear**2 if spectral else background.E(a_linear)
        displacement[1], momentum[1] = float(background.E(a) / unit), float(background.dE_dD(a) * F / unit)
    return displacement, momentum


def force_weights(background: Background, a: float, second_order: bool) -> tuple[float, float]:
    """The weights of S and P that give the force of first- or second-order LPT."""
    strength = 1.5 * background.Omega_m
    if not second_order:
        return strength, 0.0
    D, F, E = background.D(a), background.F(a), background.E(a)
    rate1, rate2 = F / D, background.dE_dD(a) * F / E
    of_P = -strength * D**2 / E / (rate2 - rate1)
    return float(strength - of_P * rate1), float(of_P)


class Sampler:
    """Evaluates sums of LPT terms at the particles: by Fourier series if `spectral`, else as CIC does."""

    def __init__(self, grid: Grid, Q: np.ndarray, lattice: Lattice | None, spectral: bool) -> None:
        self._grid, self._gradient = grid, "exact" if spectral else "fd4"
        self._read: Callable[[np.ndarray], np.ndarray]
        self._spread: Callable[[np.ndarray], np.ndarray]  # its transpose
        if lattice is not None:
            self._read, self._spread = lattice.from_mesh, lattice.to_mesh
            next_node = grid.translation(np.ones(grid.ndim))
            linear = [1 - shift + shift * phase for shift, phase in zip(lattice.shift, next_node, strict=True)]
            self._factors = grid.translation(lattice.shift) if spectral else linear
            return
        # Off the lattice, cubic splines stand in for the series. The factors make them interpolate.
        window = "pcs" if spectral else "cic"
        splines = [3 / (2 + np.cos(k * h)) for k, h in zip(grid.k, grid.cell, strict=True)]
        self._factors = splines if spectral else []
        layout = decompose(grid.pm, Q, 2 if spectral else 1)
        self._read = lambda real: grid.pm.create("real", value=real).readout(Q, resampler=window, layout=layout)
        self._spread = lambda values: grid.pm.paint(Q, mass=values, resampler=window, layout=layout).value

    def fill(self, out: np.ndarray, terms: Sequence[Term], weights: Sequence[float]) -> None:
        """Set `out` to the weighted sum of the terms' displacements, in Mpc/h."""
        grid = self._grid
        potential = weights[0] * terms[0].potential
        for term, weight in zip(terms[1:], weights[1:], strict=True):
            potential += weight * term.potential
        for axis in range(grid.ndim):
            real = grid.inverse(potential, [*self._factors, grid.derivative(axis, self._gradient)])
            parts = [w * term.transverse[axis] for term, w in zip(terms, weights, strict=True) if term.transverse]
            if parts:
                real += grid.inverse(sum(parts[1:], parts[0]), self._factors)
            out[:, axis] = self._read(real)

    def pull(self, by_vectors: np.ndarray) -> np.ndarray:
        """The transpose of `fill` for one potential, as the spectrum of the derivative by each of its cells."""
        grid, total = self._grid, np.zeros(1, self._grid.complex_dtype)
        for axis in range(grid.ndim):
            factors = [factor.conj() for factor in (*self._factors, grid.derivative(axis, self._gradient))]
            total = total + grid.forward(self._spread(by_vectors[:, axis]), factors)
        return total
