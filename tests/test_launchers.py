import os

import pytest

from fastpm_ext.parallel.launchers import unconnected_tasks

STEP = {"SLURM_STEP_ID": 0, "SLURM_STEP_NUM_TASKS": 4, "SLURM_NTASKS": 4, "SLURM_PROCID": 0}
SHELL = STEP | {"SLURM_PTY_PORT": 40000, "SLURM_TASK_PID": os.getppid()}


@pytest.mark.parametrize(
    ("variables", "remedy"),
    [
        (STEP, "srun --mpi"),
        (SHELL, None),
        (STEP | {"SLURM_STEP_ID": 0xFFFFFFFA}, None),  # salloc's interactive step
        ({"SLURM_NTASKS": 4}, None),  # salloc's shell on the login node
        (SHELL | {"SLURM_TASK_PID": os.getpid()}, "srun --mpi"),  # srun starts the program itself
        (SHELL | {"SLURM_PROCID": 2}, "srun --mpi"),
        (SHELL | {"OMPI_COMM_WORLD_SIZE": 2}, "the mpiexec"),
    ],
)
def test_what_is_typed_into_a_shell_is_one_process(monkeypatch, variables, remedy):
    for name in [name for name in os.environ if name.startswith(("SLURM_", "PMI_", "OMPI_COMM"))]:
        monkeypatch.delenv(name)
    for name, value in variables.items():
        monkeypatch.setenv(name, str(value))
    assert remedy in unconnected_tasks() if remedy else unconnected_tasks() is None
