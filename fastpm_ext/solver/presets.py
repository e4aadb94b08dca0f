"""From the facts of a run to the force and the stages that give a named accuracy, and to doubts that they will.

The numbers were tuned against N-body for a 3D lattice 2 Mpc/h apart, run from a = 0.04 to 1. They are carried to other
runs by `clustering`, which measures time in how far the particles have left their nodes.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..gravity.clustering import LATTICE_SHOWS, MANY_HALOS, SHEET_HOLDS, clustering, is_marked_by_lattice
from ..gravity.options import ForceOptions, substeps_taken
from ..steppers import Stepper, get_stepper
from ..steppers.nesting import is_known_to_nest
from ..support.checks import one_of
from ..time.background import Background
from ..time.stages import knots_of, make_stages, not_after, stages_between, times_of

TUNED_START, _TUNED_SPACING = 0.04, 2.0


class _WithPairs(NamedTuple):
    softening: float  # over the particle spacing
    steps: int  # from TUNED_START to a = 1
    substeps: int
    nesting: float | None
    enough_until: float  # the clustering at the end, beyond which orbits need more steps
    power_of_a: float  # in which steps are uniform: short enough early on for the first halos, and late for the densest


_NESTED = {"halos": _WithPairs(0.06, 13, 5, 0.8, 0.55, 0.85), "nbody": _WithPairs(0.035, 32, 3, 0.3, 1.15, 1.0)}
# Where all particles take the substeps, or the stepper has none. Runs with explicit substeps rely on these numbers.
_NOT_NESTED = {"halos": _WithPairs(0.077, 13, 4, None, 0.55, 0.7), "nbody": _WithPairs(0.037, 30, 7, None, 1.0, 0.7)}
WITH_PAIRS = tuple(_NESTED)
PRESETS = ("fast", *WITH_PAIRS)
_STEPS_OF_MESH = 12
_FINEST_MESH = 4.2  # in cells between particles. With 5, "halos" loses 7% of P(k) at twice the Nyquist frequency.

_PLAIN, _INTERLACED = ForceOptions("cic"), ForceOptions("cic", interlace=True)
_SHEET = ForceOptions("pcs", "exact", deconvolve=True, resample=2)
# Interlacing leaves 4% or more of the lattice's error in P(k) after a start below the first clustering, and at an end
# below the second. Painting the sheet leaves 0.5%.
_SHEET_FOR_START, _SHEET_FOR_END = 0.0015, 0.025
# By order, the clustering at which a start from LPT costs about 2.5% of P(k) at z = 0. Higher orders are as the last.
_LATEST_LPT = (0.0, 0.12, 0.2)
_EARLIEST_LPT = 0.0125  # in a, with pairs. An earlier lattice loses over 1% of P(k) to Newton's force.


@dataclass(frozen=True)
class Preset:
    """A named accuracy, and the facts of the run that is to have it."""

    name: str
    background: Background
    spacing: float  # of the particles, in Mpc/h
    a_start: float
    a_end: float
    knows_lattice: bool = True  # whether Q is the lattice, as the sheet needs
    outputs: tuple[float, ...] = ()  # that are to be stages
    between: tuple[float, ...] = ()  # outputs that leave the stages as they are
    cone_start: float | None = None
    lpt: tuple[int, bool] | None = None  # if LPT made the start: its order, and whether it was spectral
    nodes_per_particle: float = 1.0  # of the mesh that B refines
    ndim: int = 3

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", one_of("preset", self.name, PRESETS))

    @property
    def has_pairs(self) -> bool:
        """Whether it is one that adds the pair force."""
        return self.name in WITH_PAIRS

    def clustering(self, a: float) -> float:
        return clustering(self.background, a, self.spacing)


@dataclass(frozen=True)
class Given:
    """What the user has chosen in the preset's place. `options` are single ones of the force."""

    B: float = 2
    stepper: Stepper = field(default_factory=lambda: get_stepper("bullfrog"))
    force: ForceOptions | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    steps: int | None = None
    time_spacing: str | float | None = None
    stages: np.ndarray | None = None


@dataclass(frozen=True)
class Settings:
    """All that a solver and its run are made from, beside the mesh and the cosmology."""

    preset: Preset | None
    B: float
    stepper: Stepper
    force: ForceOptions
    time_spacing: str | float
    stages: np.ndarray
    doubts: tuple[str, ...] = ()


def choose(preset: Preset, given: Given) -> Settings:
    force = _force(preset, given)
    pairs = _tuning(preset, nests=bool(force.nesting))
    spacing = given.time_spacing or (pairs.power_of_a if pairs else "D")
    stages = _stages(preset, force, given.steps, spacing) if given.stages is None else given.stages
    doubts = (
        _doubt_of_mesh(preset, force, given.B),
        _doubt_of_cut(preset, force, given),
        _doubt_of_start(preset, force),
        _doubt_of_outputs(preset, force, stages),
    )
    return Settings(preset, given.B, given.stepper, force, spacing, stages, tuple(filter(None, doubts)))


def doubt_of_other_run(chosen_for: Preset, actual: Preset, force: ForceOptions) -> str | None:
    """For a solver whose force was chosen before its run was known."""
    if not math.isclose(actual.spacing, chosen_for.spacing, rel_tol=0.03):
        return (
            f"The preset chose its force and steps for particles {chosen_for.spacing:.3g} Mpc/h apart, one on each "
            f"node of pm, but these are {actual.spacing:.3g} apart. Give from_preset a mesh with a node a particle."
        )
    if force == _mesh_force(chosen_for) and _mesh_force(actual) not in (force, _PLAIN):
        return (
            f"The preset chose its force for a run from a = {chosen_for.a_start:g} to {chosen_for.a_end:g}. With these "
            f"times, the lattice needs another. Give from_preset a_start={actual.a_start:g} and a_end={actual.a_end:g}"
            f"{', and the outputs' * bool(actual.outputs or actual.between)}."
        )
    return None


def doubt_of_stepper(stepper: Stepper, force: ForceOptions) -> str | None:
    if force.nesting and not _suits_nesting(stepper):
        return (
            f"The preset chose its force and steps for nesting, and is less accurate with {stepper.name}. Name that "
            "stepper in from_preset, or as time.stepper in a config, and leave nesting to the preset."
        )
    return None


def _suits_nesting(stepper: Stepper) -> bool:
    """Other steppers need plain substeps, which also make up for some of their error in linear growth."""
    return stepper.forces_per_step == 1 and stepper.zeldovich_consistent


def _tuning(preset: Preset, nests: bool) -> _WithPairs | None:
    return (_NESTED if nests else _NOT_NESTED).get(preset.name)


def _nests(preset: Preset, given: Given) -> bool:
    if {"nesting", "substeps"} & set(given.options):
        return bool(given.options.get("nesting"))
    fitted = getattr(given.stepper, "setup", {})  # a plan's errors hold only for the force that it was made with
    if isinstance(fitted, Mapping) and fitted.get("softening") and not fitted.get("nesting"):
        return False
    return _suits_nesting(given.stepper) and is_known_to_nest(given.stepper, preset.background)


def _force(preset: Preset, given: Given) -> ForceOptions:
    if given.force:
        kept = replace(given.force, nesting=None) if "substeps" in given.options else given.force
        return replace(kept, **given.options)
    nests, has_one_force = _nests(preset, given), given.stepper.forces_per_step == 1
    pairs = _tuning(preset, nests)
    if pairs and given.options.get("softening", True):
        own: dict[str, Any] = {"softening": float(f"{pairs.softening * preset.spacing:.3g}")}
        own |= {"substeps": pairs.substeps if has_one_force or nests else 1, "nesting": pairs.nesting}
        return ForceOptions(**own | dict(given.options))
    return replace(ForceOptions() if given.options.get("softening") else _mesh_force(preset), **given.options)


def _mesh_force(preset: Preset) -> ForceOptions:
    """The cheapest that keeps the lattice out of every output."""
    start, end = preset.clustering(preset.a_start), preset.clustering(preset.a_end)
    if preset.knows_lattice and (end < _SHEET_FOR_END or (start < _SHEET_FOR_START and end < SHEET_HOLDS)):
        return _SHEET
    return _INTERLACED if end < LATTICE_SHOWS or _marked_outputs(preset) else _PLAIN


def _marked_outputs(preset: Preset) -> list[float]:
    start, outputs = preset.clustering(preset.a_start), sorted({*preset.outputs, *preset.between, preset.a_end})
    return [a for a in outputs if is_marked_by_lattice(start, preset.clustering(a))]


def _stages(preset: Preset, force: ForceOptions, steps: int | None, spacing: str | float) -> np.ndarray:
    """Outputs add stages. With pairs, each is reached by steps as short as those of a run that ends there."""
    if preset.a_end <= preset.a_start:
        return np.array([preset.a_start])
    if steps is not None:
        return make_stages(preset.background, preset.a_start, preset.a_end, steps, spacing, preset.outputs)
    knots = knots_of(preset.a_start, preset.a_end, preset.outputs)
    times, counts = times_of(preset.background, knots, spacing), []
    for index, (begin, end) in enumerate(pairwise(times), 1):
        like = index if preset.has_pairs else -1
        step = (times[like] - times[0]) / _steps_until(preset, force, knots[like])
        counts.append(max(math.ceil((end - begin) / step - 0.1), 1))
    return stages_between(preset.background, knots, counts, spacing)


def _steps_until(preset: Preset, force: ForceOptions, a_end: float) -> int:
    if not (pairs := _tuning(preset, bool(force.nesting))):
        return _STEPS_OF_MESH
    for_faster_orbits = max(preset.clustering(a_end) / pairs.enough_until, 1) ** (1 / 3)
    for_fewer_substeps = max(pairs.substeps / substeps_taken(force), 1) if force.softening else 1
    span = (1 - (preset.a_start / a_end) ** pairs.power_of_a) / (1 - TUNED_START**pairs.power_of_a)
    return max(math.ceil(pairs.steps * for_faster_orbits * for_fewer_substeps * span - 0.3), 1)


def _doubt_of_mesh(preset: Preset, force: ForceOptions, B: float) -> str | None:
    if preset.ndim != 3:
        return "The presets were tuned and checked in 3D. In 2D their accuracy is unknown: check that it converges."
    if not force.softening and (cells := B * preset.nodes_per_particle ** (1 / 3)) < 0.95 * min(B, 2):
        return (
            f"The preset counts on 2 mesh cells between particles, but has {cells:.2g}, and so loses more power on "
            "small scales. Use a mesh with a node a particle."
        )
    early = [a for a in _marked_outputs(preset) if preset.clustering(a) < SHEET_HOLDS]
    if force == _INTERLACED and early and preset.clustering(preset.a_start) < _SHEET_FOR_START:
        return (
            f"At z = {1 / early[0] - 1:.3g} the preset cannot keep the lattice out of P(k), which may be 5 to 10% too "
            "high at half the Nyquist frequency. Start later, or from LPT in a run that ends at that time."
        )
    return None


def _doubt_of_cut(preset: Preset, force: ForceOptions, given: Given) -> str | None:
    """The cut shrinks with the cell, and what lies beyond it acts only once a step."""
    cells = given.B * preset.nodes_per_particle ** (1 / 3)
    if force.nesting and cells > _FINEST_MESH and given.steps is None and given.stages is None:
        return (
            f"With {cells:.2g} mesh cells between particles, too much of a halo's force is the mesh's, for which the "
            f"steps of the preset {preset.name!r} are too long. That costs power on small scales. Use B = 2 and a node "
            "a particle: the pair force gives the resolution."
        )
    return None


def _doubt_of_start(preset: Preset, force: ForceOptions) -> str | None:
    if preset.lpt is None or preset.a_end <= preset.a_start:
        return None
    z, (order, is_spectral) = 1 / preset.a_start - 1, preset.lpt
    if not is_spectral:
        return (
            f"fastpm's LPT smooths the start, which costs the preset {preset.name!r} several per cent of P(k) and "
            "a tenth of the small halos. Use spectral LPT."
        )
    # In a coarser box the same waves are in error, though the particles hardly leave their nodes.
    start = clustering(preset.background, preset.a_start, min(preset.spacing, _TUNED_SPACING))
    if start > _LATEST_LPT[min(order, len(_LATEST_LPT)) - 1]:
        return (
            f"LPT of order {order} at z = {z:.3g} is less accurate than the preset {preset.name!r}: P(k) will lack "
            f"several per cent. {'Use order 2' if order == 1 else 'Start earlier, or from a higher order'}."
        )
    if force.softening and preset.a_start < _EARLIEST_LPT:
        return (
            f"From z = {z:.3g} the lattice grows too slowly under Newton's force, as in any N-body code, and the "
            f"preset {preset.name!r} loses 1 to 6% of P(k) and some small halos. Start near z = 24."
        )
    return None


def _doubt_of_outputs(preset: Preset, force: ForceOptions, stages: np.ndarray) -> str | None:
    """Steps or stages that the user has given may suit the end, and still starve an output on the way."""
    times = filter(None, (*preset.outputs, *preset.between, preset.cone_start))
    on_the_way = (a for a in times if not not_after(preset.a_end, a) and not_after(a, stages[-1]))
    for a in sorted(on_the_way) if preset.has_pairs else ():
        due, taken = _steps_until(preset, force, a), np.searchsorted(stages, a)
        if preset.clustering(a) > MANY_HALOS and not not_after(a, preset.a_start) and taken < due / 2:
            return (
                f"The output at z = {1 / a - 1:.3g} comes after {taken} steps, where the preset {preset.name!r} needs "
                f"{due} for its halos. Leave the steps to the preset, with that time among the outputs of make_stages, "
                "or in output.redshifts without output.interpolate."
            )
    return None
