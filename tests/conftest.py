import pickle
import sys
from functools import lru_cache

import pytest
from helpers import ROOT
from hypothesis import settings

from fastpm_ext import read_snapshot
from fastpm_ext.cli import boltzmann

sys.path.append(str(ROOT / "benchmarks"))

from reference import Reference

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def planck():
    from nbodykit.cosmology import Planck15

    return Planck15


def _shared(name, what):
    folder = ROOT.parent / "shared" / name
    if not folder.is_dir():
        pytest.skip(f"{what} not distributed with this project")
    return folder


@pytest.fixture
def samples():
    return _shared("samples", "other codes' sample files are")


def _nbody_run():
    return _shared("nbody", "the Gadget-4 run's snapshots are")


@pytest.fixture(scope="session")
def nbody_run():
    return _nbody_run()


class _Reference(Reference):
    """A test skips only if it asks for the run's own files."""

    @property
    def folder(self):
        return _nbody_run()

    def snapshot(self, name):
        return read_snapshot(self.folder / f"{name}.hdf5")


@pytest.fixture(scope="session")
def reference():
    return _Reference()


@pytest.fixture(scope="session", autouse=True)
def one_run_of_class_for_each_cosmology():
    """Many configs share theirs, and CLASS takes seconds."""
    compute = boltzmann._unshared_cosmology
    remembered = lru_cache(8)(lambda parameters: compute(**pickle.loads(parameters)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(boltzmann, "_unshared_cosmology", lambda **parameters: remembered(pickle.dumps(parameters)))
        yield
