"""The definitions of a halo's mass by the mean density of a sphere, and the lengths that they need."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..time.background import Background

LEAST_MULTIPLE = 4  # a search goes down to half of it, which must be well above the mean
_VIRIAL = 18 * math.pi**2
_USUAL_HALO = 100  # particles
_RESOLVED_BY_PAIRS = 6.5  # softening lengths, at which radius the mass is about 5% low
_RESOLVED_BY_MESH = 6.0  # cells. At 5 the mass was still 10 to 20% low.


def checked_masses(masses: str | Iterable[str] | None, key: str = "masses") -> tuple[str, ...]:
    """In their usual spelling, and each once."""
    names = []
    for given in () if masses is None else masses if np.iterable(masses) and not isinstance(masses, str) else [masses]:
        found = isinstance(given, str) and re.fullmatch(r"m?(?:vir|(\d{1,6}(?:\.\d+)?)([mc]))", given.strip().lower())
        if not found or (found[1] and float(found[1]) < LEAST_MULTIPLE):
            raise ValueError(
                f'{key} cannot be {given!r}. Give "vir", or a multiple of at least {LEAST_MULTIPLE} of the mean or the '
                'critical density, such as "200m" or "500c".'
            )
        names.append(f"{float(found[1]):g}{found[2]}" if found[1] else "vir")
    return tuple(dict.fromkeys(names))


def usual_definition(measured: Sequence[str]) -> str:
    """For galaxies, where none is named."""
    return "vir" if "vir" in measured or not measured else measured[0]


def overdensity(name: str, background: Background, a: Any) -> Any:
    """In units of the matter's mean density. The virial one is the fit of Bryan & Norman (1998)."""
    share = background.Omega_m_at(a)
    if name == "vir":
        return (_VIRIAL + 82 * (share - 1) - 39 * (share - 1) ** 2) / share
    return float(name[:-1]) / (share if name[-1] == "c" else np.ones_like(share))


def widest_sphere(masses: Sequence[str]) -> float:
    """In Mpc/h, in a flat universe. It holds the matter from within 29 Mpc/h, which is too smooth to collapse."""
    return max((5 * (200 / (_VIRIAL if name == "vir" else float(name[:-1]))) ** (1 / 3) for name in masses), default=0)


def doubt_of_resolution(
    masses: Sequence[str], force: Mapping[str, Any] | None, box: np.ndarray, count: int, least: int,
    background: Background, a: float,
) -> str | None:  # fmt: skip
    """`force` is as a state's header has it, if that is known. Halos have at least `least` particles."""
    if not (force and masses):
        return None
    softening = force.get("softening")
    radius = _RESOLVED_BY_PAIRS * softening if softening else _RESOLVED_BY_MESH * float((box / force["Nmesh"]).max())
    volume = 4 / 3 * math.pi * radius**3 * count / box.prod()
    needed = {f"R{name}": volume * overdensity(name, background, a) for name in masses}
    if not (short := {name: n for name, n in needed.items() if n > max(least, _USUAL_HALO)}):
        return None
    if not softening:
        return (
            f"The mesh alone does not resolve {' or '.join(short)}, so the halos' mass, V_max and concentration come "
            'out low, even in clusters. Use the preset "halos" or "nbody".'
        )
    sizes = " or ".join(f"{name} below about {float(f'{n:.2g}'):,.0f}" for name, n in short.items())
    return (
        f"A softening of {softening:.3g} Mpc/h does not resolve {sizes} particles, so the mass, V_max and "
        'concentration of such halos come out low. Use the preset "nbody" or less softening, or keep to larger halos.'
    )
