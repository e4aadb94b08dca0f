"""Friends-of-friends halos of a state."""

from typing import TYPE_CHECKING, Any, Literal, NamedTuple, overload

import numpy as np

from ..io.record import header_attributes, in_solar_masses
from ..parallel.mpi import together
from ..space.state import State, conform
from ..support.checks import positive, whole
from .census import Columns, Members, find_groups

if TYPE_CHECKING:
    from .catalog import Halos


class HaloTable(NamedTuple):
    """What `find_halos` finds, without nbodykit, which takes longer to load than a small run."""

    columns: Columns
    attributes: dict[str, Any]
    labels: np.ndarray | None


@overload
def find_halos(
    state: State, linking_length: float = ..., min_particles: int = ..., *, return_labels: Literal[False] = ...
) -> "Halos": ...
@overload
def find_halos(
    state: State, linking_length: float = ..., min_particles: int = ..., *, return_labels: Literal[True]
) -> tuple["Halos", np.ndarray]: ...
def find_halos(
    state: State, linking_length: float = 0.2, min_particles: int = 20, *, return_labels: bool = False
) -> "Halos | tuple[Halos, np.ndarray | None]":
    """An nbodykit catalog of the periodic friends-of-friends groups, the largest first. Collective.

    linking_length: in mean particle spacings.
    return_labels: also return each of this rank's particles' row in the whole catalog, or -1.
    """
    from .catalog import Halos

    table = halo_table(state, linking_length, min_particles, return_labels)
    catalog = Halos.of(table.columns, table.attributes, state.comm, getattr(state, "cosmology", None))
    return (catalog, table.labels) if return_labels else catalog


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
    if not isinstance(state, State):
        raise TypeError(f"Expected a state, not {type(state).__name__}. Pass one of fastpm's to Solver.adopt first.")
    state.recount()
    with together(state.comm):
        if len(state.BoxSize) != 3 or state.mass is not None:
            raise ValueError("Halos are found in 3D, among particles of equal mass. From a file, read one type.")
        conform(state, 3)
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
