import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
from pmesh.pm import ParticleMesh

from fastpm_ext import Background, Solver

ROOT = Path(__file__).parent.parent
LCDM, EDS = Background(0.3175), Background(1.0)


def power(k):
    """Roughly ΛCDM's shape and amplitude."""
    return 4e6 * k / (1 + (k / 0.03) ** 2) ** 1.65 / 2


def relative_error(values, truth):
    return np.sqrt(np.mean(np.abs(np.subtract(values, truth)) ** 2) / np.mean(np.abs(truth) ** 2))


def small_solver(side=8, ndim=3, dtype="f8", cosmology=LCDM, B=2, box=None, **options):
    return Solver(ParticleMesh([side] * ndim, box or 4.0 * side, dtype=dtype), cosmology, B=B, **options)


def first_state(solver, a=0.1, seed=3, Q=None, **options):
    scale = 1.0 if solver.pm.ndim == 3 else 0.1
    return solver.lpt(solver.linear(solver.whitenoise(seed), lambda k: scale * power(k)), Q, a, **options)


def start(*arguments, ranks=1, cwd=None, **variables):
    """Start Python in its own process group, under mpiexec for several ranks."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    # Ranks outnumber cores here, so they must be allowed to, and must not spin while they wait.
    crowded = {
        "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
        "MPIR_CVAR_POLLS_BEFORE_YIELD": "1",
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    modules = os.pathsep.join(str(ROOT / folder) for folder in ("tests", "tests/programs/without_jax"))
    env = os.environ | crowded | {"PATH": path, "PYTHONPATH": modules} | variables
    command = [*(["mpiexec", "-n", str(ranks)] if ranks > 1 else []), sys.executable, *map(str, arguments)]
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, env=env, cwd=cwd, text=True, start_new_session=True, **streams)


def finish(process, seconds=240):
    """The limit turns a hang into a failure."""
    try:
        stdout, stderr = process.communicate(timeout=seconds)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        raise AssertionError(f"still running after {seconds} s: {process.communicate()}") from None
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def launch(*arguments, **options):
    result = finish(start(*arguments, **options))
    assert result.returncode == 0, result.stdout + result.stderr
    return result
