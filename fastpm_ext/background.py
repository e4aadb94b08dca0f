"""`Background`, and the growth classes of `fastpm.background`."""

import numpy as np
from scipy.integrate import odeint

from .time.background import Background
from .time.growth import MatterDominated, Perturbation, RadiationDominated

PerturbationGrowth = RadiationDominated

__all__ = ["Background", "MatterDominated", "Perturbation", "PerturbationGrowth", "RadiationDominated", "np", "odeint"]
