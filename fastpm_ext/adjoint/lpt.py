"""The way back through first- and second-order LPT.

The derivative by a spectrum is held as the spectrum of the derivative by each cell. The transpose of a filter is then
its conjugate, and the two transforms are each other's.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from pmesh.pm import RealField

from ..initial.lpt import Sampler
from ..initial.recursion import grid_shifts, lpt_inverse_k2, lpt_terms
from ..initial.start import Start
from ..space.fourier import Grid
from ..space.radial import Radial, scaled
from ..space.state import State


class ReverseStart:
    """For the loss's derivatives by the first S and P. Every method is collective."""

    def __init__(self, start: Start, state: State, by_S: np.ndarray, by_P: np.ndarray, threads: int) -> None:
        self._start, self._grid = start, Grid(start.field.modes.pm, threads)
        sampler = Sampler(self._grid, state.Q, state.lattice, start.spectral)
        self._by_potentials = sampler.pull(by_S), sampler.pull(by_P)

    def gradient(self) -> RealField:
        """By each cell of the linear field."""
        start, grid, (by_S, by_P), (of_S, of_P) = self._start, self._grid, self._by_potentials, self._start.weights
        inverse_k2 = lpt_inverse_k2(grid, start.spectral)
        by_first = of_S[0] * by_S + of_P[0] * self._times(by_P, start.rate)
        if start.terms == 2:
            by_invariant = 3 / 7 * inverse_k2 * (of_S[1] * by_S + of_P[1] * by_P)
            first = start.grown(start.field.modes).value * inverse_k2
            by_first += _pull_invariant(grid, first, by_invariant, start.spectral)
        self._by_grown = grid.pm.create("complex", value=by_first * inverse_k2)
        return grid.pm.create("real", value=grid.inverse(start.grown(self._by_grown).value))

    def changes(self, neighbours: Sequence[tuple[Start, Start]]) -> list[float]:
        """After `gradient`: to first order, how the loss changes from the first of each two starts to the second."""
        start, (by_S, by_P) = self._start, self._by_potentials
        terms = lpt_terms(self._grid, start.grown(start.field.modes).value, start.terms, start.spectral)
        potentials = [term.potential for term in terms]
        in_momentum = [self._times(potentials[0], start.rate), *potentials[1:]]
        by_weights = [self._dot(by_S, part) for part in potentials], [self._dot(by_P, part) for part in in_momentum]

        def change(low: Start, high: Start) -> float:
            total = np.sum(np.subtract(high.weights, low.weights) * by_weights)
            more = self._times(start.field.modes.value, _difference(low.growth, high.growth))
            total += self._dot(self._by_grown.value, more)
            if low.rate and high.rate:
                faster = self._times(potentials[0], _difference(low.rate, high.rate))
                total += start.weights[1][0] * self._dot(by_P, faster)
            return float(total)

        return [change(*pair) for pair in neighbours]

    def _times(self, spectrum: np.ndarray, factor: Radial | None) -> np.ndarray:
        return scaled(self._grid.pm.create("complex", value=spectrum), factor).value if factor else spectrum

    def _dot(self, first: np.ndarray, second: np.ndarray) -> float:
        """The sum over the cells of two spectra's fields."""
        grid = self._grid
        own = (grid.multiplicity * (first.conj() * second).real).sum(dtype=float)
        return float(grid.pm.comm.allreduce(own) * grid.pm.Nmesh.prod())


def _difference(low: Radial, high: Radial) -> Radial:
    return lambda k: high(k) - low(k)


def _pull_invariant(grid: Grid, potential: np.ndarray, by_invariant: np.ndarray, spectral: bool) -> np.ndarray:
    """The derivative by the potential, through `second_invariant`."""
    axes, shifts = range(grid.ndim), grid_shifts(grid, spectral)
    slopes = [grid.derivative(axis, "exact" if spectral else "fd4") for axis in axes]
    laplacian = np.asarray(sum((slope**2).real for slope in slopes), grid.dtype) * potential
    total = np.zeros_like(potential)
    for shift in shifts:
        weight, trace = grid.inverse(by_invariant, shift), grid.inverse(laplacian, shift)
        for a, b in [*zip(axes, axes, strict=True), *combinations(axes, 2)]:
            factors = [*shift, slopes[a], slopes[b]]
            component = grid.inverse(potential, factors)
            cofactor = trace - component if a == b else -2 * component
            cofactor *= weight
            total += grid.forward(cofactor, [factor.conj() for factor in factors])
    total /= len(shifts)
    return total
