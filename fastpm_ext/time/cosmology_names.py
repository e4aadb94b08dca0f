"""The names under which other packages' objects and tables state cosmological parameters."""

from collections.abc import Callable
from contextlib import suppress
from operator import getitem
from typing import Any

# Only densities over the critical one: CLASS's omega_m, in lower case, is Ω_m h².
_SPELLINGS = {
    "Omega_m": "Om0 Omega0_m Omega_m Omega_m0 Omega_M OmegaM omegam Om",
    "Omega_k": "Ok0 Omega0_k Omega_k Omega_k0 Omega_K OmegaK omegak omk Ok",
    "Omega_de": "Ode0 Omega0_de Omega_de Omega_de0 Omega_Lambda Omega_lambda OmegaLambda Omega_L Omega_l omegal",
    "w0": "w0 w_0 w0_fld w",
    "wa": "wa w_a wa_fld",
    "h": "h",
    "Ob0": "Ob0 Omega0_b Omega_b Omega_b0 omegab",
    "Tcmb0": "Tcmb0",
    "Neff": "Neff",
}
_PARTS = ("DarkEnergy", "pars")  # where CAMB and classy keep w
_LOOKUPS: tuple[Callable[[Any, str], Any], ...] = (getattr, getitem)


def stated_values(cosmology: Any, *names: str) -> dict[str, float]:
    """Those of the parameters that it has as an attribute, an item, or a method without arguments."""
    holders = [cosmology, *(getattr(cosmology, part) for part in _PARTS if hasattr(cosmology, part))]
    found = {name: _first_number(holders, _SPELLINGS[name].split()) for name in names}
    return {name: value for name, value in found.items() if value is not None}


def _first_number(holders: list[Any], spellings: list[str]) -> float | None:
    for holder in holders:
        for spelling in spellings:
            for look_up in _LOOKUPS:
                with suppress(Exception):  # each package has its own error for a name that it lacks
                    value = look_up(holder, spelling)
                    value = value() if callable(value) else value
                    return float(getattr(value, "value", value))
    return None
