"""First- and second-order LPT by finite differences, under the names of `fastpm.force.lpt`. Both are collective."""

import numpy
import numpy as np
from numpy.typing import ArrayLike
from pmesh.pm import ComplexField

from ..gravity.plain import pull_of_modes
from ..initial.linear import as_modes
from ..initial.recursion import second_invariant
from ..parallel.mpi import together
from ..space.fourier import Grid
from ..space.state import as_particle_array
from . import kernels as FKN

__all__ = ["FKN", "lpt1", "lpt2source", "np", "numpy"]


def lpt1(dlin_k: ComplexField, q: ArrayLike, resampler: str = "cic") -> np.ndarray:
    """The Zel'dovich displacement of the density contrast `dlin_k`, at the positions `q` and in their precision."""
    modes = as_modes("dlin_k", dlin_k, dlin_k.pm)
    with together(modes.pm.comm):
        positions = as_particle_array("q", q, modes.ndim)
    return pull_of_modes(modes, positions, resampler)


def lpt2source(dlin_k: ComplexField) -> ComplexField:
    """The field whose `lpt1` is the second-order displacement. As in fastpm, it is zero in 2D."""
    modes = as_modes("dlin_k", dlin_k, dlin_k.pm)
    if modes.ndim != 3:
        return modes.pm.create("complex", value=0)
    grid = Grid(modes.pm)
    invariant = second_invariant(grid, modes.value * grid.inverse_k2(grid.pmesh_k), spectral=False)
    return modes.pm.create("complex", value=3 / 7 * invariant)
