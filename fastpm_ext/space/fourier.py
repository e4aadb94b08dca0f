"""Fourier transforms of plain local arrays laid out as pmesh's fields: ducc0 alone, pmesh across ranks."""

from collections.abc import Iterable, Sequence
from functools import cached_property, reduce
from itertools import product

import ducc0
import numpy as np
from pmesh.pm import ParticleMesh

from ..parallel.threads import over_range


def require_mesh(pm: ParticleMesh) -> None:
    """Refuse what is no real mesh in 2D or 3D."""
    if not isinstance(pm, ParticleMesh):
        raise TypeError(f"pm must be a pmesh.pm.ParticleMesh, not {type(pm).__name__}.")
    if pm.ndim not in (2, 3):
        raise ValueError(f"The mesh must be 2D or 3D, not {pm.ndim}D. In 1D, use integrate with SheetForce.")
    if pm.dtype.kind != "f":
        raise ValueError(f"The mesh must have dtype 'f4' or 'f8', not {pm.dtype}.")


class Grid:
    """A spectrum holds the amplitudes of the modes, as pmesh's complex fields do."""

    def __init__(self, pm: ParticleMesh, threads: int = 1) -> None:
        self.pm, self.threads, self.ndim = pm, threads, pm.ndim
        self.cell = pm.BoxSize / pm.Nmesh
        self.dtype = np.dtype(pm.dtype)
        self.complex_dtype = np.result_type(self.dtype, np.complex64)
        indices = pm.create_coords("complex", return_indices=True)
        sizes = pm.Nmesh.tolist()
        self.modes = [np.where(2 * i > n, i - n, i) for i, n in zip(indices, sizes, strict=True)]
        self.k = [2 * np.pi / length * m for m, length in zip(self.modes, pm.BoxSize, strict=True)]
        self.below_nyquist = [2 * m != n for m, n in zip(self.modes, sizes, strict=True)]
        # On an odd mesh pmesh takes the highest mode for its negative alias. fastpm's numbers include that.
        self.pmesh_k = [
            2 * np.pi / length * np.where(i >= n // 2, i - n, i)
            for i, n, length in zip(indices, sizes, pm.BoxSize, strict=True)
        ]

    def forward(self, real: np.ndarray, factors: Sequence[np.ndarray] = ()) -> np.ndarray:
        """The spectrum of `real`, times `factors`, which each vary along one axis."""
        if self.pm.comm.size == 1:
            spectrum = ducc0.fft.r2c(np.asarray(real, self.dtype), inorm=2, nthreads=self.threads)
        else:
            spectrum = self.pm.create("real", value=real).r2c(out=Ellipsis).value
        return self._scale(spectrum, factors, spectrum) if factors else spectrum

    def inverse(self, spectrum: np.ndarray, factors: Sequence[np.ndarray] = ()) -> np.ndarray:
        """The real field of `spectrum` times `factors`."""
        if self.pm.comm.size > 1:
            field = self.pm.create("complex")
            self._scale(spectrum, factors, field.value)
            return field.c2r(out=Ellipsis).value
        scaled = self._scale(spectrum, factors, np.empty(spectrum.shape, self.complex_dtype))
        length = int(self.pm.Nmesh[-1])
        return ducc0.fft.c2r(
            scaled, lastsize=length, forward=False, nthreads=self.threads, allow_overwriting_input=True
        )

    def _scale(self, spectrum: np.ndarray, factors: Sequence[np.ndarray], out: np.ndarray) -> np.ndarray:
        """However many the factors, they become one along the first axis and one across it."""
        one = np.ones([1] * self.ndim)
        along = reduce(np.multiply, [f for f in factors if f.shape[0] != 1], one).astype(self.complex_dtype)
        across = reduce(np.multiply, [f for f in factors if f.shape[0] == 1], one).astype(self.complex_dtype)

        def scale(start: int, stop: int) -> None:
            np.multiply(spectrum[start:stop], across, out=out[start:stop])
            if len(along) > 1:
                out[start:stop] *= along[start:stop]

        over_range(self.threads if out.size > 100_000 else 1, len(out), scale)
        return out

    def inverse_k2(self, k: list[np.ndarray]) -> np.ndarray:
        """1/k² for the wavenumbers given, and 0 for the mean."""
        k2 = reduce(np.add, [(component**2).astype(self.dtype) for component in k])
        return np.reciprocal(k2, out=k2, where=k2 != 0)

    def derivative(self, axis: int, kind: str = "exact") -> np.ndarray:
        """The multiplier of d/dx: "exact", or the central difference "fd2" or "fd4"."""
        if kind == "exact":
            return 1j * self.k[axis] * self.below_nyquist[axis]
        return central_difference(kind, self.k[axis], self.cell[axis])

    def translation(self, cells: Iterable[float]) -> list[np.ndarray]:
        """The factors that evaluate a field this many cells further along each axis."""
        phases = [k * h * shift for k, h, shift in zip(self.k, self.cell, cells, strict=True)]
        return [
            np.where(below, np.exp(1j * phase), np.cos(phase))
            for phase, below in zip(phases, self.below_nyquist, strict=True)
        ]

    def subcell_offsets(self, divisions: int) -> list[tuple[float, ...]]:
        """The shifts, in cells, that together make up a grid `divisions` times finer."""
        return list(product([i / divisions for i in range(divisions)], repeat=self.ndim))

    def window(self, support: int) -> list[np.ndarray]:
        """The factors of the transform of the B-spline that spans `support` cells."""
        return [np.sinc(k * h / (2 * np.pi)) ** support for k, h in zip(self.k, self.cell, strict=True)]

    @property
    def mean_mode(self) -> tuple[np.ndarray, ...]:
        """The index of k = 0 in a spectrum. It selects nothing on the ranks that lack that mode."""
        return np.ix_(*(m.reshape(-1) == 0 for m in self.modes))

    @cached_property
    def multiplicity(self) -> np.ndarray:
        """How many modes of the full spectrum each stored one stands for."""
        return np.where((self.modes[-1] != 0) & self.below_nyquist[-1], 2.0, 1.0)


# Weights of the neighbours at distance 1 and 2 in a central difference.
STENCILS = {"fd2": (1 / 2, 0.0), "fd4": (2 / 3, -1 / 12)}


def central_difference(kind: str, k: np.ndarray, cell: float) -> np.ndarray:
    """The multiplier of d/dx for the stencil "fd2" or "fd4"."""
    near, far = STENCILS[kind]
    return 2j * (near * np.sin(k * cell) + far * np.sin(2 * (k * cell))) / cell
