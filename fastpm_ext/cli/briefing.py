"""What a run has understood of its inputs, and its doubts, said once before any work."""

import warnings
from dataclasses import asdict

from ..gravity.clustering import clustering, is_marked_by_lattice
from ..gravity.heating import heating_doubt
from ..gravity.options import ForceOptions
from ..gravity.soundness import lattice_doubt
from ..halos.definitions import doubt_of_resolution
from ..io.producers import VELOCITY_FORMULAS
from ..io.record import CRITICAL_DENSITY
from ..parallel.mpi import Comm
from ..solver.presets import doubt_of_stepper
from .amplitude import covers_sigma8, sigma8_today
from .description import Run
from .galaxies import occupation_of
from .universe import EXPANSION

_USUAL_SIGMA8, _USUAL_A_S = (0.5, 1.3), (2e-10, 2e-8)


def brief(run: Run, comm: Comm) -> None:
    say_what_was_read(run, comm)
    warn_of_doubts(run)


def say_what_was_read(run: Run, comm: Comm) -> None:
    file, table, field = run.inputs.file, run.inputs.table, run.inputs.field
    if comm.rank == 0 and (file or table):
        print(_about_file(run) if file else _about_table(run), flush=True)
    if comm.rank == 0 and field:
        print(_about_field(run), flush=True)
    if comm.rank == 0 and run.background.w:
        print(_about_w(run), flush=True)


def warn_of_doubts(run: Run) -> None:
    for doubt in filter(None, _doubts(run)):
        warnings.warn(doubt, stacklevel=2)
    if len(run.schedule.stages) > 1:
        cell = run.box.size / (run.box.side * run.settings.B)
        resolution = {"particle_spacing": run.box.spacing, "force_cell": cell}
        run.settings.stepper.review(resolution | asdict(run.force) | run.background.parameters())


def _doubts(run: Run) -> list[str | None]:
    stages, box, background = run.schedule.stages, run.box, run.background
    cells_between = run.settings.B * box.side / box.count ** (1 / 3)
    on_lattice = lattice_doubt(run.force, cells_between, clustering(background, stages[-1], box.spacing))
    doubts = [*run.doubts, *run.settings.doubts, _about_amplitude(run), on_lattice or _about_coarse_box(run)]
    doubts.append(heating_doubt(run.force, background, stages, box.spacing))
    particle = 1e10 * CRITICAL_DENSITY * background.Omega_m * box.spacing**3
    if run.config.gives("output.mass_bins") and 10 ** max(run.config.output.mass_bins, default=99) < particle:
        doubts.append(f"output.mass_bins end below one particle's {particle:.2g} M☉/h. Give them in log10 of M☉/h.")
    if run.config.preset:
        doubts.append(doubt_of_stepper(run.settings.stepper, run.force))
    force, output = asdict(run.force) | {"Nmesh": box.side * run.settings.B}, run.config.output
    if output.halos and len(stages) > 1:
        halos = box.sides, box.count, output.min_particles
        doubts.append(doubt_of_resolution(run.config.masses, force, *halos, background, run.times.a_end))
    elif run.cone:
        doubts += run.cone.doubts_of_force(force, box.sides, box.count, background)
    if run.config.galaxies.model:
        doubts.append(occupation_of(run.config).doubt_of_lightest(particle * output.min_particles))
    if run.cone and (forecast := run.cone_forecast(1)):
        doubts += run.cone.doubts_at_start(background, stages[0], forecast.repeats)
        doubts += run.cone.doubts_at_end(background, stages[-1])
    return doubts


def _about_file(run: Run) -> str:
    file = run.inputs.file
    assert file
    return (
        f"{file.path.name}: {file.header['producer']}, {file.count} particles in a box of {run.box.size:.6g} Mpc/h at "
        f"z = {1 / file.a - 1:.6g} (a = {file.a:.6g}), velocities stored as {VELOCITY_FORMULAS[file.velocity]}; "
        f"{_about_cosmology(run, bool(file.answers.h))}"
    )


def _about_field(run: Run) -> str:
    field = run.inputs.field
    assert field
    if field.kind == "noise":
        return f"{field.path.name}: white noise on {run.box.side}³ cells"
    whose = " of all the matter" if field.is_total else " of the cold matter"
    assumed = " (assumed)" * (field.a is None and run.config.initial.linear_redshift is None)
    return (
        f"{field.path.name}: linear density contrast{whose * run.universe.has_neutrinos} on {run.box.side}³ cells "
        f"at z = {1 / run.a_of_field - 1:.6g}{assumed}; {_about_cosmology(run, False)}"
    )


def _about_cosmology(run: Run, h_is_given: bool) -> str:
    by_source: dict[str, list[str]] = {}
    for name in EXPANSION[:2] if run.background.w else EXPANSION:
        entry = f"{name.replace('Omega', 'Ω')} = {getattr(run.background, name):.5g}"
        by_source.setdefault(run.universe.source(name), []).append(entry)
    if "h" in (stated := run.universe.stated):
        by_source.setdefault("config" if h_is_given else "file", []).append(f"h = {stated['h']:.5g}")
    words = {"file": "from the file", "config": "from the config", "default": "assumed"}
    parts = [f"{', '.join(entries)} {words[source]}" for source, entries in by_source.items()]
    neutrinos = f" and linear neutrinos of {sum(run.universe.m_nu):.4g} eV" * run.universe.has_neutrinos
    return f"{'; '.join(parts)}; {'with' if run.background.Omega_r else 'no'} radiation{neutrinos}"


def _about_w(run: Run) -> str:
    table, model = run.background.w, run.class_model
    nearest = f"; CLASS gets the nearest w0 = {model.w0:.4g} and wa = {model.wa:.4g}"
    return (
        f"{run.config.cosmology.w or 'its dark energy'}: w from a = {table.a[0]:.3g} to {table.a[-1]:.3g}, "
        f"{table(1.0):.4g} today{nearest * (run.uses_class or run.universe.has_neutrinos)}"
    )


def _about_table(run: Run) -> str:
    table = run.inputs.table
    assert table
    time = "z = 0 (assumed)" if table.redshift is None else f"z = {table.redshift:g}"
    return (
        f"{run.config.initial.power}: linear P(k) at {time} in columns {table.columns[0]} and {table.columns[1]}, "
        f"k = {table.k[0]:.3g} to {table.k[-1]:.3g} h/Mpc; σ8 {'=' if covers_sigma8(table) else '>'} "
        f"{sigma8_today(table, run.background):.3f} today"
    )


def _about_amplitude(run: Run) -> str | None:
    if (
        run.inputs.file
        or run.config.initial.linear
        or not run.config.initial.check_sigma8
        or (run.inputs.table and not covers_sigma8(run.inputs.table))
    ):
        return None
    if A_s := run.class_model.A_s:
        is_usual = _USUAL_A_S[0] <= A_s <= _USUAL_A_S[1]
        return (
            None if is_usual else f"cosmology.A_s = {A_s:g} is unusual. Check it, or set initial.check_sigma8 = false."
        )
    sigma8 = sigma8_today(run.inputs.table, run.background) if run.inputs.table else run.config.cosmology.sigma8
    if _USUAL_SIGMA8[0] <= sigma8 <= _USUAL_SIGMA8[1]:
        return None
    check = "the table's units and initial.power_redshift" if run.inputs.table else "cosmology.sigma8"
    return f"σ8 = {sigma8:.3g} today is unusual. Check {check}, or set initial.check_sigma8 = false."


def _about_coarse_box(run: Run) -> str | None:
    force, spacing = run.force, run.box.spacing
    start, *outputs = (clustering(run.background, a, spacing) for a in (run.times.a_start, *run.times.outputs))
    if not any(is_marked_by_lattice(start, output) for output in outputs):
        return None
    if force.softening:
        return (
            f"In this coarse box the particles, {spacing:.3g} Mpc/h apart, stay close to their lattice for long. Under "
            "Newton's force, as in any N-body code, its short waves grow too slowly: by up to 25% in P(k) at half the "
            'Nyquist frequency. Use preset = "fast", or start later from a higher initial.order.'
        )
    if run.settings.B > 2 or force == ForceOptions("cic", interlace=True) or force.needs_lattice:
        return None
    return (
        f"In this coarse box the particles, {spacing:.3g} Mpc/h apart, stay close to their lattice for long. "
        "This force then gets P(k) wrong by several per cent, and in the coarsest boxes by 20% or more at half their "
        'Nyquist frequency. Use preset = "fast" without keys in [force], or force.interlace = true and a later start.'
    )
