"""Writing a run's snapshots, fields, halos, galaxies and spectra."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from pmesh.pm import ComplexField, Field

from ..analysis import Multipoles, density_modes, multipoles, power_spectrum, velocity_field
from ..analysis.density import mesh_for, with_neutrinos
from ..analysis.mass_function import mass_function
from ..analysis.poles import Tracers
from ..halos.finder import HaloTable, halo_table
from ..initial.cold import grow
from ..io.catalogs import write_catalog
from ..io.field_writer import write_field
from ..io.record import from_attributes, provenance
from ..io.tables import write_table
from ..lightcone import Lightcone
from ..parallel.mpi import on_root
from ..solver import Solver
from ..states.vector import StateVector
from .description import Run
from .galaxies import galaxies_in_box, populate, saved_columns, with_recipe
from .manifest import VELOCITIES, RunFiles
from .origin import Origin

_UNITS = {"k": "h/Mpc", "P": "(Mpc/h)^3"}


class Products:
    """Writes those that are missing, and yields their paths. Collective."""

    def __init__(self, run: Run, solver: Solver) -> None:
        self._run, self._solver, self._files, self._output = run, solver, RunFiles.of(run), run.config.output

    def write_fields(self, origin: Origin, header: Mapping[str, Any]) -> Iterator[Path]:
        """The noise and the linear field. The latter is of z = 0, but in grafic's format of the start."""
        run = self._run
        for kind, path in self._missing(self._files.fields):
            modes, a = origin.take(kind), 1.0
            if kind == "linear":
                a = run.times.a_start if self._output.field_format == "grafic" else 1.0
                grow(modes, run.background, self._solver.neutrinos, run.a_linear, a)
            self._write_field(path, modes, kind, header, a)
            yield path

    def write(self, state: StateVector, a: float) -> Iterator[Path]:
        config, output, side = self._run.config, self._output, self._output.mesh or self._run.box.side
        modes = cache(lambda: density_modes(state, side))
        velocities = cache(lambda: dict(zip(VELOCITIES, velocity_field(state, side), strict=True)))
        halos = cache(lambda: halo_table(state, output.linking_length, output.min_particles, masses=config.masses))
        galaxies = cache(lambda: galaxies_in_box(halos(), config, state.comm))

        def write_mesh(path: Path, field: Field, kind: str) -> None:
            self._write_field(path, field, kind, state.header, state.a["S"])

        def write_velocity(kind: str, path: Path) -> None:
            write_mesh(path, velocities().pop(kind), "velocity")

        def write_mass_function(sphere: str, path: Path) -> None:
            self._write_mass_function(path, state, halos(), sphere)

        writers: dict[str, Callable[[Path], None]] = {
            "snapshot": state.save,
            "density": lambda path: write_mesh(path, modes(), "density"),
            "power": lambda path: _write_table(path, state, {}, power_spectrum(modes())._asdict()),
            "total-power": lambda path: self._write_total_power(path, state, modes()),
            "multipoles": lambda path: self._write_multipoles(path, state, state, side),
            "halos": lambda path: write_catalog(path, *halos()[:2], False, state.comm),
            "mass-function": partial(write_mass_function, ""),
            **{f"mass-function-{name}": partial(write_mass_function, name) for name in config.masses},
            **{kind: partial(write_velocity, kind) for kind in VELOCITIES},
            "halo-multipoles": lambda path: self._write_multipoles(path, state, _tracers(halos(), state), side),
            "halo-density": lambda path: write_mesh(path, _modes_of(_tracers(halos(), state), side), "density"),
            "galaxies": lambda path: write_catalog(path, *galaxies()[:2], False, state.comm),
            "galaxy-multipoles": lambda path: self._write_multipoles(path, state, _tracers(galaxies(), state), side),
        }
        for kind, path in self._missing(self._files.at[a]):
            self._solver.release()  # outputs take the force mesh's place in memory
            writers[kind](path)
            if kind == ("total-power" if self._solver.neutrinos else "power"):
                modes.cache_clear()
            yield path

    def write_survey(self) -> Iterator[Path]:
        """From the finished light cone."""
        if not (missing := self._missing(self._files.survey)):
            return
        from ..lightcone.survey import survey_multipoles

        assert self._files.cone
        config, comm = self._run.config, self._solver.pm.comm
        self._solver.release()
        galaxies = populate(halos := Lightcone.open(self._files.cone, comm).halos, config)
        randoms = cache(lambda: galaxies.randoms(config.galaxies.randoms))
        attributes = with_recipe(halos.attrs, galaxies, config)
        for kind, path in missing:
            if kind == "multipoles":
                poles, side = list(config.output.multipoles), config.output.mesh or self._run.box.side
                result = survey_multipoles(galaxies, randoms(), side, poles) if galaxies.csize else _nothing(poles)
                record = provenance(from_attributes(attributes, path)) | {"units": _UNITS}
                notes = {name: json.loads(attributes[name]) for name in ("lightcone", "galaxies")}
                notes |= {"count": galaxies.csize, "shot_noise": result.shot_noise}
                columns = _columns_of(result)
                write_table(path, record | notes, list(columns), zip(*columns.values(), strict=True), False, comm)
            else:
                write_catalog(
                    path, saved_columns(galaxies if kind == "galaxies" else randoms()), attributes, False, comm
                )
            yield path

    def _missing(self, paths: Mapping[str, Path]) -> list[tuple[str, Path]]:
        return on_root(self._solver.pm.comm, lambda: [item for item in paths.items() if not item[1].exists()])

    def _write_field(self, path: Path, field: Field, kind: str, header: Mapping[str, Any], a: float) -> None:
        record = provenance(header) | {"Time": float(a), "BoxSize": field.BoxSize.tolist()}
        write_field(path, field, kind, self._output.field_format, record)

    def _write_total_power(self, path: Path, state: StateVector, cold: ComplexField) -> None:
        assert self._solver.neutrinos
        total = with_neutrinos(cold, self._solver.neutrinos, state.time("S"))
        _write_table(path, state, {}, power_spectrum(total)._asdict())

    def _write_mass_function(self, path: Path, state: StateVector, halos: HaloTable, sphere: str) -> None:
        masses = halos.columns[f"M{sphere}"][halos.columns[f"Distinct{sphere}"]] if sphere else halos.columns["Mass"]
        columns = mass_function(masses, self._output.mass_bins, state.BoxSize.prod(), state.comm)
        lightest = halos.attributes["ParticleMass"] * self._output.min_particles
        _write_table(path, state, {"units": {"M": "Msun/h", "dn_dlog10M": "(h/Mpc)^3"}, "lightest": lightest}, columns)

    def _write_multipoles(self, path: Path, state: StateVector, source: StateVector | Tracers, side: int) -> None:
        poles, los = self._output.multipoles, self._output.line_of_sight
        result = multipoles(source, side, poles, los) if source.csize else _nothing(poles)
        notes = {"count": source.csize, "shot_noise": result.shot_noise, "los": los}
        _write_table(path, state, notes, _columns_of(result))


def _nothing(poles: Sequence[int]) -> Multipoles:
    return Multipoles(np.empty(0), dict.fromkeys(poles, np.empty(0)), np.empty(0), 0.0)


def _columns_of(result: Multipoles) -> dict[str, np.ndarray]:
    return {"k": result.k} | {f"P{order}": P for order, P in result.P.items()} | {"modes": result.modes}


def _modes_of(tracers: Tracers, side: int) -> ComplexField:
    """0 where there are none."""
    return (
        density_modes(tracers, side)
        if tracers.csize
        else mesh_for(tracers, np.full(3, side)).create("complex", value=0)
    )


def _tracers(halos: HaloTable, state: StateVector) -> Tracers:
    X = halos.columns["Position"]
    return Tracers(X, np.zeros_like(X), halos.columns["VelocityOffset"], 1.0, state.BoxSize, state.comm)


def _write_table(path: Path, state: StateVector, notes: dict[str, Any], columns: Mapping[str, np.ndarray]) -> None:
    record = provenance(state.header) | {"a": state.a["S"], "BoxSize": state.BoxSize.tolist(), "units": _UNITS}
    write_table(path, record | notes, list(columns), zip(*columns.values(), strict=True), False, state.comm)
