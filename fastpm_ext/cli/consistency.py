"""What a config's keys must satisfy, alone and together."""

from ..analysis.poles import checked_poles, unit_vector
from ..halos.definitions import checked_masses
from ..initial.lpt import MOST_ORDER
from ..solver.presets import WITH_PAIRS
from ..support.checks import positive, whole
from ..support.limits import MOST_OUTPUTS, MOST_RANDOMS, MOST_ROWS, MOST_SEEDS, MOST_STEPS
from ..time.stages import checked_stages
from .galaxies import occupation_of
from .keys import Config, Cosmology, Initial

_OF_THE_SPECTRUM = ("seed", "seeds", "fixed", "noise", "f_NL", "f_NL_shape")
# Each source of the first state, and the keys in [initial] that it leaves without effect.
_REPLACES = {
    "file": (*_OF_THE_SPECTRUM, "paired", "linear", "redshift", "method", "order", "spectral"),
    "linear": (*_OF_THE_SPECTRUM, "power"),
    "noise": ("seed", "seeds"),
    "seeds": ("seed",),
}
_NEEDS = {
    "power": ("power_redshift", "power_columns"),
    "file": ("velocity", "file_redshift"),
    "linear": ("linear_redshift",),
}


def check_config(config: Config) -> None:
    box, initial, output = config.box, config.initial, config.output
    whole("force.B", config.force.B)
    _check_pairs(config)
    whole("initial.order", initial.order, maximum=MOST_ORDER)
    if initial.order > 2 and not initial.spectral:
        raise ValueError("initial.order above 2 needs initial.spectral = true.")
    seeds = config.seeds
    whole("initial.seed", min((initial.seed, *seeds)), minimum=0)
    if max((initial.seed, *seeds)) >= 2**32:
        raise ValueError("initial.seed must be below 2³².")
    if len(set(seeds)) < len(seeds) or len(seeds) > MOST_SEEDS or (config.gives("initial.seeds") and not seeds):
        raise ValueError(f"initial.seeds must name from one to {MOST_SEEDS:,} seeds, and none twice.")
    if config.time.steps is not None:
        whole("time.steps", config.time.steps, maximum=MOST_STEPS)
    whole("The number of output.redshifts", len(output.redshifts), 0, MOST_OUTPUTS)
    _check_cosmology(config)
    _check_suite(config)
    if initial.file is None and (box.size is None or box.particles is None):
        raise ValueError("Give box.size and box.particles, or start from initial.file.")
    for source, keys in _REPLACES.items():
        if getattr(initial, source) and (unused := [k for k in keys if getattr(initial, k) != getattr(Initial, k)]):
            raise ValueError(f"initial.{unused[0]} has no effect with initial.{source}. Remove one of the two.")
    for needed, keys in _NEEDS.items():
        may_be_column = needed == "power" and config.has_rows
        is_lacking = getattr(initial, needed) is None and not may_be_column
        if is_lacking and (unused := [key for key in keys if config.gives(f"initial.{key}")]):
            raise ValueError(f"initial.{unused[0]} has no effect without initial.{needed}. Remove it.")
    if initial.swap_xz and not (initial.noise or initial.linear):
        raise ValueError("initial.swap_xz has no effect without initial.noise or initial.linear. Remove it.")
    if len(initial.power_columns) not in (0, 2) or min(initial.power_columns, default=0) < 0:
        raise ValueError("initial.power_columns must be two numbers, counted from 0, such as [0, 1].")
    if box.size is not None:
        positive("box.size", box.size)
    if box.particles is not None:
        whole("box.particles", box.particles, minimum=4)
    given = (initial.redshift, initial.file_redshift, initial.linear_redshift)
    if not output.redshifts or min(*output.redshifts, *(z or 0 for z in given)) <= -1:
        raise ValueError("output.redshifts needs at least one entry, and every redshift must be above -1.")
    if config.gives("time.stages"):
        if len(checked_stages(config.time.stages)) < 2 or not config.time.stages[0]:
            raise ValueError("time.stages must be two or more scale factors above 0.")
        if config.gives("time.steps") or config.time.spacing != "D":
            raise ValueError("time.steps and time.spacing have no effect with time.stages. Remove them.")
    _check_outputs(config)
    _check_galaxies(config)


def _check_cosmology(config: Config) -> None:
    cosmology, initial = config.cosmology, config.initial
    for name in ("h", "Omega_b", "sigma8"):
        positive(f"cosmology.{name}", getattr(cosmology, name))
    if len(cosmology.m_nu) > 3 or min(cosmology.m_nu, default=1) <= 0:
        raise ValueError("cosmology.m_nu must hold up to three masses above 0. Leave out massless neutrinos.")
    if cosmology.w is not None and (cosmology.w0, cosmology.wa) != (-1, 0):
        raise ValueError("cosmology.w takes the place of cosmology.w0 and cosmology.wa. Remove one or the other.")
    if cosmology.neutrinos == "linear" and initial.power:
        raise ValueError(
            'cosmology.neutrinos = "linear" needs transfer functions, which the table in initial.power does not have. '
            "Remove the table, and give [cosmology] for CLASS."
        )
    if cosmology.amplitude == "A_s":
        if source := next((key for key in ("power", "linear", "file") if getattr(initial, key)), None):
            raise ValueError(f"initial.{source} has its own amplitude. Remove it, or cosmology.amplitude.")
        if cosmology.sigma8 != Cosmology.sigma8:
            raise ValueError('cosmology.sigma8 has no effect with cosmology.amplitude = "A_s". Remove one of the two.')


def _check_suite(config: Config) -> None:
    suite = config.suite
    if not config.has_rows:
        if any(key.startswith("suite.") for key in config.given):
            raise ValueError("[suite] needs a table, or ranges. For seeds alone, give initial.seeds.")
        return
    source, others = (
        ("table", ("ranges", "design", "count", "design_seed")) if suite.table else ("ranges", ("columns",))
    )
    if unused := [key for key in others if config.gives(f"suite.{key}")]:
        raise ValueError(f"suite.{unused[0]} has no effect with suite.{source}. Remove one of the two.")
    if config.initial.file:
        raise ValueError("initial.file has one cosmology, so it cannot start a [suite]. Remove one of the two.")
    if not suite.table:
        if not suite.ranges or suite.count is None:
            raise ValueError("A design needs suite.ranges, such as { h = [0.6, 0.8] }, and its rows in suite.count.")
        whole("suite.count", suite.count, maximum=MOST_ROWS)
        whole("suite.design_seed", suite.design_seed, minimum=0)
        for name, ends in suite.ranges.items():
            if len(ends) != 2 or ends[0] >= ends[1]:
                raise ValueError(f"suite.ranges.{name} must be the lowest and the highest value, not {list(ends)}.")


def _check_pairs(config: Config) -> None:
    force = config.force
    if force.softening is True:
        raise ValueError('force.softening must be a length in Mpc/h, or false. preset = "halos" would choose one.')
    if force.nesting is True:
        raise ValueError('force.nesting must be a number such as 0.5, or false. preset = "halos" would choose one.')
    if force.nesting is False:
        return
    positive("force.nesting", force.nesting)
    has_pairs = force.softening or not config.gives("force.softening")
    preset_gives_substeps = has_pairs and str(config.preset).lower() in WITH_PAIRS
    if force.substeps == 1 and (config.gives("force.substeps") or not preset_gives_substeps):
        raise ValueError("force.nesting needs force.softening, and force.substeps above 1. Give them, or remove it.")


def _check_outputs(config: Config) -> None:
    initial, output, cone = config.initial, config.output, config.lightcone
    products = ("snapshots", "power", "halos", "multipoles", "density", "velocity", "noise", "linear")
    if not (cone.z_max or any(getattr(output, name) for name in products)):
        raise ValueError("output.snapshots and output.power are both false, so the run would write nothing.")
    if output.checkpoint_minutes < 0:
        raise ValueError("output.checkpoint_minutes cannot be negative.")
    if output.multipoles:
        checked_poles(output.multipoles)
    unit_vector("output.line_of_sight", output.line_of_sight)
    whole("output.min_particles", output.min_particles)
    if edges := output.mass_bins:
        if len(edges) < 2 or list(edges) != sorted(set(edges)) or not 0 <= edges[0] < edges[-1] <= 20:
            raise ValueError("output.mass_bins must be rising edges in log10 of M☉/h, such as [13, 13.5, 14, 15].")
        if not output.halos:
            raise ValueError("output.mass_bins needs output.halos = true.")
    if output.halo_density and not output.halos:
        raise ValueError("output.halo_density needs output.halos = true.")
    if config.masses and not (output.halos or cone.halos):
        raise ValueError("output.masses needs output.halos = true, or lightcone.halos = true.")
    if output.mesh is not None:
        whole("output.mesh", output.mesh, minimum=4)
    if (initial.file and (output.noise or output.linear)) or (initial.linear and output.noise):
        raise ValueError("This start has no such field to write. Set output.noise or output.linear to false.")
    if cone.z_max is None and any(key.startswith("lightcone.") for key in config.given):
        raise ValueError("[lightcone] needs z_max, the redshift at which it begins.")
    if cone.z_max is not None and output.initial_only:
        raise ValueError("A light cone needs a run. Remove output.initial_only or [lightcone].")


def _check_galaxies(config: Config) -> None:
    galaxies = config.galaxies
    if not galaxies.model:
        if any(key.startswith("galaxies.") for key in config.given):
            raise ValueError('[galaxies] needs a model, such as "zheng07".')
        return
    if not (config.output.halos or config.lightcone.halos):
        raise ValueError("[galaxies] needs output.halos = true, or lightcone.halos = true.")
    if (mass := checked_masses(galaxies.mass, "galaxies.mass")) and mass[0] not in config.masses:
        raise ValueError(f'galaxies.mass must be one of output.masses. Add "{mass[0]}" to those.')
    if galaxies.seed is not None:
        whole("galaxies.seed", galaxies.seed, 0, 2**32 - 1)
    if not 1 <= galaxies.randoms <= MOST_RANDOMS:
        raise ValueError(f"galaxies.randoms counts those for each galaxy. Give it from 1 to {MOST_RANDOMS:,}.")
    occupation_of(config)
