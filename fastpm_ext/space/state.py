"""The particles of a simulation."""

import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pmesh.pm import ParticleMesh

from ..parallel.mpi import Comm, lone_rank, together
from .lattice import Lattice
from .shapes import INTERRUPTED, Particles, Times


class State:
    """This rank's particles. They keep their order and their rank throughout a run.

    Q: initial positions, and S: displacements from them, in Mpc/h.
    P: canonical momenta a² dX/dt, with H₀ = 1.
    a: the scale factors to which "S", "P" and the last force "F" belong.
    header: what is known of the state's origin, such as a file's header.
    mass: None, or each particle's mass in 10¹⁰ M☉/h where a file gave unequal ones.
    """

    H0 = 100.0  # km/s per Mpc/h
    _counts: tuple[int, ...] = ()  # each rank's particles at the last count
    _counted_mass: float | None = None  # the header's ParticleMass then

    def __init__(self, Q: ArrayLike, BoxSize: ArrayLike, comm: Comm) -> None:
        self.comm = comm
        self.BoxSize = np.array(BoxSize, dtype=float)
        with together(comm):
            self.Q = as_particle_array("Q", Q, len(self.BoxSize))
        self.dtype = np.result_type(*set(comm.allgather(self.Q.dtype)))
        self.Q = self.Q.astype(self.dtype, copy=False)
        self.header: dict[str, Any] = {}
        self.recount()
        require_particles(self.csize)
        self.S = np.zeros(self.Q.shape, self.dtype)
        self.P = np.zeros(self.Q.shape, self.dtype)
        self.a: Times = {"S": None, "P": None, "F": None}
        self.mass: np.ndarray | None = None
        self._lattice: Lattice | None = None
        self._ids: np.ndarray | None = None

    def recount(self) -> None:
        """Set `csize`, the particles on all ranks, and `offset`, those on the ranks before. Collective.

        If their number has changed, they share the mass that the former ones had, unless the user has set another.
        """
        before, self._counts = sum(self._counts), tuple(self.comm.allgather(len(self.Q)))
        self.offset, self.csize = sum(self._counts[: self.comm.rank]), sum(self._counts)
        mass = self.header.get("ParticleMass")
        if mass and mass == self._counted_mass and before and self.csize not in (0, before):
            self.header = self.header | {"ParticleMass": mass * before / self.csize}
        self._counted_mass = self.header.get("ParticleMass")

    def settle(self, with_ids: bool = False) -> None:
        """Count the particles again, and refuse arrays that no longer fit, since users may replace any. Collective."""
        with together(self.comm):
            conform(self, len(self.BoxSize))
            if self.mass is not None and np.shape(self.mass) != (len(self.Q),):
                raise ValueError(
                    f"state.mass has shape {np.shape(self.mass)}, but there are {len(self.Q)} particles. "
                    "Select from it as from Q, S and P."
                )
            if with_ids:
                self._check_ids()
        self.recount()
        require_particles(self.csize)

    @property
    def lattice(self) -> Lattice | None:
        """The lattice that Q was found to form, unless the user has given it other positions since."""
        if not (lattice := self._lattice):
            return None
        is_same_array = lattice.Q.__array_interface__ == self.Q.__array_interface__
        return lattice if is_same_array or np.array_equal(lattice.Q, self.Q) else None

    def find_lattice(self, pm: ParticleMesh) -> None:
        """Note the lattice that Q forms on the nodes of `pm`, if it forms one. Collective."""
        self._lattice = Lattice.find(pm, self.Q)

    @property
    def X(self) -> np.ndarray:
        """Positions in Mpc/h. They are not wrapped into the box."""
        return self.Q + self.S

    @property
    def V(self) -> np.ndarray:
        """Peculiar velocities in km/s."""
        return self.P * (self.H0 / self.time("P"))

    @property
    def ID(self) -> np.ndarray:
        """The IDs from a file or as set; else the node number on the initial lattice; else a running number.

        Whoever selects or reorders particles must set their IDs too, or set None for new ones.
        """
        if self._ids is not None:
            return self._ids
        if lattice := self.lattice:
            return lattice.ids()
        return np.arange(self.offset, self.offset + len(self.Q), dtype=np.uint64)

    @ID.setter
    def ID(self, ids: np.ndarray | None) -> None:
        if ids is not None and np.shape(ids) != (len(self.Q),):
            raise ValueError(f"ID must have shape ({len(self.Q)},), not {np.shape(ids)}. Set it after Q.")
        self._ids = None if ids is None else np.asarray(ids)

    def _check_ids(self) -> None:
        if self._ids is not None and len(self._ids) != len(self.Q):
            raise ValueError(
                f"The state has {len(self._ids)} IDs, but now {len(self.Q)} particles. Select from state.ID as "
                "from Q, S and P, or set state.ID = None to number them anew."
            )

    def wrapped_positions(self) -> np.ndarray:
        """Positions in [0, BoxSize)."""
        return wrap(self.X, self.BoxSize)

    def copy(self) -> Self:
        """An independent state; only Q and the IDs are shared."""
        twin = copy.copy(self)
        twin.S, twin.P, twin.a, twin.header = self.S.copy(), self.P.copy(), dict(self.a), dict(self.header)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        if self.comm.size > 1:
            raise TypeError(
                "A state on several ranks cannot be pickled. Use state.save and read_snapshot, or state.copy()."
            )
        # The lattice holds a mesh, which cannot be pickled. The IDs that it gives can.
        return self.__dict__ | {"comm": None, "_lattice": None, "_ids": self._lasting_ids()}

    def _lasting_ids(self) -> np.ndarray | None:
        return self.ID if self._ids is None and self.lattice else self._ids

    def __setstate__(self, entries: dict[str, Any]) -> None:
        self.__dict__.update(entries, comm=lone_rank())

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __deepcopy__(self, memo: dict) -> Self:
        """It shares the solver and the communicator, and so works on any number of ranks."""
        twin = self.copy()
        shared = {name: getattr(self, name) for name in ("Q", "BoxSize", "mass", "header")}
        vars(twin).update(copy.deepcopy(shared | {"_ids": self._lasting_ids()}, memo))
        return twin

    def time(self, which: str) -> float:
        """The scale factor of "S" or "P"."""
        check_whole(self.a)
        if self.a[which] is None:
            raise ValueError("The state has no time yet. Set state.a['S'] and state.a['P'], or use Solver.lpt.")
        return float(self.a[which])


def require_particles(count: int) -> None:
    if not count:
        raise ValueError("There are no particles: Q is empty on every rank.")


def check_whole(a: Times) -> None:
    if INTERRUPTED in a:
        raise ValueError(
            "An error interrupted this state within a step, so its particles belong to no one time. "
            "Start again from a copy, a snapshot or the initial conditions."
        )


def conform(state: Particles, ndim: int) -> None:
    """Check Q, S and P, which users may have replaced, and give them the layout that the kernels need."""
    check_whole(state.a)
    for name in "QSP":
        array = as_particle_array(f"state.{name}", getattr(state, name), ndim)
        if len(array) != len(state.Q):
            raise ValueError(f"state.{name} has shape {array.shape}, but state.Q has {np.shape(state.Q)}.")
        setattr(state, name, np.require(array, state.dtype, ["C"] if name == "Q" else ["C", "W"]))


def as_particle_array(name: str, values: ArrayLike, ndim: int) -> np.ndarray:
    """A finite, C-contiguous float array with one row a particle."""
    array = np.asarray(values)
    if array.ndim != 2 or array.shape[1] != ndim:
        raise ValueError(f"{name} must have shape (particles, {ndim}), not {array.shape}.")
    return as_finite_floats(name, array)


def as_finite_floats(name: str, values: ArrayLike) -> np.ndarray:
    """A C-contiguous array of single or double precision, without NaN or infinity."""
    array = np.asarray(values)
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}.")
    is_single = array.dtype.kind == "f" and array.dtype.itemsize == 4
    array = np.asarray(array, np.float32 if is_single else np.float64, order="C")
    # The extremes show any NaN or infinity without a temporary array.
    if not (np.isfinite(array.min(initial=0)) and np.isfinite(array.max(initial=0))):
        first = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0][0]
        raise ValueError(f"{name} holds NaN or infinity, first in row {first}. All values must be finite.")
    return array


def wrap(positions: np.ndarray, BoxSize: np.ndarray) -> np.ndarray:
    """Move `positions` into [0, BoxSize) in place, also where rounding lands them on the far edge."""
    for axis, length in enumerate(BoxSize):
        column = positions[:, axis]
        edge = min(positions.dtype.type(length), np.float64(length))
        (outside,) = np.nonzero((column < 0) | (column >= edge))
        moved = np.mod(column[outside].astype(float), length).astype(positions.dtype)
        column[outside] = np.where(moved >= edge, 0, moved)
    return positions
