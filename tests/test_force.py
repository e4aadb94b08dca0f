from dataclasses import replace

import numpy as np
import pytest
from helpers import LCDM, finish, first_state, relative_error, small_solver, start
from hypothesis import given
from hypothesis import strategies as st
from pmesh.pm import ParticleMesh

from fastpm_ext import ForceOptions, Solver, StateVector, make_stages
from fastpm_ext.gravity.layout import suits_slabs
from fastpm_ext.gravity.soundness import lattice_doubt, measured_correlations

# For tests of one force, where it does not matter that its options would spoil a run.
any_options = pytest.mark.filterwarnings("ignore:With .* cells between particles:UserWarning")


def force_on(X, Nmesh, BoxSize, options, dtype="f8", threads=None):
    solver = Solver(ParticleMesh(Nmesh, BoxSize, dtype=dtype), LCDM, force=options, threads=threads)
    state = StateVector(solver, X.astype(dtype))
    state.a.update(S=1.0, P=1.0)
    return solver.nbody(state, [1.0])


def clumps(count, BoxSize, seed=0):
    random = np.random.default_rng(seed)
    X = random.uniform(-1, 2, (10, 3))[random.integers(10, size=count)] + random.normal(0, 0.1, (count, 3))
    X[:4] = [[0, 0, 0], [1, 1, 1], [-1e-17, 0.5, 1], [1 - 1e-16, -1, 0.25]]
    return X * BoxSize


@any_options
@given(
    st.tuples(*[st.integers(2, 13)] * 3),
    st.builds(
        ForceOptions,
        st.sampled_from(["cic", "tsc", "pcs"]),
        st.sampled_from(["fd4", "fd2", "exact"]),
        st.booleans(),
        st.booleans(),
    ),
    st.integers(1, 5),
)
def test_the_tuned_force_is_the_plain_one_on_any_mesh(Nmesh, options, threads):
    box = np.array([30.0, 20.0, 47.0])
    tuned, plain = (
        force_on(clumps(700, box), Nmesh, box, replace(options, tuned=t), "f8", threads) for t in (True, False)
    )
    np.testing.assert_allclose(tuned.F, plain.F, atol=1e-12 * box.max())
    np.testing.assert_allclose(tuned.RHO, plain.RHO, rtol=1e-12)


@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-13), ("f4", 3e-6)])
@pytest.mark.parametrize("shuffled", [False, True])
def test_the_tuned_force_is_the_plain_one_in_any_order_and_on_any_threads(dtype, tolerance, shuffled):
    X = clumps(30_000, 100.0) % 100
    X = X if shuffled else X[np.lexsort((X[:, 1], X[:, 0] // 5))]
    options = ForceOptions(interlace=True)
    one, three = (force_on(X, [80, 72, 20], 100.0, options, dtype, threads) for threads in (1, 3))
    plain = force_on(X, [80, 72, 20], 100.0, replace(options, tuned=False), dtype)
    assert relative_error(one.F, plain.F) < tolerance
    assert one.solver.gravity.engine._router.needs_sorting(one.Q.ravel(), one.S.ravel()) == shuffled
    assert relative_error(one.RHO, plain.RHO) < tolerance
    assert np.array_equal(one.F, three.F)


@pytest.mark.parametrize(
    ("cells", "particles", "ranks", "suits"),
    [
        ([256] * 3, 128**3, 2, True),
        ([256] * 3, 128**3, 7, True),
        ([4096] * 3, 2048**3, 128, True),
        ([256] * 3, 128**3, 1, False),
        ([4096] * 3, 2048**3, 1024, False),  # more ghosts than planes
        ([4096] * 3, 2048**3, 127, False),  # two ranks without cells
        ([256, 16, 256], 128 * 8 * 128, 4, False),  # a thin spectrum
        ([256] * 3, 256**3, 4, False),  # the particles' journey would cost more than the FFT saves
        ([256] * 2, 128**2, 2, False),
    ],
)
def test_slabs_are_taken_only_where_they_pay(cells, particles, ranks, suits):
    assert suits_slabs(cells, particles, ranks) == suits


@any_options
@pytest.mark.filterwarnings("ignore:The window 'lanczos2' is not among:UserWarning")
@pytest.mark.parametrize("window", ["cic", "pcs", "lanczos2"])
def test_momentum_is_conserved(window):
    F = force_on(clumps(500, 10.0), [12] * 3, 10.0, ForceOptions(window, interlace=True)).F
    assert np.abs(F.sum(axis=0)).max() < 1e-11 * np.abs(F).sum()


@any_options
def test_each_option_brings_a_plane_wave_closer_to_its_exact_force():
    def error(ndim, **options):
        solver = small_solver(8, ndim, force=ForceOptions(**options))
        state = StateVector(solver, solver.lattice(0.1))
        state.S[:, 0] = np.sin(2 * np.pi * state.Q[:, 0] / 32)
        state.a.update(S=1.0, P=1.0)
        return relative_error(solver.nbody(state, [1.0]).F, 1.5 * LCDM.Omega_m * state.S)

    options, errors = {"window": "pcs", "gradient": "fd2", "resample": 4}, []
    for more in ({}, {"deconvolve": True}, {"gradient": "fd4"}, {"gradient": "exact"}, {"interlace": True}):
        options |= more
        errors.append(error(2, **options))
        assert error(3, **options) == pytest.approx(errors[-1], rel=1e-8)
    assert errors == sorted(errors, reverse=True)
    assert error(2, **options | {"resample": 16}) < 2e-5


def test_the_sheet_is_resampled_alike_in_any_particle_order_and_by_both_engines():
    options = ForceOptions("tsc", resample=2, dealias=True)
    solver, plain = small_solver(force=options), small_solver(force=replace(options, tuned=False))
    order = np.random.default_rng(0).permutation(8**3)
    ordered = solver.nbody(first_state(solver), [0.1, 0.3])
    shuffled = plain.nbody(first_state(plain, Q=plain.lattice()[order]), [0.1, 0.3])
    assert relative_error(shuffled.P, ordered.P[order]) < 1e-12
    with pytest.raises(ValueError, match="one particle from each node"):
        solver.nbody(first_state(solver, Q=clumps(512, 32.0)), [0.1, 0.3])


@pytest.mark.parametrize(
    "options",
    [
        {"window": "cicc"},
        {"gradient": "fd3"},
        {"resample": 0},
        {"interlace": "no"},
        {"window": "db6", "deconvolve": True},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ForceOptions(**options)


KERNEL = """
import sys, numpy as np
from fastpm_ext.space import motion
S, P = np.zeros(4, sys.argv[1]), np.ones(4, sys.argv[1])
motion.move(S, P, None, np.array([[motion.DRIFT, 2.0, 1.0]]))
print(S.sum(), sum(motion._move.stats.cache_hits.values()))
"""


def test_processes_that_start_at_once_fill_one_kernel_cache(tmp_path):
    def hits(dtypes):
        processes = [start("-c", KERNEL, dtype, NUMBA_CACHE_DIR=str(tmp_path)) for dtype in dtypes]
        return [finish(process).stdout.split() for process in processes]

    assert [total for total, _ in hits(["f4", "f8", "f4"])] == ["8.0"] * 3
    assert hits(["f4", "f8"]) == [["8.0", "1"]] * 2


def test_kernels_are_not_cached_inside_the_package(tmp_path):
    assert (
        finish(start("-c", KERNEL, "f8", XDG_CACHE_HOME=str(tmp_path), NUMBA_CACHE_DIR="")).stdout.split()[0] == "8.0"
    )
    assert len(list(tmp_path.rglob("motion._move*.nbi"))) == 1


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "file").touch()
    nowhere = {
        "NUMBA_CACHE_DIR": str(tmp_path / "file/cache"),
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
    }
    assert finish(start("-c", KERNEL, "f8", **nowhere)).stdout.split() == ["8.0", "0"]


@pytest.mark.parametrize(
    ("B", "options", "remedy"),
    [
        (2, {}, None),
        (2, {"window": "tsc", "interlace": True}, None),
        (1, {"window": "pcs", "deconvolve": True}, None),
        (1, {"window": "pcs"}, "Use deconvolve on"),
        (2, {"deconvolve": True}, "Use deconvolve off"),
        (2, {"gradient": "exact"}, 'Use gradient "fd4"'),
    ],
)
def test_a_force_keeps_its_correlation_with_nbody_or_warns_once(reference, recwarn, B, options, remedy):
    solver = Solver(reference.mesh(), LCDM, B, stepper="bullfrog", force=ForceOptions(**options))
    state = solver.nbody(reference.start(), make_stages(LCDM, reference.a_start, 1.0, 12))
    r = reference.spectra(state)[1][1]
    assert r == pytest.approx(measured_correlations()[B, solver.force], abs=5e-4)
    assert (r > (0.99 if B > 1 else 0.969)) == (remedy is None)
    said = [str(warning.message) for warning in recwarn if warning.category is UserWarning]
    assert [remedy in message for message in said] == [True] * bool(remedy)


def test_every_combination_is_measured_and_every_remedy_is_sound():
    table = measured_correlations()
    assert len(table) == 4 * 3 * 3 * 2**4
    for (B, options), r in table.items():
        least = min(0.99, table[B, ForceOptions("cic")])
        assert r >= least or lattice_doubt(options, B)
        assert r < least + 1e-3 or not lattice_doubt(options, B)
    assert lattice_doubt(ForceOptions("pcs", "exact", deconvolve=True), 6.2)
    assert "not among those checked" in lattice_doubt(ForceOptions("lanczos2"), 2)
