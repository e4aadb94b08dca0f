"""Where a job's first state comes from: a seed, a field in a file, or a snapshot."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from pmesh.pm import ComplexField

from ..initial.linear import Power
from ..initial.nongaussian import potential_power, primordial_parameters
from ..io.field_reader import FieldFile, open_field
from ..parallel.mpi import together
from ..solver import Solver
from ..states.reading import state_from_file
from ..states.vector import StateVector
from .universe import Universe, class_errors

if TYPE_CHECKING:
    from .job import Job


class ClassPower:
    """CLASS's spectrum at z = 0. It remembers its last answer, since every seed asks for the same k."""

    def __init__(self, universe: Universe) -> None:
        self._universe, self._last = universe, (np.empty(0), np.empty(0))

    @cached_property
    def spectrum(self) -> Any:
        from nbodykit.cosmology import LinearPower

        with class_errors():
            power = LinearPower(self._universe.for_class(), 0, "CLASS")
            power.sigma8 = self._universe.config.cosmology.sigma8
        return power

    def __call__(self, k: np.ndarray) -> np.ndarray:
        if not np.array_equal(k, self._last[0]):
            self._last = k, self.spectrum(k)
        return self._last[1]


class Origin:
    """Making one checks the files' headers. Its methods are collective."""

    def __init__(self, job: "Job") -> None:
        self._job, self._initial = job, job.config.initial
        self.field = self._open_field()
        cosmology = job.config.cosmology
        if self._initial.f_NL and job.table:
            if cosmology.A_s is None:
                raise ValueError("With a table, initial.f_NL needs cosmology.A_s, and the n_s and h of that table.")
            potential_power(cosmology.A_s, cosmology.n_s, cosmology.h)
        elif cosmology.A_s is not None:
            raise ValueError("cosmology.A_s is only for initial.f_NL with a table. CLASS is normalised by sigma8.")

    @property
    def power(self) -> Power:
        return self._job.table or self._job.class_power

    @property
    def uses_class(self) -> bool:
        return not (self._job.table or self._job.file or self._initial.linear)

    @property
    def a_of_field(self) -> float:
        z = self._initial.linear_redshift
        return (self.field and self.field.a) or 1.0 if z is None else 1 / (1 + z)

    def noise(self) -> ComplexField:
        initial, solver = self._initial, self._job.solver
        if self.field is None:
            return solver.whitenoise(initial.seed, initial.fixed, initial.paired)
        noise = self._read()
        if initial.fixed:
            np.divide(noise.value, np.abs(noise.value), out=noise.value, where=noise.value != 0)
        return noise

    def linear(self) -> ComplexField:
        """At the solver's `a_linear`."""
        job, initial, cosmology = self._job, self._initial, self._job.config.cosmology
        if initial.linear:
            linear = self._read()
            linear.value *= job.background.D(job.solver.a_linear) / job.background.D(self.a_of_field)
            return linear
        primordial: dict[str, Any] = {"A_s": cosmology.A_s, "n_s": cosmology.n_s, "h": cosmology.h}
        with together(job.comm):
            if self.uses_class:
                primordial = primordial_parameters(job.class_power.spectrum)
        return job.solver.linear(self.noise(), self.power, f_NL=initial.f_NL, **primordial)

    def first_state(self) -> StateVector:
        job, cosmology = self._job, self._job.config.cosmology
        if job.file:
            return job.solver.adopt(state_from_file(job.file, job.comm, job.dtype))
        state = self.start_from(job.solver, self.linear(), job.a_start)
        state.header["cosmology"] |= {"h": cosmology.h, "Ob0": cosmology.Omega_b}
        if self.uses_class:
            state.header["cosmology"] |= {"n_s": cosmology.n_s, "sigma8": cosmology.sigma8, "m_nu": cosmology.m_nu}
        if self.field:
            state.header["start"] += f", from the {self.field.kind} in {self.field.path.name}"
        return state

    def start_from(self, solver: Solver, linear: ComplexField, a: float) -> StateVector:
        initial = self._initial
        if initial.method == "lpt":
            return solver.lpt(linear, None, a, initial.order, spectral=initial.spectral)
        return solver.start_from_zero(linear, None, a, stepper=initial.method)

    def _read(self) -> ComplexField:
        assert self.field
        modes = self.field.read(self._job.solver.pm)
        modes.value *= -1 if self._initial.paired else 1
        modes.attrs = {"fixed": self._initial.fixed, "paired": self._initial.paired}
        return modes

    def _open_field(self) -> FieldFile | None:
        job, initial = self._job, self._initial
        if not (name := initial.noise or initial.linear):
            return None
        field = open_field(job.config.path(name), "noise" if initial.noise else "linear", initial.swap_xz)
        if field.sides != (job.side,) * 3:
            raise ValueError(f"{name} has a mesh of {list(field.sides)}, but box.particles is {job.side}. Match them.")
        if initial.linear and field.size and not math.isclose(field.size, job.size, rel_tol=1e-5):
            raise ValueError(f"{name} fills a box of {field.size:.6g} Mpc/h, but box.size is {job.size:g}. Match them.")
        return field
