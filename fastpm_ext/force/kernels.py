"""Filters for the `apply` of pmesh's complex fields, under the names of `fastpm.force.kernels`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy
import numpy as np

from ..space.fourier import central_difference

__all__ = ["gradient", "laplace", "longrange", "np", "numpy"]

Slab = Any  # pmesh's array of modes, which also knows its indices `i`, `Nmesh` and `BoxSize`
Filter = Callable[[Sequence[np.ndarray], Slab], np.ndarray]


def laplace(k: Sequence[np.ndarray], v: Slab) -> np.ndarray:
    """Divide by k², which inverts -∇², and drop the mean."""
    k2 = _squared(k)
    return np.where(k2 > 0, v / np.where(k2 > 0, k2, 1), 0)


def gradient(dir: int, order: int = 0) -> Filter:
    """The derivative along the axis `dir`: exact for `order` 0, and the fourth-order central difference for 1."""
    if order not in (0, 1):
        raise ValueError(f"order must be 0, for the exact derivative, or 1, for finite differences, not {order!r}.")

    def differentiate(k: Sequence[np.ndarray], v: Slab) -> np.ndarray:
        if order == 1:
            return v * central_difference("fd4", k[dir], v.BoxSize[dir] / v.Nmesh[dir])
        return v * np.where(v.i[dir] == v.Nmesh[dir] // 2, 0, 1j * k[dir])

    return differentiate


def longrange(r_split: float) -> Filter:
    """Multiply by exp(-k² r_split²), which leaves the long-range part of a split force."""
    return lambda k, v: v * np.exp(-(r_split**2) * _squared(k))


def _squared(k: Sequence[np.ndarray]) -> np.ndarray:
    return np.asarray(sum(map(np.square, k)))
