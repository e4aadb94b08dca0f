"""The way back through a mesh force with its options."""

from collections.abc import Iterable
from typing import cast

import numpy as np

from ..gravity.engine import Delivery
from ..gravity.force import Gravity
from ..gravity.resampling import Sheet
from ..space.lattice import Lattice
from ..space.motion import NO_MOVES
from ..space.shapes import Particles
from .engines import PlainReverse, Pushed, Reverse, TunedReverse


class ReverseGravity(Gravity):
    _tuned, _plain = TunedReverse, PlainReverse

    @property
    def reverse(self) -> Reverse:
        return cast(Reverse, self.engine)

    def pull(
        self, state: Particles, Omega_m: float, F: np.ndarray | None, moves: np.ndarray, lattice: Lattice | None,
        pushes: np.ndarray, factor: float, into: np.ndarray,
    ) -> None:  # fmt: skip
        """As `accelerate`, and add `factor` times the derivative of Σ push · force by the positions. No move drifts."""
        engine, options, threads = self.reverse, self.options, self.grid.threads
        strength, boost, own = self._mesh_strength(state, Omega_m), self.boost(state), (state.Q, state.S, pushes)
        if F is None and len(options.shifts) > 1:
            F = np.empty_like(state.S)
        sheet = _ReverseSheet(state, lattice, threads) if lattice and options.needs_lattice else None
        for shift in options.shifts:
            delivery = Delivery(F, shift != 0, state.P, moves if shift == options.shifts[-1] else NO_MOVES)
            pushed = sheet.pushed(pushes) if sheet and options.dealias else [own]
            engine.solve_pushes(pushed, shift, factor * strength, boost)
            if sheet:
                sheet.pull_sources(engine, options.resample, into)
            else:
                engine.add_slopes(state.Q, state.S, into)
            engine.solve(sheet.refined(options.resample) if sheet else [own[:2]], shift, strength, boost)
            if sheet and options.dealias:
                delivery.take(sheet.read_back(engine, pushes, factor, into), state.S, threads)
            else:
                engine.read_back(own, factor, into, delivery, just_painted=sheet is None)


class _ReverseSheet(Sheet):
    """Each shifted copy of the lattice is linear in S, and the transpose shifts it back."""

    def pushed(self, pushes: np.ndarray) -> Iterable[Pushed]:
        """The transpose of `dealiased`: the copies' shares of the pushes."""
        grid, offsets = self._grid, self._grid.subcell_offsets(2)
        spectra = [grid.forward(self._lattice.to_mesh(push), grid.below_nyquist) / len(offsets) for push in pushes.T]
        for offset, (Q, S) in zip(offsets, self.refined(2), strict=True):
            shares = np.empty_like(S)
            for axis, spectrum in enumerate(spectra):
                shares[:, axis] = self._lattice.from_mesh(grid.inverse(spectrum, grid.translation(offset)))
            yield Q, S, shares

    def pull_sources(self, engine: Reverse, divisions: int, into: np.ndarray) -> None:
        def slopes(Q: np.ndarray, S: np.ndarray) -> np.ndarray:
            engine.add_slopes(Q, S, found := np.zeros_like(S))
            return found

        into += self.shifted_back((slopes(*batch) for batch in self.refined(divisions)), divisions)

    def read_back(self, engine: Reverse, pushes: np.ndarray, factor: float, into: np.ndarray) -> np.ndarray:
        """As `Reverse.read_back`, for the force of `dealiased`, which it returns."""

        def slopes(pushed: Pushed) -> np.ndarray:
            found = np.zeros_like(into)
            engine.read_back(pushed, factor, found, Delivery.into(np.empty_like(into)), just_painted=False)
            return found

        into += self.shifted_back(map(slopes, self.pushed(pushes)), 2)
        return self.dealiased(engine.force_at)
