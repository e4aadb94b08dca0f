"""The edge of what is known of a light cone, and the rows that wait behind it."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..parallel.jit import bare_kernel
from .census import Columns

SLACK = 1.001
DROPPED, SET_ASIDE, CARRIED = map(np.int8, range(3))  # for the next slice, and for the next ring


class Front(NamedTuple):
    """All is known beyond the distance `radius`, up to the angle of this `cosine` from the `axis`, or all round."""

    radius: float
    axis: tuple[float, ...]
    cosine: float = -math.inf

    @property
    def goes_all_round(self) -> bool:
        return self.cosine <= -1

    def depths(self, X: np.ndarray) -> np.ndarray:
        """The distances to the next slice, and those to the next ring."""
        _locate(X, self.radius, self.axis, self.cosine, located := np.empty((2, len(X))))
        return located

    def fates(self, X: np.ndarray, reach: float) -> np.ndarray:
        """Of what must be kept within `reach` of the unknown."""
        by_slice, by_ring = self.depths(X) <= SLACK * reach
        return np.maximum(by_slice * SET_ASIDE, by_ring * CARRIED)

    def cosines(self, X: np.ndarray) -> np.ndarray:
        return X @ self.axis / np.maximum(self._replace(radius=0.0).depths(X)[0], 1e-30)


@bare_kernel
def _locate(X: np.ndarray, radius: float, axis: tuple, cosine: float, out: np.ndarray) -> None:
    sine = np.sqrt(max(1 - cosine**2, 0.0))
    for n in range(len(X)):
        x, y, z = np.float64(X[n, 0]), np.float64(X[n, 1]), np.float64(X[n, 2])
        square, along = x * x + y * y + z * z, x * axis[0] + y * axis[1] + z * axis[2]
        r, across = np.sqrt(square), np.sqrt(max(square - along**2, 0.0))
        to_ring = along * sine - across * cosine if along * cosine + across * sine > 0 else r
        out[0, n], out[1, n] = r - radius, to_ring if cosine > -1 else np.inf


class Backlog:
    """Rows with a position X. The `earlier` are of the last slice, in chunks, each with its largest cosine."""

    def __init__(self, nothing: Columns) -> None:
        self._nothing = self._carried = nothing
        self._earlier: tuple[tuple[float, Columns], ...] = ()
        self._aside: tuple[tuple[float, Columns], ...] = ()

    @property
    def waiting(self) -> Columns:
        """Between slices."""
        return _joined([self._nothing, *(chunk for _, chunk in self._earlier)])

    def restore(self, columns: Mapping[str, np.ndarray], prefix: str) -> None:
        self._earlier = (
            (1.0, {name: columns[prefix + name].astype(like.dtype) for name, like in self._nothing.items()}),
        )

    def take(self, new: list[Columns], front: Front) -> Columns:
        """All that is known of this ring."""
        parts, left = [self._carried, *new], []
        for most, chunk in self._earlier:
            if most > front.cosine:
                is_due = front.cosines(chunk["X"]) > front.cosine
                parts.append(chosen(chunk, is_due))
                most, chunk = front.cosine, chosen(chunk, ~is_due)
            left += [(most, chunk)] * bool(len(chunk["X"]))
        self._earlier = tuple(left)
        return _joined(parts)

    def keep(self, held: Columns, fates: np.ndarray, front: Front) -> None:
        self._carried, aside = chosen(held, fates == CARRIED), chosen(held, fates == SET_ASIDE)
        self._aside += ((front.cosines(aside["X"]).max(initial=-1), aside),)
        if front.goes_all_round:
            self._earlier, self._aside = self._aside, ()


def chosen(columns: Columns, wanted: np.ndarray) -> Columns:
    rows = np.flatnonzero(wanted)
    return {name: values.take(rows, axis=0) for name, values in columns.items()}


def _joined(parts: list[Columns]) -> Columns:
    """With the first one's types."""
    return {name: np.concatenate([part[name] for part in parts], dtype=like.dtype) for name, like in parts[0].items()}
