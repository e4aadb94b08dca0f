import pickle

import h5py
import numpy as np
import pytest
from helpers import LCDM, first_state, power, small_solver
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from fastpm_ext import StateVector, analysis, find_halos
from fastpm_ext.halos.linking import Region, link


def loose_state(X, box, seed=0):
    state = StateVector(None, X, BoxSize=box, comm=MPI.COMM_WORLD)
    state.P = np.random.default_rng(seed).normal(size=X.shape).astype(X.dtype)
    state.a.update(S=0.5, P=0.5)
    state.header["cosmology"] = LCDM.parameters()
    return state


def scipy_labels(X, box, reach):
    pairs = cKDTree(X, boxsize=box).query_pairs(reach, output_type="ndarray")
    return connected_components(coo_array((np.ones(len(pairs)), pairs.T), (len(X),) * 2), directed=False)[1]


def same_groups(ours, theirs):
    return len(np.unique([ours, theirs], axis=1).T) == len(set(ours)) == len(set(theirs))


@pytest.fixture(scope="module")
def evolved(planck):
    solver = small_solver(32, dtype="f4", box=48.0, cosmology=planck, stepper="bullfrog")
    start = solver.lpt(solver.linear(solver.whitenoise(3), lambda k: 3 * power(k)), None, 0.1)
    return solver.nbody(start, np.linspace(0.1, 0.8, 8))


@given(st.integers(0, 2**31), st.floats(0.02, 1.9), st.sampled_from(["f4", "f8"]), st.integers(1, 4))
def test_groups_are_scipys_in_any_box_on_any_threads(seed, reach, dtype, threads):
    rng = np.random.default_rng(seed)
    box = rng.uniform(4, 20, 3)
    centres = rng.uniform(0, 1, (6, 3)).round(1) * box
    clumps = [centre + rng.normal(size=(250, 3)) * rng.uniform(0, reach * 2, (250, 1)) for centre in centres]
    X = rng.permutation(np.vstack([*clumps, rng.uniform(-30, 30, (500, 3))])).astype(dtype)
    X[:3] = X[3], box, 0 * box
    state = loose_state(X, box)
    ours, _ = link(state.Q, state.S, Region(box), reach, 1, threads)
    assert same_groups(ours, scipy_labels(state.wrapped_positions(), box, reach))


def test_properties_are_those_of_the_members(evolved):
    halos, labels = find_halos(evolved, 0.25, 10, return_labels=True)
    X, V, box = evolved.wrapped_positions().astype(float), evolved.V, 48.0
    truth = scipy_labels(X, box, 0.25 * 1.5)
    large = np.bincount(truth)[truth] >= 10
    assert np.array_equal(labels >= 0, large)
    assert same_groups(labels[large], truth[large])
    found = {name: halos[name].compute() for name in halos.columns}
    assert halos.csize > 50
    assert (np.diff(found["Length"]) <= 0).all()
    for row in range(halos.csize):
        own = labels == row
        apart = X[own] - found["Position"][row]
        assert np.abs((apart - box * np.rint(apart / box)).mean(axis=0)).max() < 1e-5
        np.testing.assert_allclose(found["Velocity"][row], V[own].mean(axis=0), atol=1e-2)
        assert found["VelocityDispersion"][row] == pytest.approx(V[own].var(axis=0).mean() ** 0.5, rel=1e-4)
        assert (found["Length"][row], found["ID"][row]) == (own.sum(), evolved.ID[own].min())
    np.testing.assert_allclose(found["Mass"] / found["Length"], 2.775e11 * evolved.cosmology.Om0 * 1.5**3, rtol=1e-3)


def test_the_catalog_is_nbodykits_and_reaches_galaxies(evolved, planck):
    from nbodykit.lab import FOF, FFTPower, Zheng07Model

    halos = find_halos(evolved)
    theirs = FOF(evolved.to_catalog(), 0.2, 19).to_halos(halos.attrs["ParticleMass"], planck, 0.25)
    for name in ("Mass", "Position", "VelocityOffset"):
        ours, other = (np.sort(catalog[name].compute(), axis=0) for catalog in (halos, theirs))
        np.testing.assert_allclose(ours, other, rtol=1e-3, atol=1e-3)
    assert FFTPower(halos, "1d", kmin=0.1).power["power"][0].real > 0
    assert halos[halos["Length"] > 30].populate(Zheng07Model, seed=1, logMmin=12.0).csize > 10


def test_the_halos_are_gadgets(reference):
    theirs = np.loadtxt(reference.folder / "halos-z0.txt")
    halos = find_halos(reference.snapshot("z0"), min_particles=32)
    distance, match = cKDTree(halos["Position"].compute(), boxsize=125.0).query(theirs[:, 1:4])
    same = halos["Length"].compute()[match] == theirs[:, 0]
    assert halos.csize == len(theirs) <= same.sum() + 2  # there, rounding decides
    assert distance[same].max() < 1e-3
    np.testing.assert_allclose(halos["Velocity"].compute()[match][same], theirs[same, 4:], atol=0.02)


@pytest.mark.parametrize("least", [20, 10**6])
def test_halos_are_saved_with_their_record_even_if_there_are_none(evolved, tmp_path, least):
    from nbodykit.lab import BigFileCatalog

    halos = find_halos(evolved, min_particles=least)
    assert (halos.csize == 0) == (least > 20)
    for name in ("halos", "halos.hdf5"):
        halos.save(tmp_path / name)
        with pytest.raises(FileExistsError):
            halos.save(tmp_path / name)
    back = BigFileCatalog(str(tmp_path / "halos"), header="Header")
    with h5py.File(tmp_path / "halos.hdf5") as file:
        assert np.array_equal(file["Position"], halos["Position"].compute())
        assert (file.attrs["seed"], file.attrs["format_version"], file.attrs["min_particles"]) == (3, 1, least)
    assert (back.csize, back.attrs["stepper"]) == (halos.csize, "bullfrog")


@pytest.mark.parametrize(
    ("arguments", "message"), [((0,), "greater than 0"), ((5,), "half the box"), ((0.2, 0.5), "whole number")]
)
def test_bad_linking_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        find_halos(first_state(small_solver()), *arguments)


@pytest.mark.parametrize(("of_halos", "los", "window"), [(False, [0, 0, 1], "tsc"), (True, [0.6, 0, 0.8], "cic")])
def test_multipoles_are_nbodykits(evolved, of_halos, los, window):
    from nbodykit.lab import FFTPower

    source = find_halos(evolved, min_particles=5) if of_halos else evolved
    catalog, bins = source if of_halos else evolved.to_catalog(), {"dk": 0.15, "kmin": 0.05, "kmax": 1.5}
    ours = analysis.multipoles(source, 24, los=los, window=window, **bins)
    catalog["Seen"] = catalog["Position"] + (catalog["VelocityOffset"] @ np.array(los))[:, None] * los
    mesh = catalog.to_mesh(24, resampler=window, interlaced=True, compensated=True, position="Seen")
    theirs = FFTPower(mesh, "2d", poles=[0, 2, 4], los=los, **bins).poles
    assert np.array_equal(ours.modes, theirs["modes"])
    assert ours.shot_noise == pytest.approx(theirs.attrs["shotnoise"])
    for order in (0, 2, 4):
        assert np.abs((ours.P[order] - theirs[f"power_{order}"].real) / ours.P[0]).max() < 1e-4


def test_linear_multipoles_are_kaisers():
    solver = small_solver(32, box=1000.0)
    state = solver.lpt(solver.linear(solver.whitenoise(1, True), lambda k: 100.0), None, 0.5, 1, spectral=True)
    real, seen = (analysis.multipoles(state, 64, rsd=rsd, kmin=0.02, dk=0.02, kmax=0.05).P for rsd in (False, True))
    f = LCDM.growth_rate(0.5)
    assert seen[0] / real[0] == pytest.approx(1 + 2 * f / 3 + f**2 / 5, rel=0.01)
    assert seen[2] / real[0] == pytest.approx(4 * f / 3 + 4 * f**2 / 7, rel=0.03)
    for arguments, message in (({"poles": [1]}, "even"), ({"los": [0, 0]}, "three"), ({"kmax": 9}, "Nyquist")):
        with pytest.raises(ValueError, match=message):
            analysis.multipoles(state, **arguments)


@pytest.mark.parametrize("name", ["halos", "halos.hdf5"])
def test_columns_of_another_length_do_not_join_a_dataset(tmp_path, name):
    halos = find_halos(first_state(small_solver(), 0.9), 0.9, 2)
    halos.save(tmp_path / name, dataset="FOF")
    with pytest.raises(ValueError, match=f"of {halos.csize} rows, where these have 1"):
        halos[:1].save(tmp_path / name, ["Mass"], dataset="FOF", overwrite=True)
    halos[:1].save(tmp_path / name, dataset="FOF", overwrite=True)
    assert pickle.loads(b"cfastpm_ext.io.halo_catalog\nHalos\n.") is type(halos)  # as 0.2.0 named it


def test_a_saved_snapshot_has_the_multipoles_of_its_state(tmp_path):
    from nbodykit.lab import BigFileCatalog

    (state := first_state(small_solver(), 0.9)).save(tmp_path / "snapshot")
    saved = BigFileCatalog(str(tmp_path / "snapshot"), dataset="1", header="Header")
    np.testing.assert_allclose(analysis.multipoles(saved).P[2], analysis.multipoles(state).P[2], rtol=1e-6)
