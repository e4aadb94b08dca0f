"""One run from its start or its checkpoint to its last output."""

import signal
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ..io.checkpoint import read_checkpoint
from ..lightcone import Lightcone
from ..states.vector import StateVector
from ..support.progress import Progress
from ..time.stages import same_time
from .folder import RunFolder
from .job import Job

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
    """Making one makes the first state, in a folder that has been claimed. Collective."""

    def __init__(self, job: Job, folder: RunFolder, stages: np.ndarray, resume: bool) -> None:
        self._job, self._folder, self._stages, self._cone = job, folder, stages, job.lightcone()
        checkpoint = folder.last_checkpoint() if resume else None
        self._state = _restore(job, checkpoint, self._cone) if checkpoint else job.origin.first_state()
        self.first_stage = self._stage_of(self._state)
        folder.begin(fresh=not resume)

    def run(self, progress: Progress, terminated: threading.Event, label: str = "") -> None:
        """With a `label`, it is one of many, and does not name each file."""
        job, folder, stages, state, first = self._job, self._folder, self._stages, self._state, self.first_stage
        last_checkpoint = time.monotonic()

        def report(written: Iterable[Path]) -> None:
            for path in written:
                if not label:
                    progress.say(f"wrote {path}")

        def on_output(snapshot: StateVector) -> None:
            report(folder.products.write(snapshot, snapshot.a["S"]))

        def on_stage(state: StateVector) -> None:
            nonlocal last_checkpoint
            stage = self._stage_of(state)
            if stage > first:
                progress.advance(f"{label}z = {1 / stages[stage] - 1:.3f}")
            # Outputs come first, so that a checkpoint vouches for all outputs up to its stage.
            for a in (a for a in job.outputs if same_time(a, stages[stage])):
                report(folder.products.write(state, a))
            due = time.monotonic() - last_checkpoint >= 60 * job.config.output.checkpoint_minutes
            due, stop = job.comm.allreduce(due, MPI.LOR), job.comm.allreduce(terminated.is_set(), MPI.LOR)
            if stage < len(stages) - 1 and (due or stop):
                folder.checkpoint(state, stage, self._cone.progress() if self._cone else {})
                last_checkpoint = time.monotonic()
                if stop:
                    progress.say(f"Stopped by SIGTERM with a checkpoint at stage {stage}. Continue with --resume.")
                    raise Stopped

        if first:
            progress.say(f"{label}resuming from stage {first}")
        report(folder.products.write_fields(state.header))
        if len(stages) == 1:
            on_stage(state)
        else:
            between = [a for a in job.outputs if a > stages[first] and not any(same_time(a, s) for s in stages)]
            job.solver.nbody(
                state, stages[first:], on_stage=on_stage, outputs=between, on_output=on_output, lightcone=self._cone
            )
        report(folder.products.cone)
        folder.remove_checkpoints()

    def _stage_of(self, state: StateVector) -> int:
        return int(np.abs(self._stages - state.a["S"]).argmin())


def _restore(job: Job, path: Path, cone: Lightcone | None) -> StateVector:
    try:
        checkpoint = read_checkpoint(path, job.comm)
    except ValueError as error:
        raise ValueError(f"{error} Without another copy, delete {path} to resume from the start.") from None
    state = StateVector(job.solver, checkpoint.arrays["Q"])
    state.S, state.P, state.ID = (checkpoint.arrays[name] for name in ("S", "P", "ID"))
    state.a.update(S=checkpoint.a, P=checkpoint.a)
    state.header = checkpoint.header
    if cone:
        cone.resume(state, job.background, job.solver.threads, checkpoint.lightcone)
    return state
