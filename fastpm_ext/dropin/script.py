"""`python -m fastpm_ext.main FOLDER` runs FOLDER/config.py as fastpm's main does, and writes the same files there.

The config may also set `stepper`. Spectra are of the stages, whichever times the stepper takes its forces at.
"""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from nbodykit import lab
from nbodykit.cosmology import Cosmology, EHPower, LinearPower, Planck15
from pmesh.pm import ComplexField, ParticleMesh

from ..io.atomic import atomic, check_writable
from ..io.record import is_storable
from ..io.text import read_text
from ..parallel.mpi import together
from ..solver import Solver
from ..states.vector import StateVector
from ..time.stages import autostages, leapfrog, same_time

_HELPERS = {
    "Cosmology": Cosmology,
    "EHPower": EHPower,
    "Planck15": Planck15,
    "autostages": autostages,
    "linspace": np.linspace,
    "nlab": lab,
}
PARSER = argparse.ArgumentParser(prog="python -m fastpm_ext.main", description=__doc__)
PARSER.add_argument("config", help="the folder that holds config.py")


class Config(dict[str, Any]):
    """fastpm's defaults, and whatever the folder's config.py assigns. `pm` is the particles' mesh."""

    def __init__(self, path: str | os.PathLike) -> None:
        self.prefix = os.fspath(path)
        names = _HELPERS | {"boxsize": 1380.0, "nc": 64, "ndim": 3, "shift": 0.0, "seed": 1985, "unitary": False}
        names |= {"cosmology": Planck15, "powerspectrum": LinearPower(Planck15, 0, "EisensteinHu")}
        names |= {"pm_nc_factor": 2, "resampler": "tsc", "stepper": "fastpm-kdk"}
        names |= {"stages": np.linspace(0.1, 1.0, 5), "aout": [1.0]}
        exec(compile(read_text(self.makepath("config.py"), "config"), self.makepath("config.py"), "exec"), names)
        super().__init__({name: value for name, value in names.items() if name not in {*_HELPERS, "__builtins__"}})
        self.finalize()

    def finalize(self) -> None:
        """Check the keys and make `pm`. Call it again after changing them."""
        self["aout"] = np.atleast_1d(self["aout"])
        if missing := [float(a) for a in self["aout"] if not any(same_time(a, stage) for stage in self["stages"])]:
            raise ValueError(f"aout holds {missing}, which the stages lack. autostages makes stages that have them.")
        self.pm = ParticleMesh([self["nc"]] * self["ndim"], self["boxsize"], resampler=self["resampler"])

    def makepath(self, filename: str) -> str:
        """The path of a file in the config's folder."""
        return os.path.join(self.prefix, filename)


def main(args: Sequence[str] | None = None) -> None:
    """Run the config.py of the folder that `args`, or else the command line, names. Collective."""
    config = Config(PARSER.parse_args(args).config)
    with together(config.pm.comm):
        check_writable(Path(config.prefix))
        stepping = list(leapfrog(config["stages"]))
    solver = Solver(config.pm, config["cosmology"], config["pm_nc_factor"], stepper=config["stepper"])
    linear = solver.linear(solver.whitenoise(config["seed"], config["unitary"]), config["powerspectrum"])
    state = solver.lpt(linear, config.pm.generate_uniform_particle_grid(shift=config["shift"]), config["stages"][0])
    _write_power(config, solver, linear, "power-linear.txt", 1.0)
    attributes = {name: value for name, value in config.items() if is_storable(value)}
    attributes |= {"m_nu": masses} if is_storable(masses := getattr(solver.cosmology, "m_nu", None)) else {}

    def monitor(action: str, ai: float, ac: float, af: float, state: StateVector, event: object) -> None:
        times = " ".join(f"{name} {state.a[name]:06.4f}" for name in "SPF")
        _say(config, f"Step {action} {ai:06.4f} - ({ac:06.4f}) -> {af:06.4f} {times}")
        if not state.synchronized:
            return
        a = state.time("S")
        _write_power(config, solver, solver.gravity.density(state).r2c(out=Ellipsis), f"power-{a:06.4f}.txt", a)
        if any(same_time(a, output) for output in config["aout"]):
            state.save(path := config.makepath(f"fpm-{a:06.4f}"), attributes, overwrite=True, wrapped=False)
            _say(config, f"wrote {path}")

    solver.nbody(state, stepping, monitor)


def _write_power(config: Config, solver: Solver, modes: ComplexField, name: str, a: float) -> None:
    """The columns are k, P, the number of modes, and P over the square of the growth since a = 1."""
    power, comm = lab.FFTPower(lab.FieldMesh(modes), mode="1d").power, config.pm.comm
    own_growth = getattr(solver.cosmology, "scale_independent_growth_factor", None)
    growth = own_growth(1 / a - 1) if own_growth else solver.background.D(a) / solver.background.D(1.0)
    P = power["power"].real
    with atomic(config.makepath(name), True, comm) as target, together(comm):
        if comm.rank == 0:
            np.savetxt(target, np.column_stack([power["k"], P, power["modes"], P / growth**2]))
    _say(config, f"wrote {config.makepath(name)}")


def _say(config: Config, message: str) -> None:
    if config.pm.comm.rank == 0:
        print(message, flush=True)
