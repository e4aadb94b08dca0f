"""Where each code's header keeps its cosmology. Massive neutrinos count as matter, as they do in a run."""

import json
import re
from contextlib import suppress

from ..support.checks import ROUNDING
from ..time.background import Background
from .contents import Header, first_of
from .record import UNNAMED

Parameters = dict[str, float]

# Present where the header shows that dark energy is not Λ, but gives no one w0 and wa for it.
UNKNOWN_DARK_ENERGY = "w_unknown"
_MOST_RADIATION, _MOST_NEUTRINOS = 1e-3, 0.03
_OF_FLAT_LAMBDA = {"Omega_k": 0.0, "w0": -1.0, "wa": 0.0}
# Lua's dump turns to hexadecimal where 18 decimals would lose a bit, as for 0.001234.
_LUA_NUMBER = r"[-+]?(?:0x[\da-f.]+p[-+]?\d+|[\d.]+(?:[eE][-+]?\d+)?)"


def gadget(header: Header) -> Parameters:
    """Gadget's equations make the remainder curvature, but its many variants put a fluid in Λ's place."""
    Omega_de = header.get("OmegaLambda")
    return _from_remainder(header.get("Omega0"), Omega_de, may_be_fluid=not Omega_de) | _extras(header)


def lambda_only(header: Header) -> Parameters:
    """For codes whose OmegaLambda is all the dark energy that they know."""
    return _from_remainder(header.get("Omega0"), header.get("OmegaLambda"), may_be_fluid=False) | _extras(header)


def mp_gadget(header: Header) -> Parameters:
    """Early versions have a fluid, but write neither it nor the curvature."""
    constant, fluid = header.get("OmegaLambda"), header.get("OmegaFld", 0.0)
    Omega_de = None if constant is None else constant + fluid
    found = _from_remainder(header.get("Omega0"), Omega_de, may_be_fluid="OmegaFld" not in header)
    if found and "OmegaK" in header:
        found = {"Omega_m": found["Omega_m"], "Omega_k": header["OmegaK"]}
    w = _unrounded({"w0": header.get("W0_Fld", -1.0), "wa": header.get("WA_Fld", 0.0)})
    if abs(fluid) > ROUNDING and tuple(w.values()) != (-1, 0):
        found |= {UNKNOWN_DARK_ENERGY: 1.0} if abs(constant or 0) > ROUNDING else w
    elif "OmegaFld" in header:
        found |= {"w0": -1.0, "wa": 0.0}
    return _unrounded(found) | _extras(header)


def swift(header: Header) -> Parameters:
    """Snapshots have a Cosmology group. Initial conditions have at most a few of Gadget's keys."""
    if "Omega_m" not in header:
        return gadget(header)
    cold = header["Omega_cdm"] + header.get("Omega_b", 0.0) if "Omega_cdm" in header else header["Omega_m"]
    names = {"Omega_k": "Omega_k", "w0": "w_0", "wa": "w_a"}
    found = {ours: header[theirs] for ours, theirs in names.items() if theirs in header}
    return {"Omega_m": cold + header.get("Omega_nu_0", 0.0)} | _unrounded(found) | _extras(header)


def fastpm_c(header: Header) -> Parameters:
    """Omega0 lacks the neutrinos that OmegaM has. Curvature, w0 and wa stand only in the copy of its parameters."""
    Omega_m = first_of(header, "OmegaM", "Omega0")
    found = _from_remainder(Omega_m, header.get("OmegaLambda"), may_be_fluid=False)
    setting = rf"""^[^-\n]*?\b(Omega_k|w0|wa)\b["'\]]*\s*=\s*({_LUA_NUMBER})\s*(?:--.*)?$"""
    entries = re.sub("[,;}]", "\n", str(header.get("ParamFile", "")))
    pairs = re.findall(setting, entries, re.MULTILINE)
    stated = _unrounded({name: float.fromhex(value) if "x" in value else float(value) for name, value in pairs})
    if found and "Omega_k" in stated:
        found = {"Omega_m": found["Omega_m"]}
    found |= stated
    a, rate = first_of(header, "ScalingFactor", "Time"), header.get("HubbleE")
    if Omega_m and a and rate and "w0" not in stated:
        rest = found.get("Omega_k", 0.0)
        excess = rate**2 / (Omega_m / a**3 + rest / a**2 + 1 - Omega_m - rest) - 1
        if not -0.01 < excess < 0.01 + _MOST_RADIATION / (Omega_m * a):
            found[UNKNOWN_DARK_ENERGY] = 1.0
    return found | _extras(header)


def fastpm_python(header: Header) -> Parameters:
    """fastpm evolves a flat ΛCDM box, whatever its cosmology object leaves over. It writes h = 1 for any of them."""
    extras = {name: value for name, value in _extras(header).items() if (name, value) != ("h", 1)}
    return _from_remainder(header.get("Om0"), header.get("Ode0"), may_be_fluid=True) | extras


def nbodykit(header: Header) -> Parameters:
    """Its own catalogs carry CLASS's parameters. Those read from other files keep the keys that they came with."""
    given = first_of(header, "cosmo", "plin.cosmo")
    if isinstance(given, dict) or str(given).startswith("json://"):
        from nbodykit.cosmology import Cosmology
        from nbodykit.utils import JSONDecoder

        with suppress(ValueError, RuntimeError, TypeError):  # then the cosmology is asked for
            given = given if isinstance(given, dict) else json.loads(given.removeprefix("json://"), cls=JSONDecoder)
            cosmology = Cosmology.from_dict(given)
            found = Background.from_cosmology(cosmology).parameters()
            return {name: found[name] for name in ("Omega_m", "Omega_k", "w0", "wa")} | {"h": cosmology.h}
    matter, Omega_de = first_of(header, "OmegaM", "Omega0", "Om0", "Omega0_m"), first_of(header, "OmegaLambda", "Ode0")
    return _from_remainder(matter, Omega_de, may_be_fluid=True) | _extras(header)


def ours(header: Header) -> Parameters:
    """The record's."""
    recorded = header.get("cosmology")
    return dict(recorded) if isinstance(recorded, dict) else {}


def open_questions(parameters: Parameters) -> list[str]:
    """What a file's cosmology leaves undecided, as clauses."""
    questions = []
    if UNNAMED in parameters:
        questions.append(
            f"leaves {parameters[UNNAMED]:.4g} of the critical density unnamed, which could be curvature, "
            "massive neutrinos or a dark energy fluid"
        )
    if UNKNOWN_DARK_ENERGY in parameters:
        questions.append("has dark energy other than Λ, but no single w0 and wa for it")
    return questions


def _unrounded(found: Parameters) -> Parameters:
    """A curvature of 1e-8 is what a sum of densities left over, and means a flat universe."""
    exact = {name: value for name, value in _OF_FLAT_LAMBDA.items() if name in found}
    return found | {name: value for name, value in exact.items() if abs(found[name] - value) <= ROUNDING}


def _from_remainder(Omega_m: float | None, Omega_de: float | None, may_be_fluid: bool) -> Parameters:
    if not Omega_m:
        return {}
    rest = 0.0 if Omega_de is None else 1 - Omega_m - Omega_de
    if abs(rest) <= _MOST_RADIATION:
        return {"Omega_m": float(Omega_m)}
    only_curvature = rest < 0 or (rest > _MOST_NEUTRINOS and not may_be_fluid)
    return {"Omega_m": float(Omega_m), "Omega_k" if only_curvature else UNNAMED: float(rest)}


def _extras(header: Header) -> Parameters:
    values = {"h": first_of(header, "HubbleParam", "h"), "Ob0": first_of(header, "OmegaBaryon", "Omega_b", "Ob0")}
    return {name: float(value) for name, value in values.items() if isinstance(value, float | int) and value > 0}
