"""How the time loop acts on a solver's state: with our force, or with that of a fastpm-style step object."""

import warnings
from collections import UserDict
from collections.abc import Callable, Sequence
from typing import Any, TypeGuard, TypeVar

import numpy as np
from mpi4py import MPI

from ..gravity.force import Gravity
from ..gravity.pairs.nested import Levels
from ..parallel.crew import gathered
from ..parallel.mpi import Comm, together
from ..space.lattice import Lattice
from ..space.motion import NO_MOVES, move
from ..space.shapes import SolverState, StepObject
from ..space.state import as_finite_floats, check_whole, conform, require_particles
from ..steppers.operations import Force, Kick, Move, NestedKicks
from ..steppers.schedule import Schedule
from ..time.background import Background
from ..time.stages import Action, same_time
from .hosts import OwnState
from .passes import Pass, as_action, table
from .system import NO_PAIRS, System
from .watch import Watch

StateType = TypeVar("StateType", bound=SolverState)


def prepare_state(state: SolverState, comm: Comm, schedule: Schedule) -> None:
    """Check a state before a run, and make its arrays fit for the kernels."""
    start = schedule.start
    with together(comm):
        check_whole(state.a)
        times = state.a["S"], state.a["P"]
        if None in times:
            raise ValueError("The state has no time. Set state.a['S'] and state.a['P'], or use Solver.lpt.")
        if not same_time(*times):
            raise ValueError(
                f"The state's positions are at a = {times[0]:.9g} and its momenta at a = {times[1]:.9g}, as within a "
                "step. Start the stages at the time of a state that is synchronized."
            )
        if not all(same_time(time, start) for time in times):
            raise ValueError(
                f"The stages start at a = {start:.9g}, but the state's positions are at a = {times[0]:.9g} "
                f"and its momenta at a = {times[1]:.9g}. Start the stages at the state's time."
                + " They are not sorted: give increasing scale factors, not redshifts."
                * schedule.is_backward
            )
        conform(state, state.pm.ndim)


def on_every_rank(comm: Comm, callback: Callable[..., object] | None) -> Callable[..., object] | None:
    """The ranks compare notes after each callback, so if any has one, the others get one that does nothing."""
    is_given = comm.allreduce(callback is not None, MPI.LOR)
    return (lambda *_: None) if is_given and callback is None else callback


def overrides(step: object, method: str) -> bool:
    return sum(method in vars(ancestor) for ancestor in type(step).__mro__) > 1


def _is_ours(state: SolverState) -> TypeGuard[OwnState]:
    return hasattr(state, "derived")


class ForceEvent(UserDict):
    """The monitor's event on a force. Its "delta_k" is computed only if it is read."""

    def __init__(self, state: OwnState, gravity: Gravity) -> None:
        super().__init__(delta_k=None)
        self._state, self._gravity, self._time = state, gravity, state.a["S"]

    def __getitem__(self, key: str) -> Any:
        if key == "delta_k":
            self._state.derived.note_measurement()
        if key == "delta_k" and self.data[key] is None:
            if self._state.a["S"] != self._time:
                raise RuntimeError("The particles have moved on. Read event['delta_k'] within the monitor call.")
            self._state.derived.ask(key, self.providers())
        return self.data[key]

    def providers(self) -> dict[str, Callable[[], None]]:
        def delta_k() -> None:
            self.data["delta_k"] = self._gravity.density(self._state).r2c(out=Ellipsis)

        return self._state.providers() | {"delta_k": delta_k}


class _OnSolverState(System[StateType]):
    """Keeps our states' derived quantities in step. A fastpm state has none."""

    def __init__(self, state: StateType, schedule: Schedule | None) -> None:
        super().__init__(state)
        self._schedule, self._warned, self._earlier_force = schedule, False, state.a["F"]

    def changed(self, drifted: bool, at_stage: bool, force_is_current: bool) -> None:
        a = self.state.a
        if a["F"] != a["S"]:
            self._earlier_force = a["F"]
        elif drifted:  # the force was of a trial position, and a monitor must not take it for this one's
            a["F"] = self._earlier_force
        if _is_ours(state := self.state):
            if drifted:
                state.derived.moved()
            state.derived.reached(at_stage, with_force=force_is_current)

    def show(self, call: Callable[[], object], action: str = "", event: object = None) -> None:
        state, watch = self.state, Watch(self.state)
        if _is_ours(state):
            providers = (event.providers() if isinstance(event, ForceEvent) else state.providers()) | self._providers()

            def force() -> None:
                providers["F"]()
                watch.accept_force()  # to read it is not to change it

            with state.derived.shown(providers | {"F": force}, self._between_stages if action == "F" else None):
                call()
        else:
            call()
        changed = watch.changes()
        if changed.Q or changed.S_or_P:
            with together(state.pm.comm):
                conform(state, state.pm.ndim)  # the kernels check no bounds
        if changed.F_kept_its_order:
            warnings.warn(
                "A callback has reordered the particles and changed state.F, which seems to be in their former order. "
                "Then they get each other's forces. Reorder state.F with the rest.",
                stacklevel=2,
            )
        if changed.Q:
            self.replacements += 1
            self._meet_other_particles(with_their_force=changed.F)

    def _meet_other_particles(self, with_their_force: bool) -> None:
        """A callback has replaced or changed Q, so they may be fewer, or in another order."""
        if _is_ours(state := self.state):
            if self._kept and state.derived.mid_step:
                raise ValueError("A Runge-Kutta step keeps its first particles' forces. Replace particles in on_stage.")
            state.recount()
            require_particles(state.csize)
            state.derived.moved()
            fits = getattr(state.derived.held_force, "shape", None) == state.S.shape
            if not (with_their_force and state.comm.allreduce(fits, MPI.LAND)):
                state.derived.begin_force(like=None)

    def stored_force(self) -> np.ndarray:
        force = np.ascontiguousarray(self.state.F, self.state.S.dtype)
        if force.shape != self.state.S.shape:
            raise ValueError(f"state.F must have the shape of state.S, {self.state.S.shape}, not {force.shape}.")
        return force

    def _providers(self) -> dict[str, Callable[[], None]]:
        return {}

    def _between_stages(self) -> str | None:
        schedule, a = self._schedule, self.state.a["S"]
        if self._warned or schedule is None or schedule.by_hand or a in schedule.stages:
            return None
        self._warned = True
        return (
            f"This monitor measures on action 'F', but {schedule.stepper.name} takes its forces between the stages, "
            f"here at a = {a:.4g}, and none at the last. Measure where state.synchronized is true instead, for example "
            "with analysis.power_spectrum(state), or take a stepper whose name ends in -kdk."
        )


class OwnForce(_OnSolverState[OwnState]):
    def __init__(
        self, state: OwnState, gravity: Gravity, background: Background, schedule: Schedule | None = None
    ) -> None:
        super().__init__(state, schedule)
        self._gravity, self._Omega_m, self.threads = gravity, background.Omega_m, gravity.grid.threads
        self.lattice = self._find_lattice()
        self._of_mesh: np.ndarray | None = None  # while the force in hand is the mesh's alone
        self._as_computed: np.ndarray | None = None  # then, state.F before a callback could change it
        self._levels: Levels | None = None
        self._response = 0.0  # of the step that they were chosen for

    def evaluate(self) -> ForceEvent:
        return self._accelerate(NO_MOVES, store=True)

    def force(self, work: Pass) -> ForceEvent:
        # Across ranks, keeping the final force lets any one of them read it afterwards.
        return self._accelerate(table(work.moves), work.force_outlives or (work.is_last and self.state.comm.size > 1))

    def mesh_force(self, work: Pass) -> ForceEvent:
        state, store = self.state, work.force_outlives
        state.derived.begin_force(like=None)  # a part of the force must never pass for state.F
        self._of_mesh, self._as_computed = np.empty_like(state.S if store else state.S[:0]), None
        into = self._of_mesh if store else None
        self._gravity.accelerate(state, self._Omega_m, into, table(work.moves), with_pairs=False)
        return ForceEvent(state, self._gravity)

    def pair_kick(self, factor: float, drifts: Sequence[Move]) -> None:
        if not self._gravity.split:
            raise ValueError(NO_PAIRS)
        force, moves = self._gravity.pair_force(self.state, self._Omega_m), [Kick(drifts[0].to, factor), *drifts]
        move(self.state.S, self.state.P, force, table(moves), self.threads)

    def nested_kicks(self, operation: NestedKicks) -> None:
        if operation.choice:
            self._levels, self._response = None, operation.choice.response
        with gathered(self.threads):  # once for all the kicks
            if self._levels is None:  # also once a monitor has replaced the particles
                lead = operation.choice.lead if operation.choice else 0.0
                self._levels = self._gravity.choose_levels(self.state, self._Omega_m, lead, self._response)
            for level, lead, factor in operation.kicks:
                self._levels.kick(self.state, level, lead, factor)

    def changed(self, drifted: bool, at_stage: bool, force_is_current: bool) -> None:
        super().changed(drifted, at_stage, force_is_current)
        if at_stage:
            self._levels = None  # they hold the force's buffers, which an output may need to release

    def stored_force(self) -> np.ndarray:
        """With substeps, whatever a callback has added to state.F acts together with the mesh."""
        if self._of_mesh is None:
            return super().stored_force()
        if not self.state.comm.allreduce(self.state.derived.holds_force, MPI.LOR):
            return self._of_mesh
        whole = self._whole_force() if self._as_computed is None else self._as_computed
        return self._of_mesh + (super().stored_force() - whole) if self.state.derived.holds_force else self._of_mesh

    def _find_lattice(self) -> Lattice | None:
        if not self._gravity.options.needs_lattice:
            return None
        # The state's own lattice misses a reordering in place, but knows its mesh, which need not be the solver's.
        state, known = self.state, self.state.lattice
        pm = known.pm if state.comm.allreduce(known is not None, MPI.LAND) and known else state.pm
        if lattice := Lattice.find(pm, state.Q):
            return lattice
        raise ValueError(
            "Resampling the sheet needs one particle from each node of pm, as Solver.lattice gives. "
            "For other particles, leave resample and dealias off."
        )

    def _meet_other_particles(self, with_their_force: bool) -> None:
        super()._meet_other_particles(with_their_force)
        self.lattice, self._levels = self._find_lattice(), None
        if self._of_mesh is not None:
            self._of_mesh, self._as_computed = np.empty_like(self.state.S), None
            self._gravity.accelerate(self.state, self._Omega_m, self._of_mesh, with_pairs=False)

    def _providers(self) -> dict[str, Callable[[], None]]:
        def force() -> None:
            self.state.F, self.state.a["F"] = self._whole_force().copy(), self.state.a["S"]

        return {} if self._of_mesh is None else {"F": force}

    def _whole_force(self) -> np.ndarray:
        self._as_computed = np.empty_like(self.state.S)
        self._gravity.accelerate(self.state, self._Omega_m, self._as_computed)
        return self._as_computed

    def _accelerate(self, moves: np.ndarray, store: bool) -> ForceEvent:
        state, self._of_mesh, self._as_computed = self.state, None, None
        F = state.derived.begin_force(like=state.S if store else None)
        self._gravity.accelerate(state, self._Omega_m, F, moves, self.lattice)
        if F is not None:
            state.F = F
        return ForceEvent(state, self._gravity)


class StepForce(_OnSolverState[SolverState]):
    """The force of a step object, such as a subclass of fastpm's `FastPMStep`.

    Under fastpm's own scheme, kicks and drifts that it overrides are its own too.
    """

    def __init__(self, state: SolverState, step: StepObject, schedule: Schedule) -> None:
        super().__init__(state, schedule)
        self._step = step
        own = [name for name in ("Kick", "Drift") if overrides(step, name)]
        self._own_actions = {name[0] for name in own if schedule.stepper.name == "fastpm-kdk"}
        self.joins_moves = not self._own_actions
        if own and not self._own_actions:
            warnings.warn(
                f"{type(step).__name__}.{own[0]} is not used: {schedule.stepper.name} defines kicks and drifts, and "
                "only the force is taken from nbodystep. With fastpm-kdk it would be used.",
                stacklevel=3,
            )

    def evaluate(self) -> object:
        state = self.state
        if _is_ours(state):
            state.derived.expect_foreign_force()
            state.RHO = np.zeros(len(state.Q), state.dtype)
        a = state.a["S"]
        event = self._perform(as_action(Force(), state.a))
        with together(state.pm.comm):
            as_finite_floats(f"The force at a = {a:g}", state.F)
        return event

    def move(self, moves: Sequence[Move]) -> object:
        action = as_action(moves[0], self.state.a)
        return self._perform(action) if action[0] in self._own_actions else super().move(moves)

    def _perform(self, action: Action) -> object:
        events = [None]
        self._step.run(*action, self.state, lambda *call: events.append(call[-1]))
        with together(self.state.pm.comm):
            conform(self.state, self.state.pm.ndim)
        return events[-1]
