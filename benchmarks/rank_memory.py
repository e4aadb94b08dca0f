"""The largest rank's peak memory in a run, in its halos and in its other products. Linux only; run it under mpiexec."""

import argparse
import ctypes
import re
import tempfile
import time
import warnings
from pathlib import Path

from cases import COMM, OMEGA_M, SEED, mesh, tabulated_power

from fastpm_ext import Background, Lightcone, Solver, analysis
from fastpm_ext.halos import halo_table
from fastpm_ext.io.field_writer import write_field
from fastpm_ext.io.record import provenance

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--side", type=int, default=256, help="particles along a side, 500/256 Mpc/h apart")
parser.add_argument("--depths", type=float, nargs="*", default=[0.1], help="z_max of full-sky cones, 0.015 thick")
parser.add_argument("--opening", type=float, help="in degrees, for cones from z = 0.005 on")
flags = parser.parse_args()
warnings.simplefilter("ignore")


def status(name):
    return 1024 * int(re.findall(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def measure_all(side, folder, say):
    libraries, solver = status("VmRSS"), Solver.from_preset(mesh(side), Background(OMEGA_M), "fast")

    def measure(name, work):
        solver.release()
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        began = time.perf_counter()
        work()
        peak = max(COMM.allgather(status("VmHWM") - libraries))
        seconds = time.perf_counter() - began
        say(f"{name}: {peak / 1e6:.0f} MB, {peak * COMM.size / side**3:.0f} bytes a particle, {seconds:.1f} s")

    state = solver.lpt(solver.linear(solver.whitenoise(SEED), power), None, 0.04)
    measure("run", lambda: solver.nbody(state, solver.make_stages(0.04, 0.7)))
    for z in flags.depths if side == flags.side else [0.02]:
        for masses in ((), ("200m",)):
            place = {"z_min": z - 0.015, "particles": False, "folder": f"{folder}/cone", "overwrite": True}
            place |= {"z_min": 0.005, "opening": flags.opening, "direction": (3, 2, 1)} if flags.opening else {}
            cone, stages = Lightcone(z, **place, halos=True, masses=masses), [0.7, 1 / (1 + place["z_min"] - 0.005)]
            start = state.S.copy(), state.P.copy()
            libraries += (spare := 2 * state.S.nbytes)
            measure(
                f"a step with a cone's halos at z = {z} {masses}",
                lambda c=cone, s=stages: solver.nbody(state, s, lightcone=c),
            )
            (state.S, state.P), state.a = start, dict.fromkeys("SPF", 0.7)
            libraries -= spare
    solver.nbody(state, [0.7, 0.8, 0.9, 1.0])
    measure("groups", lambda: halo_table(state, 0.2, 20))
    measure("groups and spheres", lambda: halo_table(state, 0.2, 20, masses=("200m", "200c", "vir")))
    path, record = Path(folder, f"density-{side}"), provenance(state.header) | {"Time": 1.0}
    measure("density, written", lambda: write_field(path, analysis.density_modes(state), "density", "bigfile", record))
    measure("velocity", lambda: analysis.velocity_field(state))


with tempfile.TemporaryDirectory() as name:
    power, name = tabulated_power(), COMM.bcast(name)
    measure_all(32, name, lambda _: None)  # loads the kernels
    measure_all(flags.side, name, print if COMM.rank == 0 else lambda _: None)
    COMM.Barrier()
