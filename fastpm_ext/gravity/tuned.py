"""The tuned force in 3D: two FFTs, with the gradient taken in real space while reading out."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..parallel.jit import read_only
from ..parallel.mpi import share
from ..parallel.threads import in_chunks, on_threads, over_range
from ..space.fourier import STENCILS
from ..space.radial import Radial, scale_radially
from . import kernels
from .engine import NOT_FINITE, Batch, Delivery, Engine
from .green import Green
from .kernels import BLOCK, GHOSTS_BELOW
from .mesh import GhostedMesh
from .poisson import PoissonSolver
from .routing import Router, none_absent

_STRIP_CELLS = 32
_BLOCKS_PER_CHUNK = 256


class Part(NamedTuple):
    """Particles for this rank's cells: the user's own arrays, or a sorted copy of positions."""

    Q: np.ndarray
    S: np.ndarray
    absent: kernels.Absent
    is_copy: bool


Read = Callable[[Part, Delivery], None]


class TunedEngine(Engine):
    """Keeps its buffers from one force to the next."""

    _PAINTS_BELOW, _PAINTS_ABOVE = 1, 3  # planes, from a particle's own

    def __init__(self, green: Green, support: int, gradient: str) -> None:
        self._grid = grid = green.grid
        self._gradient, self._green, self._threads = gradient, green, grid.threads
        self._kernels = kernels.window_kernels(support)
        self._frame = kernels.make_frame(grid.pm.Nmesh, grid.pm.BoxSize)
        self._mesh = GhostedMesh(grid.pm, self._threads)
        self._router = Router(self._mesh, self._frame)

        # Each thread paints its own planes, so there are no races, and sums do not depend on the threads.
        inner = [share(len(self._mesh.interior), self._threads, t)[0] + GHOSTS_BELOW for t in range(self._threads)]
        self._slabs = list(zip([0, *inner[1:]], [*inner[1:], len(self._mesh.cells)], strict=True))
        plane = np.arange(grid.pm.Nmesh[0]) - self._mesh.start[0] + GHOSTS_BELOW
        self._painters = np.zeros(len(plane), np.uint64)
        for thread, (first, last) in enumerate(self._slabs):
            reaches = (plane + self._PAINTS_ABOVE >= first) & (plane - self._PAINTS_BELOW < last)
            self._painters[reaches] |= np.uint64(1 << thread)

    def solve(self, sources: Iterable[Batch], shift: float, strength: float, boost: Radial | None) -> None:
        for index, batch in enumerate(sources):
            self._parts = self._route(*batch)
            self._paint(self._parts, shift, clear=index == 0)
        self._shift = shift
        if self._gradient != "exact":
            self._poisson.solve(strength, boost)
            return
        self._parts = []
        self._mesh.fold()
        self._potential = self._grid.forward(self._mesh.interior)
        self._potential *= self._green.on_modes(strength)
        if boost:
            scale_radially(self._grid, self._potential, boost)

    def read(self, Q: np.ndarray, S: np.ndarray, delivery: Delivery, just_painted: bool) -> None:
        if self._gradient == "exact":
            delivery.take(self._spectral_force(Q, S), S, self._threads)
            return
        parts = self._painted(Q, S, just_painted)
        self._deliver(parts, S, delivery, [self._read_gradient] * len(parts))

    def counts(self, Q: np.ndarray, S: np.ndarray, shift: float = 0.0) -> np.ndarray:
        self._paint(self._route(Q, S), shift, clear=True)
        self._mesh.fold()
        return self._mesh.interior

    def counts_at_particles(self, Q: np.ndarray, S: np.ndarray) -> np.ndarray:
        self.counts(Q, S)
        return self._sample(Q, S, 0.0)

    def idle_memory(self) -> np.ndarray:
        return self._mesh.flat

    @cached_property
    def _poisson(self) -> PoissonSolver:
        return PoissonSolver(self._mesh, self._green)

    def _painted(self, Q: np.ndarray, S: np.ndarray, just_painted: bool) -> list[Part]:
        parts = self._parts if just_painted else self._route(Q, S)
        self._parts = []  # the user's arrays must not outlive their state here
        return parts

    def _deliver(self, parts: list[Part], S: np.ndarray, delivery: Delivery, reads: Sequence[Read]) -> None:
        """Copies get their forces in place of their positions, and send them home."""
        for part, read in zip(parts, reads, strict=True):
            if part.is_copy:
                read(part, Delivery.into(self._writable(part.Q)))
        first = parts[0]
        if first.is_copy:
            self._router.deliver(S.reshape(-1), delivery)
            return
        if len(parts) > 1:
            self._router.deliver(first.S[:0], Delivery.into(first.absent.results))
        reads[0](first, delivery)

    def _route(self, Q: np.ndarray, S: np.ndarray) -> list[Part]:
        """The user's arrays come first, unless all is copied."""
        Q, S = read_only(Q), S.reshape(-1)
        if self._router.needs_sorting(Q, S):
            parts, copies = [], self._router.sort(Q, S)
        else:
            absent, copies = self._router.send_absent(Q, S)
            parts = [Part(Q, S, absent, is_copy=False)]
        return parts + [Part(read_only(positions), S[:0], none_absent(Q.dtype), is_copy=True) for positions in copies]

    @staticmethod
    def _writable(positions: np.ndarray) -> np.ndarray:
        view = positions.view()
        view.flags.writeable = True
        return view

    def _paint(
        self, parts: list[Part], shift: float, clear: bool, loads: Sequence[np.ndarray] = (), paint: Any = None
    ) -> None:
        """`loads` are what each part's particles carry, for the usual kernel or another `paint`."""
        mesh, paint, loads = self._mesh, paint or self._kernels.paint, loads or [part.S[:0] for part in parts]
        orders = [self._block_order(part) for part in parts]
        reached = [self._survey(part.Q, part.S) for part in parts]

        def paint_slab(thread: int) -> int:
            first, last = self._slabs[thread]
            if clear:
                mesh.cells[first:last] = 0
            lost = 0
            for part, load, order, threads in zip(parts, loads, orders, reached, strict=True):
                blocks = order[threads[order] & np.uint64(1 << thread) != 0]
                arguments = (mesh.flat, mesh.layout, part.Q, part.S, self._frame, shift, part.absent)
                lost += paint(*arguments, load, blocks, first, last)
            return lost

        if sum(on_threads(self._threads, paint_slab)):  # across ranks, sorting has already looked
            raise ValueError(NOT_FINITE)

    def _survey(self, Q: np.ndarray, S: np.ndarray) -> np.ndarray:
        reached = np.ones(_blocks_in(Q), np.uint64)
        if self._threads > 1:
            arguments = (Q, S, self._frame, self._painters, reached)
            over_range(self._threads, len(reached), lambda *span: kernels.survey(*arguments, *span))
        return reached

    def _stencil(self) -> np.ndarray:
        """The far neighbours' weight over the near ones', and the near ones' along each axis."""
        near, far = STENCILS[self._gradient]
        return np.array([far / near, *(near / self._grid.cell)], self._mesh.cells.dtype)

    def _read_gradient(self, part: Part, to: Delivery) -> None:
        self._visit(part, self._kernels.accelerate, self._stencil(), *to.flat())

    def _visit(self, part: Part, kernel: Any, *own_arguments: object) -> None:
        """Run a kernel that reads the mesh, on all blocks."""
        mesh, order = self._mesh, self._block_order(part)
        arguments = (mesh.flat, mesh.layout, part.Q, part.S, self._frame, self._shift, part.absent, *own_arguments)

        def read(chunks: Iterable[tuple[int, int]]) -> None:
            for start, stop in chunks:
                kernel(*arguments, order[start:stop])

        in_chunks(self._threads, len(order), _BLOCKS_PER_CHUNK, read)

    def _block_order(self, part: Part) -> np.ndarray:
        """Strip by strip, so that the cells which a block shares with its neighbours are still cached."""
        if part.is_copy:
            return np.arange(_blocks_in(part.Q))
        y = part.Q[1 :: 3 * BLOCK] / self._grid.cell[1]
        return np.argsort(y // _STRIP_CELLS, kind="stable")

    def _sample(self, Q: np.ndarray, S: np.ndarray, shift: float) -> np.ndarray:
        """The mesh's interior, interpolated to the particles."""
        mesh = self._mesh
        mesh.fill()

        def read(part: Part, out: np.ndarray, spacing: int) -> None:
            arguments = (mesh.flat, mesh.layout, part.Q, part.S, self._frame, shift, part.absent, out, spacing)
            over_range(self._threads, _blocks_in(part.Q), lambda *span: self._kernels.sample(*arguments, *span))

        first, *others = parts = self._route(Q, S)
        for part in parts:
            if part.is_copy:
                read(part, self._writable(part.Q), 3)
        vectors = np.empty(Q.size, Q.dtype) if first.is_copy else first.absent.results
        if first.is_copy or others:
            self._router.deliver(vectors[:0], Delivery.into(vectors))
        if first.is_copy:
            return vectors[::3].copy()
        values = np.empty(len(Q), Q.dtype)
        read(first, values, 1)
        values[first.absent.rows] = vectors[::3]
        return values

    def _spectral_force(self, Q: np.ndarray, S: np.ndarray) -> np.ndarray:
        grid, force = self._grid, np.empty(Q.shape, Q.dtype)
        for axis in range(3):
            self._mesh.interior[...] = grid.inverse(self._potential, [grid.derivative(axis)])
            force[:, axis] = self._sample(Q, S, self._shift)
        return force


def _blocks_in(Q: np.ndarray) -> int:
    return -(-len(Q) // (3 * BLOCK))
