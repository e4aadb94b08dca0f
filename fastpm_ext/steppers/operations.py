"""The operations that steps are made of. S is the displacement, P the canonical momentum, A the force."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple


@dataclass(frozen=True, slots=True)
class Drift:
    """S ← S + factor P, after which S belongs to the scale factor `to`.

    `earlier` adds multiples of the forces kept in this step, as Runge-Kutta schemes need.
    `pair_kick` is short for a kick by that multiple of the short-range force, just before.
    """

    to: float
    factor: float
    earlier: tuple[float, ...] = ()
    pair_kick: float = 0.0


@dataclass(frozen=True, slots=True)
class Kick:
    """P ← damping P + factor A, after which P belongs to the scale factor `to`. `earlier` as in `Drift`."""

    to: float
    factor: float
    damping: float = 1.0
    earlier: tuple[float, ...] = ()


@dataclass(frozen=True, slots=True)
class Force:
    """Evaluate A at the present positions. With `keep`, it becomes that entry of `earlier`.

    `mesh_only` is short for the mesh's part of the force.
    """

    keep: int | None = None
    mesh_only: bool = False


@dataclass(frozen=True, slots=True)
class MeshForce:
    """As `Force`, for the mesh's part of A alone. The rest comes in `PairKick`s."""

    keep: int | None = None


@dataclass(frozen=True, slots=True)
class PairKick:
    """P ← P + factor × the short-range force at the present positions. It has no time, and a drift follows it."""

    factor: float


class LevelChoice(NamedTuple):
    """Straight paths are at S + `lead` P in mid-step. A unit force bends them by `response` in the whole step."""

    lead: float
    response: float


@dataclass(frozen=True, slots=True)
class NestedKicks:
    """Kicks among the fast particles, along the drift that follows. They have no time.

    Each is (level, lead, factor). At the positions S + lead P, the particles of that level and of deeper ones get
    factor × the force of their level from each other. S is set back so that the drift takes them along the bent path.

    The first of a step has a `choice`, by which the levels are chosen before its kicks.
    """

    kicks: tuple[tuple[int, float, float], ...]
    choice: LevelChoice | None = None


@dataclass(frozen=True, slots=True)
class Stage:
    """Marks the point in a schedule where S and P both belong to stage number `index`."""

    index: int


Move = Drift | Kick
AnyForce = Force | MeshForce
Operation = Drift | Kick | Force | MeshForce | PairKick | NestedKicks
BeforeDrift = PairKick | NestedKicks  # a monitor sees them as part of it


def spelled_out(operations: Iterable[Operation]) -> Iterator[Operation]:
    """Without the shorthand that a user's stepper may have, so that the loop knows each operation by its type."""
    for op in operations:
        if isinstance(op, Drift) and op.pair_kick:
            yield from (PairKick(op.pair_kick), replace(op, pair_kick=0.0))
        else:
            yield MeshForce(op.keep) if isinstance(op, Force) and op.mesh_only else op


def is_runge_kutta(step: Iterable[Operation | Stage]) -> bool:
    """Whether any of its moves draws on earlier forces."""
    return any(isinstance(op, Move) and op.earlier for op in step)
