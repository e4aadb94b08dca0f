"""Many realisations of one config, shared out among groups of ranks."""

import sys
import threading
from contextlib import suppress
from typing import cast

from mpi4py import MPI

from ..parallel.memory import require_memory
from ..parallel.mpi import Comm, on_root
from ..solver import Solver
from ..support.checks import whole
from ..support.progress import Progress
from .briefing import brief
from .description import Run
from .failures import MISTAKES, one_line, require_all_failed
from .folder import Folder, Mode, held
from .footprint import bytes_per_rank
from .manifest import Member, RunFiles, members_of
from .means import write_means
from .origin import make_solver, primordial_of
from .realisation import STOPPED, Realisation, Stopped, noting_sigterm, remove_checkpoints


def run_suite(suite: Run, mode: Mode, world: Comm, group_size: int | None) -> int:
    members, folder = members_of(suite), Folder(suite, mode, world)
    size = _group_size(suite, world, len(members), group_size)
    mine, steps = members[world.rank // size :: world.size // size], len(suite.schedule.stages) - 1
    with folder.claimed(), noting_sigterm() as terminated:
        brief(suite, world)
        if mode is Mode.OVERWRITE:  # a cosmology that CLASS cannot do must not cost the earlier results
            primordial_of(suite, world)
        solver = make_solver(suite, _group_of(world, size))
        folder.clear()
        with Progress("step", len(mine) * steps, world.rank == 0) as progress:
            reports = world.allgather(_run_in_turn(suite, mine, folder, solver, progress, terminated))[::size]
            finished, problems = ([item for report in reports for item in report[part]] for part in (0, 1))
            if len(finished) + len(problems) < len(members):
                progress.say("Stopped by SIGTERM. Continue with --resume.")
                return STOPPED
            for path in on_root(world, lambda: list(write_means(suite, set(finished)))):
                progress.say(f"wrote {path}")
    if problems:
        raise ValueError(f"{len(problems)} of {len(members)} runs failed, and --resume retries them. {problems[0]}")
    return 0


def _group_of(world: Comm, size: int) -> Comm:
    """pmesh keeps every communicator that it is given, so none is made without need."""
    if size in (1, world.size):
        return world if size == world.size else MPI.COMM_SELF
    return cast(Comm, world.Split(world.rank // size))


def _group_size(suite: Run, world: Comm, runs: int, wanted: int | None) -> int:
    """By default the fewest ranks that leave none idle and that fit in memory, since small groups waste least."""
    ranks = world.size
    if wanted is not None and ranks % whole("--group-size", wanted):
        raise ValueError(f"--group-size must divide the number of ranks, which is {ranks}.")
    sizes = [wanted] if wanted else [n for n in range(1, ranks + 1) if ranks % n == 0 and ranks <= n * runs]
    for size in sizes[:-1]:
        with suppress(MemoryError):
            require_memory(world, bytes_per_rank(suite, size), "This suite")
            return size
    require_memory(world, bytes_per_rank(suite, sizes[-1]), "This suite")
    return sizes[-1]


def _run_in_turn(
    suite: Run, members: list[Member], folder: Folder, solver: Solver, progress: Progress, terminated: threading.Event
) -> tuple[list[Member], list[str]]:
    """Those that finished, and what went wrong with others."""
    group = solver.pm.comm
    failures, finished, problems = group.Dup(), [], []
    for count, member in enumerate(members, 1):
        if group.allreduce(terminated.is_set(), MPI.LOR):
            break
        try:
            _run_member(member.of(suite), folder, solver, progress, terminated)
            finished.append(member)
        except Stopped:
            break
        except MISTAKES as error:
            problems.append(f"{member.name}: {one_line(error)}")
            require_all_failed(failures, problems[-1], 1)
            if group.rank == 0:
                print(f"fastpm-ext: warning: going on without {problems[-1]}", file=sys.stderr)
        progress.skip_to(count * (len(suite.schedule.stages) - 1))
    failures.Free()
    return finished, problems


def _run_member(run: Run, folder: Folder, solver: Solver, progress: Progress, terminated: threading.Event) -> None:
    """The suite's folder has been cleared, so all that is in this run's is its own."""
    group, files = solver.pm.comm, RunFiles.of(run)
    with held(run.folder, group):
        folder.enter(run, group)
        for _ in range(2):  # the second time from the start, if a file from before its checkpoint has been removed
            if on_root(group, files.missing):
                Realisation(run, solver, resume=True).run(progress, terminated, f"{run.folder.name}, ")
        remove_checkpoints(run, group)
