import sys

import pytest
from helpers import ROOT
from hypothesis import settings

from fastpm_ext import read_snapshot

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
