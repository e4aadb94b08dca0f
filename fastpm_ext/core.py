"""The names of `fastpm.core`."""

from typing import TYPE_CHECKING, Any

import numpy
from pmesh.pm import ParticleMesh

from .loop.fastpm_step import FastPMStep
from .solver import Solver
from .states.vector import StateVector
from .time.growth import MatterDominated
from .time.stages import autostages, leapfrog, leapfrog_with_lpt

if TYPE_CHECKING:
    from nbodykit.cosmology import Cosmology

__all__ = [
    "Cosmology",
    "FastPMStep",
    "MatterDominated",
    "ParticleMesh",
    "Solver",
    "StateVector",
    "autostages",
    "leapfrog",
    "leapfrog_with_lpt",
    "numpy",
]


def __getattr__(name: str) -> Any:
    if name == "Cosmology":  # nbodykit takes seconds to import
        from nbodykit.cosmology import Cosmology

        return Cosmology
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
