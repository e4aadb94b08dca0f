"""Noticing tasks that a launcher started side by side, but that MPI did not connect."""

import os
import warnings

from mpi4py import MPI

from .mpi import Comm

_SPECIAL_STEPS = 2**31  # those above, such as salloc's interactive step, are one process


def unconnected_tasks() -> str | None:
    """What went wrong and the remedy, if several tasks were started but MPI sees one."""
    if MPI.COMM_WORLD.size > 1:
        return None
    by_mpiexec = _number("OMPI_COMM_WORLD_SIZE") or _number("PMI_SIZE")
    by_srun = _tasks_of_srun()
    tasks = by_mpiexec or by_srun or 1  # the innermost launcher counts
    if tasks == 1:
        return None
    remedy = "Use the mpiexec of the MPI that mpi4py was built with."
    if tasks == by_srun:
        plugin = "pmix" if MPI.get_vendor()[0] == "Open MPI" else "pmi2"
        remedy = f"Start them with srun --mpi={plugin}; srun --mpi=list shows what your Slurm has."
    return f"{tasks} tasks were started, but MPI sees only one, so each would do the whole run alone. {remedy}"


def warn_of_unconnected_tasks(comm: Comm) -> None:
    """A mesh on MPI.COMM_SELF is alone on purpose."""
    if comm == MPI.COMM_WORLD and (problem := unconnected_tasks()):
        warnings.warn(f"{problem} If each is meant to, give its mesh comm=MPI.COMM_SELF.", stacklevel=3)


def _tasks_of_srun() -> int | None:
    """How many tasks srun has started that all run this program."""
    step = _number("SLURM_STEP_ID")
    if not _number("SLURM_PROCID"):
        if step is not None and step >= _SPECIAL_STEPS:
            return None
        # Only task 0 of srun --pty has the terminal, so what is typed into its shell runs once.
        if "SLURM_PTY_PORT" in os.environ and _number("SLURM_TASK_PID") != os.getpid():
            return None
        if step is None:  # a batch script and salloc's shell have SLURM_NTASKS too
            return _number("SLURM_STEP_NUM_TASKS")
    return _number("SLURM_STEP_NUM_TASKS") or _number("SLURM_NTASKS")


def _number(variable: str) -> int | None:
    value = os.environ.get(variable, "")
    return int(value) if value.isdecimal() else None
