"""From a linear field to the particles' first displacements and momenta."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pmesh.pm import ComplexField

from ..space.fourier import Grid
from ..space.radial import Radial, scale_radially, scaled
from ..space.state import State
from ..time.background import Background
from ..time.neutrinos import LinearNeutrinos
from .cold import cold_share
from .lpt import Sampler, growth_factors
from .recursion import lpt_terms


@dataclass(frozen=True)
class LinearField:
    """The `modes` of the time `a`, which may be the caller's own."""

    modes: ComplexField
    a: float
    origin: Mapping[str, Any]
    total_in: Mapping[str, Any] | None = None  # if it includes neutrinos: the cosmology that it states


@dataclass(frozen=True)
class Start:
    """LPT with that many `terms`, at `a`. At a = 0 the momentum is Π = ψ¹, as a step from there takes it."""

    field: LinearField
    background: Background
    neutrinos: LinearNeutrinos | None
    a: float
    a_linear: float
    terms: int
    spectral: bool

    @property
    def weights(self) -> tuple[list[float], list[float]]:
        """Of the terms, in the displacement and in the momentum."""
        if self.a == 0:
            return [0.0], [float(1 / self.background.D(self.a_linear))]
        return growth_factors(self.background, self.a, self.a_linear, self.terms, self.spectral)

    @property
    def growth(self) -> Radial:
        """What makes of the field that of `a_linear` which the background's growth takes to the particles' at `a`."""
        D, neutrinos, field = self.background.D, self.neutrinos, self.field
        if neutrinos is None:
            return lambda k: np.full(np.shape(k), D(self.a_linear) / D(field.a))
        share, since = (
            (np.ones_like, field.a) if field.total_in is None else cold_share(neutrinos, field.a, field.total_in)
        )
        return lambda k: share(k) * D(self.a_linear) / D(self.a) * neutrinos.D(k, self.a) / neutrinos.D(k, since)

    @property
    def rate(self) -> Radial | None:
        """The first term's growth rate over the background's, if they differ."""
        if not (neutrinos := self.neutrinos):
            return None
        return lambda k: neutrinos.growth_rate(k, self.a) / self.background.growth_rate(self.a)

    def grown(self, modes: ComplexField) -> ComplexField:
        """Times `growth`."""
        return scaled(modes, self.growth) if self.neutrinos or self.field.a != self.a_linear else modes

    def displace(self, state: State, threads: int) -> None:
        """Fill in S and P, once the state has looked for its lattice on the field's mesh. Collective."""
        grid, (of_S, of_P) = Grid(self.field.modes.pm, threads), self.weights
        terms = lpt_terms(grid, self.grown(self.field.modes).value, self.terms, self.spectral)
        sampler = Sampler(grid, state.Q, state.lattice, self.spectral)
        sampler.fill(state.S, terms, of_S)
        if self.rate:
            scale_radially(grid, terms[0].potential, self.rate)
        sampler.fill(state.P, terms, of_P)
