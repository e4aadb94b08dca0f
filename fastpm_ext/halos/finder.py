"""Friends-of-friends halos of a state."""

from typing import TYPE_CHECKING, Any, Literal, NamedTuple, overload

import numpy as np

from ..analysis.tracers import Catalog
from ..io.record import header_attributes, in_solar_masses
from ..parallel.mpi import together
from ..space.shapes import Particles
from ..space.state import State
from ..support.checks import positive, whole
from .census import Columns, Members, find_groups
from .sources import as_state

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
    return_labels: Literal[False] = ...,
) -> "Halos": ...
@overload
def find_halos(
    state: Particles | Catalog, linking_length: float = ..., min_particles: int = ..., *, return_labels: Literal[True]
) -> tuple["Halos", np.ndarray]: ...
def find_halos(
    state: Particles | Catalog, linking_length: float = 0.2, min_particles: int = 20, *, return_labels: bool = False
) -> "Halos | tuple[Halos, np.ndarray | None]":
    """An nbodykit catalog of the periodic friends-of-friends groups, the largest first. Collective.

    state: ours, fastpm's, or an nbodykit catalog of particles in Mpc/h and peculiar km/s.
    linking_length: in mean particle spacings.
    return_labels: also return each of this rank's particles' row in the whole catalog, or -1.
    """
    from .catalog import Halos

    particles, chosen = as_state(state)
    columns, attributes, labels = halo_table(particles, linking_length, min_particles, return_labels)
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


def halo_table(state: State, linking_length: float, min_particles: int, with_labels: bool = False) -> HaloTable:
    """The halos of a state, in Mpc/h, peculiar km/s and M☉/h. Collective."""
    state.settle(with_ids=True)
    with together(state.comm):
        if len(state.BoxSize) != 3 or state.mass is not None:
            raise ValueError("Halos are found in 3D, among particles of equal mass. From a file, read one type.")
        reach = linking_reach(linking_length, state.BoxSize, state.csize)
        least = whole("min_particles", min_particles)
        attributes = header_attributes(state) | {"linking_length": float(linking_length), "min_particles": least}
        to_km_per_s = State.H0 / state.time("P")
        if "ParticleMass" not in attributes:
            raise ValueError("This state has neither a particle mass nor a cosmology. Pass it to Solver.adopt first.")
    if solver := getattr(state, "solver", None):
        solver.gravity.release()  # the search takes the force mesh's place in memory
    members = Members(state.Q, state.S, state.P, state.ID)
    columns, labels = find_groups(state.comm, members, state.BoxSize, reach, least, with_labels)
    for name in ("Velocity", "VelocityDispersion"):
        columns[name] *= to_km_per_s
    columns["Mass"] = 1e10 * attributes["ParticleMass"] * columns["Length"]
    if "RSDFactor" in attributes:
        columns["VelocityOffset"] = columns["Velocity"] * attributes["RSDFactor"]
    return HaloTable(columns, in_solar_masses(attributes), labels)
