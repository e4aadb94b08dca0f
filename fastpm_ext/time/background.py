"""Expansion and growth of the homogeneous universe, in units of H₀ = 1."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import make_interp_spline
from scipy.optimize import brentq

from ..support.checks import ROUNDING, finite, positive
from .cosmologies import Cosmology, background_parameters
from .dark_energy import EquationOfState

Floats = Any  # a float, or an array of them

_EARLIEST, _LATEST, _FAR_FUTURE = 1e-12, 1e3, 1e36
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
# Komatsu et al. (2011) fit the density of cooling neutrinos with this power.
_NEUTRINO_POWER = 1.83
_NUMBERS = ("Omega_m", "Omega_k", "w0", "wa", "Omega_r", "Omega_nu", "a_nu")


@dataclass(frozen=True)
class Background:
    """A Friedmann model. Every method takes scale factors, as floats or arrays, unless it says otherwise.

    Only `Omega_m` clusters. Radiation `Omega_r` and massive neutrinos `Omega_nu`, which turn
    non-relativistic at `a_nu`, are smooth. Dark energy, with w = w0 + wa (1 - a), makes up the rest.
    For any other, give `w`: a function of a, a table as `(a, w)`, or an astropy cosmology.
    """

    Omega_m: float
    Omega_k: float = 0.0
    w0: float = -1.0
    wa: float = 0.0
    Omega_r: float = 0.0
    Omega_nu: float = 0.0
    a_nu: float = 0.0
    w: Any = None

    def __post_init__(self) -> None:
        for name in _NUMBERS:
            object.__setattr__(self, name, finite(name, getattr(self, name)))
        is_new_table = not (self.w is None or isinstance(self.w, EquationOfState))
        if self.w is not None:
            if (self.w0, self.wa) != (-1, 0):
                raise ValueError("w takes the place of w0 and wa. Give one or the other.")
            object.__setattr__(self, "w", EquationOfState.of(self.w))
        positive("Omega_m", self.Omega_m)
        if min(self.Omega_r, self.Omega_nu, self.a_nu) < 0:
            raise ValueError("Omega_r, Omega_nu and a_nu cannot be negative.")
        if self.Omega_nu:
            positive("With Omega_nu, a_nu", self.a_nu)
        if self.w0 + self.wa >= 0:
            raise ValueError(
                f"w0 + wa = {self.w0 + self.wa:g} leaves no era of matter domination. It must be negative."
            )
        if self.a_max < 1:
            raise ValueError(
                f"The expansion of {self} stops near a = {self.a_max:.3g}, so its growth factor is not a "
                "monotonic function of a and cannot serve as the time. Check the density parameters."
            )
        if is_new_table and (doubt := doubt_of_short_table(self)):
            warnings.warn(doubt, stacklevel=3)

    def __repr__(self) -> str:
        names = [name for name in self.parameters() if not (self.w and name in ("w0", "wa"))]
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"

    @classmethod
    def from_cosmology(cls, cosmology: Cosmology, *, radiation: bool = False) -> "Background":
        """From an object of nbodykit, classylss, astropy, jax_cosmo, CCL or CAMB, or any object or dict with `Omega_m`.

        Their curvature and dark energy are used. Any other object with `Om0` gives flat ΛCDM, and warns if it is not.

        Without `radiation`, the share of photons and neutrinos goes to dark energy, as in fastpm.
        """
        if isinstance(cosmology, Background):
            if radiation and not cosmology.Omega_r:
                raise ValueError("radiation=True has no effect on a Background. Give it Omega_r instead.")
            return cosmology
        if isinstance(cosmology, Mapping) and cosmology.get("Omega_r") and "a_nu" in cosmology:  # one of our records
            return cls.from_parameters(cosmology)
        return cls(**background_parameters(cosmology, radiation))

    @classmethod
    def from_parameters(cls, parameters: Mapping[str, Any]) -> "Background":
        """From a header's or a plan's entries, of which those that it does not need are ignored."""
        table = EquationOfState.of(parameters["w"]) if parameters.get("w") is not None else None
        return cls(**{name: parameters[name] for name in _NUMBERS if name in parameters}, w=table)

    def __getstate__(self) -> dict[str, Any]:
        return self.parameters() | ({"w": self.w} if self.w else {})  # its tables are rebuilt when needed

    def parameters(self) -> dict[str, Any]:
        """The arguments that rebuild this background, as JSON can hold them."""
        return {name: getattr(self, name) for name in _NUMBERS} | ({"w": self.w.as_record()} if self.w else {})

    @property
    def Omega_de(self) -> float:
        """Dark energy's share of the critical density today."""
        return 1 - self.Omega_m - self.Omega_k - self.Omega_r - self.Omega_nu

    @property
    def is_flat(self) -> bool:
        """Whether `Omega_k` is 0, but for a file's or a float's rounding."""
        return abs(self.Omega_k) <= ROUNDING

    @property
    def has_lambda(self) -> bool:
        """Whether dark energy has w = -1 at all times, but for rounding."""
        departures = [w + 1 for w in self.w.w] if self.w else [self.w0 + 1, self.wa]
        return max(map(abs, departures)) <= ROUNDING

    @property
    def a_max(self) -> float:
        """The largest scale factor served: 1000, or less where the expansion stops."""
        return min(_LATEST, self._end_of_expansion)

    def H(self, a: Floats) -> Floats:
        """The Hubble rate over H₀."""
        a = self._checked(a)
        return np.sqrt(self._a3_H2(a) / a**3)

    def Omega_m_at(self, a: Floats) -> Floats:
        """The clustering matter's share of the critical density at `a`."""
        return self.Omega_m / self._a3_H2(self._checked(a))

    def D(self, a: Floats) -> Floats:
        """The linear growth factor. It tends to a at early times, or to a + 2 a_eq / 3 with radiation."""
        return self._growth(a, 0, 1.0)

    def F(self, a: Floats) -> Floats:
        """a³ H dD/da, the canonical momentum of a unit growing mode."""
        return math.sqrt(self.Omega_m) * self._growth(a, 1, 1.5)

    def E(self, a: Floats) -> Floats:
        """The second-order growth factor, which tends to -3 D² / 7."""
        return -3 / 7 * self._growth(a, 2, 2.0)

    def growth_rate(self, a: Floats) -> Floats:
        """d ln D / d ln a."""
        return self.dD_da(a) / self._growth(a, 0, 0.0)

    def dD_da(self, a: Floats) -> Floats:
        """The derivative of the linear growth factor by a."""
        return self._growth(a, 1, 0.0) * np.sqrt(self.Omega_m_at(a))

    def dF_dD(self, a: Floats) -> Floats:
        """The derivative of `F` by the linear growth factor."""
        return 1.5 * math.sqrt(self.Omega_m) * self._growth(a, 0, 0.5) / self._growth(a, 1, 0.0)

    def d2F_dD2(self, a: Floats) -> Floats:
        """The second derivative of `F` by the linear growth factor."""
        slope = self.dF_dD(a)
        return slope * ((1 + 1 / self.growth_rate(a)) / self.D(a) - slope / self.F(a))

    def dE_dD(self, a: Floats) -> Floats:
        """The derivative of the second-order growth factor by the linear one."""
        return -6 / 7 * self._growth(a, 3, 1.0) / self._growth(a, 1, 0.0)

    def decaying_mode(self, a: Floats) -> tuple[Floats, Floats]:
        """D⁻, which tends to a^(-3/2), and its momentum a³ H dD⁻/da."""
        if self._has_radiation or not self.has_lambda:
            raise ValueError("The decaying mode is available for w = -1 without radiation only.")
        root = math.sqrt(self.Omega_m)
        return self.H(a) / root, -(1.5 * self.Omega_m / self._checked(a) + self.Omega_k) / root

    def a_of_D(self, D: Floats) -> Floats:
        """The inverse of `D`."""
        return self._invert(self.D, D, "growth factor")

    def superconformal_time(self, a: Floats) -> Floats:
        """∫ dt/a², counted from the far future: -2/√a in Einstein-de Sitter."""
        return self._superconformal_today + self.drift_integral(1.0, a)

    def a_of_superconformal_time(self, time: Floats) -> Floats:
        """The inverse of `superconformal_time`."""
        return self._invert(self.superconformal_time, time, "superconformal time")

    def drift_integral(self, a0: Floats, a1: Floats) -> Floats:
        """∫ da/(a³ H), the displacement by a unit canonical momentum."""
        return _elementwise(lambda x, y: self._integral(x, y, -0.5), self._checked(a0), self._checked(a1))

    def kick_integral(self, a0: Floats, a1: Floats) -> Floats:
        """∫ da/(a² H), the momentum gained from a unit force."""
        return _elementwise(lambda x, y: self._integral(x, y, 0.5), self._checked(a0), self._checked(a1))

    def _a3_H2(self, a: Floats) -> Floats:
        total = self.Omega_m + self.Omega_k * a
        if self.w:
            total = total + self.Omega_de * np.exp(np.minimum(self.w.log_density(a), 300.0))
        elif self.Omega_de:
            # The caps only keep the far future finite.
            evolution = np.exp(np.minimum(3 * self.wa * (a - 1), 100.0)) if self.wa else 1.0
            total = total + self.Omega_de * np.minimum(a ** (-3 * (self.w0 + self.wa)), 1e300) * evolution
        if self.Omega_r:
            total = total + self.Omega_r / a
        if self.Omega_nu:
            cold = self.a_nu**_NEUTRINO_POWER
            total = total + self.Omega_nu / a * ((cold + a**_NEUTRINO_POWER) / (cold + 1)) ** (1 / _NEUTRINO_POWER)
        return total

    @cached_property
    def _end_of_expansion(self) -> float:
        a = np.geomspace(_EARLIEST, _FAR_FUTURE, 20_000)
        with np.errstate(over="ignore"):
            stopped = a[self._a3_H2(a) <= 0]
        # The margin keeps the tables away from the singularity at H = 0.
        return 0.8 * float(stopped[0]) if len(stopped) else _FAR_FUTURE

    @cached_property
    def _superconformal_today(self) -> float:
        with np.errstate(over="ignore"):
            return -self._integral(1.0, self._end_of_expansion, -0.5)

    @cached_property
    def _growth_table(self) -> Callable[[Floats], Floats]:
        return self._solve_growth()

    @lru_cache(maxsize=32)  # noqa: B019  (equal backgrounds share one solution)
    def _solve_growth(self) -> Callable[[Floats], Floats]:
        """ln of D, F, E and a³ H dE/da over their Einstein-de Sitter values, against ln a."""

        def slopes(log_a: float, logs: np.ndarray) -> list[float]:
            D, F, E, G = np.exp(logs)
            rate = math.sqrt(self.Omega_m / self._a3_H2(math.exp(log_a)))
            return [
                rate * F / D - 1,
                1.5 * (rate * D / F - 1),
                2 * (rate * G / E - 1),
                rate * (0.75 * E + 1.75 * D * D) / G - 2.5,
            ]

        # The growing solution of Meszaros's equation, which is D = a without radiation.
        equality = max(self._a3_H2(_EARLIEST) / self.Omega_m - 1, 0.0) if self._has_radiation else 0.0
        D, F = math.log1p(2 / 3 * equality), 0.5 * math.log1p(equality)
        grid = np.linspace(math.log(_EARLIEST), math.log(self.a_max), 4000)
        start = [D, F, 2 * D, D + F]
        try:
            logs = solve_ivp(slopes, grid[[0, -1]], start, "DOP853", grid, rtol=1e-13, atol=1e-14, max_step=0.25)
        except OverflowError:
            logs = None
        if not (logs and logs.success):
            raise ValueError(f"The growth of {self} cannot be integrated. Check its parameters.")
        return make_interp_spline(grid, logs.y.T, k=7)

    @property
    def _has_radiation(self) -> bool:
        return bool(self.Omega_r or self.Omega_nu)

    def _growth(self, a: Floats, column: int, power: float) -> Floats:
        a = self._checked(a)
        return a**power * np.exp(self._growth_table(np.log(np.maximum(a, _EARLIEST)))[..., column])

    def _checked(self, a: Floats) -> Floats:
        lowest = _EARLIEST if self._has_radiation else 0.0
        if isinstance(a, float) and lowest <= a <= self.a_max:
            return np.float64(a)
        a = np.asarray(a, dtype=float)
        outside = a[~((a >= lowest) & (a <= self.a_max))]
        if outside.size:
            raise ValueError(
                f"The scale factor {outside[0]:g} is outside this background's range, {lowest:g} to {self.a_max:g}."
            )
        return a[()]

    def _integral(self, a0: float, a1: float, power: float) -> float:
        """∫ a^power / √(a³ H²) d ln a, by Gauss-Legendre panels."""
        if a0 >= a1:
            return 0.0 if a0 == a1 else -self._integral(a1, a0, power)
        if a0 == 0 and power < 0:
            return math.inf
        a0 = a0 or a1 * 1e-34
        width = math.log1p((a1 - a0) / a0)
        panels = math.ceil(width / 0.25)
        a = a0 * np.exp((np.arange(panels)[:, None] + (_NODES + 1) / 2) * (width / panels))
        return float((_WEIGHTS * a**power / np.sqrt(self._a3_H2(a))).sum() * width / (2 * panels))

    def _invert(self, function: Callable[[Floats], Floats], values: Floats, what: str) -> Floats:
        grid, table = self._brackets[what]

        def solve(value: float) -> float:
            if what == "growth factor" and 0 <= value < table[0] and not self._has_radiation:
                return value
            if not table[0] <= value <= table[-1]:
                raise ValueError(f"The {what} {value:g} is never reached between a = 0 and {self.a_max:g}.")
            above = int(np.searchsorted(table, value))
            low, high = grid[max(above - 2, 0)], grid[min(above + 1, len(grid) - 1)]
            return brentq(lambda a: function(a) - value, low, high, xtol=1e-300, rtol=1e-15)

        return _elementwise(solve, np.asarray(values, dtype=float)[()])

    @cached_property
    def _brackets(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        a = np.geomspace(_EARLIEST, self.a_max, 300)
        return {"growth factor": (a, self.D(a)), "superconformal time": (a, self.superconformal_time(a))}


def doubt_of_short_table(background: Background) -> str | None:
    """If its table of w begins when dark energy matters already."""
    if not (table := background.w) or (first := table.a[0]) < 1e-3:
        return None
    share = background.Omega_de * math.exp(table.log_density(first)) / background.Omega_m
    if abs(share) < 0.01:
        return None
    return (
        f"The table of w begins at a = {first:g}, where dark energy has {share:.0%} of the matter's density already. "
        f"Before that, w is taken to be {table.w[0]:g}. Extend the table to say otherwise."
    )


def _elementwise(function: Callable[..., float], *arguments: Floats) -> Floats:
    if all(isinstance(argument, float) for argument in arguments):
        return function(*arguments)
    return np.vectorize(function, otypes=[float])(*arguments)
