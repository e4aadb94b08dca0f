"""Primordial non-Gaussianity, as a quadratic term in the potential."""

from functools import partial
from typing import Any

import numpy as np
from pmesh.pm import ComplexField

from ..space.fourier import Grid
from ..support.checks import finite, positive
from .linear import Power, colour

_PIVOT = 0.05  # in 1/Mpc, as in CLASS and CAMB
_P = 27 / (743 / (7 * (20 * np.pi**2 - 193)) - 21)  # of Senatore et al.'s (2010) orthogonal template

# With q = P_φ^(-1/3), which is nearly k, each entry `o: {(m, n): c}` adds c qᵒ [(qᵐ φ)(qⁿ φ)] to the potential.
# The terms of o = -2 cancel as k → 0, so that the power there stays as it was (Scoccimarro et al. 2012).
_KERNELS: dict[str, dict[int, dict[tuple[int, int], float]]] = {
    "local": {0: {(0, 0): 1}},
    "equilateral": {0: {(0, 0): -3}, -1: {(0, 1): 4}, -2: {(0, 2): 2, (1, 1): -2}},
    "orthogonal": {0: {(0, 0): -9}, -1: {(0, 1): 10}, -2: {(0, 2): 8, (1, 1): -8}},
    "orthogonal-lss": {
        2: {(-1, -1): _P / 9},
        1: {(-1, 0): -4 * _P / 3},
        0: {(0, 0): -3 - _P, (-1, 1): 10 * _P / 3},
        -1: {(0, 1): 4 + 10 * _P / 9, (-1, 2): -20 * _P / 9},
        -2: {(0, 2): 2 + 20 * _P / 9, (1, 1): -2 - 20 * _P / 9},
    },
}
SHAPES = tuple(_KERNELS)


def primordial_parameters(Pk: Any) -> dict[str, float]:
    """A_s, n_s and h of nbodykit's `LinearPower`, or nothing for another spectrum."""
    if not (hasattr(Pk, "cosmo") and hasattr(Pk, "sigma8")):
        return {}
    cosmo = Pk.cosmo
    at_pivot = cosmo.A_s * (_PIVOT / cosmo.h / cosmo.k_pivot) ** (cosmo.n_s - 1)  # its k_pivot is in h/Mpc
    return {"A_s": at_pivot * (Pk.sigma8 / cosmo.sigma8) ** 2, "n_s": cosmo.n_s, "h": cosmo.h}


def potential_power(A_s: float | None = None, n_s: float | None = None, h: float | None = None) -> Power:
    """Of Bardeen's potential in the matter era, which is 3/5 of the curvature perturbation."""
    if A_s is None or n_s is None or h is None:
        raise ValueError("f_NL needs the primordial spectrum, which this Pk does not tell. Give A_s, n_s and h.")
    if positive("A_s", A_s) > 1e-6:
        raise ValueError(f"A_s = {A_s:g} is far from any cosmology's. Give the amplitude itself, such as 2.1e-9.")
    amplitude, tilt, pivot = 0.72 * np.pi**2 * A_s, finite("n_s", n_s) - 1, _PIVOT / positive("h", h)
    return lambda k: amplitude * (k / pivot) ** tilt / k**3


def quadratic_noise(
    noise: ComplexField, amplitude: float, of_potential: Power, shape: str, threads: int
) -> ComplexField:
    """The noise whose potential is the shape's quadratic term in that of `amplitude` × `noise`, less its mean."""
    grid, volume, kernel = Grid(noise.pm, threads), noise.BoxSize.prod(), _KERNELS[shape]
    power = partial(_raised, of_potential)
    total = noise.pm.create("complex", value=0)
    for outer, terms in kernel.items():
        factors = {n: colour(noise, power(1 - 2 * n / 3), amplitude).value for pair in terms for n in pair}
        products = noise.pm.create("complex", value=0)
        # On a grid twice as fine, a product has no aliases.
        for shift in (shifts := grid.subcell_offsets(2)):
            there = [*grid.translation(shift), *grid.below_nyquist]
            values: Any = sum(_product(grid, factors[m], factors[n], there, weight) for (m, n), weight in terms.items())
            products.value += grid.forward(values, [*grid.translation(np.negative(shift)), *grid.below_nyquist])
        total.value += colour(products, power(-1 - 2 * outer / 3), volume / len(shifts)).value
    return total


def pull_quadratic_noise(
    noise: ComplexField, amplitude: float, of_potential: Power, shape: str, grid: Grid, by_result: ComplexField
) -> np.ndarray:
    """The derivative by the noise through `quadratic_noise`. Each factor of a product is weighted by the other."""
    power, shifts, total = partial(_raised, of_potential), grid.subcell_offsets(2), np.zeros_like(noise.value)
    for outer, terms in _KERNELS[shape].items():
        by_products = colour(by_result, power(-1 - 2 * outer / 3), noise.BoxSize.prod() / len(shifts)).value
        for (m, n), weight in terms.items():
            for own, other in {(m, n), (n, m)}:
                factor = colour(noise, power(1 - 2 * other / 3), amplitude).value
                by_own = noise.pm.create("complex", value=0)
                for shift in shifts:
                    there = [*grid.translation(shift), *grid.below_nyquist]
                    values = _product(grid, by_products, factor, there, weight * (1 + (m == n)))
                    by_own.value += grid.forward(values, [phase.conj() for phase in there])
                total += colour(by_own, power(1 - 2 * own / 3), amplitude).value
    return total


def _raised(Pk: Power, exponent: float) -> Power:
    return lambda k: np.asarray(Pk(k)) ** exponent


def _product(grid: Grid, first: np.ndarray, second: np.ndarray, shift: list[np.ndarray], weight: float) -> Any:
    values = grid.inverse(first, shift)
    values *= values if second is first else grid.inverse(second, shift)
    values *= weight
    return values


def meshes_held(shape: str) -> int:
    """At most, beside the noise."""
    return 4 + max(len({n for pair in terms for n in pair}) + len(terms) for terms in _KERNELS[shape].values())
