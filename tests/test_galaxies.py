import json
import shutil

import h5py
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from configs import command, contents, write_config
from helpers import LCDM, power, small_solver
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.stats import kstest
from test_lightcone import clustered_run

from fastpm_ext import Background, Lightcone, analysis, find_halos, read_snapshot
from fastpm_ext.halos import hosts
from fastpm_ext.halos.occupation import like_background
from fastpm_ext.io import bigfiles
from fastpm_ext.io.tables import read_table
from fastpm_ext.lightcone.footprint import Footprint
from fastpm_ext.lightcone.geometry import Geometry

RICH = {"logMmin": 12.6, "sigma_logM": 0.01, "logM0": 12.0, "logM1": 11.5, "alpha": 1.0}
ASTROPY = FlatLambdaCDM(100, 0.3175)

pytestmark = pytest.mark.filterwarnings("ignore:This light cone holds the box|The mesh alone does not resolve")


@pytest.fixture(scope="module")
def state(planck):
    solver = small_solver(32, dtype="f4", box=48.0, cosmology=planck, stepper="bullfrog", B=3)
    start = solver.lpt(solver.linear(solver.whitenoise(3), lambda k: 5 * power(k)), None, 0.1)
    return solver.nbody(start, np.linspace(0.1, 0.5, 8))


@pytest.fixture(scope="module")
def cone():
    shape = {"opening": 50, "direction": (1, 2, -1), "z_min": 0.005}
    return clustered_run(z_max=0.04, halos=True, particles=False, masses="200m", **shape)[0]


def table(catalog, *names):
    return [catalog[name].compute() for name in names]


def test_without_spheres_the_galaxies_are_nbodykits(state):
    from nbodykit.lab import Zheng07Model

    halos = find_halos(state)
    ours, theirs = (source.populate(Zheng07Model, seed=4, **RICH) for source in (halos, halos.to_halos()))
    for _ in range(2):
        assert set(ours.columns) >= set(theirs.columns)
        assert set(ours.attrs) >= set(theirs.attrs)
        for name in theirs.columns:
            np.testing.assert_allclose(ours[name].compute(), theirs[name].compute(), rtol=1e-6, err_msg=name)
        for galaxies in (ours, theirs):
            galaxies.repopulate(seed=5, logM1=12.5)
    assert ours.attrs["fsat"] == pytest.approx(float(theirs.attrs["fsat"]))


def test_the_model_gets_its_mass_and_the_measured_radius_and_concentration(state):
    from halotools.empirical_models import PrebuiltHodModelFactory
    from nbodykit.lab import Zheng07Model

    halos = find_halos(state, masses=("200c", "200m"))
    built = PrebuiltHodModelFactory(
        "zheng07", mdef="200m", prim_haloprop_key="halo_m200m", redshift=1.0, modulate_with_cenocc=True
    )
    M, R, peak, distinct, c, R200c = table(
        halos, "M200m", "R200m", "PeakPosition", "Distinct200m", "Concentration", "R200c"
    )
    for galaxies in (halos.populate(built, seed=1, **RICH), halos.populate(Zheng07Model, mdef="200m", seed=1, **RICH)):
        row, X, kind, used, ID = table(galaxies, "halo_id", "Position", "gal_type", "conc_NFWmodel", "HaloID")
        assert np.array_equal(row[kind == 0], np.flatnonzero(distinct & (M > 10**12.6)))
        assert np.array_equal(ID, halos["ID"].compute()[row])
        r = np.linalg.norm((X - peak[row] + 24) % 48 - 24, axis=1) / R[row]
        assert r[kind == 0].max() < 1e-4 < 0.98 < r.max() < 1.0001
        expected = ((M[row[kind == 0]] - 1e12) / 10**11.5).sum()
        assert abs((kind == 1).sum() - expected) < 3 * expected**0.5
        known = np.isfinite(c[row])
        np.testing.assert_allclose(used[known], (c * R / R200c)[row][known].clip(2, 20), rtol=1e-5)
        assert 0 < known.mean() < 1
    assert halos.populate("zheng07", seed=1).attrs["mdef"] == halos.to_halos().attrs["mdef"] == "200c"
    assert np.array_equal(halos.to_halos(mdef="200m")["Mass"].compute(), M)


def test_a_concentration_is_converted_as_an_nfw_halos():
    c = hosts.converted(np.array([4.0, 10.0]), "200c", "200m", LCDM, np.ones(2))
    np.testing.assert_allclose(c, [6.588, 15.715], rtol=0.01)


def test_halotools_sees_the_densities_of_any_background():
    background = Background(0.3, w=([0, 1], [-0.6, -1.1]), Omega_r=1e-4)
    for z in (0.0, 0.01, 2.0):
        assert like_background(background, z).efunc(z) == pytest.approx(background.H(1 / (1 + z)))


def test_blocks_have_seeds_of_their_own_and_none_may_be_empty_handed(state, monkeypatch):
    halos = find_halos(state)
    monkeypatch.setattr(hosts, "_BLOCK", halos.csize // 2)
    twins = halos.copy()
    twins["Mass"] = np.full(halos.csize, 3e13)
    row, kind = table(twins.populate("zheng07", seed=1, **RICH), "halo_id", "gal_type")
    counts = np.bincount(row[kind == 1])[: halos.csize // 2 * 2].reshape(2, -1)
    assert counts.mean() == pytest.approx(29 * 10**0.5, rel=0.05)
    assert abs(np.corrcoef(counts)[0, 1]) < 0.4
    twins["Selection"] = np.arange(halos.csize) == 3
    assert set(twins.populate("zheng07", seed=1, **RICH)["halo_id"].compute()) == {3}
    assert halos.populate("zheng07", logMmin=15.7, sigma_logM=0.1).csize == halos[:0].populate("hearin15").csize == 0


@pytest.mark.parametrize(
    ("masses", "arguments", "message"),
    [
        ((), {"mdef": "200m"}, 'Add "200m"'),
        ("200m", {"mdef": "vir"}, 'Add "vir"'),
        ("337.5m", {}, "whole multiples"),
        ((), {"logMin": 13}, "Did you mean 'logMmin'"),
        ((), {"logM1": 1.3}, "galaxies on average"),
        ((), {"logM1": 1e14}, "galaxies on average"),
        ((), {"logMmin": 1e13}, "0 galaxies on average"),
        ((), {"sigma_logM": -0.2}, "0 galaxies on average"),
        ((), {"alpha": np.nan}, "finite"),
        ((), {"seed": -1}, "whole number"),
    ],
)
def test_mistakes_are_refused(state, masses, arguments, message):
    with pytest.raises(ValueError, match=message):
        find_halos(state, masses=masses).populate("zheng07", **arguments)


def test_galaxies_on_a_cone_are_where_astropy_and_nbodykit_put_them(cone):
    from astropy.coordinates import cartesian_to_spherical

    galaxies = cone.halos.populate("zheng07", seed=2, **RICH)
    X, V, seen, offset = table(galaxies, "Position", "Velocity", "ObservedPosition", "VelocityOffset")
    RA, Dec, z, observed, ID, kind = table(galaxies, "RA", "Dec", "Redshift", "ObservedRedshift", "HaloID", "gal_type")
    r, latitude, longitude = cartesian_to_spherical(*X.T)
    np.testing.assert_allclose([RA, Dec], [longitude.degree, latitude.degree], atol=1e-9)
    np.testing.assert_allclose(ASTROPY.comoving_distance(z).value, r, rtol=1e-6)
    np.testing.assert_allclose(observed, z + (1 + z) * (V * X).sum(axis=1) / r.value / 299792.458, atol=1e-10)
    np.testing.assert_allclose(
        seen, X / r.value[:, None] * ASTROPY.comoving_distance(observed).value[:, None], atol=1e-4
    )
    np.testing.assert_allclose(X + offset, seen)
    assert 0.005 <= observed.min() < observed.max() <= 0.04
    assert (r * np.cos(np.radians(50)) <= X @ [1, 2, -1] / 6**0.5).all()
    of_halos, peaks = table(cone.halos, "HaloID", "PeakPosition")
    order = np.argsort(of_halos)
    np.testing.assert_allclose(X[kind == 0], peaks[order][np.searchsorted(of_halos[order], ID[kind == 0])], atol=1e-9)
    assert np.array_equal(cone.halos.sort("Mass").populate("zheng07", seed=2, **RICH)["Position"].compute(), X)


def test_randoms_fill_the_footprint_and_leave_a_poisson_sample_its_shot_noise(cone):
    from nbodykit.lab import ConvolvedFFTPower, FKPCatalog

    galaxies = cone.halos.populate("zheng07", seed=2, **RICH)
    randoms, sample = galaxies.randoms(5), galaxies.randoms(1, seed=9)
    X, NZ = table(randoms, "Position", "NZ")
    r, rim = np.linalg.norm(X, axis=1), np.cos(np.radians(50))
    assert randoms.csize == 5 * galaxies.csize
    assert kstest(X @ [1, 2, -1] / 6**0.5 / r, "uniform", (rim, 1 - rim)).pvalue > 1e-3
    assert (
        kstest(np.arctan2(X @ [1, 0, 1] / 2**0.5, X @ [1, -1, -1] / 3**0.5), "uniform", (-np.pi, 2 * np.pi)).pvalue
        > 1e-3
    )
    of_galaxies = np.linalg.norm(galaxies["ObservedPosition"].compute(), axis=1)
    assert abs(r.mean() - of_galaxies.mean()) < 3 * r.std() / len(r) ** 0.5
    volume = 2 / 3 * np.pi * (1 - rim) * np.diff(ASTROPY.comoving_distance([0.005, 0.04]).value ** 3)[0]
    assert (1 / NZ).sum() / 5 == pytest.approx(volume, rel=0.01)

    def monopole(data):
        mesh = FKPCatalog(data, randoms).to_mesh(32, dtype="f8", position="ObservedPosition", resampler="tsc")
        found = ConvolvedFFTPower(mesh, [0], kmin=0.1, kmax=0.51, dk=0.4)
        return found.poles["power_0"].real[0] / found.attrs["shotnoise"]

    assert monopole(sample) == pytest.approx(1, abs=0.1)
    assert monopole(galaxies) > 10
    centrals = galaxies[galaxies["gal_type"] == 0]
    assert centrals.randoms()["NZ"].mean().compute() == pytest.approx(centrals["NZ"].mean().compute(), rel=0.02)
    galaxies["Selection"] = galaxies["gal_type"] == 0
    assert np.array_equal(*(source.randoms()["Position"].compute() for source in (galaxies, centrals)))
    with pytest.raises(ValueError, match="use nbodykit's ConvolvedFFTPower"):
        analysis.multipoles(galaxies)


def test_saving_galaxies_spares_halos_and_adds_to_galaxies(state, cone, tmp_path):
    from nbodykit.lab import BigFileCatalog

    (halos := find_halos(state)).save(tmp_path / "halos")
    galaxies, on_sky = (source.populate("zheng07", seed=1, **RICH) for source in (halos, cone.halos))
    for columns in (["Position"], ["Position", "Velocity"], ["gal_type"]):
        galaxies.save(tmp_path / "galaxies", columns)
        galaxies.save(tmp_path / "halos", columns, dataset="HOD")
        with pytest.raises(FileExistsError):
            galaxies.save(tmp_path / "halos")
    others = halos.populate("zheng07", seed=2, **RICH)
    others.save(tmp_path / "galaxies", ["Position"], dataset="others")
    with pytest.raises(ValueError, match="Choose another dataset"):
        others.save(tmp_path / "galaxies", ["Position"])
    assert bigfiles.read_header(tmp_path / "halos")["seed"] == 3
    shutil.rmtree(tmp_path / "galaxies/others")
    for path, dataset, header in (("galaxies", "./", "Header"), ("halos", "HOD", "HOD")):
        back = BigFileCatalog(str(tmp_path / path), dataset=dataset, header=header)
        assert (back["Velocity"].shape, back["gal_type"].size, back.attrs["seed"]) == (
            (galaxies.csize, 3),
            back.csize,
            1,
        )
    for catalog in (on_sky, on_sky.randoms()):
        catalog.save(tmp_path / "sky.hdf5", overwrite=True)
        with h5py.File(tmp_path / "sky.hdf5") as file:
            assert np.array_equal(file["RA"], catalog["RA"].compute())


@pytest.mark.filterwarnings("ignore:The fitted density misplaces")
@given(st.integers(0, 2**31), st.sampled_from([0.05, 0.5, 3.0]))
def test_few_and_clustered_galaxies_have_the_mean_density_of_their_randoms(seed, z_max):
    rng, footprint = np.random.default_rng(seed), Footprint(Geometry.checked(0, z_max, [0] * 3, None, 5, 1), LCDM)
    clusters = footprint.geometry.depths(LCDM)[1] * rng.uniform(0, 1, 60) ** (1 / 3)
    r = np.repeat(clusters, rng.pareto(1, 60).clip(0, 300).astype(int) + 1)
    densities = footprint.densities(r, MPI.COMM_SELF)
    randoms = footprint.random_points(2 * len(r), densities, seed, MPI.COMM_SELF)
    assert footprint.looked_up(densities, r).mean() == pytest.approx(randoms["NZ"].mean(), rel=0.05)  # as nbodykit asks


def test_the_density_follows_halos_that_grow_rare_along_a_deep_cone():
    footprint, z = Footprint(Geometry.checked(0, 3, [0] * 3, None, 5, 1), LCDM), np.linspace(0.01, 2.99, 3000)
    r, rarity = ASTROPY.comoving_distance(z).value, 1.2 * LCDM.D(1.0) / LCDM.D(1 / (1 + z))
    truth = rarity * np.exp(-(rarity**2) / 2)
    drawn = np.interp(np.linspace(0, 1, 10**6), (within := (truth * r**2 * np.gradient(r)).cumsum()) / within[-1], r)
    ratio = (footprint.looked_up(footprint.densities(drawn, MPI.COMM_SELF), r) / truth)[(z > 0.1) & (z < 2.5)]
    assert np.ptp(ratio) / ratio.mean() < 0.03


def test_a_density_that_cannot_be_fitted_is_doubted():
    footprint = Footprint(Geometry.checked(0, 0.3, [0] * 3, None, 5, 1), LCDM)
    with pytest.warns(UserWarning, match="misplaces"):
        footprint.densities(np.r_[np.linspace(100, 110, 5000), np.linspace(500, 510, 5000)], MPI.COMM_SELF)


def test_assembly_bias_is_checked_and_a_model_of_light_halos_is_taken(state):
    from halotools.empirical_models import PrebuiltHodModelFactory

    halos = find_halos(state)
    with pytest.raises(ValueError, match="galaxies on average"):
        halos.populate("hearin15", alphasat=9)
    falling = {"logMmin": 13.5, "sigma_logM": -0.2, "logM0": 17.0}
    assert halos.populate(PrebuiltHodModelFactory("zheng07", redshift=1.0), seed=1, **falling).csize > 10


HALOS = {"halos": True, "linking_length": 0.45, "min_particles": 5, "masses": ["30m"], "multipoles": [0, 2]}
PARAMETERS = {"logMmin": 13.7, "sigma_logM": 0.1, "logM0": 13.0, "logM1": 12.8}


def survey_in(folder, **sections):
    content = {
        "box": {"precision": "float64"},
        "output": HALOS | {"redshifts": [9, 0], "format": "hdf5"},
        "lightcone": {"z_max": 0.03, "opening": 70.0, "halos": True, "particles": False},
        "galaxies": {"model": "zheng07", "parameters": PARAMETERS, "randoms": 3.0},
    }
    return write_config(folder, **{name: content.get(name, {}) | sections.get(name, {}) for name in content | sections})


def test_a_config_writes_the_galaxies_of_a_script_and_resumes_to_them(tmp_path):
    from nbodykit.lab import ConvolvedFFTPower, FKPCatalog, HDFCatalog

    assert command("run", config := survey_in(tmp_path)) == 0
    out = tmp_path / "output"
    in_box = find_halos(read_snapshot(out / "snapshot-z0.hdf5", dtype="f8"), 0.45, 5, masses="30m")
    for name, halos in (("lightcone-galaxies", Lightcone.open(out / "lightcone").halos), ("galaxies-z0", in_box)):
        expected = halos.populate("zheng07", seed=42, **PARAMETERS)
        with h5py.File(out / f"{name}.hdf5") as file:
            np.testing.assert_allclose(file["Position"], expected["Position"].compute(), atol=1e-4)
            assert json.loads(file.attrs["galaxies"])["parameters"]["logM1"] == 12.8
        assert expected.csize > 30
    poles = read_table(out / "galaxy-multipoles-z0.txt").rows
    np.testing.assert_allclose(poles[:, 1], analysis.multipoles(expected, 16).P[0], rtol=1e-3)
    assert not len(read_table(out / "galaxy-multipoles-z9.txt").rows)

    data, randoms = (HDFCatalog(str(out / f"lightcone-{kind}.hdf5")) for kind in ("galaxies", "randoms"))
    ours = read_table(out / "lightcone-multipoles.txt")
    size = 2.2 * ASTROPY.comoving_distance(0.03).value * np.sin(np.radians(70))
    mesh = FKPCatalog(data, randoms).to_mesh(
        32, size, dtype="f8", interlaced=True, resampler="tsc", position="ObservedPosition"
    )
    theirs = ConvolvedFFTPower(mesh, [0], kmin=np.pi / size, kmax=10 * np.pi / size, dk=2 * np.pi / size)
    np.testing.assert_allclose(ours.rows[:4, 1], theirs.poles["power_0"].real, rtol=0.01)
    assert ours.record["shot_noise"] == pytest.approx(theirs.attrs["shotnoise"])

    before = contents(out)
    (out / "lightcone-multipoles.txt").unlink()
    assert command("run", config) == 1
    assert command("run", config, "--resume") == 0
    assert contents(out)["lightcone-multipoles.txt"] == before["lightcone-multipoles.txt"]
    assert command("run", survey_in(tmp_path, galaxies={"parameters": {"logMmin": 14.0}}), "--resume") == 1


def test_a_suites_table_varies_the_models_parameters(tmp_path):
    sections = {"suite": {"table": "table.csv"}, "output": {"redshifts": [0]}, "cosmology": {"Omega_m": 0.3175}}
    config = survey_in(tmp_path, **sections, lightcone={"halos": False, "nside": 2})
    (tmp_path / "table.csv").write_text("log_Mmin,galaxies.alpha,seed\n13.7,1,5\n14.2,0.5,5\n")
    assert command("run", config) == 0
    with h5py.File(tmp_path / "output/suite.hdf5") as file:
        assert list(file["parameters"].attrs["names"]) == ["logMmin", "alpha"]
        assert np.array_equal(*file["halo-multipoles-z0/P0"])
        assert file["galaxy-multipoles-z0/count"][0] > 1.5 * file["galaxy-multipoles-z0/count"][1] > 0
        assert file["mass-function-30m-z0/halos"][0].sum() > 10


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"galaxies": {"model": None}}, "needs a model"),
        ({"galaxies": {"model": "zheng"}}, "Did you mean 'zheng07'"),
        ({"galaxies": {"logMmin": 13}}, "parameters = { logMmin"),
        ({"galaxies": {"parameters": 13}}, "logMmin = 13.0"),
        ({"galaxies": {"parameters": {"logM1": 1.4}}}, "galaxies on average"),
        ({"galaxies": {"mass": "200c"}}, "one of output.masses"),
        ({"galaxies": {"randoms": 0}}, "from 1 to"),
        ({"output": {"halos": False, "masses": None}, "lightcone": {"halos": False}}, "needs output.halos"),
        ({"output": {"masses": ["200"]}}, "output.masses cannot be"),
    ],
)
def test_a_configs_mistakes_are_named_before_any_work(tmp_path, capsys, sections, message):
    assert command("run", survey_in(tmp_path, **sections)) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "output").exists()


def test_galaxies_of_halos_too_light_to_be_found_are_missed_aloud(tmp_path):
    with pytest.warns(UserWarning, match="those of lighter ones are missing"):
        assert command("run", survey_in(tmp_path, galaxies={"parameters": None}), "--dry-run") == 0
