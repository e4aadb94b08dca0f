"""A state from a snapshot."""

import os
import warnings

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, DTypeLike

from ..io import snapshots
from ..io.description import Answers, Description, describe
from ..io.file_cosmology import open_questions
from ..io.misreading import Reading
from ..parallel.mpi import Comm, together
from ..space.state import State
from ..time.background import Background
from .vector import StateVector


def read_snapshot(
    path: str | os.PathLike,
    *,
    particle_type: int | list[int] | None = None,
    length_unit: str | None = None,
    BoxSize: ArrayLike | None = None,
    a: float | None = None,
    h: float | None = None,
    velocity: str | None = None,
    dtype: DTypeLike | None = None,
    comm: Comm | None = None,
) -> StateVector:
    """This rank's share of a Gadget (binary or HDF5), SWIFT or bigfile snapshot, ready for `Solver.nbody`.

    The state has `X` in Mpc/h inside the box, `V` in peculiar km/s, `ID`, the time `a["S"]` and `header`.
    A file with several particle types needs `particle_type`. These supply or replace what the header says:
    `length_unit` ("Mpc/h", "kpc/h", "Mpc" or "kpc"), `BoxSize` (in Mpc/h), `a`, `h`, and `velocity`, which is
    what the file stores: "peculiar" (v), "gadget" (v/√a) or "momentum" (a v).
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    with together(comm):
        answers = Answers(particle_type, length_unit, BoxSize, a, h, velocity)
        found = describe(path, answers) if comm.rank == 0 else None
    found = comm.bcast(found)
    state, cosmology = state_from_file(found, comm, dtype), found.header.get("cosmology", {})
    for question in open_questions(cosmology):
        warnings.warn(f"The header of {path} {question}. Give the Solver the whole cosmology.", stacklevel=2)
    if "Omega_m" in cosmology:
        state.check_velocities(Background.from_parameters(cosmology))
    return state


def state_from_file(found: Description, comm: Comm, dtype: DTypeLike | None) -> StateVector:
    """This rank's share of a described snapshot. Collective."""
    share = snapshots.read_share(found, comm, dtype)
    state = StateVector(None, share.X, BoxSize=found.BoxSize, comm=comm)
    state.P = np.multiply(share.V, found.a / State.H0, out=share.V).astype(state.dtype, copy=False)
    state.a.update(S=found.a, P=found.a)
    state.header = found.header | ({"ParticleMass": share.particle_mass} if share.particle_mass else {})
    state.mass = share.mass
    state.recount()  # notes how many particles that mass is for
    if share.ID is not None:
        state.ID = share.ID
    # Gas need not follow the growing mode.
    state.unchecked = Reading.of(found) if any(piece.kind == 1 for piece in found.pieces) else None
    return state
