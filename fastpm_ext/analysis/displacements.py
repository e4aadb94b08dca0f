"""How far particles are from where a reference run has them."""

from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from ..parallel.mpi import together
from ..space.shapes import Particles
from ..space.state import State, as_finite_floats, conform
from .tracers import as_tracers, is_catalog, selected_rows


class DisplacementError(NamedTuple):
    """The root mean square, the largest and the mean of the particles' distances, in Mpc/h."""

    L2: float
    Linf: float
    mean: float


def displacement_error(source: Particles | ArrayLike, reference: Particles | ArrayLike) -> DisplacementError:
    """Between two states or catalogs with the same particles in the same order, or two local arrays of positions."""
    (source, our_ids), (reference, their_ids) = _with_ids(source), _with_ids(reference)
    home = getattr(source, "pm", source)
    comm = getattr(home, "comm", MPI.COMM_SELF)
    with together(comm):
        ours, theirs = (_positions(particles) for particles in (source, reference))
        same_ids = our_ids is None or their_ids is None or np.array_equal(our_ids, their_ids)
        if ours.shape != theirs.shape or not same_ids:
            raise ValueError("The two must hold the same particles, in the same order and on the same ranks.")
    apart = ours - theirs
    if hasattr(home, "BoxSize"):
        apart -= home.BoxSize * np.rint(apart / home.BoxSize)
    distance = np.sqrt((apart**2).sum(axis=tuple(range(1, apart.ndim))))
    count, total, squares = comm.allreduce(np.array([distance.size, distance.sum(), (distance**2).sum()]))
    largest = comm.allreduce(distance.max(initial=0), MPI.MAX)
    return DisplacementError(float(np.sqrt(squares / count)), float(largest), float(total / count))


def _with_ids(particles: Any) -> tuple[Particles | ArrayLike, np.ndarray | None]:
    if is_catalog(particles):
        return as_tracers(particles), selected_rows(particles, ["ID"])[1]["ID"] if "ID" in particles else None
    if isinstance(particles, State):
        particles.settle(with_ids=True)
    return particles, getattr(particles, "ID", None)


def _positions(particles: Particles | ArrayLike) -> np.ndarray:
    if isinstance(particles, Particles):
        conform(particles, np.shape(particles.Q)[-1])
        return np.add(particles.Q, particles.S, dtype=float)
    return as_finite_floats("The positions", particles).astype(float, copy=False)
