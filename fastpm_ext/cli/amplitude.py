"""Whether a table or a linear field has an amplitude that a cosmology can have."""

from pmesh.pm import ComplexField

from ..initial.amplitude import plausible_sigma8, sigma8_of
from ..io.power_table import PowerTable
from ..time.background import Background

_POSSIBLE_SIGMA8 = (0.2, 2.0)
_IF_MEANT = "or set initial.check_sigma8 = false if you mean it."


def sigma8_today(table: PowerTable, background: Background) -> float:
    return float(table.sigma8() * background.D(1.0) / background.D(1 / (1 + (table.redshift or 0))))


def covers_sigma8(table: PowerTable) -> bool:
    """Otherwise the table gives only a lower bound."""
    return bool(table.k[0] < 0.08 and table.k[-1] > 0.3)


def check_table(table: PowerTable, background: Background) -> None:
    sigma8, (lowest, highest) = sigma8_today(table, background), _POSSIBLE_SIGMA8
    if sigma8 > highest or (sigma8 < lowest and covers_sigma8(table)):
        raise ValueError(
            f"The table {table.source}, taken to be of z = {table.redshift or 0:g}, gives σ8 = {sigma8:.3g} today, "
            "which no cosmology has. It must hold the linear P(k) in h/Mpc and (Mpc/h)³. State its time with "
            f"initial.power_redshift, {_IF_MEANT}"
        )


def check_field(modes: ComplexField, a: float, background: Background) -> None:
    """Collective."""
    then, (lowest, highest) = sigma8_of(modes, background), plausible_sigma8(modes.pm)
    if then is not None and not lowest <= (sigma8 := then * background.D(1.0) / background.D(a)) <= highest:
        raise ValueError(
            f"initial.linear, taken to be of z = {1 / a - 1:.6g}, gives σ8 ≈ {sigma8:.2g} today, which no cosmology "
            f"has. It must hold the linear density contrast. State its time with initial.linear_redshift, {_IF_MEANT}"
        )
