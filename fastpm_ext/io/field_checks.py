"""What a field's own values tell about its normalisation. All is collective, and comes out the same on every rank."""

from functools import reduce

import numpy as np
from pmesh.pm import ComplexField

from ..space.fourier import Grid


def noise_factor(noise: ComplexField) -> float | None:
    """What gives the modes a variance of 1, or None if they are not white noise of either usual normalisation.

    It is 1 for pmesh's and FastPM's noise, and the root of the number of cells for noise of unit variance a cell.
    """
    cells, (variance, correlation) = float(noise.Nmesh.prod()), _moments(noise)
    factor, scatter = 1.0 if variance > cells**-0.5 else float(np.sqrt(cells)), 8 / np.sqrt(cells)
    is_noise = variance > 0 and abs(variance * factor**2 - 1) <= 0.05 + scatter and abs(correlation) <= 0.1 + scatter
    return factor if is_noise else None


def why_not_noise(noise: ComplexField) -> str:
    """A clause for a field that has no `noise_factor`."""
    variance, correlation = _moments(noise)
    return (
        f"has a variance of {variance * noise.Nmesh.prod():.3g} a cell, or {variance:.3g} a mode, but white noise has "
        f"1 for either; its neighbouring cells have a correlation of {correlation:.2f}, where noise has 0"
    )


def odd_mean(modes: ComplexField) -> float | None:
    """The mean, if it is too far from 0 and from 1 for the field to be δ or 1 + δ."""
    mean = float(modes.pm.comm.allreduce(modes.value[Grid(modes.pm).mean_mode].real.sum()))
    rms = np.sqrt(_moments(modes)[0] * modes.Nmesh.prod())
    return mean if min(abs(mean), abs(mean - 1)) > rms + 1e-5 else None


def _moments(modes: ComplexField) -> tuple[float, float]:
    """The variance of a mode, and the correlation of neighbouring cells, both without the mean."""
    grid, sums = Grid(modes.pm), np.zeros(2)
    along, *others = (np.cos(k * cell) / grid.ndim for k, cell in zip(grid.k, grid.cell, strict=True))
    across, is_mean = reduce(np.add, others)[0], reduce(np.logical_and, [m == 0 for m in grid.modes[1:]])[0]
    for plane, cosine, index in zip(modes.value, along.ravel(), grid.modes[0].ravel(), strict=True):
        power = grid.multiplicity[0] * np.abs(plane) ** 2
        if index == 0:
            power[is_mean] = 0
        sums += power.sum(), (power * (cosine + across)).sum()
    total, shared = modes.pm.comm.allreduce(sums)
    return float(total / max(modes.Nmesh.prod() - 1, 1)), float(shared / total) if total else 0.0
