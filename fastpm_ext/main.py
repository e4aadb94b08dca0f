"""The names of `fastpm.main`."""

from argparse import ArgumentParser

import numpy
from nbodykit.cosmology import Cosmology, EHPower, Planck15
from nbodykit.lab import FFTPower, FieldMesh
from pmesh.pm import ParticleMesh

from .dropin.script import PARSER as ap
from .dropin.script import Config, main
from .solver import Solver
from .time.growth import RadiationDominated as PerturbationGrowth
from .time.stages import autostages, leapfrog

__all__ = [
    "ArgumentParser",
    "Config",
    "Cosmology",
    "EHPower",
    "FFTPower",
    "FieldMesh",
    "ParticleMesh",
    "PerturbationGrowth",
    "Planck15",
    "Solver",
    "ap",
    "autostages",
    "leapfrog",
    "main",
    "numpy",
]

if __name__ == "__main__":
    main()
