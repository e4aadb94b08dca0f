import copy
import shutil
import warnings

import numpy as np
import pytest
from helpers import LCDM, first_state, power, small_solver
from hypothesis import given
from hypothesis import strategies as st
from pmesh.pm import ParticleMesh
from scipy.integrate import quad
from scipy.optimize import brentq
from test_halos import scipy_labels

from fastpm_ext import Background, Lightcone, Solver, StateVector, analysis, make_stages, read_snapshot

pytestmark = pytest.mark.filterwarnings("ignore:This light cone holds the box")


def distance(a):
    return 2997.92458 * quad(lambda x: (0.3175 * x + 0.6825 * x**4) ** -0.5, a, 1)[0]


def columns(catalog, names=("Position", "Velocity", "ID", "Aemit")):
    """In an order that depends only on the content."""
    values = [catalog[name].compute() for name in names]
    order = np.lexsort(np.round(values[0], 3).T)
    return [column[order] for column in values]


def images(Q, box, observer, reach):
    steps = [np.arange(-n, n + 1) * side for n, side in zip((reach + np.abs(observer)) // box + 2, box, strict=True)]
    X = (np.stack(np.meshgrid(*steps), axis=-1).reshape(-1, 1, 3) + Q - observer).reshape(-1, 3)
    return X, np.tile(np.arange(len(Q)), len(X) // len(Q))


def at_rest(solver, a):
    state = StateVector(solver, solver.lattice())
    state.a.update(S=a, P=a)
    return state


@pytest.mark.filterwarnings("ignore:No pixel")
@given(st.integers(0, 2**31), st.sampled_from([None, 15.0, 90.0, 130.0]), st.sampled_from([0.0, 0.03]))
def test_a_lattice_at_rest_appears_exactly_once_an_image(seed, opening, z_min):
    rng, box = np.random.default_rng(seed), np.array([100.0, 150.0, 125.0])
    observer, axis = rng.uniform(-200, 200, 3) * (seed % 2), rng.normal(size=3)
    solver = Solver(ParticleMesh([4, 6, 5], box), LCDM, B=2, stepper="bullfrog", threads=int(rng.integers(1, 4)))
    cone = Lightcone(0.1, observer, 2, 3, z_min=z_min, **{"direction": axis, "opening": opening} if opening else {})
    stages = [0.85, *np.sort(rng.uniform(0.86, 0.96, 3)), rng.choice([1 / (1 + z_min), 1.1])]
    state = solver.nbody(solver.nbody(at_rest(solver, 0.85), stages[:3], lightcone=cone), stages[2:], lightcone=cone)

    X, ID = images(state.Q, box, observer, 300)
    r = np.linalg.norm(X, axis=1)
    inside = (r >= distance(1 / (1 + z_min))) & (r <= distance(1 / 1.1))
    inside &= X @ axis >= r * np.linalg.norm(axis) * np.cos(np.radians(opening)) if opening else True
    found, order = columns(cone.particles), np.lexsort(np.round(X[inside], 3).T)
    np.testing.assert_allclose(found[0], X[inside][order], atol=1e-8)
    assert np.array_equal(found[2], ID[inside][order])
    np.testing.assert_allclose([distance(a) for a in found[3][:20]], r[inside][order][:20], atol=1e-4)
    assert np.array_equal(cone.maps.sum(axis=1), np.histogram(r[inside], cone.edges)[0])


def test_a_zeldovich_wave_is_seen_where_and_when_it_crosses():
    size, observer = 400.0, np.array([30.0, 7.0, -3.0])

    class Exact(Solver):
        """Before shells cross, a plane wave's force is proportional to its displacement."""

        @property
        def nbodystep(self):
            return self

        def run(self, action, ai, ac, af, state, monitor):
            state.F = 1.5 * LCDM.Omega_m * state.S

    solver, cone = Exact(ParticleMesh([8] * 3, size), LCDM, stepper="bullfrog"), Lightcone(0.2, observer)
    state = at_rest(solver, 0.5)
    wave = 60 * np.sin(2 * np.pi * state.Q / size) * [1, 0, 0]
    state.S, state.P = LCDM.D(0.5) * wave, LCDM.F(0.5) * wave
    solver.nbody(state, [0.5, 0.85, 0.93, 1.0], lightcone=cone)
    start, ID = images(state.Q, np.full(3, size), observer, 700)
    inside = np.linalg.norm(start + LCDM.D(1 / 1.2) * wave[ID], axis=1) < distance(1 / 1.2)
    X, V, found, a = columns(cone.particles)
    assert np.array_equal(np.sort(found), np.sort(ID[inside]))
    for n in range(0, len(X), 97):
        q = state.Q[found[n]] - observer
        q += size * np.rint((X[n] - q) / size)
        when = brentq(lambda a, q=q, n=n: np.linalg.norm(q + LCDM.D(a) * wave[found[n]]) - distance(a), 0.5, 1)
        assert a[n] == pytest.approx(when, abs=1e-7)
        np.testing.assert_allclose(X[n], q + LCDM.D(when) * wave[found[n]], atol=1e-5)
        np.testing.assert_allclose(V[n], 100 * LCDM.F(when) / when * wave[found[n]], rtol=1e-6, atol=1e-9)


def test_distances_are_astropys_with_dark_energy():
    from astropy.cosmology import Flatw0waCDM

    cosmology = Flatw0waCDM(H0=100, Om0=0.3, w0=-0.8, wa=-0.5)
    for shells in (4, [0.1, 0.5, 2.0]):
        solver, cone = small_solver(4, box=4000.0, cosmology=cosmology), Lightcone(2.0, nside=1, shells=shells)
        solver.nbody(at_rest(solver, 0.2), [0.2, 0.6, 1.0], lightcone=cone)
        np.testing.assert_allclose(cone.edges, cosmology.comoving_distance(cone.redshifts).value, rtol=1e-8)
        X, _, _, a = columns(cone.particles)
        np.testing.assert_allclose(np.linalg.norm(X, axis=1), cosmology.comoving_distance(1 / a - 1).value, atol=1e-3)


def clustered_run(threads=None, stages=(0.1, 0.4, 0.7, 0.95, 0.97, 0.98, 0.99, 1.0), **arguments):
    solver, cone = small_solver(24, box=36.0, stepper="bullfrog", threads=threads), Lightcone(**arguments)
    start = solver.lpt(solver.linear(solver.whitenoise(3), lambda k: 3 * power(k)), None, 0.1)
    return cone, solver.nbody(start, stages, lightcone=cone)


def test_maps_are_healpys_and_neither_threads_nor_a_folder_change_anything(tmp_path, planck):
    import glass
    import healpy
    from nbodykit.transform import CartesianToSky

    arguments = {"z_max": 0.025, "observer": (3, 4, 5), "nside": 8, "shells": 3, "halos": True}
    (cone, state), (other, _) = clustered_run(1, **arguments), clustered_run(3, **arguments, folder=tmp_path)
    assert np.array_equal(state.S, clustered_run(z_max=0.001)[1].S)
    X = cone.particles["Position"].compute()
    shell = np.searchsorted(cone.edges, np.linalg.norm(X, axis=1)) - 1
    assert np.array_equal(cone.maps.reshape(-1), np.bincount(768 * shell + healpy.vec2pix(8, *X.T), minlength=3 * 768))
    for twin in (other, Lightcone.open(tmp_path)):
        assert np.array_equal(twin.maps, cone.maps)
        assert all(map(np.array_equal, columns(twin.particles), columns(cone.particles)))
        np.testing.assert_allclose(columns(twin.halos)[0], columns(cone.halos)[0], atol=1e-9)
    (counts, delta), header = healpy.read_map(tmp_path / "shell-0002.fits", field=(0, 1), h=True)
    header = dict(header)
    assert np.array_equal(counts, cone.maps[2])
    np.testing.assert_allclose(delta, cone.overdensities[2], atol=1e-5)
    assert (header["CHI_MIN"], header["Z_MAX"]) == pytest.approx((cone.edges[2], 0.025))
    window = glass.tophat_windows(cone.redshifts)[2]
    assert cone.redshifts[2] < window.zeff < 0.025
    assert (
        sum(n for *_, n in glass.positions_from_delta(1e-4, cone.overdensities[2], rng=np.random.default_rng(1))) > 1e4
    )
    z = CartesianToSky(cone.particles["Position"][:50], planck)[2].compute()
    np.testing.assert_allclose(z, 1 / cone.particles["Aemit"][:50].compute() - 1, rtol=1e-3)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        clustered_run(**arguments, folder=tmp_path)


def test_halos_on_the_cone_are_whole_at_the_ends_of_steps_and_at_its_rim():
    cone, _ = clustered_run(z_max=0.025, opening=50, direction=(1, 1, 0), halos=True, particles=False)
    X = clustered_run(z_max=0.03)[0].particles["Position"].compute()
    labels = scipy_labels(X + 200, 400.0, 0.3)
    lengths = np.bincount(labels)
    centres = np.transpose([np.bincount(labels, x) for x in X.T]) / lengths[:, None]
    r = np.linalg.norm(centres, axis=1)
    wanted = (lengths >= 20) & (r < distance(1 / 1.025)) & (centres @ [1, 1, 0] > r * 2**0.5 * np.cos(np.radians(50)))
    order = np.lexsort(np.round(centres[wanted], 3).T)
    found, length, a = columns(cone.halos, ("Position", "Length", "Aemit"))
    assert wanted.sum() > 100
    assert np.array_equal(length, lengths[wanted][order])
    np.testing.assert_allclose(found, centres[wanted][order], atol=1e-9)
    assert distance(a[0]) == pytest.approx(np.linalg.norm(found[0]))


def test_a_deep_cone_comes_in_batches_that_hold_each_image_once(tmp_path):
    solver = small_solver(16, dtype="f4", box=100.0, stepper="bullfrog")
    cone = Lightcone(0.2, nside=1, shells=1, direction=(-1, 2, 0), opening=100, fraction=0.1, folder=tmp_path)
    solver.nbody(first_state(solver), [0.1, 1.0], lightcone=cone)
    X, _, ID, _ = columns(cone.particles)
    assert len(list(tmp_path.glob("particles-*"))) > 3
    assert len(np.unique(X, axis=0)) == len(X)
    assert cone.maps.sum() == pytest.approx(cone.repeats * 16**3, rel=1e-3)
    assert len(X) == pytest.approx(cone.repeats * len(np.unique(ID)), rel=0.01)
    with pytest.raises(ValueError, match="too large for a box"):
        (tiny := small_solver(box=4.0)).nbody(first_state(tiny), [0.1, 1], lightcone=Lightcone(3, nside=1))


def test_thinning_keeps_the_same_ids_everywhere_and_leaves_the_maps():
    whole, thin = (clustered_run(z_max=0.015, nside=1, fraction=fraction)[0] for fraction in (1, 0.25))
    every, kept = (cone.particles["ID"].compute() for cone in (whole, thin))
    assert len(kept) / len(every) == pytest.approx(0.25, abs=0.015)
    assert np.array_equal(np.sort(kept), np.sort(every[np.isin(every, kept)]))
    assert np.array_equal(whole.maps, thin.maps)


def test_shells_have_the_mean_density_and_limbers_angular_power():
    import healpy

    solver, spectra = small_solver(96, dtype="f4", box=1500.0, stepper="bullfrog", B=1), {}
    cone = Lightcone(0.27, nside=64, shells=[0.0, 0.1, 0.185, 0.27], particles=False)

    def measure(state):
        spectra[distance(state.a["S"])] = analysis.power_spectrum(state)

    stages, times = make_stages(LCDM, 0.2, 1.0, 4), [1.0, 0.92, 0.85, 0.78]
    solver.nbody(first_state(solver, 0.2), stages, lightcone=cone, outputs=times, on_output=measure)
    delta, edges, k = cone.overdensities, cone.edges, spectra[0].k
    assert np.abs(delta.mean(axis=1)).max() < 0.02

    def limber(ell, weights):
        r = np.linspace(edges[1], edges[-1], 200)
        table = np.array([np.interp((ell + 0.5) / r, k, spectra[at].P) for at in sorted(spectra)])
        P = [np.interp(x, sorted(spectra), column) for x, column in zip(r, table.T, strict=True)]
        shell = np.clip(np.searchsorted(edges, r) - 1, 1, 2)
        return np.trapezoid((weights[shell] * 3 * r**2 / np.diff(edges**3)[shell]) ** 2 * P / r**2, r)

    middle, ell = (edges[1:] + edges[:-1]) / 2, np.arange(15, 55)
    born = np.array([0, 1, 1]) * np.diff(edges) * middle * (1 - middle / edges[-1]) * (1 + cone.redshifts[:-1])
    for weights in (np.array([0, 1, 0]), np.array([0, 0, 1]), born):
        ratio = healpy.anafast(weights @ delta, lmax=60)[ell] / [limber(n, weights) for n in ell]
        scatter = np.sqrt(2 / (2 * ell + 1).sum())
        assert abs(np.average(ratio, weights=2 * ell + 1) - 1) < 3 * scatter


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"z_max": -1}, "greater than 0"),
        ({"z_max": 20}, "Start earlier"),
        ({"z_max": 0.01, "nside": 3}, "power of 2"),
        ({"z_max": 0.01, "shells": [0.0, 0.5]}, "from z_min to z_max"),
        ({"z_max": 0.01, "direction": (1, 0, 0)}, "needs an opening"),
        ({"z_max": 0.01, "opening": 360}, "at most 180"),
        ({"z_max": 0.01, "observer": (0, 0)}, "three coordinates"),
        ({"z_max": 0.01, "fraction": 2}, "at most 1"),
        ({"z_max": 0.01, "particles": False}, "record nothing"),
        ({"z_max": 8}, "Without a folder .* GB of memory"),
        ({"z_max": 8, "folder": "cone"}, "GB are free"),
    ],
)
def test_impossible_cones_are_refused_before_the_run(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    state = first_state(solver := small_solver(box=64.0, side=32))
    with pytest.raises((ValueError, OSError, MemoryError), match=message):
        solver.nbody(state, [0.1, 1.0], lightcone=Lightcone(**arguments))
    assert state.a["S"] == 0.1


def test_curvature_reuse_repeats_and_an_early_end_are_named():
    curved, solver, cone = small_solver(cosmology=Background(0.3, 0.05)), small_solver(), Lightcone(0.02)
    with pytest.raises(ValueError, match="flat universe"):
        curved.nbody(first_state(curved), [0.1, 1.0], lightcone=cone)
    with pytest.raises(ValueError, match="no run yet"):
        _ = cone.edges
    with pytest.warns(UserWarning, match="27.2 times over"):
        solver.nbody(first_state(solver), [0.1, 0.99], lightcone=cone)
    with pytest.warns(UserWarning, match="has not reached z_min"):
        assert cone.particles.csize > 0
    with pytest.raises(ValueError, match="Give it an nside"):
        _ = cone.maps
    with pytest.raises(ValueError, match="new Lightcone"):
        solver.nbody(first_state(solver), [0.1, 1.0], lightcone=cone)


def small_run(stages, cone, seed=3, state=None):
    solver = small_solver(stepper="bullfrog")
    return solver.nbody(state or first_state(solver, stages[0], seed), stages, lightcone=cone)


def test_the_halos_at_z_min_are_whole_if_the_run_goes_on_and_doubted_if_not():
    stages, arguments = (0.1, 0.4, 0.7, 0.95, 1 / 1.01, 1.0), {"z_max": 0.015, "halos": True, "particles": False}
    X, length = columns(clustered_run(stages=stages, **arguments)[0].halos, ("Position", "Length"))
    expected = length[np.linalg.norm(X, axis=1) >= distance(1 / 1.01)]
    whole, _ = clustered_run(stages=stages, z_min=0.01, **arguments)
    with pytest.warns(UserWarning, match="lack their nearer particles"):
        split, state = clustered_run(stages=stages[:-1], z_min=0.01, **arguments)
    assert split.halos["Length"].sum().compute() != expected.sum()
    state.solver.nbody(state, stages[-2:], lightcone=split)
    for cone in (whole, split):
        assert np.array_equal(columns(cone.halos, ("Position", "Length"))[1], expected)
    with pytest.warns(UserWarning, match="lack their farther particles"):
        small_run([1 / 1.01, 1.0], Lightcone(0.01, halos=True))


def test_a_step_that_fails_is_taken_again_whole_from_a_copy(tmp_path):
    stages, cone = [0.9, 0.975, 0.99, 1.0], Lightcone(0.03, nside=1, shells=5, folder=tmp_path)
    small_run(stages, whole := Lightcone(0.03, nside=1, shells=5))
    with pytest.warns(UserWarning, match="before z_min"):
        spare = (state := small_run(stages[:2], cone)).copy()
    (tmp_path / "shell-0002.fits").touch()  # in the way of the step's second map
    with pytest.raises(FileExistsError):
        small_run(stages[1:], cone, state=state)
    with pytest.raises(ValueError, match=r"up to a = 0\.975"):
        small_run(stages[2:], cone, state=state)
    small_run(stages[1:], cone, state=spare)
    assert np.array_equal(Lightcone.open(tmp_path).maps, whole.maps)
    assert all(map(np.array_equal, columns(cone.particles), columns(whole.particles)))


def test_a_cone_goes_on_from_a_snapshot_or_a_checkpoint_of_its_run(tmp_path):
    small_run([0.9, 0.99, 1.0], whole := Lightcone(0.02, nside=1))
    with pytest.warns(UserWarning, match="before z_min"):
        state = small_run([0.9, 0.99], cone := Lightcone(0.02, nside=1, folder=tmp_path / "cone"))
    state.save(tmp_path / "half.hdf5")
    progress = cone.progress()
    small_run([0.99, 1.0], cone, state=read_snapshot(tmp_path / "half.hdf5", dtype="f8"))
    assert np.array_equal(cone.maps, whole.maps)
    (cone := Lightcone(0.02, nside=1, folder=tmp_path / "cone")).resume(state, LCDM, 1, progress)
    small_run([0.99, 1.0], cone, state=state)
    assert np.array_equal(cone.maps, whole.maps)


def test_a_cone_shows_nothing_of_another_runs_folder(tmp_path):
    small_run([0.9, 1.0], first := Lightcone(0.02, folder=tmp_path), seed=1)
    with pytest.raises(FileExistsError):
        small_run([0.9, 1.0], second := Lightcone(0.02, folder=tmp_path), seed=2)
    with pytest.raises(ValueError, match="no run yet"):
        _ = second.particles
    small_run([0.9, 1.0], Lightcone(0.02, folder=tmp_path, overwrite=True), seed=2)
    with pytest.raises(ValueError, match="removed or replaced"):
        _ = first.particles
    shutil.rmtree(next(tmp_path.glob("particles-*")))
    with pytest.raises(ValueError, match="removed or replaced"):
        _ = Lightcone.open(tmp_path).particles


@given(st.floats(0.5, 12), st.integers(0, 2**31))
def test_a_cone_without_a_whole_pixel_says_so(opening, seed):
    cone = Lightcone(0.01, nside=16, shells=1, opening=opening, direction=np.random.default_rng(seed).normal(size=3))
    with warnings.catch_warnings(record=True, action="always") as said:
        small_run([0.9, 1.0], cone)
    assert any("No pixel" in str(warning.message) for warning in said) == (not cone.mask.any())


def test_edges_ends_and_curvature_that_differ_by_rounding_are_equal():
    cone = Lightcone(0.03, nside=1, shells=np.float32(0.01) * np.arange(4) + 1e-9, z_min=-1e-17)
    solver = small_solver(cosmology=Background(0.3, 1 - float(np.float32(0.3)) - 0.7))
    solver.nbody(first_state(solver, 0.970874), [0.970874, 0.9999999], lightcone=cone)
    assert (cone.redshifts[-1], cone.maps.sum()) == (0.03, pytest.approx(cone.repeats * 512, rel=0.02))


def test_a_cone_knows_its_run_whatever_the_ids_and_the_order_of_its_particles():
    solver, cones = small_solver(16, stepper="bullfrog"), [Lightcone(0.02, nside=1) for _ in range(2)]

    def thin_and_reverse(state):
        chosen = {0.5: slice(None, None, 2), 0.99: slice(None, None, -1)}.get(state.a["S"], slice(None))
        state.Q, state.S, state.P, state.ID = (values[chosen] for values in (state.Q, state.S, state.P, state.ID))

    def start(seed):
        state = first_state(solver, seed=seed)
        state.ID = 17 * 9 * state.ID + 1
        return state

    thin_and_reverse(state := solver.nbody(start(3), [0.1, 0.5]))
    solver.nbody(state, [0.5, 0.9, 0.99, 0.995, 1.0], lightcone=cones[0])
    stages = [0.1, 0.5, 0.9, 0.99, 0.995]
    state = solver.nbody(start(3), stages, on_stage=thin_and_reverse, lightcone=cones[1])
    faster = state.copy()
    faster.P *= 2
    for stranger in (faster, solver.nbody(start(4), stages, on_stage=thin_and_reverse)):
        with pytest.raises(ValueError, match="new Lightcone"):
            solver.nbody(stranger, [0.995, 1.0], lightcone=cones[1])
    solver.nbody(state, [0.995, 1.0], lightcone=cones[1])
    assert np.array_equal(cones[0].overdensities, cones[1].overdensities)


def test_columns_given_to_a_cones_catalog_stay_until_it_grows():
    state = small_run([0.9, 0.995], cone := Lightcone(0.02, nside=1))
    with pytest.warns(UserWarning, match="has not reached"):
        partial = cone.particles.csize
    small_run([0.995, 1.0], cone, state=state)
    assert np.array_equal(copy.deepcopy(cone).maps, cone.maps)
    cone.particles["Weight"] = 2.0
    assert cone.particles["Weight"].sum().compute() == 2 * cone.maps.sum() > 2 * partial
