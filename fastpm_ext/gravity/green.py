"""The Green's function of a mesh force."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..parallel.threads import in_chunks
from ..space.fourier import Grid
from .pairs.split import Influence

_MODES_AT_ONCE = 2**16


@dataclass(frozen=True)
class Green:
    """Either per-axis `filters` over k², or, where pairs supply the short range, an `influence` function."""

    grid: Grid
    filters: list[np.ndarray]
    influence: Influence | None = None

    def on_modes(self, strength: float) -> np.ndarray:
        """Times `strength`, for this rank's whole spectrum."""
        if self.influence:
            return (strength * self.influence(self.grid.k)).astype(self.grid.dtype)
        filters = [factor.astype(self.grid.dtype) for factor in self.filters if (factor != 1).any()]
        return reduce(np.multiply, filters, strength * self.grid.inverse_k2(self.grid.pmesh_k))

    def folded(self, order: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The influence function with its axes in `order`, and with each |k| once along the first two.

        Also returns, for those two, where each mode is in the table.
        """
        assert self.influence
        (first, first_at), (second, second_at) = (
            np.unique(np.abs(self.grid.k[axis]).reshape(-1), return_inverse=True) for axis in order[:2]
        )
        last = self.grid.k[order[2]].reshape(-1)
        table = np.empty((len(first), len(second), len(last)), self.grid.dtype)
        planes, influence = max(_MODES_AT_ONCE // max(second.size * last.size, 1), 1), self.influence

        def fill(chunks: Iterator[tuple[int, int]]) -> None:
            for start, stop in chunks:
                k = dict(zip(order, np.ix_(first[start:stop], second, last), strict=True))
                table[start:stop] = influence([k[axis] for axis in range(3)])

        in_chunks(self.grid.threads, len(first), planes, fill)
        return table, first_at, second_at
