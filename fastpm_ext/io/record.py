"""What every output says about where it came from."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from .._version import __version__
from ..space.lattice import sides_for
from ..space.state import State
from ..time.background import Background

# In a file's cosmology: a share of the critical density that its header leaves without a name.
UNNAMED = "Omega_unnamed"
FORMAT_VERSION = 1
UNITS = {"length": "comoving Mpc/h", "velocity": "peculiar km/s", "mass": "1e10 Msun/h"}
CRITICAL_DENSITY = 27.7536627  # 10¹⁰ M☉/h per (Mpc/h)³
MPC_IN_CM, MASS_UNIT_IN_G = 3.085678e24, 1.989e43
_REQUIRED = ("cosmology", "stepper", "stages", "force", "seed")
_OPTIONAL = ("fixed", "paired", "start", "Nmesh", "preset", "f_NL", "f_NL_shape", "interpolated")
_SWITCHES = ("fixed", "paired", "interpolated")
_NAMES = ("stepper", "start", "preset")


def provenance(header: Mapping[str, Any]) -> dict[str, Any]:
    """The record of a run. What is unknown, such as the seed of a file's particles, is None."""
    record = {"format_version": FORMAT_VERSION, "package_version": __version__, "units": UNITS}
    return record | {name: header.get(name) for name in _REQUIRED} | {n: header[n] for n in _OPTIONAL if n in header}


def in_solar_masses(record: Mapping[str, Any]) -> dict[str, Any]:
    """For halos, whose masses nbodykit and halotools expect in M☉/h. The units keep their form, a table or JSON."""
    units = UNITS | {"mass": "Msun/h"}
    encoded = json.dumps(units) if isinstance(record["units"], str) else units
    return dict(record) | {"units": encoded, "ParticleMass": 1e10 * record["ParticleMass"]}


def check_version(found: Any, what: object, latest: int = FORMAT_VERSION) -> None:
    """Refuse a file of a later format."""
    if not isinstance(found, int | np.integer) or not 1 <= found <= latest:
        raise ValueError(
            f"{what} has format version {found}, but this fastpm_ext reads versions up to {latest}. Upgrade fastpm_ext."
        )


def as_attributes(record: Mapping[str, Any]) -> dict[str, Any]:
    """File headers hold numbers, arrays and strings, so tables and None become JSON."""

    def encode(value: Any) -> Any:
        if value is None or isinstance(value, Mapping) or (isinstance(value, list) and not value):
            return json.dumps(value)
        return np.array(value) if isinstance(value, list) else int(value) if isinstance(value, bool) else value

    return {name: encode(value) for name, value in record.items()}


def from_attributes(attributes: Mapping[str, Any], what: object) -> dict[str, Any]:
    """A header with plain Python scalars, and our record decoded if it has one."""
    header = {name: _plain(value) for name, value in attributes.items()}
    if "package_version" not in header:
        return {name: value for name, value in header.items() if name not in _REQUIRED[:4]}
    check_version(header.get("format_version"), what)
    for name in (*_REQUIRED, *_OPTIONAL, "units"):
        # A name stays one, even if it reads like a number.
        if isinstance(value := header.get(name), str) and (name not in _NAMES or value == "null"):
            with suppress(ValueError):
                header[name] = json.loads(value)
    header |= {name: bool(header[name]) for name in _SWITCHES if header.get(name) is not None}
    for name in ("stages", "Nmesh"):
        if header.get(name) is not None:
            header[name] = np.atleast_1d(header[name]).tolist()
    return {name: value for name, value in header.items() if value is not None or name in _OPTIONAL}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and (value.size == 1 or value.dtype.kind == "U"):
        value = value.item() if value.size == 1 else value.tolist()
    # Codes in C store a text as its characters, and nbodykit saves one again as a list of one.
    is_text = isinstance(value, list) and value and all(isinstance(part, str) for part in value)
    if is_text and (len(value) == 1 or max(map(len, value)) <= 1):
        value = "".join(value)
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return value.rstrip("\0") if isinstance(value, str) else value


def is_storable(value: Any) -> bool:
    """Whether a header can hold it. An empty array would leave a bigfile's unreadable."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):
        return False
    return (array.dtype.kind in "biuf" and array.size > 0) or (array.dtype.kind == "U" and array.ndim == 0)


def storable(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Those that a header can hold, with their strings as both h5py and bigfile take them."""

    def plain(value: Any) -> Any:
        is_text = np.asarray(value).dtype.kind == "U"
        return str(value).encode(errors="replace").decode().replace("\0", "") if is_text else value

    return {name: plain(value) for name, value in attributes.items() if is_storable(value)}


def header_attributes(state: State) -> dict[str, Any]:
    """The record, and the header entries that nbodykit and scripts for fastpm look for."""
    a = state.time("S")
    attributes = as_attributes(provenance(state.header))
    # FOF needs Nmesh as a vector, and FFTPower takes it for its default: one cell a particle.
    if np.prod(attributes.get("Nmesh", 0)) != state.csize:
        attributes["Nmesh"] = sides_for(state.csize, state.BoxSize)
    attributes |= {"Time": a, "Redshift": 1 / a - 1, "BoxSize": state.BoxSize.copy()}
    cosmology = state.header.get("cosmology") or {}
    attributes |= {name: cosmology[name] for name in ("h", "Ob0", "Tcmb0", "Neff") if name in cosmology}
    if "Omega_m" in cosmology:
        background = Background.from_parameters(cosmology)
        attributes |= {
            "Om0": background.Omega_m,
            "Ode0": background.Omega_de - cosmology.get(UNNAMED, 0.0),
            "RSDFactor": float(1 / (State.H0 * a * background.H(a))),
            "ParticleMass": float(background.Omega_m * CRITICAL_DENSITY * state.BoxSize.prod() / state.csize),
        }
    if "ParticleMass" in state.header:  # a file's own, which may be that of one species
        attributes["ParticleMass"] = state.header["ParticleMass"]
    if state.mass is not None:
        attributes.pop("ParticleMass", None)
    return attributes
