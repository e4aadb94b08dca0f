"""The one time loop. It applies a schedule to a system, whatever the stepper and whatever the force."""

from functools import partial

from ..space.shapes import INTERRUPTED, Monitor, Times
from ..steppers.operations import AnyForce, BeforeDrift, Drift, Force, Kick, MeshForce, NestedKicks, PairKick, Stage
from ..time.stages import same_time
from .observers import Audience
from .passes import Operations, Pass, as_action, passes
from .system import StateType, System


def run(
    system: System[StateType],
    operations: Operations,
    monitor: Monitor | None = None,
    audience: Audience[StateType] | None = None,
) -> None:
    """Call `monitor` after every operation, and tell `audience` of every stage. What neither sees is done in one pass.

    If an error leaves the state's times saying something untrue of its arrays, the state is marked.
    """
    state, times_are_true, force_is_current = system.state, True, True
    try:
        for work in passes(operations, join=system.joins_moves and not monitor, stop_at_stages=bool(audience)):
            if isinstance(work, Stage):
                assert audience
                audience.tell(system, work.index)
                continue
            action = as_action(work.moves[0] if isinstance(work.operation, BeforeDrift) else work.operation, state.a)
            times_are_true = times_are_true and not work.moves
            event = _perform(system, work)
            drifted = _relabel(state.a, work)
            force_is_current = (force_is_current or isinstance(work.operation, AnyForce)) and not drifted
            system.changed(drifted, work.reaches_stage, force_is_current)
            # Within a step, equal times would pass for a stage.
            times_are_true = work.ends_step or not same_time(state.a["S"], state.a["P"])
            if monitor:
                system.show(partial(monitor, *action, state, event), action[0], event)
    finally:
        if not times_are_true:
            state.a[INTERRUPTED] = True


def _perform(system: System[StateType], work: Pass) -> object:
    system.keep(work.operation.keep if isinstance(work.operation, AnyForce) else None)
    match work.operation:
        case Drift() | Kick():
            return system.move(work.moves)
        case Force():
            return system.force(work)
        case MeshForce():
            return system.mesh_force(work)
        case PairKick(factor):
            system.pair_kick(factor, work.moves)
            return None
        case NestedKicks() as kicks:
            system.nested_kicks(kicks)
            system.apply(work.moves)
            return None


def _relabel(a: Times, work: Pass) -> bool:
    """Advance the times, and say whether the positions changed."""
    if isinstance(work.operation, AnyForce):
        a["F"] = a["S"]
    for move in work.moves:
        a["P" if isinstance(move, Kick) else "S"] = move.to
    return any(isinstance(move, Drift) and (move.factor or move.earlier) for move in work.moves)
