"""The particle sheet between its particles, by Fourier interpolation over the initial lattice."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from ..space.fourier import Grid
from ..space.lattice import Lattice
from ..space.shapes import Particles
from .engine import Batch


class Sheet:
    """A finer sheet is handled as shifted copies of the lattice, so memory does not grow with it."""

    def __init__(self, state: Particles, lattice: Lattice, threads: int) -> None:
        self._Q, self._lattice, self._grid = state.Q, lattice, Grid(lattice.pm, threads)
        self._spectra = [self._grid.forward(lattice.to_mesh(component)) for component in state.S.T]

    def refined(self, divisions: int) -> Iterator[Batch]:
        grid = self._grid
        for offset in grid.subcell_offsets(divisions):
            S = np.empty_like(self._Q)
            for axis, spectrum in enumerate(self._spectra):
                moved = self._lattice.from_mesh(grid.inverse(spectrum, grid.translation(offset)))
                S[:, axis] = moved + float(offset[axis] * grid.cell[axis])
            yield self._Q, S

    def dealiased(self, force_at: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        """The force on a sheet twice as fine, cut down to the modes below the lattice's Nyquist frequency."""
        force = self.shifted_back((force_at(*batch) for batch in self.refined(2)), 2, self._grid.below_nyquist)
        force /= 2**self._grid.ndim
        return force

    def shifted_back(
        self, of_copies: Iterable[np.ndarray], divisions: int, factors: Sequence[np.ndarray] = ()
    ) -> np.ndarray:
        """The sum of vectors on the copies that `refined` gives, each brought back to the lattice."""
        grid, totals = self._grid, [np.zeros_like(spectrum) for spectrum in self._spectra]
        for offset, vectors in zip(grid.subcell_offsets(divisions), of_copies, strict=True):
            for total, component in zip(totals, vectors.T, strict=True):
                total += grid.forward(self._lattice.to_mesh(component), grid.translation(-np.array(offset)))
        result = np.empty_like(self._Q)
        for axis, total in enumerate(totals):
            result[:, axis] = self._lattice.from_mesh(grid.inverse(total, factors))
        return result
