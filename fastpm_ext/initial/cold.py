"""The cold matter's linear field, beside neutrinos that cluster."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from pmesh.pm import ComplexField, ParticleMesh

from ..space.fourier import Grid
from ..space.radial import scale_radially
from ..support.checks import one_of
from ..time.background import Background
from ..time.neutrinos import LinearNeutrinos


def holds_total(Pk: Any, matter: str | None, neutrinos: LinearNeutrinos | None, a: float, pm: ParticleMesh) -> bool:
    """Whether a spectrum of the time `a` includes the neutrinos. Where that is assumed and looks wrong, it warns."""
    if matter is not None:
        return one_of("matter", matter, ("cold", "total")) == "total"
    if not (neutrinos and neutrinos.masses):
        return False
    if transfer := getattr(Pk, "transfer", None):  # nbodykit's LinearPower
        if transfer != "CLASS":
            warnings.warn(f'The fit {transfer} knows no neutrinos. Use transfer="CLASS".', stacklevel=3)
        return True
    k = neutrinos.wavenumbers(2 * np.pi / pm.BoxSize.max(), np.pi * (pm.Nmesh / pm.BoxSize).min())
    if len(k) and neutrinos.resembles_total(k, np.broadcast_to(Pk(k), k.shape), a):
        warnings.warn(
            "This spectrum has the shape of all the matter's, but is taken as the cold matter's. Give Solver.linear "
            'matter="total" to take the neutrinos out.',
            stacklevel=3,
        )
    return False


def cold_share(
    k: np.ndarray, neutrinos: LinearNeutrinos, a: float, stated: Mapping[str, Any]
) -> tuple[np.ndarray, float]:
    """The factor that takes the neutrinos out of a field of the time `a`, and the time that it then has.

    `stated` is its file's cosmology. A run of ours without linear neutrinos has scaled it from today with one growth
    for all modes, so it is all the matter's only there.
    """
    if "m_nu" not in stated:
        return 1 / neutrinos.total_over_cold(k, a), a
    D = Background.from_parameters(stated).D
    return D(1.0) / D(a) / neutrinos.total_over_cold(k, 1.0), 1.0


def make_cold(total: ComplexField, neutrinos: LinearNeutrinos, a: float, stated: Mapping[str, Any]) -> float:
    """Apply `cold_share` in place, and return the field's new time."""
    scale_radially(Grid(total.pm), total.value, lambda k: cold_share(k, neutrinos, a, stated)[0])
    return cold_share(np.ones(1), neutrinos, a, stated)[1]


def grow(modes: ComplexField, background: Background, neutrinos: LinearNeutrinos | None, a0: float, a1: float) -> None:
    """Take a linear field from one time to another, in place."""
    if neutrinos is None:
        modes.value *= background.D(a1) / background.D(a0)
    elif a0 != a1:
        scale_radially(Grid(modes.pm), modes.value, lambda k: neutrinos.D(k, a1) / neutrinos.D(k, a0))
