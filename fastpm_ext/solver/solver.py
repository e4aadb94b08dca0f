"""The counterpart of fastpm's `Solver`, with a choice of stepper and the tuned force."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields, replace
from typing import Any, Self

import numpy as np
from pmesh.pm import ParticleMesh

from ..adjoint.course import Course, Tracing, check_schedule, check_watchers
from ..adjoint.pull import Pull
from ..gravity.heating import heating_doubt
from ..gravity.options import ForceOptions
from ..initial.linear import FieldLike
from ..lightcone import Lightcone
from ..loop.fastpm_step import FastPMStep
from ..loop.observers import AtEachStage, Observer
from ..loop.systems import on_every_rank, overrides, prepare_state
from ..parallel.mpi import require_same, together
from ..space.fourier import require_mesh
from ..space.shapes import Monitor, Particles, SolverState
from ..space.state import require_particles
from ..states.vector import StateVector
from ..steppers import Stepper, get_stepper
from ..steppers.schedule import Schedule, make_schedule
from ..support.checks import positive, whole
from ..time.cosmologies import Cosmology
from ..time.stages import Stepping, knots_of, listed, make_stages
from ..time.transfers import background_and_neutrinos
from .base import check_mesh, checked_options, resolution
from .evolution import evolve, force_record, schedule_for, stages_so_far
from .outputs import Outputs, checked_outputs
from .presets import TUNED_START, Given, Preset, choose, doubt_of_other_run, doubt_of_stepper
from .starts import Starts, lpt_of


class Solver(Starts):
    """Initial conditions on the mesh `pm`, and forces on a mesh `B` times finer. Every method is collective.

    cosmology: a `Background`, an object of nbodykit, astropy, CLASS, CAMB or CCL, or any with `Om0` or `Omega_m`.
    a_linear: the scale factor to which the linear field belongs.
    stepper: a name, a `Stepper`, or a `Plan`.
    radiation: include photons and neutrinos in the background.
    neutrinos: "linear" lets massive ones cluster linearly, and implies `radiation`. The particles are then the cold
        matter. It needs a cosmology of nbodykit, classylss or astropy. With a `Background`, give another solver's
        `neutrinos`.
    threads: for each rank; by default its share of the cores.
    """

    _own_stages: tuple[float, ...] = ()  # that the preset last chose. Their early steps suit the whole run.

    @classmethod
    def from_preset(
        cls,
        pm: ParticleMesh,
        cosmology: Cosmology,
        name: str,
        *,
        a_start: float = TUNED_START,
        a_end: float = 1.0,
        outputs: Iterable[float] = (),
        **arguments: Any,
    ) -> Self:
        """A solver whose B, force, stepper and `make_stages` give the accuracy "fast", "halos" or "nbody".

        It is for one particle on each node of `pm`, and a run from `a_start` to `a_end` with `outputs` at those scale
        factors. Any argument of `Solver`, or any single option of the force such as `softening`, replaces the preset's
        choice.
        """
        require_mesh(pm)
        check_mesh(pm, B=2)
        with together(pm.comm):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the solver will give them
                asked = arguments.get("radiation", False), arguments.get("neutrinos")
                background, _ = background_and_neutrinos(cosmology, *asked)
            ends = positive("a_start", a_start), positive("a_end", a_end)
            knots = knots_of(*ends, outputs) if ends[0] < ends[1] else []
            spacing = resolution(pm, pm.Nmesh.prod())["particle_spacing"]
            preset = Preset(name, background, spacing, *ends, outputs=tuple(knots[1:-1]), ndim=pm.ndim)
            options = {key.name: arguments.pop(key.name) for key in fields(ForceOptions) if key.name in arguments}
            stepper, force = get_stepper(arguments.pop("stepper", "bullfrog")), arguments.pop("force", None)
            settings = choose(preset, Given(arguments.pop("B", Given.B), stepper, checked_options(force), options))
        solver = cls.from_settings(pm, cosmology, settings, **arguments)
        solver._warn(*settings.doubts)  # noqa: SLF001
        solver._review_force(pm.Nmesh.prod(), preset.a_end)  # noqa: SLF001
        return solver

    def make_stages(
        self, a_start: float, a_end: float, steps: int | None = None, outputs: Iterable[float] = ()
    ) -> np.ndarray:
        """The stages that go with the preset. Without one, they are uniform in D, and `steps` is needed.

        Each of `outputs` is a stage. They add to a preset's steps, as do those given to `from_preset`, but are
        among `steps` if that is given.
        """
        if self.preset is None:
            if steps is None:
                raise ValueError(
                    "This solver has no preset to choose the steps. Give steps, or use Solver.from_preset."
                )
            return make_stages(self.background, a_start, a_end, steps, outputs=outputs)
        a_start, *inner, a_end = knots_of(a_start, a_end, outputs)
        if steps is None:
            inner += [a for a in self.preset.outputs if a_start < a < a_end]
        actual = replace(self.preset, a_start=a_start, a_end=a_end, outputs=tuple(inner))
        stages = self._under_preset(actual, steps=steps)
        self._own_stages = tuple(stages) if steps is None else ()
        return stages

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

        After an error the state can go on if it stands at a stage, and is otherwise refused.
        """
        state = self.adopt(state)
        require_particles(state.csize)
        spacing = resolution(self.fpm, state.csize)["particle_spacing"]
        with together(self.pm.comm):
            scheme = get_stepper(self.stepper if stepper is None else stepper)
            if self.force.substeps > 1 and type(self.nbodystep) is not FastPMStep:
                raise ValueError("A solver with its own nbodystep cannot take substeps. Set substeps to 1.")
            if self.neutrinos and not isinstance(self.nbodystep, FastPMStep):
                raise ValueError("This nbodystep's force knows no neutrinos. Derive it from fastpm_ext's FastPMStep.")
            schedule = schedule_for(scheme, self.background, stepping, self.force, spacing)
            if not all(callback is None or callable(callback) for callback in (monitor, on_stage)):
                raise TypeError("monitor and on_stage must be functions. Name a stepper with stepper=.")
            times = checked_outputs(outputs, on_output, schedule.stages)
            if not (lightcone is None or isinstance(lightcone, Lightcone)):
                raise TypeError(f"lightcone must be a Lightcone, not {type(lightcone).__name__}.")
        self._compare_ranks(schedule, *times, not lightcone)
        monitor, on_stage = (on_every_rank(self.pm.comm, callback) for callback in (monitor, on_stage))
        prepare_state(state, self.pm.comm, schedule)
        self._review_run(state, schedule, times, lightcone)
        observers: list[Observer[Any]] = []
        if lightcone:
            observers.append(
                lightcone.follow(state, self.background, schedule.stages, self.threads, force_record(self))
            )
        if on_output and times:
            observers.append(Outputs(times, schedule.stages, lambda _, s: on_output(s), self.threads, copies=True))
        if on_stage:
            observers.append(AtEachStage(on_stage))
        evolve(self, state, schedule, observers, monitor)
        return state

    def vjp(
        self,
        linear: FieldLike,
        stages: Stepping,
        order: int = 2,
        spectral: bool | None = None,
        *,
        stepper: str | Stepper | None = None,
        **watchers: object,
    ) -> tuple[StateVector, Pull]:
        """The state of `nbody(lpt(linear, None, stages[0], order, spectral=spectral), stages)`, and its `Pull`.

        That is the exact adjoint of this very run. It needs a force without pairs, and an `order` of 1 or 2.
        Monitors, outputs and light cones are refused, since no gradient would pass through them.
        """
        course = self._course(linear, stages, order, spectral, stepper, watchers)
        state = self._started(course.start, None, course.schedule.start, order)
        prepare_state(state, self.pm.comm, course.schedule)
        self._review_run(state, course.schedule, (), None)
        system = Tracing(state, course, self.gravity)
        evolve(self, state, course.schedule, (), own=system)
        return state, Pull(course, (state.Q, state.S, state.P), system.trail)

    def _course(
        self, linear: FieldLike, stages: Stepping, order: int, spectral: bool | None, stepper: str | Stepper | None,
        watchers: dict[str, object],
    ) -> Course:  # fmt: skip
        with together(self.pm.comm):
            check_watchers(watchers)
            if isinstance(linear, Particles):
                raise TypeError("vjp begins with a linear field, not with particles. Give it what lpt would get.")
            if self.force.softening:
                raise ValueError('The pair force has no adjoint. Leave out softening, or take the preset "fast".')
            is_own = {name: overrides(self, name) for name in ("lattice", "lpt", "nbody")}
            is_own["nbodystep"] = type(self.nbodystep) is not FastPMStep
            for name in filter(is_own.get, is_own):
                raise ValueError(f"{type(self).__name__}'s own {name} has no adjoint. Use a plain Solver.")
            if whole("order", order) > 2:
                raise ValueError(f"LPT has an adjoint up to order 2, not {order}. Lower it, and start earlier.")
            stages = listed(stages)
            schedule = make_schedule(get_stepper(self.stepper if stepper is None else stepper), self.background, stages)
            check_schedule(schedule)
        self._compare_ranks(schedule, order, spectral)
        start = self._lpt_start(linear, schedule.start, order, spectral)
        return Course(self, self.gravity, start, stages, schedule).with_modes(start.field.modes.copy())

    def _compare_ranks(self, schedule: Schedule, *more: object) -> None:
        asked = (schedule.stepper.name, self.force, schedule.stages.tobytes(), *more)
        require_same(self.pm.comm, "stages, steppers, forces or outputs", *asked)

    def _review_run(
        self, state: StateVector, schedule: Schedule, outputs: Sequence[float], lightcone: Lightcone | None
    ) -> None:
        setup, stages = self.setup(state.csize), schedule.stages
        schedule.stepper.review(setup)
        self._review_force(state.csize, stages.max())
        is_part_of_own = np.isin(stages, self._own_stages).all() and stages[-1] < max(self._own_stages)
        if doubt := not is_part_of_own and heating_doubt(
            self.force, self.background, stages, setup["particle_spacing"]
        ):
            warnings.warn(doubt, stacklevel=3)
        if self.preset is None or stages[-1] <= stages[0]:
            return
        if doubt := doubt_of_stepper(schedule.stepper, self.force):
            self._warn(doubt)
        # This may be one part of a longer run.
        history = [*stages_so_far(state, schedule.start), *stages]
        actual = replace(
            self.preset,
            spacing=setup["particle_spacing"],
            a_start=min(history),
            a_end=max(stages[-1], self.preset.a_end),
            between=tuple(outputs),
            cone_start=lightcone.geometry.a_first if lightcone else None,
            lpt=lpt_of(state.header),
            nodes_per_particle=self.pm.Nmesh.prod() / state.csize,
        )
        self._under_preset(actual, stages=np.sort(history))

    def _under_preset(self, actual: Preset, steps: int | None = None, stages: np.ndarray | None = None) -> np.ndarray:
        """The stages of a run that is now better known than when the force was chosen, and its doubts."""
        assert self.preset
        settings = choose(actual, Given(self.B, self.stepper, self.force, steps=steps, stages=stages))
        other = doubt_of_other_run(self.preset, actual, self.force)
        self._warn(*([other] if other else settings.doubts))
        return settings.stages
