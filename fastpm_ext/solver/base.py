"""What a solver holds: its meshes, background and force."""

import math
import warnings
from contextlib import suppress
from dataclasses import asdict
from typing import Any, Self

import numpy as np
from pmesh.pm import ParticleMesh

from ..gravity.clustering import clustering
from ..gravity.force import Gravity
from ..gravity.options import ForceOptions
from ..gravity.pickling import can_be_pickled, mesh_from_recipe, mesh_recipe
from ..gravity.soundness import lattice_doubt
from ..loop.fastpm_step import FastPMStep
from ..parallel.launchers import warn_of_unconnected_tasks
from ..parallel.memory import require_memory
from ..parallel.mpi import abort_on_uncaught_errors, together
from ..parallel.threads import thread_count
from ..space.fourier import require_mesh
from ..space.shapes import SolverState, StepObject
from ..states.vector import StateVector
from ..steppers import Stepper, get_stepper
from ..support.checks import alike, positive
from ..time.background import Background
from ..time.cosmologies import Cosmology
from ..time.dark_energy import other_table_of_w
from ..time.neutrinos import LinearNeutrinos
from ..time.transfers import background_and_neutrinos
from .presets import Preset, Settings


class SolverBase:
    preset: Preset | None = None
    neutrinos: LinearNeutrinos | None = None
    _is_reviewed_by_caller = False
    _said: frozenset[str] = frozenset()

    def __init__(
        self,
        pm: ParticleMesh,
        cosmology: Cosmology,
        B: float = 1,
        a_linear: float = 1.0,
        *,
        stepper: str | Stepper = "fastpm-kdk",
        force: ForceOptions | None = None,
        radiation: bool = False,
        neutrinos: str | LinearNeutrinos | None = None,
        threads: int | None = None,
    ) -> None:
        require_mesh(pm)
        abort_on_uncaught_errors()
        warn_of_unconnected_tasks(pm.comm)
        with together(pm.comm):
            check_mesh(pm, B)
            self.stepper = get_stepper(stepper)
            self.background, self.neutrinos = background_and_neutrinos(cosmology, radiation, neutrinos)
            self.a_linear = positive("a_linear", a_linear)
            self._requested_force = force = checked_options(force) or ForceOptions()
        self.pm, self.cosmology, self.B = pm, cosmology, B
        cells = np.rint(pm.Nmesh * B)
        require_memory(pm.comm, cells.prod() * pm.dtype.itemsize / pm.comm.size, "The force mesh alone")
        self.threads = thread_count(pm.comm, threads)
        self.gravity = Gravity(pm.reshape(Nmesh=cells.astype(int)), force, self.threads, pm, self.neutrinos)
        self._force_doubted = False
        if not self._is_reviewed_by_caller:
            self._review_force(pm.Nmesh.prod())

    @classmethod
    def from_settings(cls, pm: ParticleMesh, cosmology: Cosmology, settings: Settings, **arguments: Any) -> Self:
        """For callers that know the run, and so can judge its force better than the constructor."""
        solver = cls.__new__(cls)
        solver.preset, solver._is_reviewed_by_caller = settings.preset, True  # noqa: SLF001
        cls.__init__(solver, pm, cosmology, settings.B, stepper=settings.stepper, force=settings.force, **arguments)
        return solver

    @property
    def fpm(self) -> ParticleMesh:
        """The force mesh."""
        return self.gravity.pm

    @fpm.setter
    def fpm(self, mesh: ParticleMesh) -> None:
        self.gravity = Gravity(mesh, self._requested_force, self.threads, neutrinos=self.neutrinos)

    @property
    def force(self) -> ForceOptions:
        """The options of the force, with the default window filled in."""
        return self.gravity.options

    @property
    def nbodystep(self) -> StepObject:
        """A subclass may return its own step object here; `nbody` then uses that object's force."""
        return FastPMStep(self)

    def adopt(self, state: SolverState) -> StateVector:
        """Tie a state from a file, from another solver or from fastpm to this solver's meshes."""
        with together(self.pm.comm):
            if not all(hasattr(state, name) for name in "QSPa"):
                raise TypeError(f"Expected a state, as from Solver.lpt or read_snapshot, not {type(state).__name__}.")
            box = state.BoxSize if isinstance(state, StateVector) else state.pm.BoxSize
            if len(box) != self.pm.ndim or not alike(box, self.pm.BoxSize):
                raise ValueError(f"The state fills a box of {box} Mpc/h, but the solver's is {self.pm.BoxSize}.")
            if getattr(state, "mass", None) is not None:
                raise ValueError("These particles have unequal masses, which the solver lacks. Read one type.")
            if getattr(state, "comm", self.pm.comm).size != self.pm.comm.size:
                raise ValueError("The state and the mesh live on different communicators. Give both the same.")
        if not isinstance(state, StateVector):
            foreign, state = state, StateVector(self, state.Q)
            foreign.a = dict(foreign.a)  # fastpm's copies share this dictionary with their original
            state.S, state.P, state.a = foreign.S, foreign.P, foreign.a
        _compare_cosmologies(state.header.get("cosmology", {}), self.background, self.neutrinos)
        state.recount()
        state.check_velocities(self.background)
        if state.solver is not self:
            state.derived.forget()
            state.attach(self)
        return state

    def release(self) -> None:
        """Free the force's buffers, for example before a large analysis. The next force allocates them again."""
        self.gravity.release()

    def setup(self, particles: int | None = None) -> dict[str, Any]:
        """What the error of a time step depends on: spacing and cell in Mpc/h, force and background."""
        force = {name: value for name, value in asdict(self.force).items() if name != "tuned"}
        return resolution(self.fpm, particles or self.pm.Nmesh.prod()) | force | self.background.parameters()

    def __getstate__(self) -> dict[str, Any]:
        if self.pm.comm.size > 1:
            raise TypeError("A solver on several ranks cannot be pickled. Make it again, or save its state.")
        return self.__dict__ | {
            "pm": mesh_recipe(self.pm),
            "gravity": mesh_recipe(self.fpm),
            # Functions made on the spot cannot be pickled. A registered stepper is found again by its name.
            "stepper": self.stepper if can_be_pickled(self.stepper) else self.stepper.name,
            "cosmology": self.cosmology if can_be_pickled(self.cosmology) else self.background,
        }

    def __setstate__(self, entries: dict[str, Any]) -> None:
        self.__dict__.update(entries, pm=mesh_from_recipe(entries["pm"]))
        self.threads = min(self.threads, thread_count(self.pm.comm))
        self.fpm = mesh_from_recipe(entries["gravity"])
        with suppress(ValueError):  # it may be registered later
            self.stepper = get_stepper(self.stepper)

    def _review_force(self, particles: int, a_end: float | None = None) -> None:
        cells_between = (self.fpm.Nmesh.prod() / particles) ** (1 / 3)
        spacing = resolution(self.fpm, particles)["particle_spacing"]
        most = math.inf if a_end is None else clustering(self.background, a_end, spacing)
        if self.pm.ndim == 3 and not self._force_doubted and (doubt := lattice_doubt(self.force, cells_between, most)):
            warnings.warn(doubt, stacklevel=3)
            self._force_doubted = True

    def _warn(self, *doubts: str) -> None:
        """Of each, once in the solver's life."""
        for doubt in doubts:
            if doubt not in self._said:
                warnings.warn(doubt, stacklevel=4)
                self._said |= {doubt}


def resolution(fpm: ParticleMesh, particles: int) -> dict[str, float]:
    return {
        "particle_spacing": float((fpm.BoxSize.prod() / particles) ** (1 / fpm.ndim)),
        "force_cell": float(np.mean(fpm.BoxSize / fpm.Nmesh)),
    }


def check_mesh(pm: ParticleMesh, B: float) -> None:
    positive("BoxSize", pm.BoxSize.min())
    cells = pm.Nmesh * positive("B", B)
    if not np.allclose(cells, np.rint(cells)) or cells.min() < 2:
        raise ValueError(f"B × Nmesh must be whole numbers, 2 or more, but B = {B} gives {cells}.")


def checked_options(force: object) -> ForceOptions | None:
    if force is not None and not isinstance(force, ForceOptions):
        raise TypeError(f"force must be a ForceOptions, such as ForceOptions(window='tsc'), not {force!r}.")
    return force


def _compare_cosmologies(stated: dict[str, Any], background: Background, neutrinos: LinearNeutrinos | None) -> None:
    tolerances = {"Omega_m": 0.01 * background.Omega_m, "Omega_k": 2e-3, "w0": 0.01, "wa": 0.01, "Omega_r": 1e-5}
    if "w" in stated or background.w:
        del tolerances["w0"], tolerances["wa"]
    if "Omega_m" in stated and (other := other_table_of_w(stated, background.parameters(), 0.01)):
        warnings.warn(f"The state was made with another dark energy than the solver's: {other}.", stacklevel=3)
    if stated.get("neutrinos") == "linear" and not neutrinos:
        warnings.warn(
            'The state was made with linear neutrinos, which this run lacks. Set neutrinos to "linear".',
            stacklevel=3,
        )
    if neutrinos and "m_nu" in stated and not math.isclose(sum(stated["m_nu"]), sum(neutrinos.masses), rel_tol=0.01):
        theirs, ours = (f"{sum(masses):.4g} eV" for masses in (stated["m_nu"], neutrinos.masses))
        warnings.warn(f"The state was made with neutrinos of {theirs}, but the solver has {ours}.", stacklevel=3)
    differing = [
        n for n, slack in tolerances.items() if n in stated and abs(stated[n] - getattr(background, n)) > slack
    ]
    if differing:
        theirs = ", ".join(f"{name.replace('Omega', 'Ω')} = {stated[name]:.4g}" for name in differing)
        ours = ", ".join(f"{getattr(background, name):.4g}" for name in differing)
        warnings.warn(f"The state was made with {theirs}, but the solver has {ours}.", stacklevel=3)
