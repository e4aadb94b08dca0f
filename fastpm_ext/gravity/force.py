"""The particle-mesh force with its options, on whichever engine can serve them."""

from functools import cached_property, partial

import numpy as np
from mpi4py import MPI
from pmesh.pm import ParticleMesh, RealField
from pmesh.window import FindResampler

from ..space.fourier import Grid
from ..space.lattice import Lattice
from ..space.motion import NO_MOVES
from ..space.radial import Radial
from ..space.shapes import Particles
from ..time.neutrinos import LinearNeutrinos
from .engine import Delivery, Engine
from .green import Green
from .layout import fastest_layout, keep_alive
from .options import SUPPORTS, ForceOptions, window_name
from .pairs.nested import Levels, level_limits
from .pairs.plain import PlainPairs
from .pairs.split import SPHERE, Influence, Split, choose_split, nested_splits
from .pairs.tuned import TunedPairs
from .plain import PlainEngine
from .resampling import Sheet
from .tuned import TunedEngine


class Gravity:
    """Every method is collective.

    Given the mesh `of_particles`, in whose domains they start, the force chooses the layout that it works in.
    Fields always come on `pm`.
    """

    _tuned: type[TunedEngine] = TunedEngine
    _plain: type[PlainEngine] = PlainEngine

    def __init__(
        self,
        pm: ParticleMesh,
        options: ForceOptions,
        threads: int,
        of_particles: ParticleMesh | None = None,
        neutrinos: LinearNeutrinos | None = None,
    ) -> None:
        self.pm, self._of_particles, self._neutrinos = pm, of_particles or pm, neutrinos
        self.grid = Grid(fastest_layout(pm, of_particles) if of_particles else pm, threads)
        keep_alive(pm, self._of_particles, self.grid.pm)
        self.options = options.with_window(window_name(pm.resampler))
        self.support = SUPPORTS.get(self.options.window or "")
        if options.deconvolve and not self.support:
            raise ValueError("deconvolve needs the window cic, tsc or pcs. Name one in ForceOptions.")
        windows = self.grid.window(self.support if options.deconvolve and self.support else 0)
        self.split = choose_split(self.options, pm.BoxSize, self.grid.cell) if options.softening else None
        influence = (
            Influence(self.split.share, self.grid.cell, self.support or 0, options.gradient) if self.split else None
        )
        self.green = Green(self.grid, [1 / window**2 for window in windows], influence)

    @cached_property
    def engine(self) -> Engine:
        options, pm = self.options, self.grid.pm
        shape = np.array(pm.partition.local_i_shape)
        whole_rows = pm.comm.allreduce(bool(shape[-1] == pm.Nmesh[-1] or not shape.all()), MPI.LAND)
        if options.tuned and self.support and pm.ndim == 3 and whole_rows:
            return self._tuned(self.green, self.support, options.gradient)
        return self._plain(self.green, FindResampler(options.window or pm.resampler), options.gradient)

    @property
    def splits(self) -> list[Split]:
        """That of all pairs, and then that of each nested level."""
        assert self.split
        return [self.split, *(nested_splits(self.split) if self.options.nesting else ())]

    @cached_property
    def pairs(self) -> TunedPairs | PlainPairs:
        if self.options.tuned and self.pm.ndim == 3:
            return TunedPairs(self._of_particles, self.splits, self.grid.threads)
        return PlainPairs(self.pm, self.splits)

    def release(self) -> None:
        """Free the buffers. The next force allocates them again."""
        for name in ("engine", "pairs"):
            self.__dict__.pop(name, None)

    def pair_force(self, state: Particles, Omega_m: float) -> np.ndarray:
        """The array is valid until the next force."""
        return self.pairs.forces(state.Q, state.S, self._pair_strength(state, Omega_m), self.engine.idle_memory())

    def choose_levels(self, state: Particles, Omega_m: float, lead: float, response: float) -> Levels:
        """As a `LevelChoice` describes them."""
        limits = level_limits(self.options, response)
        strength, idle = self._pair_strength(state, Omega_m), self.engine.idle_memory
        return Levels(state, lead, limits, self.pairs, strength, idle, self.pm.comm, self.grid.threads)

    def binding(self, state: Particles, Omega_m: float) -> float:
        """Minus the mean potential at the particles. With pairs, a particle's own is left out."""
        grid, split, shifts = self.grid, self.split, self.options.shifts
        weight = grid.multiplicity * grid.inverse_k2(grid.k if split else grid.pmesh_k)
        for factor in [1 / window**2 for window in grid.window(self.support or 0)] if split else self.green.filters:
            weight = weight * factor
        if split:
            weight = weight * split.share.transform(np.asarray(sum(k**2 for k in grid.k)))
        mesh = sum((weight * np.abs(grid.forward(self._density(state, s))) ** 2).sum() for s in shifts)
        total = 1.5 * Omega_m * self.pm.comm.allreduce(mesh) / len(shifts)
        if not split:
            return float(total)
        # The mean density exerts nothing, and the mesh has left it out already.
        of_mean = split.depth_integral * state.csize / self.pm.BoxSize.prod()
        pairs = self.pairs.binding(state.Q, state.S) / state.csize - of_mean - split.core.depth(np.zeros(()))
        return float(total + self._pair_strength(state, Omega_m) * pairs)

    def _pair_strength(self, state: Particles, Omega_m: float) -> float:
        return float(1.5 * Omega_m * self.pm.BoxSize.prod() / state.csize / SPHERE[self.pm.ndim])

    def _mesh_strength(self, state: Particles, Omega_m: float) -> float:
        painted = state.csize * self.options.resample**self.pm.ndim * len(self.options.shifts)
        return float(1.5 * Omega_m * self.pm.Nmesh.prod() / painted)

    def accelerate(
        self,
        state: Particles,
        Omega_m: float,
        F: np.ndarray | None,
        moves: np.ndarray = NO_MOVES,
        lattice: Lattice | None = None,
        with_pairs: bool = True,
    ) -> None:
        """Compute the force, store it in `F` unless that is None, and apply `moves` with it in the same pass.

        Resampling and dealiasing need the `lattice` that Q forms.
        """
        shifts, resample = self.options.shifts, self.options.resample
        strength = self._mesh_strength(state, Omega_m)
        adds = bool(self.split) and with_pairs
        if adds and F is None:
            F = self.pair_force(state, Omega_m)
        elif adds and F is not None:
            F[...] = self.pair_force(state, Omega_m)
        elif F is None and len(shifts) > 1:
            F = np.empty_like(state.S)
        engine, threads, boost = self.engine, self.grid.threads, self.boost(state)
        sheet = Sheet(state, lattice, threads) if lattice and self.options.needs_lattice else None
        for shift in shifts:
            delivery = Delivery(F, adds or shift != 0, state.P, moves if shift == shifts[-1] else NO_MOVES)
            engine.solve(sheet.refined(resample) if sheet else [(state.Q, state.S)], shift, strength, boost)
            if sheet and self.options.dealias:
                delivery.take(sheet.dealiased(engine.force_at), state.S, threads)
            else:
                engine.read(state.Q, state.S, delivery, just_painted=sheet is None)

    def boost(self, state: Particles) -> Radial | None:
        """What neutrinos multiply the mesh's force by, at the time of the positions."""
        if not (self._neutrinos and self._neutrinos.masses):
            return None
        if state.a["S"] is None:
            raise ValueError("With neutrinos the force depends on the time. Set state.a['S'], or use Solver.lpt.")
        return partial(self._neutrinos.G, a=float(state.a["S"]))

    def density(self, state: Particles, shift: float = 0.0) -> RealField:
        """1 + δ on the mesh, with the particles moved by `shift` cells along every axis."""
        if self.grid.pm is not self.pm:  # not kept, or its mesh would stay through the run
            return Gravity(self.pm, self.options, self.grid.threads).density(state, shift)
        field = self.pm.create("real")
        self._density(state, shift, field.value)
        return field

    def _density(self, state: Particles, shift: float, out: np.ndarray | None = None) -> np.ndarray:
        return np.multiply(self.engine.counts(state.Q, state.S, shift), self._per_count(state), out=out)

    def density_at_particles(self, state: Particles) -> np.ndarray:
        density = self.engine.counts_at_particles(state.Q, state.S)
        density *= self._per_count(state)
        return density

    def _per_count(self, state: Particles) -> float:
        return float(self.pm.Nmesh.prod() / state.csize)
