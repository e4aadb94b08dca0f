"""One run from its start or its checkpoint to its last output."""

import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..io import atomic
from ..io.checkpoint import read_checkpoint, write_checkpoint
from ..lightcone.recorder import Recorder
from ..lightcone.stores import SUMMARY, FolderStore
from ..loop.observers import Observer
from ..parallel.mpi import Comm, on_root, together
from ..solver import Solver
from ..solver.evolution import evolve, schedule_for
from ..solver.outputs import Outputs
from ..states.vector import StateVector
from ..support.progress import Progress
from ..time.stages import not_after, stage_at
from .description import Run
from .manifest import RunFiles, checkpoints_in
from .origin import Origin
from .products import Products

STOPPED = 128 + signal.SIGTERM


class Stopped(Exception):
    pass


@contextmanager
def noting_sigterm() -> Iterator[threading.Event]:
    terminated = threading.Event()
    usual_handler = signal.signal(signal.SIGTERM, lambda *_: terminated.set())
    try:
        yield terminated
    finally:
        signal.signal(signal.SIGTERM, usual_handler)


class Realisation:
    """Making one makes the first state, or with `resume` reads the last checkpoint, and writes nothing. Collective."""

    def __init__(self, run: Run, solver: Solver, resume: bool) -> None:
        self._run, self._solver, self._comm, self._files = run, solver, solver.pm.comm, RunFiles.of(run)
        self._origin, self.first_stage = Origin(run, solver), 0
        checkpoints = on_root(self._comm, lambda: checkpoints_in(run.folder)) if resume else []
        if checkpoints:
            self._restore(checkpoints[-1])
        else:
            self._state = self._origin.first_state()
            self._recorder = self._new_recorder()

    def run(self, progress: Progress, terminated: threading.Event, label: str = "") -> None:
        """With a `label`, it is one of many, and does not name each file."""
        run, solver, state, first = self._run, self._solver, self._state, self.first_stage
        products, stages = Products(run, solver), run.schedule.stages[first:]

        def report(written: Iterable[Path]) -> None:
            for path in written:
                if not label:
                    progress.say(f"wrote {path}")

        if first:
            progress.say(f"{label}resuming from stage {first}")
        report(products.write_fields(self._origin, state.header))
        del self._origin  # with any field that was there already
        if len(stages) == 1:
            report(products.write(state, run.times.a_start))
            return
        times = [a for a in run.times.outputs if not_after(stages[0], a)]
        # Outputs come before the checkpoint, so that it vouches for all up to its stage.
        observers: list[Observer[Any]] = [
            _Ticks(lambda stage: progress.advance(f"{label}z = {1 / stages[stage] - 1:.3f}")),
            *([self._recorder] if self._recorder else []),
            Outputs(times, stages, lambda a, at: report(products.write(at, a)), solver.threads, copies=False),
            _Checkpoints(run, first, self._recorder, terminated),
        ]
        if self._recorder:
            self._recorder.follow(state, stages)
        rest = schedule_for(solver.stepper, run.background, stages, run.force, run.box.spacing) if first else None
        try:
            evolve(solver, state, rest or run.schedule, observers)
        except Stopped as stop:
            progress.say(f"Stopped by SIGTERM with a checkpoint at stage {stop}. Continue with --resume.")
            raise
        if cone := self._files.cone:
            report([cone / SUMMARY])
            report(products.write_survey())
        remove_checkpoints(run, self._comm)
        if missing := on_root(self._comm, self._files.missing):
            warnings.warn(f"{missing[0]} was removed after it was written. --resume runs again for it.", stacklevel=2)

    def _new_recorder(self) -> Recorder | None:
        if not (self._run.cone and self._files.cone):
            return None
        store = FolderStore(self._files.cone, self._comm)
        return Recorder(self._run.cone, store, self._state, self._run.background, self._solver.threads)

    def _restore(self, path: Path) -> None:
        try:
            checkpoint = read_checkpoint(path, self._comm)
            self._state = state = StateVector(self._solver, checkpoint.arrays["Q"])
            state.S, state.P, state.ID = (checkpoint.arrays[name] for name in ("S", "P", "ID"))
            state.a.update(S=checkpoint.a, P=checkpoint.a)
            state.header, self._recorder = checkpoint.header, self._new_recorder()
            if self._recorder:
                self._recorder.restore(state, checkpoint.lightcone)
            if (stage := stage_at(self._run.schedule.stages, checkpoint.a)) is None:
                raise ValueError(f"{path} is of a = {checkpoint.a:g}, where this run has no stage.")
            self.first_stage = stage
        except ValueError as error:
            raise ValueError(f"{error} Without another copy, delete {path} to resume from the start.") from None


def remove_checkpoints(run: Run, comm: Comm, but: Path | None = None) -> None:
    with together(comm):
        for path in checkpoints_in(run.folder) if comm.rank == 0 else ():
            if path != but:
                atomic.remove(path)


class _Ticks(Observer[StateVector]):
    def __init__(self, tick: Callable[[int], None]) -> None:
        self._tick = tick

    def at_stage(self, state: StateVector, stage: int) -> None:
        if stage:
            self._tick(stage)


class _Checkpoints(Observer[StateVector]):
    """For the part of a run from its stage `first` on."""

    def __init__(self, run: Run, first: int, recorder: Recorder | None, terminated: threading.Event) -> None:
        self._run, self._first, self._recorder, self._terminated = run, first, recorder, terminated
        self._last = time.monotonic()

    def at_stage(self, state: StateVector, stage: int) -> None:
        run, comm, stage = self._run, state.comm, self._first + stage
        due = time.monotonic() - self._last >= 60 * run.config.output.checkpoint_minutes
        due, stop = comm.allreduce(due, MPI.LOR), comm.allreduce(self._terminated.is_set(), MPI.LOR)
        if stage == len(run.schedule.stages) - 1 or not (due or stop):
            return
        path = RunFiles.of(run).checkpoint(stage)
        if not on_root(comm, path.exists):
            write_checkpoint(path, state, self._recorder.progress() if self._recorder else {})
        remove_checkpoints(run, comm, but=path)
        self._last = time.monotonic()
        if stop:
            raise Stopped(stage)
