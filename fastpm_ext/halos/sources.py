"""A state of ours from whatever else halos are sought in: fastpm's state, or an nbodykit catalog of particles."""

from typing import Any

import numpy as np

from ..analysis.tracers import box_of, is_catalog, selected_rows
from ..io.contents import Contents
from ..io.producers import identify, scale_factor
from ..io.record import from_attributes
from ..parallel.mpi import together
from ..space.lattice import sides_for
from ..space.shapes import Particles
from ..space.state import State, as_particle_array
from ..support.checks import positive
from ..time.background import Background
from ..time.cosmologies import descriptive_parameters


def as_state(source: Any) -> tuple[State, np.ndarray | None]:
    """The particles, and for a catalog which of this rank's rows they are. Collective."""
    if isinstance(source, State):
        return source, None
    if is_catalog(source):
        return _of_catalog(source)
    if not (isinstance(source, Particles) and hasattr(source, "pm")):
        raise TypeError(f"Expected a state, ours or fastpm's, or an nbodykit catalog, not {type(source).__name__}.")
    return _of_fastpm(source), None


def force_behind(source: Any, state: State) -> dict[str, Any] | None:
    """That which evolved it, as a header has it, if it is known."""
    if isinstance(source, State) or is_catalog(source):
        return force if isinstance(force := state.header.get("force"), dict) and "Nmesh" in force else None
    mesh = getattr(getattr(source, "solver", None), "fpm", None)
    return mesh and {"Nmesh": mesh.Nmesh}


def _of_fastpm(foreign: Any) -> State:
    state = State(foreign.Q, foreign.pm.BoxSize, foreign.pm.comm)
    state.S, state.P, state.a = foreign.S, foreign.P, dict(foreign.a)
    # fastpm evolves with Om0 alone.
    cosmology = descriptive_parameters(foreign.cosmology) | Background(foreign.cosmology.Om0).parameters()
    state.header = {"cosmology": cosmology, "Nmesh": foreign.pm.Nmesh.tolist()}
    return state


def _of_catalog(catalog: Any) -> tuple[State, np.ndarray]:
    box, header = box_of(catalog), from_attributes(catalog.attrs, "The catalog")
    producer = identify(Contents("bigfile", header, [], []))
    units = producer.units(header)
    if (units.length, units.velocity, producer.velocity_of(header)) != (1, 1, "peculiar"):
        raise ValueError(f"This catalog has the units of {producer.name}. Read its file with read_snapshot instead.")
    a, _ = scale_factor(producer, header)
    if not a or "Velocity" not in catalog:
        raise ValueError("The catalog needs a Velocity, in peculiar km/s, and its scale factor as attrs['Time'].")
    names = [name for name in ("Position", "Velocity", "ID") if name in catalog]
    chosen, columns = selected_rows(catalog, names, equal=("Weight", "Mass"))
    state = State(columns["Position"], box, catalog.comm)
    with together(catalog.comm):
        state.P = as_particle_array("Velocity", columns["Velocity"], len(box)) * (positive("Time", a) / State.H0)
        state.ID = columns.get("ID")
    state.a.update(S=a, P=a)
    state.header = header | {"cosmology": producer.cosmology(header)}
    # As in a thinned state, a selection stands for all the matter.
    lattice = np.broadcast_to(header.get("Nmesh", 0), len(box))
    if "Nmesh" in header and lattice.prod() != state.csize and (lattice != sides_for(state.csize, box)).any():
        del state.header["Nmesh"]
        if "Omega_m" in state.header["cosmology"]:
            state.header.pop("ParticleMass", None)
    if "ParticleMass" not in state.header and "Omega_m" not in state.header["cosmology"]:
        raise ValueError("The catalog gives no mass. Set attrs['Om0'], or attrs['ParticleMass'] in 10¹⁰ M☉/h.")
    return state, chosen
