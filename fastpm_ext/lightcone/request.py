"""What is wanted of a light cone, and whether a run can give it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..halos.definitions import doubt_of_resolution
from ..halos.finder import linking_reach
from ..time.background import Background
from ..time.stages import not_after
from .geometry import Geometry, distance, time_of_distance
from .pixels import holds_a_pixel
from .products import Forecast, Products


@dataclass(frozen=True)
class Request:
    geometry: Geometry
    products: Products

    @property
    def margin(self) -> float:
        return self.products.margin

    def is_touched_by(self, background: Background, a: float) -> bool:
        """Whether any particle that matters has met the cone by then."""
        return distance(background, a) < self.geometry.depths(background)[1] + self.margin

    def is_passed_by(self, background: Background, a: float) -> bool:
        """Whether all have."""
        last = self.geometry.a_last
        if self.margin and not not_after(1.0, last):
            last = float(time_of_distance(background, last, 1.0)(max(distance(background, last) - self.margin, 0)))
        return not_after(last, a)

    def check_run(self, background: Background, a_start: float) -> None:
        if not background.is_flat:
            raise ValueError(
                f"A light cone needs a flat universe, not Ω_k = {background.Omega_k:g}: in a curved one, copies of a "
                "box do not tile space, and angles are not the box's."
            )
        if not not_after(a_start, self.geometry.a_first):
            raise ValueError(
                f"The light cone begins at z_max = {self.geometry.z_max:g}, but the run at z = {1 / a_start - 1:.6g}. "
                "Start earlier, or lower z_max."
            )

    def forecast(self, background: Background, box: np.ndarray, count: int, dtype: np.dtype, ranks: int) -> Forecast:
        if self.products.halos:
            linking_reach(self.products.linking_length, box, count)
        return self.products.forecast(self.geometry, background, box, count, dtype, ranks)

    def doubts_at_start(self, background: Background, a_start: float, repeats: float) -> list[str]:
        geometry, nside, doubts = self.geometry, self.products.nside, []
        if repeats > 1:
            doubts.append(
                f"This light cone holds the box {repeats:.3g} times over. Structures repeat along it, and waves longer "
                "than the box are missing. A larger box, a lower z_max or a narrower opening lessens that."
            )
        if nside and not holds_a_pixel(geometry, nside):
            doubts.append(
                f"No pixel of nside = {nside} lies wholly within an opening of {geometry.opening:g}°, so the mask is "
                "empty and δ is 0 everywhere. Raise nside or the opening."
            )
        if self.margin and self.is_touched_by(background, a_start):
            doubts.append(
                f"The run starts within {self.margin:g} Mpc/h of z_max = {geometry.z_max:g}, so the halos there lack "
                "their farther particles. Start earlier, or lower z_max."
            )
        return doubts

    def doubts_of_force(
        self, force: Mapping[str, Any] | None, box: np.ndarray, count: int, background: Background
    ) -> list[str]:
        """Spheres are smallest at the latest time."""
        masses, least = self.products.masses, self.products.min_particles
        doubt = doubt_of_resolution(masses, force, box, count, least, background, self.geometry.a_last)
        return [doubt] if doubt else []

    def doubts_at_end(self, background: Background, a_end: float) -> list[str]:
        if not not_after(self.geometry.a_last, a_end) or self.is_passed_by(background, a_end):
            return []
        return [
            f"The run ends within {self.margin:g} Mpc/h of z_min = {self.geometry.z_min:g}, so the halos there lack "
            "their nearer particles. Go on with the run, or raise z_min."
        ]
