"""The equilateral bispectrum, from the cube of the field filtered to a shell."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..parallel.threads import thread_count
from ..space.fourier import Grid
from ..support.checks import positive
from .density import MeshSize, Source, density_modes, on_one_mesh


class Bispectrum(NamedTuple):
    """k in h/Mpc, B in (Mpc/h)⁶, and the number of ordered triangles in each shell."""

    k: np.ndarray
    B: np.ndarray
    triangles: np.ndarray


def equilateral_bispectrum(
    source: Source, Nmesh: MeshSize = None, k: ArrayLike | None = None, dk: float | None = None
) -> Bispectrum:
    """B over the triangles whose three sides lie in [k - dk/2, k + dk/2).

    Beyond 2/3 of the Nyquist frequency, triangles would close by aliasing. By default, shells three
    fundamentals wide fill the range below it.
    """
    field = density_modes(source, Nmesh)
    pm = field.pm
    grid = Grid(pm, thread_count(pm.comm))
    limit, fundamental = 2 / 3 * np.pi / grid.cell.max(), 2 * np.pi / pm.BoxSize.min()
    # On the smallest meshes one narrower shell is all that fits.
    dk = min(3 * fundamental, max(limit - fundamental / 2, fundamental)) if dk is None else positive("dk", dk)
    if k is None:
        k = (fundamental + dk) / 2 + dk * np.arange(int((limit - fundamental / 2) / dk + 1e-9))
    centres = np.atleast_1d(np.asarray(k, dtype=float))
    if not (centres.size and (centres > 0).all() and centres.max() + dk / 2 <= limit * (1 + 1e-9)):
        raise ValueError(f"On this mesh the shells must lie between k = 0 and {limit:.4g}. Raise Nmesh.")

    size = np.sqrt(sum(component**2 for component in grid.k))
    sums = np.empty((len(centres), 2))
    for row, centre in zip(sums, centres, strict=True):
        shell = (size >= centre - dk / 2) & (size < centre + dk / 2) & (size > 0)
        for column, spectrum in enumerate((field.value * shell, shell)):
            real = grid.inverse(spectrum)
            row[column] = (real * real * real).sum(dtype=float)
    total, triangles = pm.comm.allreduce(sums).T / pm.Nmesh.prod()
    if (triangles < 0.5).any():
        raise ValueError(f"The shell at k = {centres[triangles.argmin()]:g} holds no triangle. Widen dk.")
    return Bispectrum(centres, pm.BoxSize.prod() ** 2 * total / triangles, np.rint(triangles))


def bispectrum_transfer(
    source: Source, reference: Source, Nmesh: MeshSize = None, k: ArrayLike | None = None, dk: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """k in h/Mpc, and (B/B_ref)^(1/3)."""
    own, theirs = (equilateral_bispectrum(field, None, k, dk) for field in on_one_mesh(source, reference, Nmesh))
    return own.k, np.cbrt(own.B / theirs.B)
