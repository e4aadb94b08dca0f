"""Growth factors in the terms of Feng et al. (2016), with the classes and methods that fastpm's scripts call."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import solve_ivp

from ..support.checks import positive
from .background import Background, Floats

_FIRST = 1e-7
# fastpm's growth in the radiation era is ln(a / this), which matches CLASS for Planck's cosmology.
_HORIZON_ENTRY = 5.2228125e-5


class Perturbation(ABC):
    """D1 and D2 are the growth of first and second order, both 1 at `a_normalize`.

    A subclass gives the expansion and the start. `a` lists the times that will be asked for; it matters only if they
    pass 1, since every time gets the full accuracy.
    """

    def __init__(self, a: ArrayLike | None, a_normalize: float = 1.0) -> None:
        self._a_normalize = positive("a_normalize", a_normalize)
        self.lna = np.log(np.union1d([_FIRST, 1.0, a_normalize], np.ravel(1.0 if a is None else a)))

    @abstractmethod
    def efunc(self, a: Floats) -> Floats:
        """H/H₀."""

    @abstractmethod
    def efunc_prime(self, a: Floats) -> Floats:
        """Its derivative by a."""

    @abstractmethod
    def Om(self, a: Floats) -> Floats:
        """The share of the density that clusters."""

    @abstractmethod
    def get_initial_condition(self) -> Sequence[float]:
        """D1, dD1/dln a, D2 and dD2/dln a at `lna[0]`."""

    def E(self, a: Floats, order: int = 0) -> Floats:
        """H/H₀, or for `order` 1 its derivative by ln a."""
        return a * self.efunc_prime(a) if order else self.efunc(a)

    def Hfac(self, a: Floats) -> Floats:
        """The coefficient of dD/dln a in the growth equation."""
        return -(2 + self.E(a, 1) / self.E(a))

    def ode(self, y: Sequence[Floats], lna: Floats) -> tuple[Floats, ...]:
        """The derivatives by ln a of the four numbers of `get_initial_condition`."""
        a = np.exp(lna)
        drag, pull = self.Hfac(a), 1.5 * self.Om(a)
        return y[1], drag * y[1] + pull * y[0], y[3], drag * y[3] + pull * (y[2] - y[0] ** 2)

    def D1(self, a: Floats, order: int = 0) -> Floats:
        """The linear growth, or for `order` 1 or 2 its derivatives by ln a."""
        return self._derivative(a, 0, order)

    def D2(self, a: Floats, order: int = 0) -> Floats:
        """The second-order growth, or for `order` 1 or 2 its derivatives by ln a."""
        return self._derivative(a, 2, order)

    def f1(self, a: Floats) -> Floats:
        """d ln D1 / d ln a."""
        return self.D1(a, 1) / self.D1(a)

    def f2(self, a: Floats) -> Floats:
        """d ln D2 / d ln a."""
        return self.D2(a, 1) / self.D2(a)

    def Gp(self, a: Floats) -> Floats:
        """The time variable of drifts, which is D1."""
        return self.D1(a)

    def Gp2(self, a: Floats) -> Floats:
        """As `Gp`, for the second order: D2."""
        return self.D2(a)

    def gp(self, a: Floats) -> Floats:
        """dGp/da."""
        return self.D1(a, 1) / a

    def gp2(self, a: Floats) -> Floats:
        """dGp2/da."""
        return self.D2(a, 1) / a

    def Gf(self, a: Floats) -> Floats:
        """The time variable of kicks, a³ E dD1/da."""
        return np.power(a, 3) * self.E(a) * self.gp(a)

    def Gf2(self, a: Floats) -> Floats:
        """As `Gf`, for the second order: a³ E dD2/da."""
        return np.power(a, 3) * self.E(a) * self.gp2(a)

    def gf(self, a: Floats) -> Floats:
        """dGf/da."""
        return self.E(a) * a * (self.D1(a, 2) - self.Hfac(a) * self.D1(a, 1))

    def gf2(self, a: Floats) -> Floats:
        """dGf2/da."""
        return self.E(a) * a * (self.D2(a, 2) - self.Hfac(a) * self.D2(a, 1))

    def _derivative(self, a: Floats, row: int, order: int) -> Floats:
        if order not in (0, 1, 2):
            raise ValueError(f"order must be 0, 1 or 2, not {order!r}.")
        a = np.asarray(a, float)
        y = self._solution(a)
        value = y[row + order] if order < 2 else self.ode(y, np.log(a))[row + 1]
        return (value / self._norms[row])[()]

    @cached_property
    def _norms(self) -> Sequence[Floats]:
        return self._solution(np.asarray(self._a_normalize))

    def _solution(self, a: np.ndarray) -> Sequence[Floats]:
        first, last = np.exp(self.lna[[0, -1]])
        if not ((a >= first * (1 - 1e-9)) & (a <= last * (1 + 1e-9))).all():
            raise ValueError(
                f"This growth is known from a = {first:g} to {last:g}. List other times in its argument a."
            )
        return list(self._integrated(np.log(a).ravel()).reshape(4, *a.shape))

    @cached_property
    def _integrated(self) -> Callable[[np.ndarray], np.ndarray]:
        if not np.isfinite(self.efunc(math.exp(self.lna[-1]))):
            raise ValueError(f"This cosmology has no expansion rate at a = {math.exp(self.lna[-1]):g}. End earlier.")
        span, start = self.lna[[0, -1]], self.get_initial_condition()
        return solve_ivp(lambda t, y: self.ode(y, t), span, start, dense_output=True, rtol=1e-9, atol=0).sol


class MatterDominated(Perturbation):
    """Matter, curvature and Λ. By default Λ makes up the rest."""

    def __init__(
        self,
        Omega0_m: float,
        Omega0_lambda: float | None = None,
        Omega0_k: float = 0,
        a: ArrayLike | None = None,
        a_normalize: float = 1.0,
    ) -> None:
        super().__init__(a, a_normalize)
        self.Om0 = self.Omega0_m = Omega0_m
        self.Omega0_k = Omega0_k
        self.Omega0_lambda = 1 - Omega0_m - Omega0_k if Omega0_lambda is None else Omega0_lambda
        # Densities that do not add up to 1 only change the unit of time.
        self._total = Omega0_m + Omega0_k + self.Omega0_lambda
        self._background = Background(Omega0_m / self._total, Omega0_k / self._total)

    def efunc(self, a: Floats) -> Floats:
        """H/H₀."""
        return math.sqrt(self._total) * self._background.H(a)

    def efunc_prime(self, a: Floats) -> Floats:
        """The derivative of H/H₀ by a."""
        a = np.asarray(a, float)
        return -(1.5 * self.Omega0_m / a + self.Omega0_k) / (a**3 * self.efunc(a))

    def Om(self, a: Floats) -> Floats:
        """Matter's share of the critical density at `a`."""
        return self._background.Omega_m_at(a)

    def get_initial_condition(self) -> Sequence[float]:
        """D1, dD1/dln a, D2 and dD2/dln a at `lna[0]`, before they are normalised."""
        return self._solution(np.exp(self.lna[0]))

    def _solution(self, a: np.ndarray) -> Sequence[Floats]:
        background = self._background
        slope = a * background.dD_da(a)
        return background.D(a), slope, background.E(a), slope * background.dE_dD(a)


class ClassCosmology(Protocol):
    """What is needed of nbodykit's `Cosmology`. Its methods take redshifts."""

    Om0: float
    Ogamma0: float

    def efunc(self, z: Floats) -> Floats:
        """H/H₀."""

    def efunc_prime(self, z: Floats) -> Floats:
        """Its derivative by a."""

    def Omega_b(self, z: Floats) -> Floats:
        """The baryons' share of the critical density."""

    def Omega_cdm(self, z: Floats) -> Floats:
        """That of cold dark matter."""


class RadiationDominated(Perturbation):
    """Baryons and cold dark matter in the expansion of `cosmo`, from fastpm's start in the radiation era."""

    def __init__(self, cosmo: ClassCosmology, a: ArrayLike | None = None, a_normalize: float = 1.0) -> None:
        super().__init__(a, a_normalize)
        self._cosmology = cosmo
        self.Om0 = self.Omega0_m = cosmo.Om0
        self.Omega0_gamma = cosmo.Ogamma0

    def efunc(self, a: Floats) -> Floats:
        """H/H₀."""
        return self._cosmology.efunc(_redshift(a))

    def efunc_prime(self, a: Floats) -> Floats:
        """The derivative of H/H₀ by a."""
        return self._cosmology.efunc_prime(_redshift(a))

    def Om(self, a: Floats) -> Floats:
        """The share of baryons and cold dark matter in the critical density at `a`."""
        return self._cosmology.Omega_cdm(_redshift(a)) + self._cosmology.Omega_b(_redshift(a))

    def get_initial_condition(self) -> Sequence[float]:
        """D1, dD1/dln a, D2 and dD2/dln a at `lna[0]`, where the growth is logarithmic."""
        log = self.lna[0] - math.log(_HORIZON_ENTRY)
        source = -1.5 * self.Om(math.exp(self.lna[0]))
        return log, 1.0, source * ((log - 2) ** 2 + 2), source * ((log - 1) ** 2 + 1)


def _redshift(a: Floats) -> Floats:
    return 1 / np.asarray(a, float) - 1
