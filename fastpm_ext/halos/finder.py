"""The halos of a state: friends-of-friends groups, and spheres about them."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, overload

import numpy as np

from ..analysis.tracers import Catalog
from ..io.record import header_attributes, in_solar_masses
from ..parallel.mpi import require_same, together
from ..parallel.sorting import arranged, places_in_order
from ..parallel.threads import thread_count
from ..space.shapes import Particles
from ..space.state import State
from ..support.checks import positive, whole
from ..time.background import Background
from .census import Columns, Groups
from .definitions import checked_masses, doubt_of_resolution
from .slabs import Points
from .sources import as_state, force_behind
from .spheres import Spheres, sphere_columns

if TYPE_CHECKING:
    from .catalog import Halos


class HaloTable(NamedTuple):
    """What `find_halos` finds, without nbodykit, which takes longer to load than a small run."""

    columns: Columns
    attributes: dict[str, Any]
    labels: np.ndarray | None


@overload
def find_halos(
    state: Particles | Catalog,
    linking_length: float = ...,
    min_particles: int = ...,
    *,
    masses: str | Sequence[str] = ...,
    return_labels: Literal[False] = ...,
) -> "Halos": ...
@overload
def find_halos(
    state: Particles | Catalog,
    linking_length: float = ...,
    min_particles: int = ...,
    *,
    masses: str | Sequence[str] = ...,
    return_labels: Literal[True],
) -> tuple["Halos", np.ndarray]: ...
def find_halos(
    state: Particles | Catalog,
    linking_length: float = 0.2,
    min_particles: int = 20,
    *,
    masses: str | Sequence[str] = (),
    return_labels: bool = False,
) -> "Halos | tuple[Halos, np.ndarray | None]":
    """An nbodykit catalog of the periodic friends-of-friends groups, the largest first. Collective.

    state: ours, fastpm's, or an nbodykit catalog of particles in Mpc/h and peculiar km/s.
    linking_length: in mean particle spacings.
    masses: also measure spheres of these densities, such as "200m", "500c" or "vir". `Vmax` and `Concentration` are
        of the first.
    return_labels: also return each of this rank's particles' row in the whole catalog, or -1.
    """
    from .catalog import Halos

    particles, chosen = as_state(state)
    columns, attributes, labels = halo_table(particles, linking_length, min_particles, return_labels, masses)
    if measured := attributes.get("masses", "").split():
        facts = particles.BoxSize, particles.csize, min_particles, _background(particles), particles.time("S")
        if doubt := doubt_of_resolution(measured, force_behind(state, particles), *facts):
            warnings.warn(doubt, stacklevel=2)
    if labels is not None and chosen is not None:
        labels, of_chosen = np.full(len(chosen), -1, labels.dtype), labels
        labels[chosen] = of_chosen
    cosmology = getattr(state, "cosmology", getattr(state, "cosmo", None))
    catalog = Halos.of(columns, attributes, particles.comm, cosmology)
    return (catalog, labels) if return_labels else catalog


def linking_reach(linking_length: float, box: np.ndarray, particles: int) -> float:
    """In Mpc/h."""
    reach = positive("linking_length", linking_length) * float(box.prod() / particles) ** (1 / 3)
    if reach >= box.min() / 2:
        raise ValueError(
            f"linking_length = {linking_length:g} is {reach:.3g} Mpc/h, which is half the box or more. "
            "It counts mean particle spacings, and is usually 0.2."
        )
    return reach


def halo_table(
    state: State, linking_length: float, min_particles: int, with_labels: bool = False, masses: str | Sequence[str] = ()
) -> HaloTable:
    """The halos of a state, in Mpc/h, peculiar km/s and M☉/h. Collective."""
    state.settle(with_ids=True)
    comm, box, threads, spheres = state.comm, state.BoxSize, thread_count(state.comm), None
    with together(comm):
        if len(box) != 3 or state.mass is not None:
            raise ValueError("Halos are found in 3D, among particles of equal mass. From a file, read one type.")
        reach, least = linking_reach(linking_length, box, state.csize), whole("min_particles", min_particles)
        attributes = header_attributes(state) | {"linking_length": float(linking_length), "min_particles": least}
        to_km_per_s = State.H0 / state.time("P")
        if "ParticleMass" not in attributes:
            raise ValueError("This state has neither a particle mass nor a cosmology. Pass it to Solver.adopt first.")
        attributes = in_solar_masses(attributes)
        if names := checked_masses(masses):
            attributes["masses"], spacing = " ".join(names), float(box.prod() / state.csize) ** (1 / 3)
            mass, widest = attributes["ParticleMass"], box.min() / 2
            spheres = Spheres(names, _background(state), spacing, mass, widest, comm, threads)
    require_same(comm, "arguments for their halos", reach, least, names, with_labels)
    if solver := getattr(state, "solver", None):
        solver.gravity.release()  # the search takes the force mesh's place in memory

    particles = Points(state.Q, state.S, box)
    groups = Groups(comm, particles, reach, least, threads)
    columns = groups.measure(state.P, lambda: state.ID, spheres.softening if spheres else None)
    rows = places_in_order(comm, (-columns["Length"], columns["ID"], columns["Position"][:, 0]))
    labels = groups.to_members(rows, -1) if with_labels else None
    del groups
    for name in ("Velocity", "VelocityDispersion"):
        columns[name] *= to_km_per_s
    columns["Mass"] = attributes["ParticleMass"] * columns["Length"]
    if "RSDFactor" in attributes:
        columns["VelocityOffset"] = columns["Velocity"] * attributes["RSDFactor"]
    if spheres:
        peaks = columns["PeakPosition"]
        columns |= spheres.measure(particles, peaks, columns["Length"], np.full(len(peaks), state.time("S")))
        columns |= spheres.distinct(Points.inside(peaks, box), columns)
        columns |= {name: columns[name].astype(like.dtype) for name, like in sphere_columns(names, state.dtype).items()}
        spheres.warn_of_widest(columns)
    return HaloTable(arranged(comm, columns, rows), attributes, labels)


def _background(state: State) -> Background:
    if "Omega_m" not in (cosmology := state.header.get("cosmology") or {}):
        raise ValueError("Masses in spheres need a cosmology. Pass the state to Solver.adopt, or set attrs['Om0'].")
    return Background.from_parameters(cosmology)
