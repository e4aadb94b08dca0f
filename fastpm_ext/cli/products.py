"""The files that a run writes."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from pmesh.pm import ComplexField

from ..analysis import Multipoles, density_modes, multipoles, power_spectrum
from ..analysis.poles import Tracers
from ..halos.finder import HaloTable, halo_table
from ..io.catalogs import write_catalog
from ..io.field_writer import SUFFIXES, write_field
from ..io.record import provenance
from ..io.tables import write_table
from ..lightcone.stores import SUMMARY
from ..states.vector import StateVector
from .job import Job

PATTERNS = ("snapshot-z*", "power-z*.txt", "halos-z*", "*multipoles-z*.txt", "density-z*", "lightcone/*")
_UNITS = {"k": "h/Mpc", "P": "(Mpc/h)^3"}


class Products:
    """`at` holds, for each output's scale factor, the path of each kind of product."""

    def __init__(self, job: Job) -> None:
        self._job, output, folder = job, job.config.output, job.folder
        catalog, mesh = ".hdf5" * (output.format == "hdf5"), SUFFIXES[output.field_format]
        wanted = {
            "snapshot": (output.snapshots, catalog),
            "density": (output.density, mesh),
            "power": (output.power, ".txt"),
            "multipoles": (output.multipoles, ".txt"),
            "halos": (output.halos, catalog),
            "halo-multipoles": (output.halos and output.multipoles, ".txt"),
        }
        self.at = {
            a: {kind: folder / f"{kind}-z{z:.10g}{suffix}" for kind, (is_on, suffix) in wanted.items() if is_on}
            for a, z in zip(job.outputs, job.redshifts, strict=True)
        }
        self.fields = {kind: folder / f"{kind}{mesh}" for kind in ("noise", "linear") if getattr(output, kind)}
        self.cone = [folder / "lightcone" / SUMMARY] if job.config.lightcone.z_max else []

    @property
    def paths(self) -> list[Path]:
        return [*(path for paths in self.at.values() for path in paths.values()), *self.fields.values(), *self.cone]

    def write_fields(self, header: Mapping[str, Any]) -> Iterator[Path]:
        """The noise and the linear field. The latter is of z = 0, but in grafic's format of the start."""
        job = self._job
        for kind, path in self._missing(self.fields):
            modes, a = job.origin.noise() if kind == "noise" else job.origin.linear(), 1.0
            if kind == "linear":
                a = job.a_start if job.config.output.field_format == "grafic" else 1.0
                modes.value *= job.background.D(a) / job.background.D(job.solver.a_linear)
            self._write_field(path, modes, kind, header, a)
            yield path

    def write(self, state: StateVector, a: float) -> Iterator[Path]:
        """Those of the output at `a` that are missing. Collective."""
        output, side = self._job.config.output, self._job.config.output.mesh or self._job.side
        modes = cache(lambda: density_modes(state, side))
        halos = cache(lambda: halo_table(state, output.linking_length, output.min_particles))
        writers: dict[str, Callable[[Path], None]] = {
            "snapshot": state.save,
            "density": lambda path: self._write_field(path, modes(), "density", state.header, state.a["S"]),
            "power": lambda path: _write_table(path, state, {}, power_spectrum(modes())._asdict()),
            "multipoles": lambda path: self._write_multipoles(path, state, state, side),
            "halos": lambda path: write_catalog(path, *halos()[:2], False, state.comm),
            "halo-multipoles": lambda path: self._write_multipoles(path, state, _tracers(halos(), state), side),
        }
        for kind, path in self._missing(self.at[a]):
            self._job.solver.release()  # outputs take the force mesh's place in memory
            writers[kind](path)
            if kind == "power":
                modes.cache_clear()
            yield path

    def _missing(self, paths: Mapping[str, Path]) -> list[tuple[str, Path]]:
        return self._job.comm.bcast([(kind, path) for kind, path in paths.items() if not path.exists()])

    def _write_field(self, path: Path, modes: ComplexField, kind: str, header: Mapping[str, Any], a: float) -> None:
        record = provenance(header) | {"Time": float(a), "BoxSize": modes.BoxSize.tolist()}
        write_field(path, modes, kind, self._job.config.output.field_format, record)

    def _write_multipoles(self, path: Path, state: StateVector, source: StateVector | Tracers, side: int) -> None:
        poles, los, nothing = self._job.config.output.multipoles, self._job.config.output.line_of_sight, np.empty(0)
        result = Multipoles(nothing, dict.fromkeys(poles, nothing), nothing, 0.0)
        if source.csize:
            result = multipoles(source, side, poles, los)
        columns = {"k": result.k} | {f"P{order}": P for order, P in result.P.items()} | {"modes": result.modes}
        _write_table(path, state, {"count": source.csize, "shot_noise": result.shot_noise, "los": los}, columns)


def _tracers(halos: HaloTable, state: StateVector) -> Tracers:
    X = halos.columns["Position"]
    return Tracers(X, np.zeros_like(X), halos.columns["VelocityOffset"], 1.0, state.BoxSize, state.comm)


def _write_table(path: Path, state: StateVector, notes: dict[str, Any], columns: Mapping[str, np.ndarray]) -> None:
    record = provenance(state.header) | {"a": state.a["S"], "BoxSize": state.BoxSize.tolist(), "units": _UNITS}
    write_table(path, record | notes, list(columns), zip(*columns.values(), strict=True), False, state.comm)
