"""The force's two engines, with what it takes to go back through them.

A force depends on the positions twice. The particle that feels it reads the potential at its own position, and all
particles made that potential. The pushes' own potential, which is the loss's derivative by the mass in each cell,
carries the second part.
"""

from abc import abstractmethod
from collections.abc import Iterable
from functools import partial

import numpy as np
from pmesh.window import windows

from ..gravity.engine import Delivery, Engine
from ..gravity.green import Green
from ..gravity.plain import PlainEngine
from ..gravity.tuned import Part, TunedEngine
from ..parallel.jit import read_only
from ..space.fourier import Grid
from ..space.radial import Radial, scale_radially
from .kernels import reverse_kernels

Pushed = tuple[np.ndarray, np.ndarray, np.ndarray]  # Q, S and the pushes


class Reverse(Engine):
    """Takes differences in Fourier space, which serves any gradient. Every method is collective."""

    _grid: Grid
    _green: Green
    _gradient: str
    _potential: np.ndarray
    _shift: float

    @abstractmethod
    def weighted(self, Q: np.ndarray, S: np.ndarray, weights: np.ndarray, shift: float) -> np.ndarray:
        """The weight in each cell. The array is valid until the next call."""

    @abstractmethod
    def hold(self, field: np.ndarray, shift: float) -> None:
        """Keep a field, for `values` and `add_slopes`."""

    @abstractmethod
    def values(self, Q: np.ndarray, S: np.ndarray) -> np.ndarray:
        """The field that is held, at the particles."""

    @abstractmethod
    def add_slopes(self, Q: np.ndarray, S: np.ndarray, into: np.ndarray) -> None:
        """Add the derivatives of those values by the positions."""

    def solve_pushes(self, pushed: Iterable[Pushed], shift: float, strength: float, boost: Radial | None) -> None:
        """Hold the pushes' potential. The arguments are as for `solve`."""
        grid, spectrum = self._grid, np.zeros(1, self._grid.complex_dtype)
        for Q, S, pushes in pushed:
            for axis in range(grid.ndim):
                transposed = grid.derivative(axis, self._gradient).conj()
                spectrum = spectrum + grid.forward(self.weighted(Q, S, pushes[:, axis], shift), [transposed])
        spectrum *= self._green.on_modes(strength)
        if boost:
            scale_radially(grid, spectrum, boost)
        self.hold(grid.inverse(spectrum), shift)

    def read_back(
        self, pushed: Pushed, factor: float, into: np.ndarray, delivery: Delivery, just_painted: bool
    ) -> None:
        """As `read`, and add `factor` times the derivatives of push · force by the particle's own position."""
        (Q, S, pushes), grid = pushed, self._grid
        force = np.empty_like(S)
        for axis in range(grid.ndim):
            self.hold(grid.inverse(self._potential, [grid.derivative(axis, self._gradient)]), self._shift)
            force[:, axis], slopes = self.values(Q, S), np.zeros_like(S)
            self.add_slopes(Q, S, slopes)
            slopes *= factor * pushes[:, axis, None]
            into += slopes
        delivery.take(force, S, grid.threads)


class PlainReverse(PlainEngine, Reverse):
    def weighted(self, Q: np.ndarray, S: np.ndarray, weights: np.ndarray, shift: float) -> np.ndarray:
        positions, layout = self._decompose(Q, S, shift)
        return self._pm.paint(positions, mass=weights, resampler=self._resampler, layout=layout).value

    def hold(self, field: np.ndarray, shift: float) -> None:
        self._held, self._shift = self._pm.create("real", value=field), shift

    def values(self, Q: np.ndarray, S: np.ndarray) -> np.ndarray:
        positions, layout = self._decompose(Q, S, self._shift)
        return self._held.readout(positions, resampler=self._resampler, layout=layout).astype(Q.dtype)

    def add_slopes(self, Q: np.ndarray, S: np.ndarray, into: np.ndarray) -> None:
        positions, layout = self._decompose(Q, S, self._shift)
        # pmesh's slope of pcs is by the cell, and all others are by the length. Its cubic is the same window.
        window = windows["cubic"] if self._resampler is windows["pcs"] else self._resampler
        for axis in range(self._pm.ndim):
            into[:, axis] += self._held.readout(positions, resampler=window, gradient=axis, layout=layout)


class TunedReverse(TunedEngine, Reverse):
    """With central differences, it needs two Poisson solves on the one mesh, and stores no gradient."""

    _PAINTS_BELOW, _PAINTS_ABOVE = 3, 5

    def __init__(self, green: Green, support: int, gradient: str) -> None:
        super().__init__(green, support, gradient)
        self._reverse = reverse_kernels(support)

    def weighted(self, Q: np.ndarray, S: np.ndarray, weights: np.ndarray, shift: float) -> np.ndarray:
        parts = self._route(Q, S)
        self._paint(parts, shift, True, self._carried(parts, np.repeat(weights.astype(Q.dtype, copy=False), 3)))
        self._mesh.fold()
        return self._mesh.interior

    def hold(self, field: np.ndarray, shift: float) -> None:
        self._mesh.interior[...], self._shift = field, shift
        self._mesh.fill()

    def values(self, Q: np.ndarray, S: np.ndarray) -> np.ndarray:
        return self._sample(Q, S, self._shift)

    def add_slopes(self, Q: np.ndarray, S: np.ndarray, into: np.ndarray) -> None:
        parts = self._route(Q, S)
        for part, sums in zip(parts, self._sums(parts, into), strict=True):
            self._visit(part, self._reverse.add_slopes, sums)
        self._add_sums_of_copies(parts, into)

    def solve_pushes(self, pushed: Iterable[Pushed], shift: float, strength: float, boost: Radial | None) -> None:
        if self._gradient == "exact":
            super().solve_pushes(pushed, shift, strength, boost)
            return
        paint = partial(self._reverse.paint_pushes, self._stencil())
        for index, (Q, S, pushes) in enumerate(pushed):
            parts = self._route(Q, S)
            self._paint(parts, shift, index == 0, self._carried(parts, pushes.reshape(-1)), paint)
        self._shift = shift
        self._poisson.solve(strength, boost)

    def read_back(
        self, pushed: Pushed, factor: float, into: np.ndarray, delivery: Delivery, just_painted: bool
    ) -> None:
        if self._gradient == "exact":
            super().read_back(pushed, factor, into, delivery, just_painted)
            return

        def read(pushes: np.ndarray, sums: np.ndarray, part: Part, to: Delivery) -> None:
            self._visit(part, self._reverse.accelerate, self._stencil(), pushes, factor, sums, *to.flat())

        Q, S, pushes = pushed
        parts = self._painted(Q, S, just_painted)
        own = zip(self._carried(parts, pushes.reshape(-1)), self._sums(parts, into), strict=True)
        self._deliver(parts, S, delivery, [partial(read, *arrays) for arrays in own])
        self._add_sums_of_copies(parts, into)

    def _carried(self, parts: list[Part], vectors: np.ndarray) -> list[np.ndarray]:
        """Three numbers a particle, for each part."""
        if not parts[-1].is_copy:
            return [vectors]
        first = parts[0]
        leaving = vectors if first.is_copy else vectors.reshape(-1, 3)[first.absent.rows]
        return [vectors] * (not first.is_copy) + self._router.carry(read_only(leaving), vectors[:0], "loads")

    def _sums(self, parts: list[Part], into: np.ndarray) -> list[np.ndarray]:
        """Where each part's slopes are added."""
        of_copies = self._router.room("sums", into.dtype) if parts[-1].is_copy else []
        for sums in of_copies:
            sums[:] = 0
        return [into.reshape(-1)] * (not parts[0].is_copy) + of_copies

    def _add_sums_of_copies(self, parts: list[Part], into: np.ndarray) -> None:
        first, nothing = parts[0], into.reshape(-1)[:0]
        if first.is_copy:
            self._router.deliver(nothing, Delivery.into(into, add=True), "sums")
        elif len(parts) > 1:
            self._router.deliver(nothing, Delivery.into(first.absent.results), "sums")
            into[first.absent.rows] += first.absent.results.reshape(-1, 3)
