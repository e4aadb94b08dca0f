"""Which convention would explain velocities that do not fit a file's density."""

import math
from dataclasses import dataclass

from .description import Description
from .producers import VELOCITY_FORMULAS, VELOCITY_POWERS

_TOLERANCE = 1.25
_TYPICAL_H = 0.7


@dataclass(frozen=True)
class Reading:
    """How a file was understood."""

    path: str
    a: float
    velocity: str
    units_have_h: bool
    h: float

    @classmethod
    def of(cls, found: Description) -> "Reading":
        """That of a described file."""
        h = found.header.get("cosmology", {}).get("h", _TYPICAL_H)
        return cls(str(found.path), found.a, found.velocity, found.units_have_h, h)

    def doubt(self, ratio: float | None) -> str | None:
        """The warning for velocities `ratio` times those of the growing mode, if they deserve one."""
        if ratio is None or 1 / _TOLERANCE < ratio < _TOLERANCE:
            return None
        return (
            f"The velocities in {self.path}, read as {VELOCITY_FORMULAS[self.velocity]}, are {ratio:.3g} times those "
            f"of the growing mode of its density. {self._likely_cause(ratio)}"
        )

    def _likely_cause(self, ratio: float) -> str:
        if ratio <= 0:
            return "They are missing, or have the wrong sign. Check the code that wrote them."
        power = VELOCITY_POWERS[self.velocity]
        causes = [
            (self.a ** (power - other), f"It probably stores {VELOCITY_FORMULAS[name]}: set velocity to {name!r}.")
            for name, other in VELOCITY_POWERS.items()
            if other != power
        ]
        causes += [
            (self.h, "Its lengths probably lack h: set length_unit to 'Mpc' or 'kpc'.")
            if self.units_have_h
            else (1 / self.h, "Its lengths probably carry h: set length_unit to 'Mpc/h' or 'kpc/h'."),
            (1e-3, "Its lengths are probably in kpc/h, not in Mpc/h: set length_unit."),
            (1e3, "Its lengths are probably in Mpc/h, not in kpc/h: set length_unit. Or its velocities are in m/s."),
        ]
        misses = {cause: abs(math.log(ratio / factor)) for factor, cause in causes}
        if likely := [
            cause for cause in sorted(misses, key=misses.__getitem__) if misses[cause] < math.log(_TOLERANCE)
        ]:
            return " Or: ".join(likely)
        return "No one convention explains that: check its time, Ω_m, length_unit and velocity together."
