"""Short steps for the pair force, within the drifts of any stepper.

Only the particles in halos need short steps, and only from their neighbours. So the stepper's own kicks take the mesh's
force alone, and each drift is cut into pieces, with a kick from the pairs in the middle of each.
"""

from dataclasses import dataclass

import numpy as np

from ..time.background import Background
from .operations import Drift, Force, MeshForce, Operation, PairKick, is_runge_kutta


@dataclass(frozen=True)
class Substeps:
    """About `count` pair forces in each step that lies after the growth factor `from_growth`.

    Earlier steps stay whole: they are long against D, and splitting them would spoil linear growth.
    """

    count: int
    from_growth: float

    def splits(self, background: Background, a0: float, a1: float) -> bool:
        return self.count > 1 and bool(background.D(min(a0, a1)) >= self.from_growth)

    def apply(self, step: list[Operation], background: Background, a0: float, a1: float) -> list[Operation]:
        if is_runge_kutta(step):
            raise ValueError("A Runge-Kutta stepper has no drifts in which to take substeps. Set substeps to 1.")
        if not self.splits(background, a0, a1):
            return step
        whole, a = abs(background.D(a1) - background.D(a0)), a0
        operations: list[Operation] = []
        for op in step:
            if isinstance(op, Drift) and op.to != a:
                share = abs(background.D(op.to) - background.D(a)) / whole
                operations += _pieces(op, background, a, max(int(self.count * share + 0.501), 1))
                a = op.to
            else:
                operations.append(MeshForce() if isinstance(op, Force) else op)
        return operations


def _pieces(drift: Drift, background: Background, start: float, count: int) -> list[Operation]:
    D = np.linspace(background.D(start), background.D(drift.to), 2 * count + 1)
    a = np.array([start, *background.a_of_D(D[1:-1]), drift.to])
    F = background.F(a)
    # A drift in D moves the particles as if their momentum were this many times P.
    apparent = drift.factor * F[1::2] / (D[-1] - D[0])
    kicks = np.diff(F[::2]) / (1.5 * background.Omega_m * D[1::2]) / apparent
    half = drift.factor / (2 * count)
    ends, lengths = [*a[3::2], drift.to], [*[2 * half] * (count - 1), half]
    pieces: list[Operation] = [Drift(float(a[1]), half)]
    for kick, to, length in zip(kicks, ends, lengths, strict=True):
        pieces += [PairKick(float(kick)), Drift(float(to), length)]
    return pieces
