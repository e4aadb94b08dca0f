from functools import cache

import numpy as np
import pytest
from helpers import EDS, LCDM, power, relative_error, small_solver
from hypothesis import given
from hypothesis import strategies as st
from pmesh.pm import ParticleMesh
from scipy.special import erfc

from fastpm_ext import ForceOptions, Solver, StateVector, analysis, get_stepper, make_stages, stepper_names

SIDE, BOX, SOFTENING = 16, 24.0, 0.1


def at_rest(solver, X):
    state = StateVector(solver, np.asarray(X, solver.pm.dtype))
    state.a.update(S=1.0, P=1.0)
    return solver.nbody(state, [1.0])


def start_of(solver, a=0.1):
    """Small boxes need more power to form halos."""
    return solver.lpt(solver.linear(solver.whitenoise(3), lambda k: 4 * power(k)), None, a)


def force_on(X, side=SIDE, box=BOX, dtype="f8", threads=None, **options):
    force = ForceOptions(**{"softening": SOFTENING} | options)
    return at_rest(small_solver(side, X.shape[1], dtype, box=box, force=force, threads=threads), X).F


@cache
def clustered():
    solver = small_solver(SIDE, box=BOX, stepper="bullfrog", force=ForceOptions(softening=SOFTENING, substeps=4))
    return solver.nbody(start_of(solver), np.linspace(0.1, 1, 11)).wrapped_positions()


@cache
def ewald(sinks=300):
    """Newton's periodic force on every 13th particle, with the documented core."""
    X, alpha, core = clustered(), 7 / BOX, 15 / 8 * SOFTENING
    apart = X - X[::13, None][:sinks]
    apart -= BOX * np.rint(apart / BOX)
    r = np.maximum(np.linalg.norm(apart, axis=-1), 1e-6)
    long_range = 1 - erfc(alpha * r) - 2 * alpha * r / np.sqrt(np.pi) * np.exp(-((alpha * r) ** 2))
    pull = np.where(r < core, (2.5 - 1.5 * (r / core) ** 2) / core**3, r**-3.0) - long_range / r**3
    k = 2 * np.pi / BOX * (np.indices([17] * 3).reshape(3, -1).T - 8)[: 17**3 // 2]
    k2, waves = (k**2).sum(axis=1), np.exp(1j * X @ k.T)
    weight = 8 * np.pi / BOX**3 * np.exp(-k2 / (4 * alpha**2)) / k2
    far = ((waves.sum(axis=0) * waves[::13][:sinks].conj()).imag * weight) @ k
    return 1.5 * LCDM.Omega_m * BOX**3 / len(X) / (4 * np.pi) * ((pull[..., None] * apart).sum(axis=1) + far)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dtype": "f4"},
        {"tuned": False},
        {"window": "cic"},
        {"window": "pcs", "interlace": True},
        {"gradient": "fd2"},
        {"gradient": "exact", "deconvolve": True},
    ],
)
def test_the_force_is_ewalds_within_one_per_cent(options):
    errors = np.linalg.norm(force_on(clustered(), **options)[::13][:300] - ewald(), axis=1)
    assert np.sqrt(np.mean(errors**2) / np.mean(ewald() ** 2) / 3) < 0.01
    assert np.sqrt(np.mean(errors**2 / (ewald() ** 2).sum(axis=1))) < 0.01


def test_the_mesh_alone_is_far_from_ewald():
    assert relative_error(force_on(clustered(), softening=None)[::13][:300], ewald()) > 0.3


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("distance", [0.05, 0.5, 1.5, 3.0])
def test_two_particles_attract_by_newtons_law(ndim, distance):
    box, direction = 64.0, np.array([0.6, 0.8, 0.0])[:ndim]
    F = force_on(np.array([np.full(ndim, 63.9), 63.9 + distance * direction]), 32, box)
    core = {2: np.exp(0.75), 3: 15 / 8}[ndim] * SOFTENING
    u = min(distance / core, 1)
    enclosed = {2: 2 * u**2 - u**4, 3: 2.5 * u**3 - 1.5 * u**5}[ndim]
    of_point = box**ndim / {2: 2 * np.pi, 3: 4 * np.pi}[ndim] * enclosed / distance ** (ndim - 1)
    expected = 1.5 * LCDM.Omega_m / 2 * (of_point - distance / ndim)  # less the mean density within
    assert relative_error(F, [expected * direction, -expected * direction]) < 0.03


@given(st.integers(0, 2**31), st.integers(2, 400), st.sampled_from([0.01, 1.0, 30.0]))
def test_tuned_pairs_equal_plain_ones_and_conserve_momentum(seed, count, spread):
    """In a box of three unequal sides, the shortest of which holds only two cells."""
    rng, box = np.random.default_rng(seed), np.array([8.0, 12.0, 20.0])
    X = np.vstack([spread * rng.normal(size=(min(count, 150), 3)), rng.uniform(0, box, (count, 3))])
    X[1] = X[0]
    forces = []
    for tuned in (True, False):
        solver = Solver(ParticleMesh([4, 6, 10], box), LCDM, B=2, force=ForceOptions(softening=0.2, tuned=tuned))
        forces.append(solver.gravity.pair_force(at_rest(solver, X), 0.3))
    assert np.abs(forces[0] - forces[1]).max() <= 1e-5 * np.abs(forces[1]).max()
    assert np.abs(forces[0].sum(axis=0)).max() <= 1e-12 * np.abs(forces[0]).sum()


@given(st.integers(0, 2**31), st.sampled_from([1, 2]), st.sampled_from(["f4", "f8"]))
def test_close_pairs_equal_plain_ones_in_sparse_columns_and_across_the_boxs_faces(seed, level, dtype):
    rng, box = np.random.default_rng(seed), np.array([8.0, 12.0, 20.0])
    X = (box * rng.integers(0, 4, (40, 1, 3)) / 3 + 0.3 * rng.normal(size=(40, 7, 3))).reshape(-1, 3).astype(dtype)
    forces = []
    for tuned in (True, False):
        force = ForceOptions(softening=0.05, substeps=3, nesting=0.5, tuned=tuned)
        pairs = Solver(ParticleMesh([4, 6, 10], box, dtype=dtype), LCDM, B=2, force=force).gravity.pairs
        forces.append(pairs.forces(X, X[:0], 1.0, None, level))
    assert np.abs(forces[0] - forces[1]).max() <= {"f4": 1e-4, "f8": 1e-11}[dtype] * np.abs(forces[1]).max()


def test_threads_that_outnumber_the_cores_give_the_same_pairs_every_time():
    """Some are then held up at any point of the kernel, or begin when the others are done."""
    forces, X = set(), clustered()
    for threads, repeats in ((1, 1), (7, 300)):
        pairs = small_solver(SIDE, box=BOX, force=ForceOptions(softening=SOFTENING), threads=threads).gravity.pairs
        forces |= {pairs.forces(X, X[:0], 1.0, None).tobytes() for _ in range(repeats)}
    assert len(forces) == 1


def test_trees_in_dense_halos_keep_the_force_and_momentum_on_any_threads():
    rng = np.random.default_rng(4)
    halos = [centre + rng.normal(size=(1200, 3)) * rng.uniform(0, 1.2, (1200, 1)) for centre in (0.0, 3.0, 12.0)]
    X = np.vstack([*halos, rng.uniform(0, BOX, (500, 3))])
    F = force_on(X, threads=1)
    assert 1e-5 < relative_error(F, force_on(X, tuned=False)) < 0.006
    assert np.abs(F.sum(axis=0)).max() < 1e-10 * np.abs(F).sum()
    assert np.array_equal(F, force_on(X, threads=3))


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_force_is_the_slope_of_the_potential_energy(ndim):
    solver = small_solver(SIDE, ndim, box=BOX, force=ForceOptions(softening=SOFTENING))
    state = at_rest(solver, clustered()[: 4096 if ndim == 3 else 600, :ndim])
    nudge = 1e-4 * state.F / np.abs(state.F).max()
    ahead, behind = (analysis.energies(at_rest(solver, state.X + sign * nudge))[1] for sign in (1, -1))
    assert (behind - ahead) / 2 == pytest.approx((state.F * nudge).sum() / state.csize, rel=0.01)


def test_the_cosmic_energy_equation_holds_with_pairs():
    solver = small_solver(12, box=18.0, stepper="bullfrog", force=ForceOptions(softening=0.2, substeps=4))
    stages, found = np.linspace(0.1, 1, 46), []
    solver.nbody(start_of(solver), stages, on_stage=lambda state: found.append(analysis.energies(state)))
    T, U = np.transpose(found)[:2]
    assert abs(T[-1] + U[-1] - T[0] - U[0] + np.trapezoid(2 * T + U, np.log(stages))) < 0.015 * abs(U[-1] - U[0])


@cache
def evolved(stepper, steps, substeps):
    solver = small_solver(10, box=15.0, stepper=stepper, force=ForceOptions(softening=0.25, substeps=substeps))
    return solver.nbody(start_of(solver, 0.25), make_stages(LCDM, 0.25, 0.5, steps))


@pytest.mark.parametrize("stepper", stepper_names())
def test_every_stepper_converges_to_the_same_run_with_pairs(stepper):
    truth = evolved("symplectic4", 48, 1)
    assert relative_error(evolved(stepper, 24, 1).S, truth.S) < 0.02
    if stepper != "rk3":
        assert relative_error(evolved(stepper, 12, 4).S, truth.S) < 0.02


def test_substeps_stand_in_for_steps():
    errors = [relative_error(evolved("bullfrog", 4, n).S, evolved("symplectic4", 48, 1).S) for n in (1, 6)]
    assert errors[1] < errors[0] / 2


@pytest.mark.parametrize("stepper", ["bullfrog", "fastpm-kdk"])
def test_monitors_and_restarts_change_no_bit(stepper):
    solver = small_solver(10, dtype="f4", box=15.0, stepper=stepper, force=ForceOptions(softening=0.25, substeps=3))
    start, stages = start_of(solver, 0.05), np.linspace(0.05, 0.5, 7)
    whole, forces = solver.nbody(start.copy(), stages), []
    watched = solver.nbody(start.copy(), stages, lambda *call: call[4].synchronized and forces.append(call[4].F.copy()))
    halves = solver.nbody(solver.nbody(start.copy(), stages[:4]), stages[3:])
    for state in (watched, halves):
        assert np.array_equal(state.S, whole.S)
        assert np.array_equal(state.P, whole.P)
    assert len(forces) == len(stages)
    assert relative_error(forces[-1], at_rest(solver, whole.X).F) < 1e-4


def test_a_run_with_substeps_can_be_undone():
    solver = small_solver(8, box=12.0, stepper="fastpm-kdk", force=ForceOptions(softening=0.3, substeps=3))
    start, stages = start_of(solver, 0.2), np.linspace(0.2, 0.4, 4)
    assert relative_error(solver.nbody(solver.nbody(start.copy(), stages), stages[::-1]).S, start.S) < 1e-5


def test_long_waves_grow_as_linear_theory_says():
    solver = small_solver(
        16, cosmology=EDS, box=32.0, stepper="bullfrog", force=ForceOptions(softening=0.1, substeps=4)
    )
    start = solver.lpt(solver.linear(solver.whitenoise(1), lambda k: 1e-4 * power(k) * (k < 0.25)), None, 0.2)
    assert relative_error(solver.nbody(start.copy(), np.linspace(0.2, 1, 13)).S, 5 * start.S) < 0.015


def test_a_softening_too_small_for_the_steps_gives_a_warning_with_a_remedy(recwarn):
    for substeps, warned in ((1, 1), (16, 1)):
        solver = small_solver(8, box=16.0, stepper="bullfrog", force=ForceOptions(softening=0.1, substeps=substeps))
        solver.nbody(start_of(solver), np.linspace(0.1, 1, 6))
        assert sum("will heat halos" in str(warning.message) for warning in recwarn) == warned


@pytest.mark.parametrize(
    ("options", "side", "message"),
    [
        ({"softening": -0.1}, 8, "softening must be"),
        ({"softening": 0}, 8, "softening must be"),
        ({"softening": float("nan")}, 8, "softening must be"),
        ({"softening": 4.0}, 8, "Use at most 3.73"),
        ({"softening": 0.1}, 3, "more than half the box"),
        ({"substeps": 2}, 8, "need a softening"),
        ({"softening": 0.1, "resample": 2}, 8, "Leave out resample"),
    ],
)
def test_impossible_pair_forces_are_refused(options, side, message):
    with pytest.raises(ValueError, match=message):
        small_solver(side, force=ForceOptions(**options))


def test_what_cannot_take_substeps_or_positions_says_so():
    solver = small_solver(force=ForceOptions(softening=0.5, substeps=2))
    with pytest.raises(ValueError, match="Set substeps to 1"):
        solver.nbody(start_of(solver), [0.1, 0.2], stepper=get_stepper("rk3"))
    state = start_of(solver)
    state.S[3] = 1e30
    with pytest.raises(ValueError, match="far beyond the box"):
        solver.nbody(state, [0.1, 0.2])
