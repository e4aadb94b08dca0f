"""The cold matter's linear field, beside neutrinos that cluster."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pmesh.pm import ComplexField, ParticleMesh

from ..space.fourier import Grid
from ..space.radial import Radial, scale_radially
from ..support.checks import one_of
from ..support.doubts import warn_caller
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
            warn_caller(f'The fit {transfer} knows no neutrinos. Use transfer="CLASS".')
        return True
    k = neutrinos.wavenumbers(2 * np.pi / pm.BoxSize.max(), np.pi * (pm.Nmesh / pm.BoxSize).min())
    if len(k) and neutrinos.resembles_total(k, np.broadcast_to(Pk(k), k.shape), a):
        warn_caller(
            "This spectrum has the shape of all the matter's, but is taken as the cold matter's. Give Solver.linear "
            'matter="total" to take the neutrinos out.'
        )
    return False


def cold_share(neutrinos: LinearNeutrinos, a: float, stated: Mapping[str, Any]) -> tuple[Radial, float]:
    """The factor that takes the neutrinos out of a field of the time `a`, and the time that it then has.

    `stated` is its file's cosmology. A run of ours without linear neutrinos has scaled it from today with one growth
    for all modes, so it is all the matter's only there.
    """
    growth = 1.0
    if "m_nu" in stated:
        growth, a = float(np.divide(*Background.from_parameters(stated).D([1.0, a]))), 1.0
    return lambda k: growth / neutrinos.total_over_cold(k, a), a


def make_cold(total: ComplexField, neutrinos: LinearNeutrinos, a: float, stated: Mapping[str, Any]) -> float:
    """Apply `cold_share` in place, and return the field's new time."""
    share, a = cold_share(neutrinos, a, stated)
    scale_radially(Grid(total.pm), total.value, share)
    return a


def grow(modes: ComplexField, background: Background, neutrinos: LinearNeutrinos | None, a0: float, a1: float) -> None:
    """Take a linear field from one time to another, in place."""
    if neutrinos is None:
        modes.value *= background.D(a1) / background.D(a0)
    elif a0 != a1:
        scale_radially(Grid(modes.pm), modes.value, lambda k: neutrinos.D(k, a1) / neutrinos.D(k, a0))
