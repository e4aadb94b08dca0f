"""Power spectra and cross-correlations."""

from typing import NamedTuple

import numpy as np
from pmesh.pm import ComplexField

from ..support.checks import ROUNDING
from .density import MeshSize, Source, density_modes, on_one_mesh
from .shells import average_in_shells, default_edges


class Spectrum(NamedTuple):
    """k in h/Mpc, P in (Mpc/h)³ with no shot noise subtracted, and the number of modes in each bin."""

    k: np.ndarray
    P: np.ndarray
    modes: np.ndarray


class Comparison(NamedTuple):
    """The cross-correlation r = P_cross/√(P P_ref), and the transfer function T = √(P/P_ref)."""

    k: np.ndarray
    r: np.ndarray
    T: np.ndarray

    def at(self, k: float) -> tuple[float, float]:
        """r and T, interpolated to one wavenumber, in h/Mpc."""
        if not self.k[0] * (1 - ROUNDING) <= k <= self.k[-1] * (1 + ROUNDING):
            raise ValueError(f"k = {k:g} is outside the measured range, {self.k[0]:.3g} to {self.k[-1]:.3g}.")
        return float(np.interp(k, self.k, self.r)), float(np.interp(k, self.k, self.T))

    def worst(self, k_max: float) -> tuple[float, float]:
        """The largest 1 - r and |T - 1| up to `k_max`, in h/Mpc."""
        within = self.k <= k_max * (1 + ROUNDING)
        if not within.any():
            raise ValueError(f"k_max = {k_max:g} is below the first bin, k = {self.k[0]:.3g}.")
        return float((1 - self.r[within]).max()), float(np.abs(self.T[within] - 1).max())


def default_k_max(particle_spacing: float) -> float:
    """How far runs are compared by default: 0.7 of the particles' Nyquist frequency."""
    return 0.7 * np.pi / particle_spacing


def power_spectrum(source: Source, Nmesh: MeshSize = None) -> Spectrum:
    """P(k) of a state, a catalog or a field, in bins one fundamental wide, up to the Nyquist frequency."""
    return _measure(density_modes(source, Nmesh))


def compare(source: Source, reference: Source, Nmesh: MeshSize = None) -> Comparison:
    """r(k) and T(k) of a state, a catalog or a field against a reference with the same phases."""
    first, second = on_one_mesh(source, reference, Nmesh)
    own, theirs, cross = _measure(first), _measure(second), _measure(first, second)
    if not (own.P.all() and theirs.P.all()):
        raise ValueError("r and T are undefined, since one of the two has no power at some k.")
    return Comparison(own.k, cross.P / np.sqrt(own.P) / np.sqrt(theirs.P), np.sqrt(own.P / theirs.P))


def _measure(first: ComplexField, second: ComplexField | None = None) -> Spectrum:
    shells = average_in_shells(first, first if second is None else second, default_edges(first.pm))
    return Spectrum(shells.k, shells.moments[0], shells.modes)
