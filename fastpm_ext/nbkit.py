"""The names of `fastpm.nbkit`."""

import numpy
from nbodykit.base.catalog import CatalogSource, column

from .dropin.catalog_source import FastPMCatalogSource
from .solver import Solver
from .time.stages import leapfrog

__all__ = ["CatalogSource", "FastPMCatalogSource", "Solver", "column", "leapfrog", "numpy"]
