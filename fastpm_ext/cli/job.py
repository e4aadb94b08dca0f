"""What a config means: its box, cosmology, schedule and solver."""

import copy
import math
import warnings
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from pmesh.pm import ParticleMesh

from ..calibration.plan import Plan
from ..gravity.heating import growth_of_first_halos, heating_doubt
from ..gravity.options import ForceOptions
from ..gravity.pairs.split import choose_split
from ..gravity.soundness import lattice_doubt
from ..halos.finder import linking_reach
from ..io.description import Description
from ..lightcone import Lightcone
from ..lightcone.products import Forecast
from ..lightcone.recorder import check_run
from ..parallel.mpi import Comm, together
from ..solver import Solver
from ..solver.presets import Preset
from ..steppers import Stepper, get_stepper
from ..steppers.schedule import Schedule, make_schedule
from ..steppers.substeps import Substeps
from ..time.background import Background
from ..time.stages import make_stages, same_time
from .config import Config
from .inputs import check_sigma8, describe_file, read_table
from .origin import ClassPower, Origin
from .universe import Universe

_DEFAULT_REDSHIFT, _DEFAULT_STEPS = 24.0, 12


class Job:
    """Making one checks all that can be checked without a mesh or a particle. Collective.

    `begun` is the background of the checkpoint that it continues from, if any.
    """

    def __init__(self, config: Config, comm: Comm, stepper: str | None = None, begun: Background | None = None) -> None:
        self.config, self.comm = config, comm
        self.doubts: list[str] = []
        initial = config.initial
        with together(comm):
            file = describe_file(config) if initial.file and comm.rank == 0 else None
        self.file: Description | None = comm.bcast(file)
        with together(comm):
            self.dtype = np.dtype(config.box.precision)
            self.stepper = self.find_stepper(stepper or config.time.stepper)
            self.size, self.side, self.count = self._box()
            stated = self.file.header.get("cosmology", {}) if self.file else {}
            self.universe = Universe(config, stated, 2 * np.pi * self.side / self.size)
            self.background = self._continued(begun) if begun else self.universe.background()
            self.table = read_table(config) if initial.power else None
            if self.table and not self.file:
                self.table(2 * np.pi / self.size * np.array([1, np.sqrt(3) * ((self.side + 1) // 2)]))
            if self.table and initial.check_sigma8 and not begun:
                check_sigma8(self.table, self.background)
            self.a_start = self._start()
            self.redshifts = sorted(set(config.output.redshifts), reverse=True)
            self.outputs = [1 / (1 + z) for z in self.redshifts]
            if config.output.initial_only:
                self.redshifts, self.outputs = [round(1 / self.a_start - 1, 5)], [self.a_start]
            elif self.outputs[-1] <= self.a_start or self.outputs[0] < self.a_start * (1 - 1e-7):
                raise ValueError(
                    f"The run starts at z = {1 / self.a_start - 1:.6g}, so output.redshifts cannot be above that, "
                    "and one must be below it."
                )
            self.spacing = self.size / self.count ** (1 / 3)
            run = (self.background, self.spacing, self.a_start, self.outputs[-1], not self.file)
            self.preset = Preset(config.preset, *run) if config.preset else None
            self.force = self._force()
            self.split = None
            if self.force.softening:
                cell = self.size / (self.side * config.force.B)
                self.split = choose_split(self.force, np.full(3, self.size), np.full(3, cell))
            if initial.method != "lpt" and config.cosmology.radiation:
                raise ValueError('A start from a = 0 needs cosmology.radiation = false. Use initial.method = "lpt".')
            self.class_power, self.origin = ClassPower(self.universe), Origin(self)
            self._check_products()

    @property
    def outputs_on_stages(self) -> list[float]:
        return [] if self.config.output.interpolate else self.outputs

    @property
    def steps(self) -> int:
        if self.config.time.steps is not None:
            return self.config.time.steps
        if self.preset and not self.config.output.initial_only:
            return self.preset.steps(self.a_start, self.outputs[-1], self.outputs_on_stages, self.force)
        return _DEFAULT_STEPS

    @property
    def time_spacing(self) -> str | float:
        if self.preset and not self.config.gives("time.spacing"):
            return self.preset.time_spacing
        return self.config.time.spacing

    def derived_settings(self) -> dict[str, Any]:
        """The values of the keys whose defaults depend on other keys."""
        force = {f"force.{name}": value for name, value in asdict(self.force).items() if name != "tuned"}
        time = {"time.steps": self.steps, "time.spacing": self.time_spacing} if self.preset else {}
        return force | {"force.softening": self.force.softening or False} | time

    def review(self, schedule: Schedule) -> None:
        """Give the solver's warnings without making its meshes."""
        on_lattice = lattice_doubt(self.force, self.config.force.B * self.side / self.count ** (1 / 3))
        if self.preset and self.preset.vouches_for(self.force):
            on_lattice = None
        for doubt in filter(
            None, (on_lattice, heating_doubt(self.force, self.background, schedule.stages, self.spacing))
        ):
            warnings.warn(doubt, stacklevel=2)

    def find_stepper(self, name: str) -> Stepper:
        return Plan.load(self.config.path(name)) if name.lower().endswith(".json") else get_stepper(name)

    def schedule(self, stepper: Stepper, steps: int | None, spacing: str | float) -> Schedule:
        substeps = Substeps(self.force.substeps, growth_of_first_halos(self.background, self.spacing))
        return make_schedule(stepper, self.background, self._stages(stepper, steps, spacing), substeps=substeps)

    def _stages(self, stepper: Stepper, steps: int | None, spacing: str | float) -> np.ndarray:
        listed, a_end = self.config.time.stages, self.outputs[-1]
        if self.config.output.initial_only:
            return np.array([self.a_start])
        if isinstance(stepper, Plan):
            if listed:
                raise ValueError("A plan has its own stages. Remove time.stages.")
            if steps not in (None, len(stepper.offsets)):
                raise ValueError(f"The plan has {len(stepper.offsets)} steps, not {steps}. Remove time.steps.")
            return self._part_of(stepper.stages, "The plan", "Calibrate with this config")
        if listed and steps is None:
            return self._part_of(np.array(listed), "time.stages", "Add it there")
        steps = self.steps if steps is None else steps
        return make_stages(self.background, self.a_start, a_end, steps, spacing, self.outputs_on_stages)

    def _part_of(self, stages: np.ndarray, owner: str, remedy: str) -> np.ndarray:
        """From the start to the first stage that is not before the last output."""
        last = int(np.searchsorted(stages, self.outputs[-1] * (1 - 1e-7)))
        for a in (self.a_start, *self.outputs_on_stages, *self.outputs[-1:] * (last == len(stages))):
            if not any(same_time(a, stage) for stage in stages):
                other = ", or set output.interpolate = true" * bool(self.a_start < a < stages[-1])
                raise ValueError(f"{owner} has no stage at z = {1 / a - 1:.6g}. {remedy}{other}.")
        return stages[np.searchsorted(stages, self.a_start * (1 - 2e-7)) : last + 1]

    @cached_property
    def solver(self) -> Solver:
        pm = ParticleMesh([self.side] * 3, self.size, self.comm, dtype=self.dtype)
        a_linear = 1 / (1 + ((self.table and self.table.redshift) or 0))
        arguments: dict[str, Any] = {
            "B": self.config.force.B,
            "a_linear": a_linear,
            "stepper": self.stepper,
            "force": self.force,
        }
        if self.preset:
            return Solver.from_preset(
                pm, self.background, self.preset.name, a_start=self.a_start, a_end=self.outputs[-1], **arguments
            )
        return Solver(pm, self.background, **arguments)

    @property
    def folder(self) -> Path:
        return self.config.path(self.config.output.folder)

    def on(self, comm: Comm) -> "Job":
        """The same job on other ranks. It must not have made its solver yet."""
        return self._changed(comm=comm)

    def for_seed(self, seed: int, paired: bool, name: str) -> "Job":
        """One run of a suite. All share one solver and one spectrum."""
        return self._changed(config=self.config.for_seed(seed, paired, name), solver=self.solver)

    def lightcone(self) -> Lightcone | None:
        output, keys = self.config.output, asdict(self.config.lightcone)
        if keys["z_max"] is None:
            return None
        keys |= {"z_min": max(self.redshifts[-1], 0)} if keys["z_min"] is None else {}
        if keys["opening"] is None and keys["direction"] == (0, 0, 1):
            del keys["direction"]
        keys |= {"linking_length": output.linking_length, "min_particles": output.min_particles}
        return Lightcone(**keys, folder=self.folder / "lightcone", overwrite=True)

    def cone_forecast(self, ranks: int) -> Forecast | None:
        if not (cone := self.lightcone()):
            return None
        box = np.full(3, self.size)
        return cone.products.forecast(cone.geometry, self.background, box, self.count, self.dtype, ranks)

    def _changed(self, **attributes: object) -> "Job":
        twin = copy.copy(self)
        vars(twin).update(attributes)
        twin.origin = Origin(twin)
        return twin

    def _check_products(self) -> None:
        output, cone = self.config.output, self.lightcone()
        if output.halos or self.config.lightcone.halos:
            linking_reach(output.linking_length, np.full(3, self.size), self.count)
        if cone:
            check_run(cone.geometry, self.background, self.a_start)
            if cone.geometry.z_min < self.redshifts[-1]:
                raise ValueError("The run ends before lightcone.z_min. Add that redshift to output.redshifts.")

    def _force(self) -> ForceOptions:
        config = self.config
        given = {
            key: value for key, value in asdict(config.force).items() if key != "B" and config.gives(f"force.{key}")
        }
        if given.get("softening") is False:
            given["softening"] = None
        force = self.preset.force(self.stepper, given) if self.preset else ForceOptions(**given)
        return force.with_window("cic")

    def _continued(self, begun: Background) -> Background:
        """An earlier release may have read the file's cosmology differently. One run must keep one cosmology."""
        try:
            now = self.universe.background().parameters()
        except ValueError as error:
            self.doubts.append(f"This run goes on with {begun}, as it began. For a new one: {error}")
            return begun
        if not all(math.isclose(now[name], was, abs_tol=1e-9) for name, was in begun.parameters().items()):
            self.doubts.append(
                f"This run goes on with {begun}, as it began, but its inputs are now read as {Background(**now)}. "
                "If that is the right one, start again with --overwrite."
            )
        return begun

    def _box(self) -> tuple[float, int, int]:
        box = self.config.box
        if self.file:
            side = box.particles or max(round(self.file.count ** (1 / 3)), 4)
            return float(self.file.BoxSize[0]), side, self.file.count
        assert box.size and box.particles
        return box.size, box.particles, box.particles**3

    def _start(self) -> float:
        if self.file:
            return self.file.a
        if self.config.initial.redshift is not None:
            return 1 / (1 + self.config.initial.redshift)
        if self.config.time.stages:
            return self.config.time.stages[0]
        return float(self.stepper.stages[0]) if isinstance(self.stepper, Plan) else 1 / (1 + _DEFAULT_REDSHIFT)
