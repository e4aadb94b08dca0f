"""Measure the tables of tests/gadget from the snapshots of the Gadget-4 run."""

import argparse
from pathlib import Path

import numpy as np
from reference import HALO_SIZES, SIDE, SIZE, SNAPSHOTS, TABLES, WAVENUMBERS, Reference, sample

from fastpm_ext import read_power

# The force's options are judged by r at k = 1 and z = 0, more finely than a sample could, so that shell is whole.
KEPT = {"z0": (200, None, 200, 1000), "z1": (200, 200, 200, 1000)}
# Rounding to integers of this rms lowers r by 1 / (12 RMS²), which is 5e-5.
RMS = 40


def write_linear(source, target):
    """The rows of the linear spectrum that span the mesh's wavenumbers."""
    table = read_power(source)
    first, last = np.searchsorted(table.k, 2 * np.pi / SIZE * np.array([1, np.sqrt(3) * SIDE / 2]))
    np.savetxt(target, np.c_[table.k, table.P][first - 1 : last + 1], "%.6e", header="k [h/Mpc]  P [(Mpc/h)^3]")


def write_summary(summary, folder, name):
    shells = [sample(modes, kept or len(modes)) for modes, kept in zip(summary.modes, KEPT[name], strict=True)]
    scaled = np.concatenate([modes * RMS * np.sqrt(len(modes)) / np.linalg.norm(modes) for modes in shells])
    tables = {
        "counts": (
            [[summary.a, summary.velocity, *summary.halos]],
            "%.8g",
            f"a  rms velocity [km/s]  halos of at least {HALO_SIZES} particles",
        ),
        "power": (
            np.c_[WAVENUMBERS, summary.power, [len(modes) for modes in shells]],
            "%.6g",
            "k [h/Mpc]  P [(Mpc/h)^3]  modes kept",
        ),
        "modes": (
            np.rint(np.c_[scaled.real, scaled.imag]),
            "%d",
            f"real and imaginary parts of the modes kept, shell after shell, each scaled to an rms of {RMS}",
        ),
    }
    for table, (rows, style, heading) in tables.items():
        np.savetxt(folder / f"{table}-{name}.txt", rows, style, header=heading)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("snapshots", type=Path, help="the folder with linear.txt, z1.hdf5 and z0.hdf5")
    folder = parser.parse_args().snapshots
    write_linear(folder / "linear.txt", TABLES / "linear.txt")
    for name in SNAPSHOTS:
        write_summary(Reference(folder).summary(name), TABLES, name)
