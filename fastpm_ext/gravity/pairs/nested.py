"""Which particles need short steps, and their kicks from each other.

What changes quickly is the force of close neighbours. So a level's force is the pair force with a shorter cut, and the
rest stays with the level above.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...parallel.crew import Crew, for_each, gathered, share_of, shares_of
from ...parallel.jit import bare_kernel, kernel, read_only
from ...parallel.mpi import Comm, sum_in_place
from ...space.shapes import Particles
from ..options import ForceOptions
from .balance import Shares
from .plain import PlainPairs
from .tuned import TunedPairs

# Of all particles. A deeper level with fewer is left out: it changes no statistic, and its many forces each cost time.
_WORTH_A_LEVEL = 0.01
# A bend falls as the square of the step. But a particle that needs substeps at all soon meets a larger force.
_POWER_OF_SUBSTEPS = 1.3
_NEVER_REACHED = 1e19  # a force whose square float32 still holds


def level_limits(options: ForceOptions, response: float) -> np.ndarray:
    """The force above which a particle is on each level, if a unit force bends its path by `response` in a step."""
    assert options.nesting and options.softening
    return options.nesting * options.softening / response * np.cumprod([1, *options.ratios[:-1]]) ** _POWER_OF_SUBSTEPS


class Levels:
    """For one step. Level n has the particles whose force of level 1, `lead` × P ahead, is above `limits[n - 1]`.

    Every method is collective.
    """

    def __init__(
        self, state: Particles, lead: float, limits: np.ndarray, pairs: TunedPairs | PlainPairs, strength: float,
        idle: Callable[[], np.ndarray | None], comm: Comm, threads: int,
    ) -> None:  # fmt: skip
        self._pairs, self._strength, self._idle, self._threads = pairs, strength, idle, threads
        self._axes = tuple(range(state.S.shape[1]))  # their number is part of the type, so loops over them unroll
        force = self._force(state, None, lead, level=1, shares={})
        depths = np.empty(len(force), np.uint8)
        squares = tuple(np.square(np.minimum(limits, _NEVER_REACHED)).astype(force.dtype))
        with gathered(threads) as crew:
            _grade(crew, force.reshape(-1), squares, self._axes, depths)
        self._members = [np.flatnonzero(depths != 0)]
        for level in range(1, len(limits)):
            self._members.append(self._members[-1][depths[self._members[-1]] > level])
        self.counts = np.array([len(members) for members in self._members])
        sum_in_place(comm, self.counts)
        self._shares: Shares = {}

    def kick(self, state: Particles, level: int, lead: float, factor: float) -> None:
        """As `NestedKicks` describes it."""
        if self.counts[level - 1] < (2 if level == 1 else _WORTH_A_LEVEL * state.csize):
            return
        members, real = self._members[level - 1], state.S.dtype.type
        force = self._force(state, members, lead, level, self._shares).reshape(-1)
        with gathered(self._threads) as crew:
            _kick(crew, state.S.reshape(-1), state.P.reshape(-1), members, real(lead), real(factor), force, self._axes)

    def _force(
        self, state: Particles, members: np.ndarray | None, lead: float, level: int, shares: Shares
    ) -> np.ndarray:
        Q, S, P = read_only(state.Q), state.S.reshape(-1), state.P.reshape(-1)
        count, ndim = len(state.S if members is None else members), len(self._axes)
        X = self._pairs.room(count * ndim, S.dtype)
        with gathered(self._threads) as crew:
            _look_ahead(crew, Q, S, P, members, S.dtype.type(lead), X, self._axes)
        X = X.reshape(-1, ndim)
        return self._pairs.forces(X, X[:0], self._strength, self._idle(), level, shares)


# A kernel for each task, since numba cannot cache one that is handed a function.
@kernel
def _look_ahead(crew: Crew, *arguments: Any) -> None:
    for_each(crew, shares_of(crew), _look_ahead_share, (crew, *arguments))


@kernel
def _grade(crew: Crew, *arguments: Any) -> None:
    for_each(crew, shares_of(crew), _grade_share, (crew, *arguments))


@kernel
def _kick(crew: Crew, *arguments: Any) -> None:
    for_each(crew, shares_of(crew), _kick_share, (crew, *arguments))


@bare_kernel
def _look_ahead_share(
    part: int, crew: Crew, Q: np.ndarray, S: np.ndarray, P: np.ndarray, members: np.ndarray | None, lead: float,
    X: np.ndarray, axes: tuple,
) -> None:  # fmt: skip
    for n in range(*share_of(crew, len(X) // len(axes), part)):
        particle = n if members is None else members[np.uint64(n)]
        for axis in range(len(axes)):
            at = np.uint64(len(axes) * particle + axis)
            X[np.uint64(len(axes) * n + axis)] = Q[at] + (S[at] + lead * P[at])


@bare_kernel
def _grade_share(
    part: int, crew: Crew, force: np.ndarray, squared_limits: tuple, axes: tuple, depths: np.ndarray
) -> None:
    for n in range(*share_of(crew, len(depths), part)):
        square, depth = force.dtype.type(0), 0
        for axis in range(len(axes)):
            square += force[np.uint64(len(axes) * n + axis)] ** 2
        for limit in squared_limits:
            depth += square > limit
        depths[np.uint64(n)] = depth


@bare_kernel
def _kick_share(
    part: int, crew: Crew, S: np.ndarray, P: np.ndarray, members: np.ndarray, lead: float, factor: float,
    force: np.ndarray, axes: tuple,
) -> None:  # fmt: skip
    for n in range(*share_of(crew, len(members), part)):
        for axis in range(len(axes)):
            at = np.uint64(len(axes) * members[np.uint64(n)] + axis)
            change = factor * force[np.uint64(len(axes) * n + axis)]
            P[at] += change
            S[at] -= lead * change
