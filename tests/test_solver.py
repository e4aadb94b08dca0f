from functools import partial

import fastpm.core
import numpy as np
import pytest
from helpers import LCDM, first_state, power, relative_error, small_solver
from pmesh.pm import ParticleMesh

import fastpm_ext
from fastpm_ext import (
    ForceOptions,
    Solver,
    StateVector,
    Stepper,
    analysis,
    evolve,
    find_halos,
    get_stepper,
    integrate,
    leapfrog,
    stepper_names,
)
from fastpm_ext.steppers import Drift, Force, Kick

STAGES = [0.1, 0.2, 0.35, 0.5]
every_stepper = pytest.mark.parametrize("name", stepper_names())


def true_force(solver, X):
    state = fastpm.core.StateVector(solver, X)
    state.a["S"] = 1.0
    solver.nbodystep.Force(state, 1.0, 1.0, 1.0)
    return state.F


@pytest.fixture(scope="module")
def theirs(planck):
    return fastpm.core.Solver(small_solver().pm, planck, B=2)


@pytest.mark.filterwarnings("ignore:The window 'lanczos2'")
@pytest.mark.parametrize(
    ("Nmesh", "B", "window", "dtype", "shift", "order"),
    [
        ([16] * 3, 2, "cic", "f8", 0.0, 2),
        ([16] * 3, 2, "cic", "f4", 0.5, 2),
        ([12] * 3, 3, "tsc", "f8", 0.5, 1),
        ([9] * 3, 1, "cic", "f8", 0.25, 2),
        ([10, 10, 14], 2, "lanczos2", "f8", None, 2),
        ([20] * 2, 2, "cic", "f8", 0.5, 2),
    ],
)
def test_changing_the_import_keeps_fastpms_numbers(planck, Nmesh, B, window, dtype, shift, order):
    pm = ParticleMesh(Nmesh, 4.0 * np.array(Nmesh), dtype=dtype, resampler=window)
    Q = pm.generate_uniform_particle_grid(shift=shift or 0.0)
    Q = Q + np.random.default_rng(0).normal(size=Q.shape) if shift is None else Q

    def script(package):
        solver, seen = package.Solver(pm, planck, B=B, a_linear=0.8), []
        noise = Solver(pm, planck).whitenoise(42) if Nmesh[0] % 2 else solver.whitenoise(42)  # pmesh's is unsound there
        linear = solver.linear(noise, lambda k: power(k) / 10 ** (3 - pm.ndim))
        state = solver.lpt(linear, Q, a=0.1, order=order)
        seen += [state.S.copy(), state.P.copy(), state.F.copy()]

        def monitor(action, ai, ac, af, state, event):
            seen.append([ord(action), ai, ac, af, state.synchronized, *state.a.values()])
            if action == "F":
                seen.extend([event["delta_k"].value.copy(), state.F.copy(), state.RHO.copy()])

        solver.nbody(state, package.leapfrog([0.1, 0.4, 0.7]), monitor=monitor)
        solver.nbody(state, package.leapfrog([0.7, 0.85, 1.0]))
        return [
            *seen,
            state.S,
            state.P,
            state.F,
            state.RHO,
            state.X,
            state.V,
            state.GM0,
            state.to_mesh().value,
        ]

    for ours, fastpms in zip(script(fastpm_ext), script(fastpm.core), strict=True):
        assert relative_error(ours, fastpms) < (1e-5 if dtype == "f4" else 1e-7)


@every_stepper
def test_solver_evolve_and_integrate_agree(name, planck, theirs):
    solver = small_solver(cosmology=planck, stepper=name)
    state = first_state(solver)
    foreign = fastpm.core.StateVector(theirs, state.Q)
    foreign.S[...], foreign.P[...] = state.S, state.P
    foreign.a.update(S=0.1, P=0.1)
    options = {
        "stepper": name,
        "background": solver.background,
        "acceleration": lambda x: true_force(theirs, x),
    }
    x, p = integrate(state.X, state.P, STAGES, **options)
    for result in (
        solver.nbody(state, leapfrog(STAGES)),
        evolve(theirs, foreign.copy(), STAGES, stepper=name),
    ):
        assert relative_error(result.S, x - state.Q) < 1e-11
        assert relative_error(result.P, p) < 1e-11
    assert foreign.a["S"] == 0.1


@pytest.mark.filterwarnings("ignore:This monitor measures")
@every_stepper
@pytest.mark.parametrize("whose", ["ours", "fastpm's"])
def test_a_fastpm_monitor_sees_each_stage_once_with_a_true_force(name, whose, planck, theirs):
    solver = small_solver(cosmology=planck) if whose == "ours" else theirs
    Q, stages, actions = solver.pm.generate_uniform_particle_grid(shift=0), {}, []

    def monitor(action, ai, ac, af, state, event):
        actions.append(action)
        if action == "F":
            assert event["delta_k"].c2r().cmean() == pytest.approx(1.0)
        if state.synchronized:
            assert af not in stages
            stages[af] = state.S.copy()
        if state.synchronized or state.a["F"] == state.a["S"]:
            assert relative_error(state.F, true_force(theirs, state.X)) < 1e-11

    evolve(solver, first_state(solver, Q=Q), STAGES, stepper=name, monitor=monitor)
    assert list(stages) == STAGES
    # Watching changes nothing, and a snapshot at a stage is the run that ends there.
    assert np.array_equal(stages[STAGES[2]], evolve(solver, first_state(solver, Q=Q), STAGES[:3], stepper=name).S)
    if whose == "ours":
        assert actions.count("F") == 3 * get_stepper(name).forces_per_step + ("kdk" in name)


@pytest.mark.parametrize("base", [fastpm.core.Solver, Solver])
def test_a_subclass_keeps_its_own_force(base, planck, theirs):
    class Stronger(fastpm.core.FastPMStep):
        def Force(self, state, ai, ac, af):
            event = super().Force(state, ai, ac, af)
            state.F[...] *= 2
            return event

    class Modified(base):
        @property
        def nbodystep(self):
            return Stronger(self)

    solver = Modified(theirs.pm, planck, B=2)
    state = first_state(solver, Q=theirs.pm.generate_uniform_particle_grid(shift=0))
    options = {
        "stepper": "powerfrog",
        "background": planck,
        "acceleration": lambda x: 2 * true_force(theirs, x),
    }
    _, p = integrate(state.X, state.P, STAGES, **options)
    assert relative_error(evolve(solver, state, STAGES, stepper="powerfrog").P, p) < 1e-11


def test_hand_written_actions_and_single_actions_give_fastpms_numbers(planck, theirs):
    actions = [("D", 0.1, 0.1, 0.3), ("F", 0.1, 0.3, 0.3), ("K", 0.1, 0.3, 0.5), ("D", 0.3, 0.5, 0.5)]
    solver, Q = small_solver(cosmology=planck), theirs.pm.generate_uniform_particle_grid(shift=0)
    expected, stepped = theirs.nbody(first_state(theirs, Q=Q), actions), first_state(solver)
    for action in actions:
        solver.nbodystep.run(*action, stepped, None)
    for state in (stepped, solver.nbody(first_state(theirs, Q=Q), actions)):
        assert relative_error(state.S, expected.S) < 1e-7
    with pytest.raises(ValueError, match="Hand-written"):
        solver.nbody(first_state(solver), actions, stepper="bullfrog")


def test_force_density_and_spectrum_are_computed_only_when_read(monkeypatch):
    solver, events = small_solver(stepper="bullfrog"), []
    for name in ("density", "density_at_particles"):
        monkeypatch.setattr(solver.gravity, name, lambda *_: pytest.fail("nobody asked"))
    solver.nbody(first_state(solver), STAGES, monitor=lambda *call: events.append(call[-1]))
    with pytest.raises(RuntimeError, match="moved on"):
        next(filter(None, events))["delta_k"]
    assert not solver.nbody(first_state(solver), STAGES).derived.holds_force


def test_a_script_may_replace_the_force_mesh_and_move_particles():
    solver, finer = small_solver(B=1), small_solver(B=3)
    solver.fpm = finer.fpm
    states = [first_state(s) for s in (solver, finer)]
    assert states[0].RHO.any()
    for state in states:
        state.S *= 2
        state.solver.nbody(state, [0.1])
    assert np.array_equal(states[0].F, states[1].F)
    assert np.array_equal(states[0].RHO, states[1].RHO)


def test_a_copy_is_independent():
    solver = small_solver()
    state = first_state(solver)
    before = state.S.copy()
    solver.nbody(state.copy(), STAGES)
    assert state.a["S"] == 0.1
    assert np.array_equal(state.S, before)
    assert "stages" not in state.header


def test_arrays_of_any_layout_may_be_assigned():
    solver = small_solver()
    state, expected = first_state(solver), solver.nbody(first_state(solver), STAGES)
    state.S, state.P = np.asfortranarray(state.S), state.P.astype(">f8")
    assert np.array_equal(solver.nbody(state, STAGES).S, expected.S)
    reorder = spoil("S", np.asfortranarray)
    assert np.array_equal(solver.nbody(first_state(solver), STAGES, on_stage=reorder).S, expected.S)
    assert np.array_equal(solver.nbody(first_state(solver), STAGES, lambda *call: reorder(call[4])).S, expected.S)


def spoil(name, value):
    return lambda state: setattr(state, name, value(getattr(state, name)))


@pytest.mark.parametrize(
    ("change", "stages", "message"),
    [
        (None, [0.2, 1.0], "start at a = 0.2, but the state's positions are at a = 0.1"),
        (None, [0.0, 1.0], "a = 0"),
        (None, iter([]), "empty"),
        (spoil("P", lambda P: P * np.nan), STAGES, "state.P holds NaN"),
        (spoil("S", lambda S: S[:5]), STAGES, "state.S has shape"),
        (spoil("S", lambda S: S + 1e30), STAGES, "far beyond the box"),
        (spoil("a", dict.fromkeys), STAGES, "no time"),
    ],
)
def test_a_bad_run_is_refused_before_any_force(change, stages, message):
    solver = small_solver()
    state = first_state(solver)
    if change:
        change(state)
    with pytest.raises(ValueError, match=message):
        solver.nbody(state, stages, monitor=lambda *_: pytest.fail("the run began"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Solver(ParticleMesh([8], 1.0), LCDM), "SheetForce"),
        (lambda: small_solver(B=0), "B must"),
        (lambda: small_solver(B=10_000), "GB of memory"),
        (lambda: small_solver(B=1.3), "whole numbers"),
        (lambda: small_solver(cosmology="Planck15"), "nbodykit, classylss or astropy"),
        (lambda: small_solver(force="tsc"), "ForceOptions"),
        (lambda: StateVector(small_solver(), np.zeros((0, 3))), "no particles"),
        (lambda: small_solver(4).nbody(first_state(small_solver()), STAGES), "box"),
    ],
)
def test_a_bad_solver_is_refused(call, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        call()


@pytest.mark.parametrize("in_a_callback", [False, True])
def test_a_state_that_has_lost_all_its_particles_is_refused(in_a_callback):
    def empty(state):
        state.Q, state.S, state.P = state.Q[:0], state.S[:0], state.P[:0]

    state = first_state(solver := small_solver())
    if not in_a_callback:
        empty(state)
    with pytest.raises(ValueError, match="no particles"):
        solver.nbody(state, STAGES, on_stage=empty if in_a_callback else None)


def test_the_catalog_source_gives_fastpms_columns_and_takes_a_stepper(planck):
    from fastpm.nbkit import FastPMCatalogSource
    from nbodykit.lab import LinearMesh

    linear = LinearMesh(power, BoxSize=64.0, Nmesh=16, seed=7)
    ours, fastpms = (source(linear, cosmo=planck) for source in (fastpm_ext.FastPMCatalogSource, FastPMCatalogSource))
    for column in ("Position", "Displacement", "Velocity"):
        assert relative_error(ours[column].compute(), fastpms[column].compute()) < 1e-5
    assert relative_error(ours["VelocityOffset"].compute(), fastpms["VelocityOffset"].compute()) < 1e-5

    swapped = fastpm_ext.FastPMCatalogSource(linear, cosmo=planck, stepper="bullfrog")
    solver = Solver(linear.pm, planck, B=2, stepper="bullfrog")
    state = solver.nbody(solver.lpt(linear, solver.lattice(0.5), 0.1), np.linspace(0.1, 1, 6))
    assert relative_error(swapped["Displacement"].compute(), state.S) < 1e-5
    assert (swapped.attrs["stepper"], swapped.attrs["seed"], swapped[:10].csize) == ("bullfrog", 7, 10)


def test_every_public_name_loads():
    for name in fastpm_ext.__all__:
        assert getattr(fastpm_ext, name)


@pytest.mark.parametrize("assigned", [False, True])
@pytest.mark.parametrize(("stepper", "substeps"), [("fastpm-kdk", 3), ("bullfrog", 3), ("symplectic4", 3), ("rk3", 1)])
def test_a_force_that_a_monitor_adds_gives_its_impulse(stepper, substeps, assigned):
    def push(action, ai, ac, af, state, event):
        if action == "F" and assigned:
            state.F = np.broadcast_to([1.0, 0, 0], state.S.shape)
        elif action == "F":
            state.F[:, 0] += 1.0

    solver = small_solver(box=16.0, stepper=stepper, force=ForceOptions(softening=0.5, substeps=substeps))
    state = solver.nbody(first_state(solver, 0.3), np.linspace(0.3, 0.4, 5), push)
    np.testing.assert_allclose(state.P.mean(axis=0), [LCDM.kick_integral(0.3, 0.4), 0, 0], atol=5e-4)


def test_a_steppers_own_pair_kicks_are_those_of_substeps():
    def leapfrog_with_pairs(step):
        half, impulse = step.duration / 2, step.background.kick_integral(step.a0, step.a1)
        middle = step.a_at(0.5)
        return [Drift(middle, half), Force(mesh_only=True), Kick(step.a1, impulse), Drift(step.a1, half, (), impulse)]

    solver = small_solver(box=16.0, force=ForceOptions(softening=0.5))
    steppers = (Stepper("apart", leapfrog_with_pairs), "symplectic2")
    apart, whole = (solver.nbody(first_state(solver), [0.1, 0.15, 0.2], stepper=stepper) for stepper in steppers)
    assert relative_error(apart.P, whole.P) < 1e-12
    with pytest.raises(ValueError, match="with a softening"):
        small_solver(box=16.0).nbody(first_state(solver), [0.1, 0.2], stepper=steppers[0])


def test_a_state_that_an_error_left_within_a_pass_is_refused_everywhere(tmp_path):
    solver = small_solver(stepper="fastpm-kdk")
    state, accelerate = first_state(solver), solver.gravity.accelerate

    def fail_once_moved(*arguments):
        accelerate(*arguments)
        raise KeyboardInterrupt

    solver.gravity.accelerate = fail_once_moved
    with pytest.raises(KeyboardInterrupt):
        solver.nbody(state, [0.1, 0.5, 1.0])
    del solver.gravity.accelerate
    assert state.a["S"] == state.a["P"] == 0.1
    uses = (
        lambda s: solver.nbody(s, [0.1, 1.0]),
        lambda s: s.save(tmp_path / "s"),
        analysis.power_spectrum,
        find_halos,
    )
    for use in uses:
        with pytest.raises(ValueError, match="interrupted this state"):
            use(state.copy())


def test_the_particles_of_one_species_carry_all_the_mass_once_they_are_evolved():
    state, each = first_state(solver := small_solver()), 0.3175 * 27.7536627 * 4.0**3
    state.header["ParticleMass"] = 0.84 * each
    assert solver.nbody(state, [0.1, 0.2]).to_catalog().attrs["ParticleMass"] == pytest.approx(each)


@pytest.mark.parametrize("chosen", [slice(None, None, -1), slice(None, None, 2)], ids=["reversed", "thinned"])
@pytest.mark.parametrize(("stepper", "substeps"), [("fastpm-kdk", 1), ("fastpm-kdk", 3), ("bullfrog", 3), ("rk3", 1)])
def test_particles_that_are_replaced_at_a_stage_go_on_as_in_a_new_run(stepper, substeps, chosen):
    def replace(state):
        if state.a["S"] == 0.35:
            state.Q, state.S, state.P = state.Q[chosen], state.S[chosen], state.P[chosen]

    solver = small_solver(box=16.0, stepper=stepper, force=ForceOptions(softening=0.8, substeps=substeps))
    replace(split := solver.nbody(first_state(solver), STAGES[:3]))
    whole = solver.nbody(first_state(solver), STAGES, on_stage=replace)
    assert relative_error(whole.P, solver.nbody(split, STAGES[2:]).P) < 1e-12
    with pytest.raises(ValueError, match="in on_stage"):
        solver.nbody(first_state(solver), STAGES, lambda *call: replace(call[4]), outputs=[0.3], on_output=id)


def test_an_equal_copy_of_Q_keeps_its_ids():
    solver = small_solver()
    state = first_state(solver, Q=solver.lattice()[::-1].copy())
    state.Q = state.Q.copy()
    assert np.array_equal(state.ID, np.arange(8**3)[::-1])


@pytest.mark.parametrize("force", [ForceOptions(), ForceOptions("pcs", resample=2), ForceOptions(dealias=True)])
def test_particles_that_are_reordered_in_place_get_their_own_force(force):
    def reverse(state):
        for array in (state.Q, state.S, state.P) if state.a["S"] == 0.35 else ():
            array[...] = array[::-1].copy()

    solver = small_solver(stepper="fastpm-kdk", force=force)
    plain, reordered = (solver.nbody(first_state(solver), STAGES, on_stage=call) for call in (None, reverse))
    assert relative_error(reordered.P[::-1], plain.P) < 1e-10


@pytest.mark.parametrize("force", [ForceOptions(), ForceOptions(softening=0.8, substeps=2)])
def test_a_force_that_a_monitor_changes_and_sorts_in_place_is_kept(force):
    def strengthen(sorts, action, ai, ac, af, state, event):
        if action == "F":
            state.F[...] *= 1.5
            for array in (state.Q, state.S, state.P, state.F) if sorts else ():
                array[...] = np.roll(array, 7, axis=0)

    solver = small_solver(stepper="fastpm-kdk", force=force)
    kept, reordered = (solver.nbody(first_state(solver), STAGES, partial(strengthen, sorts)) for sorts in (False, True))
    assert relative_error(reordered.P[np.lexsort(reordered.Q.T[::-1])], kept.P) < 1e-10


@pytest.mark.parametrize("stepper", ["fastpm-kdk", "bullfrog"])
@pytest.mark.parametrize("force", [ForceOptions(), ForceOptions(softening=0.8, substeps=2)])
def test_a_force_that_is_only_read_before_a_sort_in_place_follows_it(stepper, force):
    def read_and_sort(state):
        assert state.F.any()
        for array in (state.Q, state.S, state.P):
            array[...] = np.roll(array, 7, axis=0)

    solver = small_solver(stepper=stepper, force=force)
    plain, reordered = (solver.nbody(first_state(solver), STAGES, on_stage=call) for call in (None, read_and_sort))
    order = np.lexsort(reordered.Q.T[::-1])
    assert max(relative_error(reordered.P[order], plain.P), relative_error(reordered.F[order], plain.F)) < 1e-10


@pytest.mark.parametrize("sorts_first", [False, True])
@pytest.mark.parametrize("force", [ForceOptions(), ForceOptions(softening=0.8, substeps=2)])
def test_a_force_that_is_changed_but_left_out_of_a_sort_gives_a_warning(force, sorts_first):
    def push(state):
        state.F[...] = 1.5 * state.F + 1e-3

    def sort(state):
        for array in (state.Q, state.S, state.P):
            array[...] = np.roll(array, 7, axis=0)

    def monitor(action, ai, ac, af, state, event):
        for change in ((sort, push) if sorts_first else (push, sort)) if action == "F" else ():
            change(state)

    solver = small_solver(stepper="fastpm-kdk", force=force)
    with pytest.warns(UserWarning, match="each other's forces"):
        solver.nbody(first_state(solver), STAGES, monitor)


@pytest.mark.filterwarnings("ignore:With . cells between particles")
def test_the_sheet_of_a_lattice_coarser_than_pm_is_that_of_its_own_solver():
    force = ForceOptions("pcs", deconvolve=True, resample=2)
    own, other = small_solver(8, box=64.0, B=4, force=force), small_solver(16, box=64.0, B=2, force=force)
    assert relative_error(*(solver.nbody(first_state(own), STAGES).P for solver in (own, other))) < 1e-10


def test_a_mesh_that_cannot_be_had_is_refused():
    for measure in (analysis.power_spectrum, analysis.multipoles):
        with pytest.raises(MemoryError, match="A mesh of"):
            measure(first_state(small_solver()), 10**5)
