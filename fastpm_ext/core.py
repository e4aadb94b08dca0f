"""The names of `fastpm.core`."""

from .loop.fastpm_step import FastPMStep
from .solver import Solver
from .states.vector import StateVector
from .time.stages import autostages, leapfrog, leapfrog_with_lpt

__all__ = ["FastPMStep", "Solver", "StateVector", "autostages", "leapfrog", "leapfrog_with_lpt"]
