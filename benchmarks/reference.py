"""A Gadget-4 run to compare with, and the statistics of the comparison. tests/gadget holds tables of it."""

import argparse
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from pmesh.pm import ParticleMesh
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from fastpm_ext import Background, Solver, StateVector, analysis, read_power, read_snapshot

TABLES = Path(__file__).resolve().parents[1] / "tests/gadget"
SIDE, SIZE, SEED, A_START = 64, 125.0, 2718, 0.04
COSMOLOGY = {"Omega_m": 0.3175, "h": 0.6711}
SNAPSHOTS, WAVENUMBERS, HALO_SIZES = ("z0", "z1"), (0.5, 1.0, 1.5, 2.5), (20, 50, 100)


@dataclass(frozen=True)
class Summary:
    """What a comparison needs of one snapshot. `modes` has each shell's modes, or a sample of them, in any unit."""

    a: float
    velocity: float
    halos: np.ndarray
    power: np.ndarray
    modes: list[np.ndarray]

    @classmethod
    def of(cls, state):
        modes = shell_modes(state)
        return cls(state.a["S"], rms_velocity(state), halo_counts(state), mean_power(modes), modes)

    @classmethod
    def read(cls, folder, name):
        (a, velocity, *halos), (_, power, kept) = (
            np.loadtxt(folder / f"{table}-{name}.txt", unpack=True) for table in ("counts", "power")
        )
        modes = np.loadtxt(folder / f"modes-{name}.txt") @ [1, 1j]
        return cls(a, velocity, np.array(halos, int), power, np.split(modes, kept.cumsum()[:-1].astype(int)))


class Reference:
    """The run as its tables give it, or in full from a folder with start.hdf5, z1.hdf5 and z0.hdf5."""

    a_start = A_START

    def __init__(self, snapshots=None):
        self.background = Background.from_parameters(COSMOLOGY)
        if snapshots is None:
            self._start = cache(self._draw_start)
            self.summary = cache(lambda name: Summary.read(TABLES, name))
        else:
            self._start = cache(lambda: read_snapshot(snapshots / "start.hdf5"))
            self.summary = cache(lambda name: Summary.of(read_snapshot(snapshots / f"{name}.hdf5")))

    @classmethod
    def from_flags(cls, description):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--reference", type=Path, help="the folder of the run's snapshots, in place of its tables")
        return cls(parser.parse_known_args()[0].reference)

    def mesh(self):
        return ParticleMesh([SIDE] * 3, SIZE, dtype="f4")

    def linear(self, solver):
        return solver.linear(solver.whitenoise(SEED, unitary=True), read_power(TABLES / "linear.txt"))

    def start(self):
        return self._start().copy()

    def spectra(self, state, name="z0"):
        """P/P_ref and r at WAVENUMBERS. P is of whole shells, and r of the modes that the reference has."""
        ours, theirs = shell_modes(state), self.summary(name)
        r = [correlation(sample(a, len(b)), b) for a, b in zip(ours, theirs.modes, strict=True)]
        return mean_power(ours) / theirs.power, np.array(r)

    def halo_counts(self, name):
        return self.summary(name).halos

    def halos(self, state, name="z0"):
        return halo_counts(state) / self.halo_counts(name)

    def velocity(self, state, name="z0"):
        return rms_velocity(state) / self.summary(name).velocity

    def _draw_start(self):
        solver = Solver(self.mesh(), self.background)
        drawn = solver.lpt(self.linear(solver), None, A_START, order=3)
        # Gadget-4 was given positions and velocities alone, so no solver gets to know more.
        state = StateVector(None, drawn.wrapped_positions(), BoxSize=drawn.BoxSize, comm=drawn.comm)
        state.P = drawn.P
        state.a.update(S=A_START, P=A_START)
        return state


def shell_modes(state, centres=WAVENUMBERS):
    """δ(k) about each of `centres`, in shells 0.1 h/Mpc or 12% of k wide, whichever is more."""
    modes = analysis.density_modes(state, 2 * SIDE).value
    m = np.fft.fftfreq(2 * SIDE, state.BoxSize[0] / (4 * np.pi * SIDE))
    k = np.sqrt(m[:, None, None] ** 2 + m[:, None] ** 2 + m[: SIDE + 1] ** 2)
    return [modes[np.abs(k - centre) < max(0.05, 0.06 * centre)].astype(complex) for centre in centres]


def sample(modes, count):
    """So many modes, evenly spread through a shell. Unlike a random choice, no release of NumPy can change it."""
    return modes[np.arange(count) * len(modes) // count]


def mean_power(shells):
    return np.array([SIZE**3 * np.vdot(modes, modes).real / len(modes) for modes in shells])


def correlation(a, b):
    return np.vdot(a, b).real / (np.linalg.norm(a) * np.linalg.norm(b))


def rms_velocity(state):
    return np.sqrt(3 * np.square(state.V).mean(dtype=float))


def halo_counts(state):
    """Friends-of-friends groups with b = 0.2 of at least HALO_SIZES particles, by SciPy."""
    size, count = state.BoxSize[0], state.csize
    tree = cKDTree(state.wrapped_positions(), boxsize=size)
    pairs = tree.query_pairs(0.2 * size / count ** (1 / 3), output_type="ndarray")
    labels = connected_components(coo_array((np.ones(len(pairs), bool), pairs.T), (count, count)), directed=False)[1]
    return (np.bincount(labels)[:, None] >= HALO_SIZES).sum(axis=0)
