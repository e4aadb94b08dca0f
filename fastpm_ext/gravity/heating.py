"""Whether the steps of a run are short enough for its softening."""

from itertools import pairwise

import numpy as np

from ..time.background import Background
from .clustering import MANY_HALOS, clustering
from .options import ForceOptions, substeps_taken

_HEATING = 2.0
_LOOSEST_NESTING, _LOOSEST_WITH_THREE_SUBSTEPS = 1.0, 0.6


def heating_doubt(options: ForceOptions, background: Background, stages: np.ndarray, spacing: float) -> str | None:
    """An orbit through a softened core takes a time in proportion to its radius to the power 3/2."""
    a_end = float(stages.max())
    if not options.softening or len(stages) < 2 or clustering(background, a_end, spacing) < MANY_HALOS:
        return None
    loosest = _LOOSEST_WITH_THREE_SUBSTEPS if substeps_taken(options) == 3 else _LOOSEST_NESTING
    if (options.nesting or 0) > loosest:
        return (
            f"With nesting = {options.nesting:g}, particles in small halos take too few substeps, so close passes will "
            f"heat those halos and dissolve them. Lower it to {loosest:g} or less."
        )
    late = [abs(a1 - a0) for a0, a1 in pairwise(stages) if max(a0, a1) > a_end / 2]
    step = max(late) / substeps_taken(options) / a_end
    least = spacing * (step / _HEATING) ** (2 / 3)
    if options.softening >= least:
        return None
    return (  # with margins, so that the remedies are not rounded down
        f"softening = {options.softening:g} Mpc/h is too small for these steps: close passes will heat halos and "
        f"dissolve the small ones. Raise it to {1.05 * least:.2g}, or take "
        f"{(least / options.softening) ** 1.5 + 0.05:.1f} times as many steps or substeps."
    )
