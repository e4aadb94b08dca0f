"""One frozen description of a run, with every value that follows from its config and inputs.

The dry run prints it, the folder stores it, `--resume` compares it, and the solver is built from it. Nothing here
communicates, or touches a mesh or a file.
"""

import math
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..gravity.options import ForceOptions
from ..gravity.pairs.split import Split, choose_split
from ..halos.finder import linking_reach
from ..initial.nongaussian import potential_power
from ..lightcone.geometry import Geometry
from ..lightcone.products import Forecast, Products
from ..lightcone.request import Request
from ..solver.evolution import schedule_for
from ..solver.presets import Given, Preset, Settings, choose
from ..solver.starts import lpt_of
from ..steppers.schedule import Schedule
from ..time.background import Background
from ..time.stages import make_stages, not_after
from .amplitude import check_table
from .boltzmann import ClassModel
from .inputs import Inputs
from .keys import Config
from .timeline import Timeline, fixed_stages, timeline_of
from .universe import Universe

_DEFAULT_STEPS = 12


@dataclass(frozen=True)
class Cube:
    """The box in Mpc/h, the side of the particles' mesh, and their number."""

    size: float
    side: int
    count: int

    @property
    def spacing(self) -> float:
        return float(self.size / self.count ** (1 / 3))

    @property
    def sides(self) -> np.ndarray:
        return np.full(3, self.size)


@dataclass(frozen=True)
class Begun:
    """What a run that is resumed began with, as far as its folder tells. It takes the place of today's defaults."""

    background: Background | None = None
    force: ForceOptions | None = None
    stages: np.ndarray | None = None
    steps: int | None = None
    time_spacing: str | float | None = None
    reads_field_plainly: bool = False  # as 0.2.0 did, with only a time from its header


@dataclass(frozen=True)
class Run:
    config: Config
    inputs: Inputs
    box: Cube
    universe: Universe
    class_model: ClassModel
    background: Background
    times: Timeline
    settings: Settings
    schedule: Schedule
    split: Split | None
    cone: Request | None
    doubts: tuple[str, ...]

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.config.box.precision)

    @property
    def force(self) -> ForceOptions:
        return self.settings.force

    @property
    def folder(self) -> Path:
        return self.config.folder

    @property
    def uses_class(self) -> bool:
        return not (self.inputs.table or self.inputs.file or self.config.initial.linear)

    @property
    def a_linear(self) -> float:
        return 1 / (1 + ((self.inputs.table and self.inputs.table.redshift) or 0))

    @property
    def a_of_field(self) -> float:
        z, stated = self.config.initial.linear_redshift, self.inputs.field and self.inputs.field.a
        return stated or 1.0 if z is None else 1 / (1 + z)

    def cone_forecast(self, ranks: int) -> Forecast | None:
        if self.cone is None:
            return None
        return self.cone.forecast(self.background, self.box.sides, self.box.count, self.dtype, ranks)


def describe(config: Config, inputs: Inputs, begun: Begun | None = None) -> Run:
    """Refuses all that can be known to fail."""
    box, file, linear = _box(config, inputs), inputs.file, inputs.field
    universe = Universe(
        config, file.header.get("cosmology", {}) if file else linear.cosmology if linear else {}, inputs.w
    )
    model = universe.class_model(2 * np.pi * box.side / box.size)
    background, doubts = _background(universe, model, begun.background if begun else None)
    times = timeline_of(config, inputs)
    settings = _settings(config, inputs, box, background, times, begun or Begun())
    schedule = schedule_for(settings.stepper, background, settings.stages, settings.force, box.spacing)
    split, cone = _split(settings, box), _cone(config, background, times)
    run = Run(config, inputs, box, universe, model, background, times, settings, schedule, split, cone, doubts)
    _check_start(run, is_begun=bool(begun and begun.background))
    if config.output.halos:
        linking_reach(config.output.linking_length, box.sides, box.count)
    run.cone_forecast(1)
    return run


def varied(run: Run, config: Config, inputs: Inputs, force: ForceOptions | None = None) -> Run:
    """From the same start to the same outputs, with the steps of another config, and its force unless one is given."""
    settings = _settings(config, inputs, run.box, run.background, run.times, Begun(force=force))
    schedule = schedule_for(settings.stepper, run.background, settings.stages, settings.force, run.box.spacing)
    split = _split(settings, run.box)
    return replace(run, config=config, inputs=inputs, settings=settings, schedule=schedule, split=split)


def _settings(
    config: Config, inputs: Inputs, box: Cube, background: Background, times: Timeline, begun: Begun
) -> Settings:
    time = config.time
    options = {key: value for key, value in asdict(config.force).items() if key != "B" and config.gives(f"force.{key}")}
    stages = fixed_stages(config, inputs.stepper, times)
    stages = begun.stages if stages is None else stages
    if config.preset:
        spacing = time.spacing if config.gives("time.spacing") else begun.time_spacing
        given = Given(config.force.B, inputs.stepper, begun.force, options, time.steps or begun.steps, spacing, stages)
        settings = choose(_preset(config, inputs, box, background, times), given)
    else:
        if stages is None:
            steps = time.steps or _DEFAULT_STEPS
            stages = make_stages(background, times.a_start, times.a_end, steps, time.spacing, times.on_stages)
        settings = Settings(None, config.force.B, inputs.stepper, ForceOptions(**options), time.spacing, stages)
    return replace(settings, force=settings.force.with_window("cic"))


def _preset(config: Config, inputs: Inputs, box: Cube, background: Background, times: Timeline) -> Preset:
    initial, z_max = config.initial, config.lightcone.z_max
    lpt = (initial.order, initial.spectral) if initial.method == "lpt" else (2, True)
    return Preset(
        str(config.preset),
        background,
        box.spacing,
        times.a_start,
        times.a_end,
        knows_lattice=not initial.file,
        outputs=times.on_stages,
        between=tuple(times.outputs) if times.interpolate else (),
        cone_start=1 / (1 + z_max) if z_max and z_max > 0 else None,
        lpt=lpt_of(inputs.file.header) if inputs.file else lpt,
        nodes_per_particle=box.side**3 / box.count,
    )


def _box(config: Config, inputs: Inputs) -> Cube:
    box = config.box
    if file := inputs.file:
        return Cube(float(file.BoxSize[0]), box.particles or max(round(file.count ** (1 / 3)), 4), file.count)
    assert box.size and box.particles
    return Cube(box.size, box.particles, box.particles**3)


def _background(universe: Universe, model: ClassModel, then: Background | None) -> tuple[Background, tuple[str, ...]]:
    """An earlier release may have read an input's cosmology differently. One run must keep one cosmology."""
    if then is None:
        return (now := universe.background(model)), tuple(universe.doubts(now))
    try:
        now = universe.background(model)
    except ValueError as error:
        return then, (f"This run goes on with {then}, as it began. For a new one: {error}",)
    numbers = {name: was for name, was in then.parameters().items() if name != "w"}
    if now.w == then.w and all(math.isclose(getattr(now, name), was, abs_tol=1e-9) for name, was in numbers.items()):
        return then, ()
    return then, (
        f"This run goes on with {then}, as it began, but its inputs are now read as {now}. "
        "If that is the right one, start again with --overwrite.",
    )


def _split(settings: Settings, box: Cube) -> Split | None:
    cell = box.sides / (box.side * settings.B)
    return choose_split(settings.force, box.sides, cell) if settings.force.softening else None


def _cone(config: Config, background: Background, times: Timeline) -> Request | None:
    keys, output = config.lightcone, config.output
    if keys.z_max is None:
        return None
    z_min = max(times.outputs[times.a_end], 0) if keys.z_min is None else keys.z_min
    direction: Any = None if keys.opening is None and keys.direction == (0, 0, 1) else keys.direction
    groups = keys.halos, output.linking_length, output.min_particles, config.masses * keys.halos
    cone = Request(
        Geometry.checked(z_min, keys.z_max, keys.observer, direction, keys.opening, keys.shells),
        Products(keys.nside, keys.particles, keys.fraction, *groups),
    )
    cone.check_run(background, times.a_start)
    if not not_after(cone.geometry.a_last, times.a_end):
        raise ValueError("The run ends before lightcone.z_min. Add that redshift to output.redshifts.")
    return cone


def _check_start(run: Run, is_begun: bool) -> None:
    initial, cosmology, box = run.config.initial, run.config.cosmology, run.box
    if table := run.inputs.table:
        if not initial.file:
            table(2 * np.pi / box.size * np.array([1, np.sqrt(3) * ((box.side + 1) // 2)]))
        if initial.check_sigma8 and not is_begun:
            check_table(table, run.background)
    if cosmology.amplitude == "A_s" and cosmology.A_s is None:
        raise ValueError('cosmology.amplitude = "A_s" needs cosmology.A_s, such as 2.1e-9.')
    if run.uses_class:
        run.class_model.check()
    if initial.method != "lpt" and run.universe.has_neutrinos:
        raise ValueError('A start from a = 0 cannot have linear neutrinos. Use initial.method = "lpt".')
    if initial.method != "lpt" and run.background.Omega_r:
        raise ValueError('A start from a = 0 needs cosmology.radiation = false. Use initial.method = "lpt".')
    if initial.f_NL and table:
        if cosmology.A_s is None:
            raise ValueError("With a table, initial.f_NL needs cosmology.A_s, and the n_s and h of that table.")
        potential_power(cosmology.A_s, cosmology.n_s, cosmology.h)
    elif cosmology.A_s is not None and cosmology.amplitude != "A_s" and not (table and run.config.row is not None):
        raise ValueError(
            'cosmology.A_s is only for initial.f_NL with a table, or for cosmology.amplitude = "A_s". Set that, or '
            "remove it."
        )
    if given := run.inputs.field:
        name = initial.noise or initial.linear
        if given.sides != (box.side,) * 3:
            raise ValueError(f"{name} has a mesh of {list(given.sides)}, but box.particles is {box.side}. Match them.")
        if given.size and not math.isclose(given.size, box.size, rel_tol=1e-5):  # grafic's is of two rounded numbers
            raise ValueError(f"{name} fills a box of {given.size:.6g} Mpc/h, but box.size is {box.size:g}. Match them.")
