"""Masses in spheres about the groups' peaks, and what the profile within them gives."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..io.record import CRITICAL_DENSITY
from ..parallel.jit import kernel
from ..parallel.mpi import Comm
from ..parallel.threads import in_chunks
from ..time.background import Background
from .census import Columns
from .definitions import overdensity
from .neighbours import Neighbours
from .slabs import Points

FEWEST_FOR_VMAX, FEWEST_FOR_CONCENTRATION = 20, 50
_INNERMOST = 10  # particles, within which the circular velocity is noise
_SOFTENING = 0.04  # particle spacings, of the potential that chooses a peak
_GRACE = 4  # particles, so that no search ends at a chance gap about the centre
_G = 3 * 100.0**2 / (8 * math.pi * CRITICAL_DENSITY)  # (km/s)² Mpc/h per 10¹⁰ M☉/h
_LEAST_BATCH, _HALOS_A_CHUNK, _CROWDED_BIN = 1 << 18, 32, 1000
_HALO_SPACING = 6  # particle spacings, about


def nfw_mass(c: np.ndarray) -> np.ndarray:
    """Within c scale radii, in units of 4π times the scale density and volume."""
    return np.log1p(c) - c / (1 + c)


# An NFW halo's mean radius over its outer one gives its concentration (Wang et al. 2024).
_CONCENTRATIONS = np.geomspace(100, 1, 400)
_MEAN_RADII = (_CONCENTRATIONS - np.log1p(_CONCENTRATIONS) - nfw_mass(_CONCENTRATIONS)) / (
    _CONCENTRATIONS * nfw_mass(_CONCENTRATIONS)
)


@dataclass(frozen=True)
class Spheres:
    """For particles `spacing` Mpc/h apart, of `particle_mass` M☉/h. None is wider than `widest`. Collective."""

    masses: tuple[str, ...]
    background: Background
    spacing: float
    particle_mass: float
    widest: float
    comm: Comm
    threads: int

    @property
    def softening(self) -> float:
        return _SOFTENING * self.spacing

    def measure(self, particles: Points, peaks: np.ndarray, lengths: np.ndarray, a: np.ndarray) -> Columns:
        """Of groups with these `lengths`, at the scale factors `a`. One that would be too wide gets NaN."""
        # A sphere of radius r at the threshold holds this many times r³ particles.
        needs = np.column_stack([overdensity(name, self.background, a) for name in self.masses])
        needs *= 4 / 3 * math.pi / self.spacing**3
        counts, speeds, mean_radii = self._profiles(particles, peaks, lengths, needs)
        radii = np.cbrt(counts / needs)
        counts[radii > self.widest] = radii[radii > self.widest] = np.nan
        columns: Columns = {}
        for name, count, radius in zip(self.masses, counts.T, radii.T, strict=True):
            columns |= {f"M{name}": count * self.particle_mass, f"R{name}": radius.copy()}
        # All the matter pulls, even where the particles' mass is that of one species.
        GM = _G * CRITICAL_DENSITY * self.background.Omega_m * self.spacing**3
        concentrations = np.interp(mean_radii / radii[:, 0], _MEAN_RADII, _CONCENTRATIONS)
        return columns | {
            "Vmax": np.where(counts[:, 0] >= FEWEST_FOR_VMAX, np.sqrt(GM * speeds / a), np.nan),
            "Concentration": np.where(counts[:, 0] >= FEWEST_FOR_CONCENTRATION, concentrations, np.nan),
        }

    def distinct(self, peaks: Points, halos: Columns) -> Columns:
        """For each definition, whether a halo's peak lies in the sphere of no group that is listed before it."""
        others = Neighbours(self.comm, peaks, _HALO_SPACING * self.spacing, self.threads, named=True)
        radii = np.nan_to_num(np.column_stack([halos[f"R{name}"] for name in self.masses]))
        found = others.within(peaks.Q, radii.max(axis=1))
        host = np.repeat(np.arange(len(found.lengths)), found.lengths)

        def of_pairs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            own = others.slabs.home.send(values) if others.slabs else values
            return found.route.send(values[found.spheres])[host], own[found.who]

        (longer, length), (earlier, ID) = of_pairs(halos["Length"]), of_pairs(halos["ID"])
        yields = (longer > length) | ((longer == length) & (earlier < ID))
        pair, definition = np.nonzero(yields[:, None] & (found.squares[:, None] < of_pairs(radii)[0] ** 2))
        is_distinct = np.ones((others.count, len(self.masses)), bool)
        is_distinct[found.who[pair], definition] = False
        is_distinct = others.slabs.home.answer(is_distinct) if others.slabs else is_distinct
        return {f"Distinct{name}": flags.copy() for name, flags in zip(self.masses, is_distinct.T, strict=True)}

    def warn_of_widest(self, halos: Columns) -> None:
        for name in self.masses:
            if self.comm.allreduce(bool(np.isnan(halos[f"R{name}"]).any()), MPI.LOR):
                warnings.warn(
                    f"M{name} is NaN for some halos, whose spheres would be over {self.widest:.3g} Mpc/h in radius. "
                    "Choose a higher density, or in a box a larger one.",
                    stacklevel=4,
                )

    def _profiles(
        self, particles: Points, peaks: np.ndarray, lengths: np.ndarray, needs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The particles in each sphere; and in the first, the largest N/r and the mean r."""
        neighbours = Neighbours(self.comm, particles, self.spacing, self.threads)
        results, least = np.zeros((len(peaks), len(self.masses) + 2)), needs.min(axis=1) / 2
        radii = np.minimum(np.cbrt((1.4 * lengths + 2 * _GRACE) / least), self.widest)
        waiting, most = np.arange(len(peaks)), max(neighbours.count / 4, _LEAST_BATCH)
        while self.comm.allreduce(len(waiting) > 0, MPI.LOR):
            expected = least[waiting] * radii[waiting] ** 3
            batch, waiting = np.split(waiting, [np.searchsorted(expected.cumsum(), most) + 1])
            results[batch], is_done = self._read(neighbours, peaks[batch], radii[batch], needs[batch])
            again = batch[~is_done & (radii[batch] < self.widest)]
            radii[again], waiting = np.minimum(1.3 * radii[again], self.widest), np.append(waiting, again)
        return results[:, :-2], results[:, -2], results[:, -1]

    def _read(
        self, neighbours: Neighbours, peaks: np.ndarray, radii: np.ndarray, needs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        found = neighbours.within(peaks, radii)
        squares, lengths = found.route.answer_with_runs(found.squares, found.lengths)
        order = np.argsort(found.spheres, kind="stable")
        runs = np.column_stack([lengths.cumsum() - lengths, lengths])[order]
        firsts = np.searchsorted(found.spheres[order], np.arange(len(peaks) + 1))
        results, is_done = np.zeros((len(peaks), len(self.masses) + 2)), np.empty(len(peaks), bool)

        def read(chunks: Iterator[tuple[int, int]]) -> None:
            for span in chunks:
                _read_profiles(squares, runs, firsts, radii, needs, results, is_done, *span)

        in_chunks(self.threads, len(peaks), _HALOS_A_CHUNK, read)
        return results, is_done


def sphere_columns(masses: tuple[str, ...], dtype: np.dtype) -> Columns:
    """All that spheres add to a catalog, without rows."""
    kinds: dict[str, object] = {}
    for name in masses:
        kinds |= {f"M{name}": float, f"R{name}": dtype, f"Distinct{name}": bool}
    kinds |= {"PeakPosition": (dtype, 3), "Vmax": dtype, "Concentration": dtype}
    return {name: np.empty(0, kind) for name, kind in kinds.items() if masses}  # type: ignore[call-overload]


@kernel
def _read_profiles(
    squares: np.ndarray, runs: np.ndarray, firsts: np.ndarray, radii: np.ndarray, needs: np.ndarray,
    results: np.ndarray, is_done: np.ndarray, low: int, high: int,
) -> None:  # fmt: skip
    """A halo's `runs` are starts and lengths in `squares`. It is done if its radius holds the end of every search."""
    for halo in range(low, high):
        r, is_done[halo] = _sorted_radii(squares, runs[firsts[halo] : firsts[halo + 1]], radii[halo]), True
        for definition in range(needs.shape[1]):
            inside = 0
            for n in range(len(r) + 1):
                needed = needs[halo, definition] * (r[n] if n < len(r) else radii[halo]) ** 3
                if n + _GRACE < needed / 2:
                    break
                if n < len(r) and n + 1 >= needed:
                    inside = n + 1
            else:
                is_done[halo] = False
            results[halo, definition] = inside
        inside = int(results[halo, 0])
        for n in range(inside):
            if n + 1 >= _INNERMOST and r[n] > 0:
                results[halo, -2] = max(results[halo, -2], (n + 1) / r[n])
            results[halo, -1] += r[n] / inside


@kernel
def _sorted_radii(squares: np.ndarray, runs: np.ndarray, radius: float) -> np.ndarray:
    """By as many bins as there are particles, and then by insertion."""
    count = runs[:, 1].sum()
    per_length, cursors, r = count / radius, np.zeros(count + 3, np.uint32), np.empty(count)
    for start, length in runs:
        for square in squares[start : start + length]:
            cursors[np.uint32(np.sqrt(square) * per_length) + 1] += 1
    is_crowded = cursors.max() > _CROWDED_BIN
    for n in range(1, len(cursors)):
        cursors[n] += cursors[n - 1]
    for start, length in runs:
        for square in squares[start : start + length]:
            place = np.uint32(np.sqrt(square) * per_length)
            r[cursors[place]] = np.sqrt(square)
            cursors[place] += 1
    if is_crowded:
        return np.sort(r)
    for n in range(1, count):
        value, to = r[n], n
        while to and r[to - 1] > value:
            r[to], to = r[to - 1], to - 1
        r[to] = value
    return r
