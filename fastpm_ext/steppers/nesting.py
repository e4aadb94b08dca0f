"""Nested steps for the close pairs of fast particles, within the drifts of any stepper.

The stepper's own kicks take the whole force. Those of level 1 take the close pairs' share of it back from the fast
particles, and give it again in several kicks. Each further level does the same to the one above. Kicks of the two fall
together, so one force serves both. Every kick is between pairs, and so conserves momentum (Springel et al. 2021).
"""

import math
from dataclasses import dataclass

import numpy as np

from ..time.background import Background
from .base import Step, Stepper
from .operations import Drift, Force, Kick, LevelChoice, NestedKicks, Operation, spelled_out
from .pi import PiIntegrator
from .substeps import Substeps

# In a step. Beyond it a Π-integrator's kick all but forgets the momentum, and so the nested kicks before it.
_MOST_GROWTH = 2.5


@dataclass(frozen=True)
class Nesting:
    """Level n cuts each step of the one above into `ratios[n - 1]`, in steps that pass `plain.from_growth`.

    They are odd, so that the middle of a step is the middle of a nested one. A stepper that cannot nest takes `plain`.
    """

    ratios: tuple[int, ...]
    plain: Substeps

    @property
    def count(self) -> int:
        """The substeps of the deepest level."""
        return math.prod(self.ratios)

    def apply(self, step: list[Operation], background: Background, a0: float, a1: float) -> list[Operation]:
        """Each drift gets its kicks. Where the stepper kicks between two drifts, the nested kicks that end the first
        are `carried` through that kick's damping, and join those that open the second.
        """
        earlier, later = background.D(sorted((a0, a1)))
        if later < self.plain.from_growth or later > _MOST_GROWTH * earlier:
            return step
        drifts = [index for index, op in enumerate(step) if isinstance(op, Drift) and op.factor]
        between = [_joined(step[low + 1 : high]) for low, high in zip([-1, *drifts], [*drifts, len(step)], strict=True)]
        operations, a, carried = list(step), a0, np.zeros(len(self.ratios))
        for number, index in enumerate(drifts):
            drift, (before, after) = step[index], between[number : number + 2]
            assert isinstance(drift, Drift)
            factors = self._factors(background, a, drift, bool(before), bool(after))
            if before:
                factors[:, 0] += before.damping * carried
                factors[0, 0] -= before.factor
            if after and index != drifts[-1]:  # the next drift starts at the same place
                carried, factors[:, -1] = factors[:, -1].copy(), 0
            elif after:
                factors[0, -1] -= after.factor / _damping(after, a0)
            leads = np.linspace(0, drift.factor, factors.shape[1])
            kicks = tuple((int(n) + 1, float(leads[at]), float(factors[n, at])) for at, n in np.argwhere(factors.T))
            operations.insert(
                index + number, NestedKicks(kicks, None if number else _choice(background, a0, a1, drift))
            )
            a = drift.to
        return operations

    def _factors(self, background: Background, a: float, drift: Drift, at_start: bool, at_end: bool) -> np.ndarray:
        """By level, and by even times along a drift. An end where the stepper kicks has a kick of each level."""
        parts = 2 * self.count
        D = np.linspace(background.D(a), background.D(drift.to), parts + 1)
        known = np.linspace(min(a, drift.to), max(a, drift.to), 129)
        F = np.interp(D, background.D(known), background.F(known))  # inverting D(a) so often would be slow
        # A drift in D moves the particles as if their momentum were factor F/ΔD times P.
        per_momentum = (D[-1] - D[0]) / (drift.factor * F * 1.5 * background.Omega_m * D)
        weights = np.zeros((len(self.ratios) + 1, parts + 1))
        for level in range(1, len(self.ratios) + 1):
            half = math.prod(self.ratios[level:]) * (2 if at_start != at_end else 1)
            at = np.arange(0 if at_start else half, parts + 1, 2 * half)
            weights[level, at] = (F[np.minimum(at + half, parts)] - F[np.maximum(at - half, 0)]) * per_momentum[at]
        return np.diff(weights, axis=0)


def _choice(background: Background, a0: float, a1: float, first: Drift) -> LevelChoice:
    """Levels that are chosen for the middle of a step favour neither falling in nor flying out."""
    (D0, D1, D_first), (F0, F1) = background.D([a0, a1, first.to]), background.F([a0, a1])
    response = 4 * (F1 - F0) * (D1 - D0) / (1.5 * background.Omega_m * (D0 + D1) * (F0 + F1))
    lead = first.factor * (D1 - D0) / 2 / (D_first - D0)
    return LevelChoice(float(lead), float(response))


def _joined(operations: list[Operation]) -> Kick | None:
    """The one kick that does what those among `operations` do."""
    joined = None
    for op in operations:
        if isinstance(op, Kick):
            joined = Kick(op.to, op.damping * joined.factor + op.factor, op.damping * joined.damping) if joined else op
    return joined


def _damping(kick: Kick, a0: float) -> float:
    if not kick.damping:
        raise ValueError(f"The step from a = {a0:g} ends by forgetting the momentum, so it cannot nest. Shorten it.")
    return kick.damping


def can_nest(step: list[Operation], a: float) -> bool:
    """Whether each kick is by the whole force at the present positions, and each drift from `a` on takes time."""
    force_is_current = False
    for op in step:
        if isinstance(op, Force):
            force_is_current = True
        elif isinstance(op, Drift) and not op.earlier and (op.to != a or not op.factor):
            force_is_current, a = force_is_current and not op.factor, op.to
        elif not (isinstance(op, Kick) and force_is_current and not op.earlier):
            return False
    return True


def is_known_to_nest(stepper: Stepper, background: Background) -> bool:
    """From a trial step, which a stepper that is made for its own stages may refuse."""
    if isinstance(stepper, PiIntegrator):
        return True
    try:
        return can_nest(list(spelled_out(stepper.operations(Step(background, 0.5, 0.55)))), 0.5)
    except Exception:
        return False
