"""`evolve`: our steppers on fastpm's own solver and state."""

from ..loop.driver import run
from ..loop.systems import StepForce, on_every_rank, prepare_state
from ..parallel.mpi import abort_on_uncaught_errors, together
from ..solver import Solver
from ..solver.base import resolution
from ..space.shapes import FastPMSolver, Monitor, SolverState
from ..steppers import Stepper, get_stepper
from ..steppers.schedule import make_schedule
from ..time.background import Background
from ..time.stages import Stepping


def evolve(
    solver: FastPMSolver,
    state: SolverState,
    stages: Stepping,
    *,
    stepper: str | Stepper,
    monitor: Monitor | None = None,
) -> SolverState:
    """Evolve `state` in place with the force of `solver.nbodystep`, and return it.

    fastpm's states count as synchronized only with a force at the same time. With a monitor, a scheme
    that has none at its stages therefore computes one more there. Without one, the state's F and RHO
    stay those of the last force.
    """
    if isinstance(solver, Solver):
        return solver.nbody(state, stages, monitor, stepper=stepper)
    if not (hasattr(solver, "nbodystep") and hasattr(state, "S")):
        raise TypeError("evolve needs a fastpm.core.Solver, or a subclass, and its single-species state.")
    abort_on_uncaught_errors()
    monitor = on_every_rank(solver.pm.comm, monitor)
    with together(solver.pm.comm):
        # fastpm's growth knows Om0 alone, and the state was made with that growth.
        background = Background(solver.cosmology.Om0)  # type: ignore[union-attr]
        schedule = make_schedule(get_stepper(stepper), background, stages, force_at_stages=monitor is not None)
    state.a = dict(state.a)  # fastpm's copies share this dictionary with their original
    prepare_state(state, solver.pm.comm, schedule)
    schedule.stepper.review(resolution(solver.fpm, state.csize) | background.parameters())
    state.a.update(S=schedule.start, P=schedule.start, F=schedule.start if schedule.opens_with_kick else None)
    run(StepForce(state, solver.nbodystep, schedule), schedule.operations, monitor)
    return state
