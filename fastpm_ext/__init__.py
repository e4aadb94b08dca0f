"""Perturbation-theory informed time integrators and a fast PM force for pmesh, nbodykit and FastPM."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__

if TYPE_CHECKING:
    from . import background, core
    from .arrays import integrate
    from .bridge import evolve
    from .calibration.fit import calibrate
    from .calibration.plan import Plan
    from .catalog import FastPMCatalogSource
    from .gravity.options import ForceOptions
    from .gravity.sheets import MeshForce1D, SheetForce
    from .halos import find_halos
    from .initial.waves import PlaneWave
    from .io.power_table import read_power
    from .lightcone import Lightcone
    from .solver import Solver
    from .statevector import StateVector, read_snapshot
    from .steppers import (
        CanonicalDKD,
        PiIntegrator,
        Step,
        Stepper,
        get_stepper,
        register_stepper,
        stepper_names,
    )
    from .time.background import Background
    from .time.neutrinos import LinearNeutrinos
    from .time.stages import autostages, leapfrog, make_stages

# Names load on first use: MPI, numba and nbodykit take seconds to import, and --help needs none of them.
_HOMES = {
    "arrays": "integrate",
    "background": "Background",
    "bridge": "evolve",
    "calibration.fit": "calibrate",
    "calibration.plan": "Plan",
    "catalog": "FastPMCatalogSource",
    "gravity.options": "ForceOptions",
    "gravity.sheets": "MeshForce1D SheetForce",
    "halos": "find_halos",
    "initial.waves": "PlaneWave",
    "io.power_table": "read_power",
    "lightcone": "Lightcone",
    "solver": "Solver",
    "stages": "autostages leapfrog make_stages",
    "statevector": "StateVector read_snapshot",
    "steppers": "CanonicalDKD PiIntegrator Step Stepper get_stepper register_stepper stepper_names",
    "time.neutrinos": "LinearNeutrinos",
}
_MODULES = ("adjoint", "analysis", "background", "core", "force", "nbkit", "steppers")

__all__ = [
    "Background",
    "CanonicalDKD",
    "FastPMCatalogSource",
    "ForceOptions",
    "Lightcone",
    "LinearNeutrinos",
    "MeshForce1D",
    "PiIntegrator",
    "Plan",
    "PlaneWave",
    "SheetForce",
    "Solver",
    "StateVector",
    "Step",
    "Stepper",
    "__version__",
    "autostages",
    "background",
    "calibrate",
    "core",
    "evolve",
    "find_halos",
    "get_stepper",
    "integrate",
    "leapfrog",
    "make_stages",
    "read_power",
    "read_snapshot",
    "register_stepper",
    "stepper_names",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f".{module}", __name__), name)
    if name in _MODULES:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_MODULES})
