"""The cosmology's parameters, by which the few numbers of a run are differenced."""

from collections.abc import Iterable

from ..support.checks import unknown_name
from ..time.background import Background

PARAMETERS = ("Omega_m", "Omega_k", "w0", "wa")
# The growth is good to 1e-12, so neither that nor the curvature over this step costs more than 1e-7.
STEP = 2e-5


def checked_names(background: Background, names: Iterable[str]) -> list[str]:
    for name in (names := list(names)):
        if name not in PARAMETERS:
            raise unknown_name("parameter", name, PARAMETERS)
        if background.w and name in ("w0", "wa"):
            raise ValueError(f"This background has a table of w, and so no {name}. Give it w0 and wa instead.")
    return names


def on_both_sides(background: Background, name: str) -> list[dict[str, float]]:
    """The parameter half a `STEP` below its value, and above."""
    return [{name: getattr(background, name) + side * STEP / 2} for side in (-1, 1)]
