"""What the tuned and the plain implementation of the force have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..space.motion import NO_MOVES, move
from ..space.radial import Radial

Batch = tuple[np.ndarray, np.ndarray]  # Q and S
NOT_FINITE = "Some positions are NaN, infinite or far beyond the box. Check the particles and the steps."


@dataclass(frozen=True)
class Delivery:
    """What to do with forces: store them in `F` or `add` them to it, if it is given, then apply `moves`."""

    F: np.ndarray | None
    add: bool
    P: np.ndarray
    moves: np.ndarray

    @classmethod
    def into(cls, F: np.ndarray, add: bool = False) -> "Delivery":
        return cls(F, add, F[:0], NO_MOVES)

    def flat(self) -> tuple:
        """As the kernels take it."""
        P = self.P.reshape(-1)
        return P[:0] if self.F is None else self.F.reshape(-1), self.add, P, self.moves

    def take(self, force: np.ndarray, S: np.ndarray, threads: int) -> None:
        if self.F is not None:
            self.F[...] = force = force + self.F if self.add else force
        if len(self.moves):
            move(S, self.P, force, self.moves, threads)


class Engine(ABC):
    """Every method is collective. A `shift` moves the particles by that many cells along every axis."""

    @abstractmethod
    def solve(self, sources: Iterable[Batch], shift: float, strength: float, boost: Radial | None) -> None:
        """Paint the sources, and keep the potential `strength` × counts / k², times any `boost`."""

    @abstractmethod
    def read(self, Q: np.ndarray, S: np.ndarray, delivery: Delivery, just_painted: bool) -> None:
        """Deliver that potential's gradient at Q + S. `just_painted` says that they were the one source."""

    @abstractmethod
    def counts(self, Q: np.ndarray, S: np.ndarray, shift: float = 0.0) -> np.ndarray:
        """The particles per cell. The array is valid until the next call."""

    @abstractmethod
    def counts_at_particles(self, Q: np.ndarray, S: np.ndarray) -> np.ndarray: ...

    def force_at(self, Q: np.ndarray, S: np.ndarray) -> np.ndarray:
        """That potential's gradient, at any particles."""
        force = np.empty_like(S)
        self.read(Q, S, Delivery.into(force), just_painted=False)
        return force

    def idle_memory(self) -> np.ndarray | None:
        """A buffer that others may use until the next call."""
        return None
