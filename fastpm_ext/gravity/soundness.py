"""Which force options spoil a run that starts from a lattice, as measured against a full N-body run."""

import csv
import math
from dataclasses import replace
from functools import cache
from importlib.resources import files

from .clustering import SHEET_HOLDS
from .options import SUPPORTS, ForceOptions

LEAST_CORRELATION = 0.99  # r at k = 1 h/Mpc, with particles 2 Mpc/h apart
_MARGIN = 5e-4  # what another choice of bins changes
_SAME_WINDOWS = {"linear": "cic", "quadratic": "tsc", "cubic": "pcs"}
_CHANGES: tuple[tuple[str, dict], ...] = (
    ("deconvolve off", {"deconvolve": False}),
    ('gradient "fd4"', {"gradient": "fd4"}),
    ('deconvolve off and gradient "fd4"', {"deconvolve": False, "gradient": "fd4"}),
    ("deconvolve on", {"deconvolve": True}),
    ("resample 1 and dealias off", {"resample": 1, "dealias": False}),
)


@cache
def measured_correlations() -> dict[tuple[int, ForceOptions], float]:
    """By B and options. benchmarks/force_options.py writes the table."""
    lines = files(__package__).joinpath("lattice_correlations.csv").read_text().splitlines()
    table = {}
    for B, resample, dealias, window, gradient, *values in csv.reader(lines[1:]):
        for column, value in enumerate(values):
            options = ForceOptions(window, gradient, column >= 2, column % 2 == 1, int(resample), dealias == "1")
            table[int(B), options] = float(value)
    return table


def lattice_doubt(options: ForceOptions, cells_between: float, clustering: float = math.inf) -> str | None:
    """The warning for these options in 3D, with so many cells between neighbouring particles, if they need one.

    `clustering` is the most that the run reaches, where that is known.
    """
    if options.softening:  # then the mesh carries no short waves
        return None
    if clustering < SHEET_HOLDS and options.resample >= max(round(cells_between), 2):  # nor has a smooth sheet any
        return None
    window = _SAME_WINDOWS.get(options.window or "", options.window)
    if window not in SUPPORTS:
        return (
            f"The window {window!r} is not among those checked against N-body. Sharp windows amplify the harmonics of "
            'the particles\' lattice, which can spoil a run. Use "cic", "tsc" or "pcs".'
        )
    B = max(round(cells_between), 1)
    # Beyond the table, what matters is whether the harmonics lie on the mesh's Nyquist frequency.
    B = min(B, 2) if options.resample >= max(B, 3) else B if B <= 4 else 4 - B % 2
    options = replace(options, window=window, resample=min(options.resample, 2), tuned=True)
    table = measured_correlations()
    default = table[B, ForceOptions("cic")]

    def is_sound(candidate: ForceOptions) -> bool:
        return table[B, candidate] >= min(LEAST_CORRELATION + _MARGIN, default)

    if is_sound(options):
        return None
    cause = "amplify the harmonics of the particles' lattice, which then grow as false structure"
    if B == 1:
        cause = "smooth the force too much for a mesh this coarse"
    elif options.needs_lattice and is_sound(replace(options, resample=1, dealias=False)):
        cause = "interpolate the particle sheet, which holds only until shells cross"
    remedy = next((words for words, change in _CHANGES if is_sound(replace(options, **change))), "the default force")
    return (
        f"With {cells_between:.3g} cells between particles, these force options {cause}. In a test run from a lattice "
        f"to z = 0, the correlation with full N-body at k = 1 h/Mpc was {table[B, options]:.3f}, where the default "
        f"gives {default:.3f}. Use {remedy}{', or a finer mesh' * (B == 1)}."
    )
