"""The σ8 that a linear field's amplitude implies."""

import math
from collections.abc import Callable

import numpy as np
from pmesh.pm import ComplexField, ParticleMesh
from scipy.special import spherical_jn

from ..space.fourier import Grid
from ..time.background import Background

_H, _OMEGA_B, _N_S = 0.68, 0.049, 0.965
_K_OF_SIGMA8 = 0.3  # in h/Mpc; the modes below it make up most of σ8
_SHAPE_IS_KNOWN = (0.001, 30.0)  # in h/Mpc


def sigma8_of(modes: ComplexField, background: Background) -> float | None:
    """The rms of a linear field in spheres of 8 Mpc/h at its own time, or None where that cannot be told. Collective.

    The field's power is set against a ΛCDM spectrum with the background's Ω_m, in the modes nearest to that scale.
    In boxes of 5 to 10000 Mpc/h and from 8³ cells, that is right to 25% for cosmologies like WMAP's or Planck's. Over
    Quijote's whole hypercube it is right to a factor of 2.3 with cells of up to 125 Mpc/h, and of 4 with wider ones.
    `plausible_sigma8` gives a range that is safe for all of these.
    """
    pm, grid = modes.pm, Grid(modes.pm)
    if pm.ndim != 3:
        return None
    fundamental, nyquist = 2 * np.pi / pm.BoxSize.min(), np.pi / grid.cell.max()
    # Four shells hold enough modes. Some writers leave those beyond the Nyquist frequency empty.
    highest = min(max(_K_OF_SIGMA8, 4 * fundamental), nyquist) * (1 - 1e-6)
    if highest < 3.5 * fundamental or not _SHAPE_IS_KNOWN[0] < highest < _SHAPE_IS_KNOWN[1]:
        return None
    shape, across, sums = _unit_spectrum(background), (grid.k[1] ** 2 + grid.k[2] ** 2)[0], np.zeros(2)
    for plane, along in zip(modes.value, grid.k[0].ravel(), strict=True):
        k2 = along**2 + across
        used = (k2 > 0) & (k2 < highest**2)
        weights = np.broadcast_to(grid.multiplicity[0], k2.shape)[used] / k2[used]  # the same for every shell
        sums += (weights * np.abs(plane[used].astype(complex)) ** 2 / shape(np.sqrt(k2[used]))).sum(), weights.sum()
    ratios, total = pm.comm.allreduce(sums)
    return float(np.sqrt(pm.BoxSize.prod() * ratios / total))


def plausible_sigma8(pm: ParticleMesh) -> tuple[float, float]:
    """Where `sigma8_of`, scaled to today, lies for real cosmologies. Wide cells hold only modes far from 8 Mpc/h."""
    return (0.2, 2.0) if (pm.BoxSize / pm.Nmesh).max() <= 125 else (0.1, 3.5)


def _unit_spectrum(background: Background) -> Callable[[np.ndarray], np.ndarray]:
    """Eisenstein & Hu's (1998) fit without wiggles, their equations 26 to 31, with σ8 = 1."""
    Omega_m = background.Omega_m + background.Omega_nu
    matter, share = Omega_m * _H**2, min(_OMEGA_B / Omega_m, 0.5)
    horizon = _H * 44.5 * np.log(9.83 / matter) / np.sqrt(1 + 10 * (share * matter) ** 0.75)
    damping = 1 - 0.328 * np.log(431 * matter) * share + 0.38 * np.log(22.3 * matter) * share**2

    def power(k: np.ndarray) -> np.ndarray:
        q = 1.019 * k / (Omega_m * _H * (damping + (1 - damping) / (1 + (0.43 * k * horizon) ** 4)))
        log = np.log(2 * math.e + 1.8 * q)
        return k**_N_S * (log / (log + (14.2 + 731 / (1 + 62.5 * q)) * q**2)) ** 2

    k = np.geomspace(1e-4, 10, 1000)
    window = 3 * spherical_jn(1, 8 * k) / (8 * k)
    variance = np.trapezoid(k**3 * power(k) * window**2, np.log(k)) / (2 * np.pi**2)
    return lambda k: power(k) / variance
