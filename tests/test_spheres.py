import warnings

import numpy as np
import pytest
from configs import command, write_config
from helpers import LCDM, first_state, power, small_solver
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from pmesh.pm import ParticleMesh
from scipy.spatial import cKDTree
from test_halos import loose_state
from test_lightcone import clustered_run, columns

from fastpm_ext import Lightcone, Solver, find_halos, read_snapshot
from fastpm_ext.halos import halo_table
from fastpm_ext.io.tables import read_table
from fastpm_ext.lightcone import products

MASSES = ("200m", "500c", "vir")
G, CRITICAL = 4.30092e-9, 2.77536627e11

pytestmark = pytest.mark.filterwarnings("ignore:This light cone holds the box|The mesh alone does not resolve")


def thresholds(a):
    """Over the mean density."""
    share = 0.3175 / (0.3175 + 0.6825 * a**3)
    return {"200m": 200, "500c": 500 / share, "vir": (18 * np.pi**2 + 82 * (share - 1) - 39 * (share - 1) ** 2) / share}


def counts_by_brute_force(tree, peak, densities):
    """The last crossing before the density has halved."""
    r, counts = np.sort(tree.query(peak, min(tree.n, 6000))[0]), []
    for density in densities:
        needed, n = 4 / 3 * np.pi * density * r**3, np.arange(1, len(r) + 1)
        end = np.argmax(n + 3 < needed / 2)
        counts.append(n[:end][(n >= needed)[:end]][-1])
    return counts


def distinct_by_brute_force(X, R, lengths, ID, box=None):
    is_distinct = np.ones(len(X), bool)
    for host, found in enumerate(cKDTree(X, boxsize=box).query_ball_point(X, R)):
        is_distinct[[n for n in found if (lengths[host], ID[n]) > (lengths[n], ID[host])]] = False
    return is_distinct


def nfw(rng, count, c):
    x = np.linspace(0, c, 5000)
    enclosed = np.log1p(x) - x / (1 + x)
    directions = rng.normal(size=(count, 3))
    r = np.interp((np.arange(count) + 0.5) / count * enclosed[-1], enclosed, x / c)
    return directions * (r / np.linalg.norm(directions, axis=1))[:, None]


@given(st.integers(0, 2**31), st.sampled_from(["f4", "f8"]))
def test_peaks_masses_and_hosts_are_those_of_brute_force_in_any_box(seed, dtype):
    rng = np.random.default_rng(seed)
    box, sizes = rng.uniform(12, 25, 3), rng.choice([25, 60, 200, 700], 8)
    centres = rng.uniform(0, 1, (8, 3)).round(1) * box
    centres[1::2] = centres[::2] + rng.normal(0, 0.6, (4, 3))
    clumps = [
        at + nfw(rng, n, rng.uniform(3, 15)) * n ** (1 / 3) / rng.uniform(9, 20)
        for at, n in zip(centres, sizes, strict=True)
    ]
    state = loose_state(rng.permutation(np.vstack([*clumps, rng.uniform(0, box, (3000, 3))])).astype(dtype), box)
    found, attributes, labels = halo_table(state, 0.2, 10, True, MASSES)
    X, density = state.wrapped_positions().astype(float), state.csize / box.prod()
    tree, over = cKDTree(X, boxsize=box), thresholds(0.5)
    for row, peak in enumerate(found["PeakPosition"]):
        apart = X[labels == row] - peak
        apart -= box * np.rint(apart / box)
        squares = np.square(apart[:, None] - apart).sum(axis=2) + 0.04**2 / density ** (2 / 3)
        assert not apart[(squares**-0.5).sum(axis=1).argmax()].any()
        counts = [found[f"M{name}"][row] / attributes["ParticleMass"] for name in MASSES]
        assert counts == pytest.approx(counts_by_brute_force(tree, peak, [density * over[name] for name in MASSES]))
    for name in MASSES:
        volume = 4 / 3 * np.pi * found[f"R{name}"].astype(float) ** 3
        np.testing.assert_allclose(found[f"M{name}"] / volume, over[name] * 0.3175 * CRITICAL, rtol=1e-6)
        hosts = found["PeakPosition"], found[f"R{name}"], found["Length"], found["ID"]
        assert np.array_equal(found[f"Distinct{name}"], distinct_by_brute_force(*hosts, box))


@pytest.mark.parametrize("c", [3.0, 12.0])
def test_an_nfw_halo_has_its_mass_speed_and_concentration(c):
    rng, box = np.random.default_rng(1), np.full(3, 30.0)
    radius = (20_000 / (4 / 3 * np.pi * 200 * 60_000 / 30**3)) ** (1 / 3)
    small = 15 + np.vstack([nfw(rng, 30, 5) * 0.2, 5 + nfw(rng, 12, 5) * 0.1])
    field = rng.uniform(0, 30, (60_000, 3))
    field = field[np.linalg.norm((field + 15) % 30 - 15, axis=1) > 2 * radius][: 40_000 - len(small)]
    halos = find_halos(
        loose_state(np.vstack([radius * nfw(rng, 20_000, c), small, field]), box), 0.2, 10, masses="200m"
    )
    M, R, speed, concentration = (halos[name].compute() for name in ("M200m", "R200m", "Vmax", "Concentration"))
    assert (M[0], R[0]) == pytest.approx((0.3175 * CRITICAL * 30**3 / 3, radius), rel=2e-3)
    assert concentration[0] == pytest.approx(c, rel=0.02)
    at_edge = np.sqrt(G * M[0] / (0.5 * radius))
    assert speed[0] == pytest.approx(at_edge * np.sqrt(0.2162 * c / (np.log1p(c) - c / (1 + c))), rel=3e-3)
    rows = cKDTree(halos["Position"].compute()).query([[15] * 3, [20] * 3])[1]
    assert np.isnan([concentration[rows], speed[rows]]).tolist() == [[True, True], [False, True]]


def test_the_counts_are_those_of_brute_force_in_gadgets_run(reference):
    halos = find_halos(reference.snapshot("z0"), masses=("200m", "200c"))
    for name, expected in (("M200m", [730, 273, 111, 24]), ("M200c", [517, 166, 76, 14])):
        counts = np.rint(halos[name].compute() / halos.attrs["ParticleMass"])
        assert (counts[:, None] >= [20, 50, 100, 300]).sum(axis=0).tolist() == expected


def test_neither_threads_nor_the_order_of_particles_changes_a_sphere(monkeypatch):
    state = clustered_run(z_max=0.001)[1]
    rows = np.random.default_rng(0).permutation(state.csize)
    shuffled, tables = state.copy(), []
    shuffled.Q, shuffled.S, shuffled.P, shuffled.ID = (x[rows] for x in (state.Q, state.S, state.P, state.ID))
    for threads, own in ((1, state), (3, shuffled)):
        monkeypatch.setattr("fastpm_ext.halos.finder.thread_count", lambda _, threads=threads: threads)
        tables.append(halo_table(own, 0.2, 2, masses=MASSES).columns)
    for name in ("PeakPosition", "M500c", "Distinct200m", "Vmax", "Concentration"):
        np.testing.assert_array_equal(tables[0][name], tables[1][name])


def test_particles_in_one_place_and_a_sphere_wider_than_the_box_are_told():
    state = loose_state(
        np.vstack([np.full((2000, 3), 3.0), np.random.default_rng(0).uniform(0, 9, (50, 3))]), [9, 9, 2]
    )
    with pytest.warns(UserWarning, match="M200m is NaN"):
        halos = find_halos(loose_state(np.full((2000, 3), 3.0), [30, 30, 2]), masses="200m")
    assert np.isnan(halos["M200m"].compute()).all()
    assert halo_table(state, 0.2, 20, masses="2500c").columns["M2500c"] == halo_table(state, 0.2, 20).columns["Mass"]
    assert find_halos(state, min_particles=10**6, masses=MASSES)["Rvir"].compute().shape == (0,)


@pytest.mark.parametrize("masses", ["200", "1m", ["200m", 200], "fof", "-200c", 200, "200m,200c"])
def test_unknown_masses_are_refused(masses):
    with pytest.raises(ValueError, match='such as "200m"'):
        find_halos(first_state(small_solver()), masses=masses)


@pytest.mark.parametrize(
    ("preset", "masses", "doubted"),
    [("fast", ["200m"], ["200m"]), ("halos", ["M200m", "200C"], ["200c"]), ("nbody", ["200m", "200c"], [])],
)
def test_a_force_that_does_not_resolve_the_radius_is_doubted(preset, masses, doubted):
    solver = Solver.from_preset(ParticleMesh([8] * 3, 16.0), LCDM, preset)
    cone, state = Lightcone(0.002, halos=True, masses=masses), first_state(solver, 0.04)
    with warnings.catch_warnings(record=True, action="always") as said:
        find_halos(solver.nbody(state, solver.make_stages(0.04, 1.0), lightcone=cone), masses=masses)
    said = [str(warning.message) for warning in said if "not resolve" in str(warning.message)]
    assert [[name for name in ("200m", "200c") if f"R{name}" in text] for text in said] == [doubted] * 2 * len(doubted)


@pytest.mark.parametrize("shape", [{}, {"opening": 60, "direction": (1, -1, 0.3)}])
def test_a_cones_spheres_are_those_of_brute_force_however_it_is_cut(monkeypatch, tmp_path, shape):
    everything = clustered_run(z_max=0.025)[0].particles["Position"].compute()
    arguments = {"z_max": 0.02, "halos": True, "particles": False, "masses": MASSES, "min_particles": 6} | shape
    names = ("Position", "PeakPosition", "Aemit", "Length", "ID", "HaloID", "Concentration")
    names += tuple(kind + name for name in MASSES for kind in ("M", "R", "Distinct"))
    whole = dict(zip(names, columns(clustered_run(**arguments)[0].halos, names), strict=True))
    monkeypatch.setattr(products, "_LEAST_SLICE", 5000)
    halos = clustered_run(**arguments, folder=tmp_path)[0].halos
    assert len(list(tmp_path.glob("halos-*"))) > 15
    for name, values in zip(names, columns(halos, names), strict=True):
        np.testing.assert_allclose(values, whole[name], rtol=1e-9, atol=1e-9, err_msg=name)
    assert len(set(whole["HaloID"])) == halos.csize > 1.2 * len(set(whole["ID"]))
    assert np.array_equal(whole["HaloID"] % 2**36, whole["ID"])
    tree, mass = cKDTree(everything), halos.attrs["ParticleMass"]
    for row in np.argsort(-whole["Length"])[np.r_[:30, 30 : halos.csize : 9]]:
        densities = [over / 1.5**3 for over in thresholds(whole["Aemit"][row]).values()]
        counts = counts_by_brute_force(tree, whole["PeakPosition"][row], densities)
        assert [whole[f"M{name}"][row] / mass for name in MASSES] == pytest.approx(counts)
    if not shape:
        expected = distinct_by_brute_force(whole["PeakPosition"], whole["R200m"], whole["Length"], whole["ID"])
        inner = np.linalg.norm(whole["Position"], axis=1) < 56
        assert np.array_equal(whole["Distinct200m"][inner], expected[inner])
        assert not expected[inner].all()


def test_a_config_writes_spheres_and_their_mass_functions(tmp_path):
    from nbodykit.lab import BigFileCatalog

    output = {"redshifts": [0], "halos": True, "min_particles": 5, "masses": ["200m", "vir"], "mass_bins": [12, 14, 16]}
    config = write_config(tmp_path, box={"size": 24.0}, output=output)
    k = np.geomspace(1e-3, 30, 60)
    np.savetxt(tmp_path / "power.txt", np.transpose([k, 1.5 * power(k)]))
    with pytest.warns(UserWarning, match="does not resolve R200m"):
        assert command("run", config) == 0
    expected = find_halos(read_snapshot(tmp_path / "output/snapshot-z0"), min_particles=5, masses=output["masses"])
    saved = BigFileCatalog(str(tmp_path / "output/halos-z0"), header="Header", comm=MPI.COMM_SELF)
    for name in ("Mvir", "Distinctvir", "Vmax"):
        np.testing.assert_allclose(saved[name].compute(), expected[name].compute(), rtol=1e-4)
    distinct = expected[expected["Distinctvir"]]["Mvir"].compute()
    counts = read_table(tmp_path / "output/mass-function-vir-z0.txt").rows[:, 2]
    assert counts.tolist() == np.histogram(np.log10(distinct), [12, 14, 16])[0].tolist() != [0, 0]
