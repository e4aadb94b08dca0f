"""From white noise to a linear field, and back for its derivatives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from numpy.typing import ArrayLike
from pmesh.pm import ComplexField, Field, RealField

from ..space.fourier import Grid
from ..space.overflow import quiet_overflow, unless_overflowed
from .linear import Power, as_cells
from .nongaussian import pull_quadratic_noise, quadratic_noise


@dataclass(frozen=True)
class Colouring:
    """`noise` times `amplitude` has unit variance a mode. `filtered` multiplies each mode by a real number."""

    noise: ComplexField
    origin: Mapping[str, Any]
    amplitude: float
    filtered: Callable[[ComplexField], ComplexField]
    f_NL: float
    shape: str
    of_potential: Power | None  # with f_NL
    threads: int

    def frozen(self) -> Self:
        """One that later changes of the noise or the spectrum cannot reach."""
        pm = self.noise.pm
        gain = self.filtered(pm.create("complex", value=1)).value.real.copy()
        return replace(
            self, noise=self.noise.copy(), filtered=lambda modes: pm.create("complex", value=modes.value * gain)
        )

    def field(self) -> ComplexField:
        noise = self.noise
        if self.of_potential:
            quadratic = quadratic_noise(noise, self.amplitude, self.of_potential, self.shape, self.threads)
            noise = noise.pm.create("complex", value=noise.value + self.f_NL / self.amplitude * quadratic.value)
        field = self.filtered(noise)
        field.attrs = dict(self.origin)
        if self.of_potential:
            field.attrs |= {"f_NL": self.f_NL} | ({} if self.shape == "local" else {"f_NL_shape": self.shape})
        return field

    @quiet_overflow
    def cells(self) -> RealField:
        modes, pm = self.field(), self.noise.pm
        field = pm.create("real", value=unless_overflowed(pm.comm, Grid(pm, self.threads).inverse(modes.value)))
        field.attrs = modes.attrs
        return field

    @quiet_overflow
    def pull(self, by_field: Field | ArrayLike) -> RealField:
        """A loss's derivative by each cell of the noise. A real filter is its own transpose."""
        pm, grid = self.noise.pm, Grid(self.noise.pm, self.threads)
        by_modes = grid.forward(as_cells("The derivative by the linear field", by_field, pm))
        by_noise = self.filtered(pm.create("complex", value=by_modes))
        if self.of_potential:
            by_square = pull_quadratic_noise(self.noise, self.amplitude, self.of_potential, self.shape, grid, by_noise)
            by_noise.value += self.f_NL / self.amplitude * by_square
        return pm.create("real", value=unless_overflowed(pm.comm, grid.inverse(by_noise.value)))
