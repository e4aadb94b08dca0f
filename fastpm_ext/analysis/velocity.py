"""The velocity of particles on a mesh."""

from typing import Any

import numpy as np
from pmesh.pm import RealField

from ..gravity.layout import keep_alive
from ..parallel.domains import decompose
from ..parallel.mpi import share, together
from ..space.state import State, as_particle_array
from ..support.checks import positive
from .density import MeshSize, mesh_for, mesh_sides
from .tracers import as_tracers, is_catalog, selected_rows, usual_sides

_WINDOW, _REACH = "pcs", 2
_ROUNDS = 8  # so that few particles travel at once


def velocity_field(source: Any, Nmesh: MeshSize = None) -> list[RealField]:
    """For each axis, the mean peculiar velocity in km/s about each node, of a state or an nbodykit catalog.

    It is weighted by mass, through the window of `density_modes`, which is not divided out. A node with no particle
    within two cells has 0.
    """
    tracers = as_tracers(source)
    comm, ndim = tracers.comm, len(tracers.BoxSize)
    if is_catalog(source) and "Velocity" not in source:
        raise ValueError("The catalog needs a Velocity, in peculiar km/s. Add that column.")
    P = selected_rows(source, ["Velocity"])[1]["Velocity"] if is_catalog(source) else tracers.P
    with together(comm):
        P = as_particle_array("Velocity", P, ndim)
        per_P = 1.0 if is_catalog(source) else State.H0 / positive("state.a['P']", source.a["P"])
    pm = mesh_for(tracers, mesh_sides(usual_sides(source, tracers) if Nmesh is None else Nmesh, ndim))
    keep_alive(pm)
    mass, *fields = (pm.create("real", value=0) for _ in range(ndim + 1))
    for turn in range(_ROUNDS):
        rows = slice(*share(len(P), _ROUNDS, turn))
        X, motion = tracers.Q[rows] + tracers.S[rows], P[rows]
        if layout := decompose(pm, X, _REACH):
            X, motion = layout.exchange(X), layout.exchange(motion)
        for field, weights in zip((mass, *fields), (1.0, *motion.T), strict=True):
            pm.paint(X, mass=weights, resampler=_WINDOW, hold=True, out=field)
    for field in fields:
        np.divide(field.value, mass.value / per_P, out=field.value, where=mass.value > 0)
    return fields
