"""Scripts for fastpm, run with it and with only the package's name changed."""

import copy
import importlib
import os
import pickle
import warnings
from types import SimpleNamespace

import bigfile
import numpy as np
import pytest
from helpers import LCDM, first_state, relative_error, small_solver
from pmesh.pm import ParticleMesh

from fastpm_ext import (
    Background,
    ForceOptions,
    PiIntegrator,
    Solver,
    Step,
    analysis,
    get_stepper,
    read_snapshot,
    stepper_names,
)
from fastpm_ext.core import leapfrog
from fastpm_ext.steppers import Force

STAGES = np.array([0.1, 0.2, 0.35, 0.5])
SYMMETRIC = [name for name in stepper_names() if get_stepper(name).time_symmetric]


def both(module):
    return [importlib.import_module(f"{package}.{module}") for package in ("fastpm_ext", "fastpm")]


@pytest.mark.parametrize("module", ["core", "nbkit", "background", "force.lpt", "force.kernels", "main"])
def test_every_class_function_and_method_of_fastpms_module_is_there(module):
    ours, theirs = both(module)
    for name, thing in vars(theirs).items():
        if getattr(thing, "__module__", None) == theirs.__name__:
            methods = [method for method in vars(thing) if not method.startswith("_")]
            assert all(hasattr(getattr(ours, name), method) for method in (*methods, "__name__")), name


@pytest.mark.parametrize(
    "make",
    [
        lambda module, planck, a: module.MatterDominated(0.3, a=a),
        lambda module, planck, a: module.MatterDominated(0.4, 0.7, -0.05, a, 0.5),
        lambda module, planck, a: module.PerturbationGrowth(planck, a=a, a_normalize=0.5),
    ],
)
def test_growth_classes(make, planck):
    a = np.array([0.008, 0.1, 0.5, 1.0])
    ours, theirs = (make(module, planck, a) for module in both("background"))
    for name in "D1 D2 f1 f2 Gp Gp2 gp gp2 Gf Gf2 gf gf2 E Hfac Om efunc efunc_prime".split():  # noqa: SIM905
        np.testing.assert_allclose(getattr(ours, name)(a), getattr(theirs, name)(a), rtol=2e-5, err_msg=name)
        assert np.ndim(getattr(ours, name)(0.1)) == 0
    for name, order in (("D1", 1), ("D1", 2), ("D2", 2), ("E", 1)):
        assert getattr(ours, name)(0.1, order=order) == pytest.approx(getattr(theirs, name)(0.1, order), rel=2e-5)
    with pytest.raises(ValueError, match=r"1e-07 to 1|outside"):
        ours.D1(2000.0)


@pytest.mark.parametrize(("shape", "window"), [([8, 8, 12], "cic"), ([7] * 3, "tsc"), ([8, 6], "cic")])
def test_kernels_and_lpt(shape, window):
    pm, random = ParticleMesh(shape, 50.0), np.random.default_rng(1)
    modes, q = pm.create("real", value=random.normal(size=shape)).r2c(), random.uniform(0, 50, (40, len(shape)))

    def results(kernels, lpt):
        filters = (kernels.laplace, kernels.gradient(0), kernels.gradient(1, order=1), kernels.longrange(2.0))
        return [*(modes.apply(f).value for f in filters), lpt.lpt1(modes, q, window), lpt.lpt2source(modes).value]

    for ours, theirs in zip(*map(results, both("force.kernels"), both("force.lpt")), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


CONFIG = "nc = 8\nboxsize = 64.0\nshift = 0.5\naout = [0.5, 1.0]\nstages = autostages(aout, 4, astart=0.1)\n"


@pytest.mark.filterwarnings("ignore:.*EHPower is deprecated:FutureWarning")
def test_main_writes_fastpms_files_and_with_any_stepper_measures_at_the_stages(tmp_path):
    folders = [tmp_path / name for name in ("ours", "theirs", "bullfrog")]
    ours, theirs = both("main")
    for folder, main, extra in zip(folders, (ours, theirs, ours), ("", "", "stepper = 'bullfrog'"), strict=True):
        folder.mkdir()
        (folder / "config.py").write_text(CONFIG + extra)
        main.main([str(folder)])
    assert len({tuple(sorted(os.listdir(folder))) for folder in folders}) == 1
    for path in folders[1].glob("power-*"):
        np.testing.assert_allclose(np.loadtxt(folders[0] / path.name), np.loadtxt(path), rtol=1e-6)
        np.testing.assert_allclose(np.loadtxt(folders[2] / path.name)[:2], np.loadtxt(path)[:2], rtol=0.1)
    with bigfile.File(str(folders[0] / "fpm-0.5000")) as mine, bigfile.File(str(folders[1] / "fpm-0.5000")) as other:
        for block in ("1/Position", "1/Velocity", "1/Density"):
            assert relative_error(mine[block][:], other[block][:]) < 1e-6
        assert set(other["Header"].attrs) <= set(mine["Header"].attrs)
    state = read_snapshot(folders[1] / "fpm-1.0000")
    assert (state.BoxSize[0], "h" in state.header["cosmology"]) == (64.0, False)
    ours.main([str(folders[2])])
    assert read_snapshot(folders[2] / "fpm-1.0000").header["stepper"] == "bullfrog"
    (folders[0] / "config.py").write_text(CONFIG + "aout = [0.7]")
    with pytest.raises(ValueError, match=r"aout holds \[0.7\]"):
        ours.main([str(folders[0])])


@pytest.mark.parametrize("name", stepper_names())
@pytest.mark.parametrize(("stages", "kind"), [(STAGES, np.float64), (STAGES.tolist(), float)])
def test_a_monitor_finds_numbers_of_the_stages_kind(name, stages, kind):
    solver, kinds = small_solver(4, stepper=name), set()
    state = first_state(solver, stages[0])
    kinds.add(type(state.a["S"]))
    solver.nbody(state, leapfrog(stages), lambda *call: kinds.update(map(type, (*call[1:4], *call[4].a.values()))))
    assert kinds == {kind}


@pytest.mark.parametrize(
    ("name", "measure", "warned"),
    [
        ("bullfrog", lambda action, state, event: action == "F" and event["delta_k"], 1),
        ("rk3", lambda action, state, event: action == "F" and state.to_mesh(), 1),
        ("bullfrog", lambda action, state, event: state.synchronized and state.to_mesh(), 0),
        ("lptfrog-kdk", lambda action, state, event: action == "F" and event["delta_k"], 0),
    ],
)
def test_measuring_at_forces_between_stages_warns_once(name, measure, warned):
    solver = small_solver(stepper=name)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solver.nbody(first_state(solver), STAGES, lambda action, *rest: measure(action, *rest[3:]) is None)
    assert sum("state.synchronized" in str(warning.message) for warning in caught) == warned


@pytest.mark.parametrize("name", SYMMETRIC)
def test_decreasing_stages_return_to_the_start(name):
    solver, seen = small_solver(stepper=name), []
    start = first_state(solver)
    state = solver.nbody(
        solver.nbody(start.copy(), STAGES), leapfrog(STAGES[::-1]), on_stage=lambda s: seen.append(s.a["P"])
    )
    assert max(relative_error(state.S, start.S), relative_error(state.P, start.P)) < 1e-12
    assert seen == STAGES[::-1].tolist()
    assert state.header["stages"] == [*STAGES, *seen[1:]]


@pytest.mark.parametrize("name", stepper_names())
def test_time_symmetry_is_as_declared(name):
    """The scheme's own formulas for a step backwards must undo the step, here with a force of -x."""
    stepper, x, p, kept = get_stepper(name), 1.0, 0.3, {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        operations = [*stepper.operations(Step(LCDM, 0.4, 0.6)), *stepper.operations(Step(LCDM, 0.6, 0.4))]
    for op in operations:
        if isinstance(op, Force):
            kept[op.keep] = force = -x
            continue
        earlier = sum(factor * kept[slot] for slot, factor in enumerate(op.earlier))
        x, p = (
            (x, op.damping * p + op.factor * force + earlier)
            if hasattr(op, "damping")
            else (x + op.factor * p + earlier, p)
        )
    assert (abs(x - 1) + abs(p - 0.3) < 1e-10) == stepper.time_symmetric


@pytest.mark.parametrize(
    ("name", "stages", "message"),
    [
        ("bullfrog", [0.1, 0.05], "cannot run backwards; these can: fastpm-kdk"),
        ("fastpm", [9, 3, 1], "not redshifts"),
        ("fastpm", [9, 3, 0], "not redshifts"),
        ("fastpm", [0.1, 0.5, 0.3], "not sorted"),
        ("fastpm", [0.1, 0.1, 0.3], "repeated"),
    ],
)
def test_mistaken_stages_keep_their_errors(name, stages, message):
    solver = small_solver(stepper=name)
    with pytest.raises(ValueError, match=message):
        solver.nbody(first_state(solver), stages)


def test_repeated_backward_and_lpt_first_actions_give_fastpms_numbers(planck):
    def script(core, **options):
        solver = core.Solver(ParticleMesh([8] * 3, 32.0), planck, B=2, **options)
        state = first_state(solver, Q=solver.pm.generate_uniform_particle_grid(shift=0.5))
        state.a["F"] = 0.1
        solver.nbody(state, core.leapfrog_with_lpt([0.1, 0.2, 0.3]))
        for stages in (np.full(3, 0.3), [0.3, 0.5, 0.5, 0.6], [0.6, 0.55, 0.4]):
            solver.nbody(state, core.leapfrog(stages))
        return np.hstack([state.S, state.P, state.F])

    assert relative_error(*map(script, both("core"))) < 1e-6
    solver, theirs = small_solver(stepper="bullfrog"), both("core")[1]
    runs = (solver.nbody(first_state(solver), s).S for s in (theirs.leapfrog_with_lpt([0.1, 0.1, 0.3]), [0.1, 0.3]))
    assert np.array_equal(*runs)


@pytest.mark.parametrize("method", ["Kick", "Drift", "prepare_force"])
def test_a_step_class_keeps_what_it_overrides(planck, method):
    def script(core):
        def changed(self, state, *arguments, **options):
            result = getattr(core.FastPMStep, method)(self, state, *arguments, **options)
            if result:
                return (*result[:2], result[2] * 1.5)
            state.P[...] *= 0.9
            return None

        step = type("Changed", (core.FastPMStep,), {method: changed})
        solver = type("Mine", (core.Solver,), {"nbodystep": property(step)})(ParticleMesh([8] * 3, 32.0), planck, B=2)
        return solver.nbody(
            first_state(solver, Q=solver.pm.generate_uniform_particle_grid(shift=0.5)), core.leapfrog(STAGES)
        ).P

    assert relative_error(*map(script, both("core"))) < 1e-6


def test_any_object_with_Om0_is_a_cosmology():
    def rate(w):
        return lambda z: np.sqrt(0.3 * (1 + z) ** 3 + 0.7 * (1 + z) ** (3 + 3 * w))

    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        for cosmology in (SimpleNamespace(Om0=0.3), SimpleNamespace(Om0=np.array(0.3), efunc=rate(-1), h=rate)):
            solver = small_solver(cosmology=cosmology)
            assert solver.background == Background(0.3)
            assert first_state(solver).to_catalog().attrs["Om0"] == 0.3
    for methods in ({"efunc": rate(-0.9)}, {"H": lambda z: 70 * rate(-1.1)(z)}):
        with pytest.warns(UserWarning, match="expansion rate disagrees"):
            small_solver(cosmology=SimpleNamespace(Om0=0.3, **methods))


def test_halos_can_be_populated_and_saved(planck, tmp_path):
    from nbodykit.lab import FOF, BigFileCatalog, LinearMesh, Zheng07Model, cosmology

    linear = LinearMesh(cosmology.LinearPower(planck, 0, "EisensteinHu"), BoxSize=48.0, Nmesh=24, seed=3)
    galaxies = []
    for nbkit in both("nbkit"):
        matter = nbkit.FastPMCatalogSource(linear, Nsteps=5)
        halos = FOF(matter, 0.2, 12).to_halos(7e11, planck, 0.0)
        galaxies.append(halos.populate(Zheng07Model, seed=1, logMmin=12.0))
        halos.save(str(tmp_path / nbkit.__name__))
        matter.save(str(tmp_path / f"{nbkit.__name__}-matter"))
        assert BigFileCatalog(str(tmp_path / nbkit.__name__)).csize == halos.csize
    assert galaxies[0].csize == galaxies[1].csize > 20


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda state: pickle.loads(pickle.dumps(state))])
@pytest.mark.parametrize("stepper", ["epsilon:2", "bullfrog", "symplectic2"])
def test_a_state_survives_pickle_and_deepcopy(clone, stepper, planck, tmp_path):
    solver = small_solver(cosmology=planck, stepper=stepper, force=ForceOptions("tsc", resample=2))
    state = solver.nbody(first_state(solver, Q=solver.lattice()[::-1]), [0.1, 0.2])
    twin = clone(state)
    assert not np.shares_memory(twin.Q, state.Q)
    for name in ("X", "V", "ID", "F", "RHO"):
        assert np.array_equal(getattr(twin, name), getattr(state, name))
    assert np.array_equal(twin.solver.nbody(twin, [0.2, 0.3]).P, solver.nbody(state.copy(), [0.2, 0.3]).P)
    assert (state.a["S"], twin.header["stages"]) == (0.2, [0.1, 0.2, 0.3])
    state.save(tmp_path / "snapshot")
    assert analysis.displacement_error(clone(read_snapshot(tmp_path / "snapshot")), state).Linf < 1e-12


def test_a_stepper_and_a_cosmology_made_on_the_spot_do_not_stop_a_pickle():
    cosmology = SimpleNamespace(Om0=0.3, efunc=lambda z: np.sqrt(0.3 * (1 + z) ** 3 + 0.7))
    solver = Solver(ParticleMesh([4] * 3, 16.0), cosmology, stepper=PiIntegrator("mine", lambda step: 0.5))
    twin = pickle.loads(pickle.dumps(first_state(solver)))
    assert np.array_equal(solver.nbody(twin, [0.1, 0.2]).S, solver.nbody(first_state(solver), [0.1, 0.2]).S)
