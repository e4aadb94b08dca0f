"""The mean and the scatter of a suite's spectra."""

from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ..io.tables import Table, read_table, write_table
from .description import Run
from .manifest import Member, means_of, signs_of


def write_means(suite: Run, finished: Collection[Member]) -> Iterator[Path]:
    """For one rank. A pair counts as one sample, and only if both of its runs finished."""
    pairs = {seed: [Member(seed, sign, suite.config.row) for sign in signs_of(suite)] for seed in suite.config.seeds}
    pairs = {seed: pair for seed, pair in pairs.items() if all(member in finished for member in pair)}
    for path, name in means_of(suite).items():
        samples = {seed: [read_table(suite.folder / one.name / name) for one in pair] for seed, pair in pairs.items()}
        # A box without halos has no spectrum of them.
        if samples := {seed: tables for seed, tables in samples.items() if all(len(table.rows) for table in tables)}:
            write_table(path, *_mean_table(samples), True, MPI.COMM_SELF)
            yield path


def _mean_table(samples: dict[int, list[Table]]) -> Table:
    everything = [table for tables in samples.values() for table in tables]
    record, names, first = everything[0]
    values = np.array([np.mean([table.rows[:, 1:-1] for table in tables], axis=0) for tables in samples.values()])
    record = record | {"seed": None, "seeds": list(samples), "paired": len(everything) > len(samples)}
    record |= {key: np.mean([t.record[key] for t in everything]) for key in ("count", "shot_noise") if key in record}
    if any(table.record.get("galaxies") != record.get("galaxies") for table in everything):
        record["galaxies"] = record["galaxies"] | {"seed": None}
    heading, columns = names[:-1], [first[:, :1], values.mean(axis=0)]
    if len(values) > 1:  # one sample has no scatter
        heading, columns = (
            [*heading, *(f"scatter_{name}" for name in names[1:-1])],
            [*columns, values.std(axis=0, ddof=1)],
        )
    return Table(record, [*heading, names[-1]], np.hstack([*columns, first[:, -1:]]))
