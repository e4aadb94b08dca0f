import pytest
from configs import command, write_config
from helpers import LCDM, ROOT, finish, launch, start
from mpi4py import MPI
from pmesh.pm import ParticleMesh

from fastpm_ext import Lightcone, Solver


@pytest.mark.parametrize(
    ("ranks", "parts"),
    [
        (1, "layouts pipeline"),
        (2, "layouts slabs routes pairs sharing halos steppers starts statistics pipeline gradients failures"),
        (3, "layouts slabs routes pairs sharing monitors halos lightcones surveys failures"),
        (4, "layouts slabs routes pairs sharing halos lightcones neutrinos gradients"),
        (8, "layouts slabs pairs halos"),
    ],
)
def test_results_and_errors_are_the_same_on_any_ranks(tmp_path, ranks, parts):
    result = launch(ROOT / "tests/programs/same_on_any_ranks.py", tmp_path, *parts.split(), ranks=ranks)
    assert f"agreed on {ranks} ranks" in result.stdout


ONE_RANK = """
from helpers import first_state, small_solver
from fastpm_ext.parallel import demand
demand.PATIENCE_SECONDS = 0.5
state = first_state(small_solver())
if state.comm.rank == 1:
    {}
state.comm.Barrier()
"""


@pytest.mark.parametrize(
    ("action", "message"), [("1 / 0", "ZeroDivisionError"), ("state.RHO", "Read it on every rank")]
)
def test_an_error_on_one_rank_ends_them_all(action, message):
    result = finish(start("-c", ONE_RANK.format(action), ranks=2), seconds=90)
    assert result.returncode
    assert message in result.stderr


def test_a_mistake_under_mpiexec_is_one_line(tmp_path):
    config = write_config(tmp_path, time={"stepper": "frog"})
    result = finish(start("-m", "fastpm_ext", "run", config, ranks=2), seconds=90)
    assert result.returncode == 1
    assert result.stderr.count("fastpm-ext: error: Unknown stepper") == 1
    assert "Traceback" not in result.stderr


FULL_DISK = """
import sys
from mpi4py import MPI
from fastpm_ext.cli import main
from fastpm_ext.space.state import State
def fail(state):
    raise OSError("No space left on device")
if MPI.COMM_WORLD.rank == 1:
    State.wrapped_positions = fail
sys.exit(main(sys.argv[1:]))
"""


def test_one_rank_failing_in_a_run_ends_it_and_publishes_nothing(tmp_path):
    result = finish(start("-c", FULL_DISK, "run", write_config(tmp_path), ranks=2), seconds=90)
    assert result.returncode
    assert "error on rank 1: No space left" in result.stderr
    assert not list((tmp_path / "output").glob("snapshot*"))


@pytest.mark.parametrize(
    ("variables", "remedy"),
    [
        ({"SLURM_STEP_NUM_TASKS": "4", "SLURM_NTASKS": "4", "SLURM_STEP_ID": "0"}, "srun --mpi=pmi"),
        ({"OMPI_COMM_WORLD_SIZE": "2"}, "the mpiexec of the MPI"),
        ({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}, None),  # a batch script itself
        ({"SLURM_STEP_NUM_TASKS": "4", "PMI_SIZE": "1"}, None),
    ],
)
def test_tasks_that_mpi_has_not_connected_stop_unless_they_are_meant_to_be_alone(
    tmp_path, monkeypatch, capsys, recwarn, variables, remedy
):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    if remedy:
        assert command("run", write_config(tmp_path)) == 1
        assert remedy in capsys.readouterr().err
        assert not (tmp_path / "output").exists()
    assert command("run", write_config(tmp_path), *["--alone"] * bool(remedy)) == 0
    assert "tasks were started" not in capsys.readouterr().err
    for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
        Solver(ParticleMesh([4] * 3, 16.0, comm), LCDM)
    assert sum("tasks were started" in str(warning.message) for warning in recwarn) == bool(remedy)


SMALL_MESSAGES = """
import pickle, sys
from mpi4py import MPI
from fastpm_ext.cli import main
from interruptions import after_step, sigterm
sizes = []
def dumps(*arguments):
    sizes.append(len(message := pickle.dumps(*arguments)))
    return message
MPI.pickle.__init__(dumps, pickle.loads)
with after_step(0, sigterm):
    assert main(sys.argv[1:]) == 143
assert main([*sys.argv[1:], "--resume"]) == 0
assert 0 < max(sizes) < 50_000, max(sizes)
"""


def test_a_cones_checkpoint_sends_no_map_as_one_message(tmp_path):
    sections = {"time": {"steps": 2}, "output": {"redshifts": [0.005, 0]}}
    config = write_config(tmp_path, lightcone={"z_max": 0.01, "nside": 128, "shells": 1}, **sections)
    launch("-c", SMALL_MESSAGES, "run", config, ranks=2)
    cone = Lightcone.open(tmp_path / "output/lightcone")
    assert cone.maps.sum() == cone.particles.csize > 1000


THINNED_ON_ONE_RANK = """
from helpers import first_state, relative_error, small_solver
from fastpm_ext import ForceOptions
solver = small_solver(12, box=24.0, force=ForceOptions(softening=0.8, substeps=2))
def thin(state):
    if state.a["S"] == 0.4 and state.comm.rank == 1:
        state.Q, state.S, state.P = state.Q[::2], state.S[::2], state.P[::2]
thin(split := solver.nbody(first_state(solver), [0.1, 0.4]))
whole = solver.nbody(first_state(solver), [0.1, 0.4, 0.5], on_stage=thin)
assert relative_error(whole.P, solver.nbody(split, [0.4, 0.5]).P) < 1e-12 and whole.csize == 1440
"""


def test_all_ranks_learn_that_one_has_removed_particles():
    launch("-c", THINNED_ON_ONE_RANK, ranks=3)


WATCHED_BY_ONE_RANK = """
import fastpm.core, numpy as np, pytest
from helpers import first_state, small_solver
from nbodykit.cosmology import Planck15
from fastpm_ext import ForceOptions, evolve
solver, calls = small_solver(), []
rank, note = solver.pm.comm.rank, lambda *call: calls.append(len(call))
plain = solver.nbody(first_state(solver), [0.1, 0.4])
monitor, on_stage = (note if rank == own else None for own in (0, 1))
watched = solver.nbody(first_state(solver), [0.1, 0.4], monitor, on_stage=on_stage)
assert np.array_equal(plain.P, watched.P) and set(calls) == [{6}, {1}, set()][rank]
theirs = fastpm.core.Solver(solver.pm, Planck15, B=2)
ends = [fastpm.core.StateVector(theirs, plain.Q) for _ in range(2)]
for state, call in zip(ends, (None, monitor)):
    state.S, state.P, state.a = plain.S.copy(), plain.P.copy(), dict(plain.a)
    evolve(theirs, state, [0.4, 0.5], stepper="bullfrog", monitor=call)
assert np.array_equal(ends[0].P, ends[1].P)
solver = small_solver(force=ForceOptions(softening=0.8, substeps=3, nesting=0.3 + rank / 10))
with pytest.raises(ValueError, match="different stages, steppers, forces"):
    solver.nbody(first_state(solver), [0.1, 0.4])
"""


MANY_SOLVERS = """
import gc
from helpers import LCDM
from pmesh.pm import ParticleMesh
from fastpm_ext import Solver
pm, plans = ParticleMesh([32, 32, 4], 128.0), []
for _ in range(3):
    slabs = Solver(pm, LCDM, B=2).gravity.grid.pm
    assert len(slabs.np) == 1
    plans.append(slabs.plans)
    del slabs
    gc.collect()
assert plans[0] is plans[1] is plans[2]
"""


def test_solvers_one_after_another_share_their_slabs_and_so_a_communicator():
    launch("-c", MANY_SOLVERS, ranks=2)


def test_callbacks_may_differ_between_ranks_but_forces_may_not():
    launch("-c", WATCHED_BY_ONE_RANK, ranks=3)
