"""Following one run with one light cone."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import numpy as np
from mpi4py import MPI

from ..io.record import provenance
from ..loop.observers import Observer
from ..parallel.memory import require_memory
from ..parallel.mpi import together
from ..space.path import Path
from ..space.state import State
from ..time.background import Background
from ..time.stages import not_after, same_time
from .request import Request
from .result import Result
from .stores import KINDS, NOTHING, Extent, Store
from .sweep import Sweep, Unfinished
from .witnesses import Witnesses, choose_witnesses

_COUNTS, _COUNTS_OF_WHOLE_SKY = "PixelCounts", "Counts"  # the latter in checkpoints of 0.2.0


class Phase(Enum):
    WAITING = auto()  # the run has not met the cone
    FOLLOWING = auto()
    PAUSED = auto()  # the run ended at z_min. All is stored, but going on would complete the nearest halos.
    FINISHED = auto()


@dataclass(frozen=True)
class _Mark:
    """How far the cone has come. The next is made beside it, so a step that fails leaves this one as it was."""

    phase: Phase
    reached: float
    unfinished: Unfinished
    extent: Extent = NOTHING
    witnesses: Witnesses | None = None
    before_pause: "_Mark | None" = None


class Recorder(Observer[State]):
    """Making one changes nothing in the store. Every method but `needs_path` is collective."""

    _mark: _Mark
    _chosen_among: np.ndarray | None

    def __init__(self, request: Request, store: Store, state: State, background: Background, threads: int) -> None:
        self._request, self._store, self._background, self._comm = request, store, background, state.comm
        self._threads = threads
        self._fit_to(state, 0.0)
        self._store_is_clean = False  # of all that lies beyond the mark
        self._summary: dict[str, Any] = {}

    @property
    def phase(self) -> Phase:
        return self._mark.phase

    @property
    def result(self) -> Result | None:
        is_complete = self.phase in (Phase.PAUSED, Phase.FINISHED)
        return Result(self._store, self._mark.extent, self._summary, is_complete) if self._summary else None

    @property
    def left_remains(self) -> bool:
        """Whether the store may hold parts of a step that failed."""
        return bool(self._mark.reached) and not self._store_is_clean

    def check_continues(self, state: State, background: Background, a: float) -> None:
        """That a run from `a` is this cone's, and leaves no gap. One that is waiting takes any run."""
        mark = self._mark
        if mark.phase is Phase.WAITING:
            fits = not (mark.reached and self._request.is_touched_by(background, a)) or not_after(a, mark.reached)
        elif not self._sweep.fits(state, background):
            fits = False
        elif mark.witnesses and same_time(a, mark.reached):
            fits = mark.witnesses.match(Witnesses.of(state, choose_witnesses(state)))
        else:
            origin = provenance(state.header)
            same_origin = all(origin.get(name) == self._summary.get(name) for name in ("seed", "paired", "fixed"))
            fits = mark.phase is Phase.FINISHED and a > mark.reached and same_origin
        if not fits:
            raise ValueError(
                f"This light cone has followed a run up to a = {mark.reached:g}, and can only go on with that run's "
                "state of that time, which this one is not. Make a new Lightcone for a new run."
            )
        self._store.verify(mark.extent)

    def follow(self, state: State, stages: np.ndarray) -> None:
        """Before each run."""
        self._stages, self._chosen, self._chosen_among = stages, choose_witnesses(state), state.Q

    def needs_path(self, step: int) -> bool:
        return self.phase is not Phase.FINISHED and self._request.is_touched_by(
            self._background, self._stages[step + 1]
        )

    def along(self, state: State, step: int, path: Path) -> None:
        if self._comm.allreduce(state.Q is not self._chosen_among, MPI.LOR):  # a callback has replaced them
            self.follow(state, self._stages)
        if not self._sweep.fits(state, self._background):
            if self.phase is not Phase.WAITING:
                raise ValueError("A light cone needs as many particles throughout. Remove any before it begins.")
            self._fit_to(state, self._mark.reached)
            self._summary = self._sweep.summary(state)
        if self._mark.before_pause:
            self._store_is_clean, self._mark = False, self._mark.before_pause
        self._begin_writing()
        unfinished = self._sweep.take_step(self._mark.unfinished, state, path, self._summary)
        witnesses = Witnesses.of(state, self._chosen)
        self._commit(_Mark(Phase.FOLLOWING, path.a1, unfinished, self._store.counted(unfinished.extent), witnesses))

    def at_stage(self, state: State, stage: int) -> None:
        a = float(self._stages[stage])
        if stage == 0 and self.phase is not Phase.FINISHED:
            self._summary = self._sweep.summary(state)
        if self.phase is Phase.WAITING:
            self._begin_writing()
            self._commit(replace(self._mark, reached=a))
        elif self.phase is Phase.FOLLOWING and self._request.is_passed_by(self._background, a):
            self._close(Phase.FINISHED, None)
        elif self.phase is Phase.FOLLOWING and a == self._stages[-1] and not_after(self._request.geometry.a_last, a):
            self._close(Phase.PAUSED, self._mark)
        if stage == len(self._stages) - 1:
            self._chosen_among = None  # the cone must not keep the particles alive

    def progress(self) -> dict[str, np.ndarray]:
        """What a checkpoint needs beside the folder: arrays whose rows any ranks may take."""
        mark = self._mark
        shells, groups = mark.unfinished.shells, mark.unfinished.groups
        place = [
            mark.reached * (mark.phase is not Phase.WAITING),
            mark.unfinished.pieces,
            shells.first if shells else 0,
        ]
        place += [mark.extent.files.get(kind, 0) for kind in KINDS]
        arrays = {"Place": np.array(place if self._comm.rank == 0 else [], float)}
        arrays[_COUNTS] = shells.share_of_sum() if shells else np.empty(0, np.int64)
        return arrays | (groups.waiting() if groups else {})

    def restore(self, state: State, progress: Mapping[str, np.ndarray]) -> None:
        """Go on from a checkpoint. One of 0.2.0 does not count the files. A finished cone is closed once more."""
        reached, pieces, first, *files = np.concatenate(self._comm.allgather(progress["Place"])).tolist()
        unfinished = replace(self._sweep.nothing_yet(), pieces=int(pieces))
        if unfinished.shells:
            name = _COUNTS if _COUNTS in progress else _COUNTS_OF_WHOLE_SKY
            unfinished.shells.restore(int(first), progress[name], name == _COUNTS_OF_WHOLE_SKY)
        if unfinished.groups:
            unfinished.groups.restore(progress)
        extent = replace(unfinished.extent, files=dict(zip(KINDS, map(int, files), strict=False)))
        self._store.verify(extent)
        self._store.check_undamaged(extent)
        phase = Phase.FOLLOWING if reached else Phase.WAITING
        reached, witnesses = state.time("S"), Witnesses.of(state, choose_witnesses(state))
        self._mark = _Mark(phase, reached, unfinished, self._store.counted(extent), witnesses)

    def _fit_to(self, state: State, reached: float) -> None:
        with together(self._comm):
            self._sweep = Sweep(self._request, self._store, state, self._background, self._threads)
        self.forecast = self._sweep.forecast
        require_memory(self._comm, self.forecast.working_bytes, "Following this light cone")
        self._mark = _Mark(Phase.WAITING, reached, self._sweep.nothing_yet())

    def _close(self, phase: Phase, before_pause: _Mark | None) -> None:
        self._begin_writing()
        unfinished = self._sweep.close(self._mark.unfinished, self._summary)
        extent = self._store.counted(unfinished.extent)
        self._store.finish(self._summary | {"files": extent.files, "format_version": self._sweep.format_version})
        self._commit(replace(self._mark, phase=phase, unfinished=unfinished, extent=extent, before_pause=before_pause))

    def _begin_writing(self) -> None:
        if not self._store_is_clean:
            self._store.cut_back(self._mark.extent)
        self._store_is_clean = False

    def _commit(self, mark: _Mark) -> None:
        self._mark = mark
        self._store_is_clean = True
