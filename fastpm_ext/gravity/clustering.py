"""How far the particles have left their lattice, and what happens when.

The thresholds were measured with a σ8 near 0.8. With another, the same things happen at other times.
"""

from ..time.background import Background

FIRST_HALOS, MANY_HALOS = 0.07, 0.15
SHEET_HOLDS = 0.08  # few shells have crossed, so the particle sheet is smooth enough to interpolate
LATTICE_SHOWS = 0.2  # its harmonics still bend the force of a single mesh
# Particles that start below the first sit on the kink of the CIC window. Its error grows with them until the second.
_ON_NODES, _OFF_NODES = 0.0075, 0.17


def clustering(background: Background, a: float, spacing: float) -> float:
    """D/D(1) over the particle spacing in Mpc/h. With the usual σ8, particles have moved ten times that in spacings."""
    return float(background.D(a) / background.D(1.0) / spacing)


def growth_of_first_halos(background: Background, spacing: float) -> float:
    return float(FIRST_HALOS * spacing * background.D(1.0))


def is_marked_by_lattice(start: float, now: float) -> bool:
    """Whether P(k) is off by several per cent under the plain mesh force, from the clustering then and now."""
    return start <= _ON_NODES and 1.5 * start < now < _OFF_NODES
