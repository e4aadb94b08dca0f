"""The counterpart of fastpm's `Solver`, with a choice of stepper and the tuned force."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import asdict, fields, replace
from typing import Any, Self

import numpy as np
from pmesh.pm import ParticleMesh

from ..gravity.heating import growth_of_first_halos, heating_doubt
from ..gravity.options import ForceOptions
from ..lightcone import Lightcone
from ..loop.driver import System, run
from ..loop.fastpm_step import FastPMStep
from ..loop.systems import OwnForce, StepForce, prepare_state
from ..parallel.mpi import together
from ..space.shapes import Monitor, SolverState
from ..states.vector import StateVector
from ..steppers import Stepper, get_stepper
from ..steppers.schedule import make_schedule
from ..steppers.substeps import Substeps
from ..support.checks import positive
from ..time.background import Background
from ..time.cosmologies import Cosmology
from ..time.stages import Stepping, make_stages, same_time
from . import presets
from .base import check_mesh, checked_options, resolution
from .between import Watcher, checked_outputs
from .presets import Preset
from .starts import Starts


class Solver(Starts):
    """Initial conditions on the mesh `pm`, and forces on a mesh `B` times finer. Every method is collective.

    cosmology: an nbodykit, classylss or astropy object, a `Background`, or any object with `Om0`.
    a_linear: the scale factor to which the linear field belongs.
    stepper: a name, a `Stepper`, or a `Plan`.
    radiation: include photons and neutrinos in the background.
    threads: for each rank; by default its share of the cores.
    """

    @classmethod
    def from_preset(
        cls,
        pm: ParticleMesh,
        cosmology: Cosmology,
        name: str,
        *,
        a_start: float = presets.USUAL_START,
        a_end: float = 1.0,
        **arguments: Any,
    ) -> Self:
        """A solver whose B, force, stepper and `make_stages` give the accuracy "fast", "halos" or "nbody".

        It is for one particle on each node of `pm`, and a run from `a_start` to `a_end`. Any argument of
        `Solver`, or any single option of the force such as `softening`, replaces the preset's choice.
        """
        check_mesh(pm, B=2)
        with together(pm.comm):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the solver will give them
                background = Background.from_cosmology(cosmology, radiation=arguments.get("radiation", False))
            spacing = resolution(pm, pm.Nmesh.prod())["particle_spacing"]
            preset = Preset(name, background, spacing, positive("a_start", a_start), positive("a_end", a_end))
            given = {
                option.name: arguments.pop(option.name) for option in fields(ForceOptions) if option.name in arguments
            }
            force = checked_options(arguments.pop("force", None))
            stepper = get_stepper(arguments.pop("stepper", presets.STEPPER))
            force = replace(force, **given) if force else preset.force(stepper, given)
        with warnings.catch_warnings():
            if preset.vouches_for(force):
                warnings.filterwarnings("ignore", "With 2 cells between particles")
            solver = cls(pm, cosmology, arguments.pop("B", presets.B), stepper=stepper, force=force, **arguments)
        solver.preset = preset
        return solver

    def make_stages(
        self, a_start: float, a_end: float, steps: int | None = None, outputs: Iterable[float] = ()
    ) -> np.ndarray:
        """The stages that go with the preset. Without one, they are uniform in D, and `steps` is needed."""
        if self.preset:
            return self.preset.stages(a_start, a_end, steps, list(outputs), self.force)
        if steps is None:
            raise ValueError("This solver has no preset to choose the steps. Give steps, or use Solver.from_preset.")
        return make_stages(self.background, a_start, a_end, steps, outputs=outputs)

    def nbody(
        self,
        state: SolverState,
        stepping: Stepping,
        monitor: Monitor | None = None,
        *,
        stepper: str | Stepper | None = None,
        on_stage: Callable[[StateVector], object] | None = None,
        outputs: Iterable[float] | None = None,
        on_output: Callable[[StateVector], object] | None = None,
        lightcone: Lightcone | None = None,
    ) -> StateVector:
        """Evolve `state` in place through `stepping`, which is stages or `leapfrog(stages)`; return it.

        `monitor(action, ai, ac, af, state, event)` is called after every kick, drift and force.
        `on_stage(state)` is called once at each stage, and costs less. `stepper` overrides the solver's.
        `on_output(snapshot)` gets a new state at each scale factor of `outputs`, which need not be stages.
        Neither those nor a `lightcone` cost a force, or change the run.
        """
        state = self.adopt(state)
        step, spacing = self.nbodystep, resolution(self.fpm, state.csize)["particle_spacing"]
        with together(self.pm.comm):
            scheme = get_stepper(self.stepper if stepper is None else stepper)
            if self.force.substeps > 1 and type(step) is not FastPMStep:
                raise ValueError("A solver with its own nbodystep cannot take substeps. Set substeps to 1.")
            substeps = Substeps(self.force.substeps, growth_of_first_halos(self.background, spacing))
            schedule = make_schedule(scheme, self.background, stepping, substeps=substeps)
            if not all(callback is None or callable(callback) for callback in (monitor, on_stage)):
                raise TypeError("monitor and on_stage must be functions. Name a stepper with stepper=.")
            times = checked_outputs(outputs, on_output, schedule.stages)
            if not (lightcone is None or isinstance(lightcone, Lightcone)):
                raise TypeError(f"lightcone must be a Lightcone, not {type(lightcone).__name__}.")
        if len(set(self.pm.comm.allgather((scheme.name, schedule.stages.tobytes(), *times, not lightcone)))) > 1:
            raise ValueError("The ranks were given different stages, steppers or outputs. All must pass the same.")
        prepare_state(state, self.pm.comm, schedule)
        scheme.review(self.setup(state.csize))
        self._review_force(state.csize)
        if doubt := heating_doubt(self.force, self.background, schedule.stages, spacing):
            warnings.warn(doubt, stacklevel=2)
        system: System[Any] = (
            OwnForce(state, self.gravity, self.background, schedule)
            if type(step) is FastPMStep
            else StepForce(state, step, schedule)
        )
        force = asdict(self.force) | {"Nmesh": self.fpm.Nmesh.tolist()}
        stages = _stages_before(state.header.get("stages", []), schedule.start) + schedule.stages.tolist()
        state.header |= {"stepper": scheme.name, "stages": stages, "force": force}
        for name in ("preset", "interpolated"):
            state.header.pop(name, None)
        state.header |= {"preset": self.preset.name} if self.preset else {}
        # Until the first force, reading F computes it, so the start is as good a time for it as any.
        state.a["F"] = schedule.start
        if not schedule.opens_with_kick:
            state.derived.forget()
        if times or lightcone:
            recorder = lightcone.follow(state, self.background, schedule.stages, self.threads) if lightcone else None
            on_stage = Watcher(self.background, schedule.stages, times, on_output, on_stage, recorder, self.threads)
        run(system, schedule.operations, monitor, on_stage)
        return state


def _stages_before(history: list[float], start: float) -> list[float]:
    """A checkpoint's history runs on past its time, and a reversed run's is not sorted."""
    matches = [index for index, a in enumerate(history) if same_time(a, start)]
    return history[: matches[-1]] if matches else [a for a in history if a < start]
