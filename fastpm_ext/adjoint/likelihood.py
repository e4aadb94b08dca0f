"""From a final state to a field that data can be compared with, and back."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from pmesh.pm import Field, ParticleMesh, RealField

from ..analysis.poles import background_for_redshifts, unit_vector
from ..gravity.options import ForceOptions
from ..initial.linear import as_cells
from ..parallel.mpi import require_same, together
from ..parallel.threads import thread_count
from ..space.fourier import require_mesh
from ..space.overflow import quiet_overflow, unless_overflowed
from ..space.state import State, as_finite_floats, as_particle_array
from ..time.background import Background
from .force import ReverseGravity
from .parameters import STEP, checked_names, on_both_sides
from .pull import derivative_by


class ShiftPull:
    """What `redshift_space` returns beside the positions. It takes a loss's derivatives by them. Collective."""

    def __init__(self, state: State, background: Background, direction: np.ndarray, speeds: np.ndarray) -> None:
        self._comm, self._background, self._a = state.comm, background, state.time("P")
        self._direction, self._speeds = direction, speeds

    def __call__(self, by_positions: ArrayLike) -> dict[str, np.ndarray]:
        """The loss's derivatives by `X` and `V`, as a dict for `pull(**...)`."""
        return self.with_cosmology(positions=by_positions)[0]

    @quiet_overflow
    def with_cosmology(self, *names: str, positions: ArrayLike) -> tuple[dict[str, np.ndarray], dict[str, float]]:
        """The same dict, and the derivatives by these parameters through the shift's H(a). Add them to the run's."""
        background = self._background
        with together(self._comm):
            checked_names(background, names)
            shape = len(self._speeds), len(self._direction)
            by_X = derivative_by("the positions", positions, shape, self._speeds.dtype)
        by_shift = by_X @ self._direction
        by_scale = self._comm.allreduce(np.einsum("i,i", by_shift, self._speeds, dtype=float))

        def by_parameter(name: str) -> float:
            low, high = (_shift(replace(background, **side), self._a) for side in on_both_sides(background, name))
            return float(by_scale * (high - low) / STEP)

        by_V = unless_overflowed(self._comm, np.outer(by_shift, _shift(background, self._a) * self._direction))
        return {"X": by_X, "V": by_V}, {name: by_parameter(name) for name in names}


def redshift_space(state: State, los: ArrayLike | None = None) -> tuple[np.ndarray, ShiftPull]:
    """Positions in Mpc/h as a distant observer sees them along `los`, by default the last axis, and their pull.

    They are not wrapped into the box. Collective.
    """
    if not isinstance(state, State):
        raise TypeError(f"Expected a state, as from Solver.vjp, not {type(state).__name__}.")
    state.settle()
    with together(state.comm):
        ndim = len(state.BoxSize)
        direction = np.eye(ndim)[-1] if los is None else unit_vector("los", los, ndim)
        background = background_for_redshifts(state)
    require_same(state.comm, "lines of sight", *direction)
    direction = direction.astype(state.dtype)
    speeds = state.V @ direction
    shifted = state.X + np.outer(speeds, _shift(background, state.time("P")) * direction)
    return shifted, ShiftPull(state, background, direction, speeds)


def _shift(background: Background, a: float) -> float:
    """In Mpc/h for each km/s."""
    return float(1 / (State.H0 * a * background.H(a)))


def paint(
    pm: ParticleMesh, X: ArrayLike, weights: ArrayLike = 1.0, window: str | None = None, *, threads: int | None = None
) -> tuple[RealField, Callable[[Field | ArrayLike], tuple[np.ndarray, np.ndarray]]]:
    """The weight in each cell of `pm`, of points at `X` in Mpc/h on any ranks, and its pull. Both are collective.

    `window` is by default the mesh's own. The pull takes a loss's derivatives by the cells, as a field or as the whole
    array. It returns those by `X`, and by each point's weight.
    """
    painting = Painting(pm, X, weights, window, threads)
    return painting.field(), painting.pull


class Painting:
    """It keeps copies of the points, and no mesh."""

    def __init__(
        self, pm: ParticleMesh, X: ArrayLike, weights: ArrayLike, window: str | None, threads: int | None
    ) -> None:
        require_mesh(pm)
        with together(pm.comm):
            X, weights = as_particle_array("X", X, pm.ndim), as_finite_floats("weights", np.multiply(weights, 1))
            if weights.shape not in ((), (len(X),)):
                raise ValueError(f"weights must be one number or {len(X)}, one a point, not of shape {weights.shape}.")
            options = ForceOptions(window)
        require_same(pm.comm, "windows", options)
        self._X, self._weights = X.astype(np.result_type(*set(pm.comm.allgather(X.dtype)))), weights.copy()
        self._gravity = ReverseGravity(pm, options, thread_count(pm.comm, threads))

    @quiet_overflow
    def field(self) -> RealField:
        gravity, X = self._gravity, self._X
        cells = gravity.reverse.weighted(X, np.zeros(X.shape, X.dtype), np.full(len(X), self._weights, X.dtype), 0.0)
        field = gravity.pm.create("real", value=unless_overflowed(gravity.pm.comm, cells))
        gravity.release()
        return field

    @quiet_overflow
    def pull(self, by_cells: Field | ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        gravity, X = self._gravity, self._X
        gravity.reverse.hold(as_cells("The derivative by the cells", by_cells, gravity.pm), 0.0)
        by_X, unmoved = np.zeros(X.shape, X.dtype), np.zeros(X.shape, X.dtype)
        gravity.reverse.add_slopes(X, unmoved, by_X)
        by_weights = gravity.reverse.values(X, unmoved)
        gravity.release()
        by_X *= self._weights[..., None]
        return unless_overflowed(gravity.pm.comm, by_X), unless_overflowed(gravity.pm.comm, by_weights)
