import pickle
import re
from dataclasses import replace
from functools import cache

import fastpm.core
import h5py
import numpy as np
import pytest
from configs import command, write_config
from helpers import LCDM, first_state, relative_error, small_solver
from pmesh.pm import ParticleMesh

from fastpm_ext import ForceOptions, Solver, analysis, calibrate, core, find_halos, read_snapshot, stepper_names
from fastpm_ext.io.tables import read_table

HEAVY, UNEQUAL, FAINT = (0.2, 0.2, 0.2), (0.25, 0.05), 1e-6
KEYS = {"Omega_m": 0.319, "h": 0.67, "n_s": 0.9619, "amplitude": "A_s", "A_s": 2.1e-9, "neutrinos": "linear"}


@cache
def cosmology(masses):
    from nbodykit.cosmology import Cosmology

    dark = 0.319 - 0.049 - sum(masses) / 93.14 / 0.67**2
    return Cosmology(h=0.67, Omega0_b=0.049, Omega0_cdm=dark, n_s=0.9619, A_s=2.1e-9, m_ncdm=list(masses))


def of_class(masses, k, z=0.0):
    """P of the cold matter and of all."""
    model = cosmology(masses)
    T, total = model.get_transfer(z), model.get_pklin(k, z)
    cold = (model.Omega0_b * T["d_b"] + model.Omega0_cdm * T["d_cdm"]) / model.Omega0_cb
    return np.array([total * np.interp(np.log(k), np.log(T["k"]), cold / T["d_m"]) ** 2, total])


def heavy_solver(**options):
    return small_solver(cosmology=cosmology(HEAVY), neutrinos="linear", **options)


def in_modes(state, count):
    """The power of the first modes along an axis, cold and total."""
    return (
        np.abs([modes(state).value[0, 0, 1 : count + 1] for modes in (analysis.density_modes, analysis.total_matter)])
        ** 2
    )


@pytest.mark.parametrize("size", [1500.0, 150.0])
@pytest.mark.parametrize("masses", [HEAVY, UNEQUAL], ids=str)
def test_a_faint_field_follows_class(masses, size):
    k, times = 2 * np.pi / size * np.arange(1, 3), [0.25, 0.5, 1.0]

    def over_class(masses):
        pm, found = ParticleMesh([32] * 3, size, dtype="f8"), []
        solver = Solver.from_preset(pm, cosmology(masses), "fast", neutrinos="linear", outputs=times)
        linear = solver.linear(solver.whitenoise(1, True), lambda k: FAINT * of_class(masses, k)[0])
        solver.nbody(solver.lpt(linear, None, 0.04), solver.make_stages(0.04, 1), outputs=times, on_output=found.append)
        return np.array([in_modes(state, 2) / of_class(masses, k, 1 / state.a["S"] - 1) for state in found])

    np.testing.assert_allclose(over_class(masses), over_class(()), rtol=3e-3)


@pytest.mark.parametrize("name", stepper_names())
def test_every_stepper_grows_the_longest_wave_as_its_ode_does(name):
    """Without G, the power would be 10% lower."""
    stages, gains = np.geomspace(0.1, 1, 41), []
    for masses in (HEAVY, ()):
        solver = small_solver(cosmology=cosmology(masses), neutrinos="linear", box=1000.0, side=16, stepper=name)
        linear = solver.linear(solver.whitenoise(1, True), lambda k: 1e-3 + 0 * k)
        gains.append(in_modes(solver.nbody(solver.lpt(linear, None, 0.1, spectral=True), stages), 1)[0])
    assert gains[0] == pytest.approx(gains[1], rel=4e-3)


def test_the_first_velocities_have_the_growth_rate_of_class():
    solver, z = heavy_solver(box=600.0), 3.0
    wave = 1e-4 * np.cos(2 * np.pi * np.indices([8] * 3)[0] / 8)
    state, k = solver.lpt(wave, None, 1 / (1 + z), order=1, spectral=True), np.array([2 * np.pi / 600])
    before, after = (of_class(HEAVY, k, (1 + z) * np.exp(step) - 1)[0] for step in (0.05, -0.05))
    rate = (
        np.vdot(state.S, state.V) / np.vdot(state.S, state.S) / (100 * state.a["S"] * solver.background.H(state.a["S"]))
    )
    assert rate == pytest.approx(np.log(after / before)[0] / 0.2, rel=1e-3)
    assert rate / solver.background.growth_rate(state.a["S"]) > 1.01


@pytest.mark.parametrize(
    ("sides", "box", "options"),
    [
        ([8, 8, 8], 600.0, {}),
        ([7, 7, 7], 600.0, {"window": "tsc", "interlace": True}),
        ([8, 6, 10], 600.0, {"gradient": "exact"}),
        ([8, 6, 10], [600.0, 450.0, 700.0], {}),
        ([8, 8, 8], 600.0, {"softening": 5.0}),
    ],
    ids=str,
)
def test_the_tuned_force_is_the_plain_one(sides, box, options):
    pm, forces = ParticleMesh(sides, box, dtype="f8"), []
    for tuned, neutrinos in ((True, "linear"), (False, "linear"), (True, None)):
        force = ForceOptions(**options, tuned=tuned)
        solver = Solver(pm, cosmology(HEAVY), B=3, force=force, neutrinos=neutrinos, radiation=True)
        state = core.StateVector(solver, np.random.default_rng(1).random((300, 3)) * box)
        state.a.update(S=0.7, P=0.7)
        solver.nbodystep.run("F", 0.7, 0.7, 0.7, state, None)
        forces.append(state.F)
    assert relative_error(forces[0], forces[1]) < 1e-10 < 1e-3 < relative_error(forces[0], forces[2])


def test_a_spectrum_of_all_the_matter_is_made_the_cold_matters():
    from nbodykit.cosmology import LinearPower
    from nbodykit.source.mesh import LinearMesh

    solver, total = heavy_solver(box=500.0, side=16), LinearPower(cosmology(HEAVY), 0)
    noise = solver.whitenoise(1)
    cold = solver.linear(noise, lambda k: of_class(HEAVY, k)[0])
    for same in (solver.linear(noise, total), solver.linear(noise, total.__call__, matter="total")):
        assert relative_error(same.value, cold.value) < 1e-3
    from_mesh = solver.lpt(LinearMesh(total, 500.0, 16, seed=1), None, 0.1)
    assert relative_error(from_mesh.S, solver.lpt(cold, None, 0.1).S) < 1e-3
    with pytest.warns(UserWarning, match='matter="total"'):
        assert relative_error(solver.linear(noise, lambda k: total(k)).value, cold.value) > 0.02


def test_astropy_and_classylss_give_the_same_neutrinos():
    from astropy.cosmology import FlatLambdaCDM

    model, k = cosmology(UNEQUAL), np.geomspace(1e-3, 100, 9)
    others = FlatLambdaCDM(67, model.Omega0_cb, Tcmb0=2.7255, Neff=3.046, m_nu=[0, *UNEQUAL], Ob0=0.049), model.engine
    own, *found = (small_solver(cosmology=each, neutrinos="linear").neutrinos for each in (model, *others))
    for other in found:
        np.testing.assert_allclose(other.G(k, 0.5), own.G(k, 0.5), rtol=1e-5)
    assert own.masses == UNEQUAL and own.G(100.0, 1.0) == pytest.approx(1, abs=1e-7)


def test_a_solver_keeps_its_neutrinos_when_pickled_given_a_mesh_or_calibrated():
    solver = heavy_solver(box=300.0, side=16, stepper="bullfrog")
    expected = solver.nbody(first_state(solver), [0.1, 0.5, 1.0]).X
    solver.fpm = solver.fpm
    twin = pickle.loads(pickle.dumps(solver))
    for each in (solver, twin):
        np.testing.assert_array_equal(each.nbody(first_state(each), [0.1, 0.5, 1.0]).X, expected)
    seen = []

    def initial(small, linear, a):
        seen.append(small.neutrinos)
        return small.lpt(linear, None, a)

    calibrate(solver, lambda k: 30 / k, 0.1, 1.0, 2, particles=8, reference_steps=8, initial=initial)
    assert set(seen) == {solver.neutrinos}


def test_a_step_objects_force_has_them_or_is_refused():
    class Prepared(core.FastPMStep):
        def prepare_force(self, state, smoothing):
            return super().prepare_force(state, smoothing)

    def run(step):
        kind = type("Own", (Solver,), {"nbodystep": property(step)})
        solver = kind(ParticleMesh([8] * 3, 600.0, dtype="f8"), cosmology(HEAVY), B=2, neutrinos="linear")
        return solver.nbody(first_state(solver), [0.1, 0.5, 1.0]).S

    assert relative_error(run(Prepared), run(core.FastPMStep)) < 1e-9
    with pytest.raises(ValueError, match="knows no neutrinos"):
        run(fastpm.core.FastPMStep)


def test_what_cannot_work_is_refused_and_what_is_doubtful_warns(planck):
    solver = heavy_solver()
    for cosmo, neutrinos, words in [
        (LCDM, "linear", "needs transfer functions.*nbodykit's Cosmology"),
        (planck, "liner", "Did you mean 'linear'"),
        (planck, True, "Choose from"),
        (replace(solver.background, Omega_nu=0.001), solver.neutrinos, "densities are not those"),
    ]:
        with pytest.raises(ValueError, match=words):
            small_solver(cosmology=cosmo, neutrinos=neutrinos)
    with pytest.raises(ValueError, match='neutrinos="linear"'):
        analysis.total_matter(first_state(small_solver()))
    with pytest.warns(UserWarning, match="linear theory no longer holds"):
        small_solver(cosmology=cosmology((1.1,)), neutrinos="linear")
    with pytest.warns(UserWarning, match="linear neutrinos, which this run lacks"):
        small_solver(cosmology=solver.background).adopt(first_state(solver))
    with pytest.warns(UserWarning) as caught:
        small_solver(cosmology=cosmology(UNEQUAL), neutrinos="linear").adopt(first_state(solver))
    assert "neutrinos of 0.6 eV, but the solver has 0.3 eV" in str(caught[0].message)


def config_in(folder, masses=HEAVY, keys=(), initial=(), **sections):
    cosmology = KEYS | {"m_nu": masses} | dict(keys)
    return write_config(folder, cosmology=cosmology, initial={"power": None} | dict(initial), **sections)


@pytest.mark.filterwarnings("ignore:In this coarse box")
def test_a_config_writes_the_cold_and_the_total_power_of_class(tmp_path):
    spectra, box = {}, {"size": 1000, "particles": 32, "precision": "float64"}
    for masses in (HEAVY, ()):
        faint = {"keys": {"A_s": 2.1e-9 * FAINT}, "initial": {"fixed": True, "check_sigma8": False}}
        config = config_in(
            tmp_path / str(len(masses)), masses, **faint, box=box, time={"steps": 10}, output={"power": True}
        )
        assert command("run", config) == 0
        spectra[masses] = np.array([np.loadtxt(config.parent / f"output/{n}power-z1.txt")[:4] for n in ("", "total-")])
    k = spectra[()][0, :, 0]
    np.testing.assert_allclose(
        spectra[HEAVY][..., 1] / spectra[()][..., 1], of_class(HEAVY, k, 1) / of_class((), k, 1), 3e-3
    )
    record = read_table(tmp_path / "3/output/power-z0.txt").record["cosmology"]
    assert record["sigma8"] == pytest.approx(cosmology(HEAVY).sigma8 * FAINT**0.5, rel=1e-3)


@pytest.mark.filterwarnings("ignore:In this coarse box")
def test_files_are_of_cold_particles_and_runs_from_them_keep_the_neutrinos(tmp_path, capsys):
    output = {"format": "hdf5", "linear": True, "field_format": "grafic", "power": True}
    box, stages = {"size": 300}, {"steps": None, "stages": [0.1, 0.3, 0.5, 0.75, 1.0]}
    assert command("run", config_in(tmp_path, box=box, time=stages, output=output)) == 0
    first = tmp_path / "output"
    with h5py.File(first / "snapshot-z0.hdf5") as file:
        mass, Omega = file["Header"].attrs["MassTable"][1], file["Header"].attrs["Omega0"]
    assert (mass * 16**3 / 27.7536627 / 300**3, Omega) == pytest.approx([cosmology(HEAVY).Omega0_cb] * 2)
    state = read_snapshot(first / "snapshot-z0.hdf5")
    halos = find_halos(state, 0.9, 2)
    np.testing.assert_allclose(halos["Mass"].compute(), 1e10 * mass * halos["Length"].compute())
    starts = {
        "file": {"file": str(first / "snapshot-z1.hdf5"), "redshift": None},
        "field": {"linear": str(first / "linear.grafic")},
    }
    for name, initial in starts.items():
        config = write_config(
            tmp_path / name, initial={"power": None} | initial, box=box, time=stages, output=output | {"linear": False}
        )
        assert command("run", config) == 0
        assert "linear neutrinos of 0.6 eV" in capsys.readouterr().out
        np.testing.assert_allclose(
            *(np.loadtxt(f / "total-power-z0.txt") for f in (first, config.parent / "output")), 2e-4
        )


@pytest.mark.filterwarnings("ignore:In this coarse box")
@pytest.mark.parametrize("kind", ["grafic", "bigfile"])
def test_a_field_that_was_written_without_them_is_of_all_the_matter(kind, tmp_path):
    sections = {"box": {"size": 300}, "output": {"power": True, "linear": True, "field_format": kind}}
    for name in ("linear", "off"):
        assert command("run", config_in(tmp_path / name, [sum(HEAVY)], {"neutrinos": name}, **sections)) == 0
    initial = {"power": None, "linear": "off/output/linear" + ".grafic" * (kind == "grafic")}
    assert command("run", write_config(tmp_path, initial=initial, cosmology={"neutrinos": "linear"}, **sections)) == 0
    np.testing.assert_allclose(*(np.loadtxt(f / "output/power-z0.txt") for f in (tmp_path, tmp_path / "linear")), 1e-3)


@pytest.mark.parametrize(
    ("keys", "initial", "words"),
    [
        ({"amplitude": None, "A_s": None}, {"power": "power.txt"}, "needs transfer functions.*Remove the table"),
        ({"neutrinos": "off"}, {"power": "power.txt"}, "initial.power has its own amplitude"),
        ({}, {"method": "bullfrog"}, "cannot have linear neutrinos"),
        ({"A_s": None}, {}, "needs cosmology.A_s"),
        ({"A_s": 2.1}, {}, "such as 2.1e-9"),
        ({"sigma8": 0.7}, {}, "sigma8 has no effect"),
        ({"amplitude": None}, {}, 'cosmology.amplitude = "A_s"'),
        ({"w": -0.9}, {}, "give cosmology.w0"),
    ],
)
def test_a_config_that_cannot_work_is_refused(keys, initial, words, tmp_path, capsys):
    assert command("run", config_in(tmp_path, HEAVY, keys, initial)) == 1
    assert re.search(words, capsys.readouterr().err)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"neutrinos": None}, 'count as cold matter in this run. cosmology.neutrinos = "linear"'),
        ({"m_nu": [0.4] * 3}, "linear theory no longer holds"),
        ({"m_nu": None}, "none has a mass"),
    ],
)
def test_a_config_is_told_of_doubts(keys, words, tmp_path):
    with pytest.warns(UserWarning, match=words):
        assert command("run", config_in(tmp_path, HEAVY, keys), "--dry-run") == 0
    assert command("run", config_in(tmp_path, HEAVY, {"neutrinos": "off"}), "--dry-run") == 0
