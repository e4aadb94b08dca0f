"""What is computed from the positions, and when it goes stale."""

import copy
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self

import numpy as np

from ..parallel.demand import Demand
from ..parallel.mpi import Comm

Providers = Mapping[str, Callable[[], None]]


class Derived:
    """A state's force and density. Only this object decides whether they can be used or must be computed.

    The force stays valid while particles drift within a step, since the step's kicks use it.
    """

    def __init__(self, comm: Comm) -> None:
        self._demand = Demand(comm)
        self._force: np.ndarray | None = None
        self._density: np.ndarray | None = None
        self._force_is_stale = False
        self._force_weights = (0.0, 0.0)
        self._warning_source: Callable[[], str | None] | None = None
        self.mid_step = False

    @property
    def holds_force(self) -> bool:
        return self._force is not None

    @property
    def held_force(self) -> np.ndarray | None:
        return self._force

    @property
    def known_density(self) -> np.ndarray | None:
        return self._density

    def force(self, S: np.ndarray, P: np.ndarray, providers: Providers) -> np.ndarray:
        if self._force_is_stale:
            self.ask("F", providers)
        if self._force is None:
            of_S, of_P = self._force_weights
            self._force = of_S * S + of_P * P if of_S else np.zeros_like(S)
        return self._force

    def density(self, providers: Providers) -> np.ndarray:
        if self._density is None:
            self.ask("RHO", providers)
        assert self._density is not None
        return self._density

    def set_force(self, force: np.ndarray) -> None:
        self._force, self._force_is_stale = force, False

    def set_density(self, density: np.ndarray) -> None:
        self._density = density

    def follow_lpt(self, of_S: float, of_P: float) -> None:
        """Until a force is computed, it is LPT's: this sum of displacement and momentum."""
        self._force, self._force_is_stale, self._force_weights = None, False, (of_S, of_P)

    def forget(self) -> None:
        """The positions or the mesh may have changed."""
        self._force_is_stale, self._density = True, None

    def moved(self) -> None:
        self._density = None

    def reached(self, stage: bool, with_force: bool) -> None:
        """A run has come to a stage, with or without a force at that time, or to a point within a step."""
        self.mid_step = not stage
        self._force_is_stale |= stage and not with_force

    def begin_force(self, like: np.ndarray | None) -> np.ndarray | None:
        """Give up the old values, for a new force. With `like`, return an array of that kind to hold it."""
        old, self._force = self._force, None
        self.forget()
        if like is None:
            return None
        fits = old is not None and old.shape == like.shape and old.dtype == like.dtype and old.flags.carray
        return old if fits else np.empty_like(like)

    def expect_foreign_force(self) -> None:
        """So that a step object's `state.F[...] = ...` does not first compute the value that it overwrites."""
        self._force_is_stale, self._force_weights = False, (0.0, 0.0)

    def ask(self, name: str, providers: Providers) -> None:
        self._demand.ask(name, providers)

    @contextmanager
    def shown(self, providers: Providers, warning: Callable[[], str | None] | None = None) -> Iterator[None]:
        """Around a user's callback, in which any rank may read alone. `warning` is asked if it measures."""
        self._warning_source = warning
        try:
            with self._demand.serving(providers):
                yield
        finally:
            self._warning_source = None

    def note_measurement(self) -> None:
        if self._warning_source and (message := self._warning_source()):
            warnings.warn(message, stacklevel=3)

    def copy(self, comm: Comm) -> Self:
        twin = copy.deepcopy(self)
        twin.connect(comm)
        return twin

    def connect(self, comm: Comm) -> None:
        """After unpickling."""
        self._demand = Demand(comm)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_demand": None, "_warning_source": None}
