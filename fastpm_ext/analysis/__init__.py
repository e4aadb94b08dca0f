"""Statistics of states. Every function that takes a state is collective, and answers on all ranks."""

from .bispectrum import Bispectrum, bispectrum_transfer, equilateral_bispectrum
from .density import density_modes, total_matter
from .displacements import DisplacementError, displacement_error
from .energy import energies, layzer_irvine_error
from .poles import Multipoles, multipoles
from .spectra import Comparison, Spectrum, compare, power_spectrum
from .velocity import velocity_field

__all__ = [
    "Bispectrum",
    "Comparison",
    "DisplacementError",
    "Multipoles",
    "Spectrum",
    "bispectrum_transfer",
    "compare",
    "density_modes",
    "displacement_error",
    "energies",
    "equilateral_bispectrum",
    "layzer_irvine_error",
    "multipoles",
    "power_spectrum",
    "total_matter",
    "velocity_field",
]
