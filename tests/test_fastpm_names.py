"""Every name that fastpm's modules and objects expose is in ours."""

import inspect
import json
from importlib import import_module

import pytest
from helpers import launch, power
from pmesh.pm import ParticleMesh

MODULES = ("", ".core", ".background", ".nbkit", ".main", ".force", ".force.lpt", ".force.kernels")
PACKAGES = ("fastpm", "fastpm_ext")
# A package gains an attribute for each submodule that anyone imports. These have no counterpart.
LEFT_TO_FASTPM = {"multi", "state", "ncdm", "hold", "glass", "naivepppm", "operators", "utils", "gravity", "pmgravity"}

pytest.importorskip("fastpm")


def public(thing):
    return {name for name in dir(thing) if not name.startswith("_")}


def home(thing):
    return thing.__name__ if inspect.ismodule(thing) else getattr(thing, "__module__", None) or ""


@pytest.mark.parametrize("suffix", MODULES)
def test_modules_have_fastpms_names(suffix):
    for other in MODULES:
        for package in PACKAGES:
            import_module(package + other)
    theirs, ours = (import_module(package + suffix) for package in PACKAGES)
    for name in public(theirs) - LEFT_TO_FASTPM:
        original, counterpart = getattr(theirs, name), getattr(ours, name)
        if home(original).partition(".")[0] == "fastpm":
            assert home(counterpart).startswith("fastpm_ext"), name
            assert not inspect.isclass(original) or public(original) <= public(counterpart), name
        else:
            assert counterpart is original or (name == "ap" and counterpart.parse_args(["here"]).config == "here")


def test_a_star_brings_fastpms_names_and_plain_imports_stay_light():
    program = f"""
import json, sys
import fastpm_ext
assert "numpy" not in sys.modules
import fastpm_ext.core
assert "Cosmology" in dir(fastpm_ext.core) and "nbodykit" not in sys.modules
def starred(module):
    exec(f"from {{module}} import *", names := {{}})
    return set(names)
print(json.dumps([name for end in {MODULES} for name in starred("fastpm" + end) - starred("fastpm_ext" + end)]))
"""
    assert set(json.loads(launch("-c", program).stdout)) <= LEFT_TO_FASTPM


@pytest.mark.filterwarnings("ignore:.*EHPower is deprecated:FutureWarning")
def test_objects_have_fastpms_attributes(planck, tmp_path, monkeypatch):
    from nbodykit.lab import LinearMesh

    monkeypatch.setattr("fastpm.main._config", None, raising=False)  # a global that its Config leaves behind
    (tmp_path / "config.py").write_text("nc = 4")

    def objects(package):
        core, background, nbkit, main = (import_module(package + suffix) for suffix in MODULES[1:5])
        solver = core.Solver(ParticleMesh([4] * 3, 400.0), planck)
        yield from (
            solver,
            solver.nbodystep,
            core.StateVector(solver, solver.pm.generate_uniform_particle_grid(shift=0.5)),
        )
        yield from (background.MatterDominated(0.3), background.RadiationDominated(planck), main.Config(str(tmp_path)))
        yield nbkit.FastPMCatalogSource(LinearMesh(power, 400.0, 4, seed=1), Nsteps=1, cosmo=planck)

    for theirs, ours in zip(*map(objects, PACKAGES), strict=True):
        assert not public(theirs) - public(ours), type(theirs)
