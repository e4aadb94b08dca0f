import hashlib
import io
import os
import sys
import tarfile
import time
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Barrier, Thread

import pytest
from helpers import ROOT

sys.path.insert(0, str(ROOT / "tools"))

import install_stack
from stack import recipes, system
from stack.environment import Environment
from stack.shell import SetupError
from stack.sources import Source, fetch


@pytest.fixture
def index(tmp_path, monkeypatch):
    """A package index on disk, and the hash of the one archive that it holds."""
    folder = tmp_path / "index/thing"
    folder.mkdir(parents=True)
    with tarfile.open(folder / "thing-1.tar.gz", "w:gz") as archive:
        archive.addfile(tarfile.TarInfo("thing-1/setup.py"), io.BytesIO())
    (folder / "index.html").write_text('<a href="thing-1.tar.gz#sha256=0">thing</a>')
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder.parent))
    Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.setenv("PIP_INDEX_URL", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield hashlib.sha256((folder / "thing-1.tar.gz").read_bytes()).hexdigest()
    server.shutdown()
    server.server_close()


def test_sources_come_from_pips_index_and_must_match_their_hash(tmp_path, index):
    cache, python = tmp_path / "cache", Path(sys.executable)
    with pytest.raises(SetupError, match="sha256"):
        fetch(Source("thing", "thing-1.tar.gz", "0" * 64), cache, python)
    cache.mkdir()
    (cache / "thing-1.tar.gz").write_text("half a download")
    assert tarfile.is_tarfile(fetch(Source("thing", "thing-1.tar.gz", index), cache, python))


def test_each_mpi_has_its_own_place_in_the_cache(tmp_path, monkeypatch):
    monkeypatch.delenv("MPICC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    identities = [system.choose_mpi(tmp_path / "env").identity]
    for version in (4, 5):
        (tmp_path / "mpicc").write_text(f"#!/bin/sh\necho version {version}\n")
        (tmp_path / "mpicc").chmod(0o755)
        identities.append(system.choose_mpi(tmp_path / "env").identity)
    assert len(set(identities)) == 3
    assert "mpich" in identities[0]


def test_an_interrupted_install_is_cleared_and_a_foreign_folder_is_left_alone(tmp_path):
    environment = Environment(tmp_path, system.choose_mpi(tmp_path), tmp_path / "cache")
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(SetupError, match="no Python environment"):
        environment.begin()

    (tmp_path / "bin").mkdir()
    environment.python.write_text(f'#!/bin/sh\nexec "{sys.executable}" "$@"\n')
    environment.python.chmod(0o755)
    environment.begin()
    packages = tmp_path / "lib/python3/site-packages"
    for name in ("half-1.dist-info", "whole-1.dist-info"):
        (packages / name).mkdir(parents=True)
    (packages / "whole-1.dist-info/RECORD").touch()
    environment.begin()
    assert os.listdir(packages) == ["whole-1.dist-info"]


def test_only_the_cache_of_an_uninstalled_copy_is_removed(tmp_path):
    environment = Environment(tmp_path, system.choose_mpi(tmp_path), tmp_path / "cache")
    for package, file in (("left", "gravity/__pycache__/paint.nbi"), ("installed", "__init__.py")):
        path = tmp_path / "lib/python3/site-packages" / package / file
        path.parent.mkdir(parents=True)
        path.touch()
        environment.remove_leftovers(package)
    assert os.listdir(tmp_path / "lib/python3/site-packages") == ["installed"]


class Rehearsal(Environment):
    """Notes what set-up asks of it on a machine with two cores, and fails to build `broken`."""

    def __init__(self, prefix, broken):
        super().__init__(prefix, system.Mpi(prefix / "mpicc", "mpich", bundled=True), prefix / "cache")
        self.broken, self.started, self.building, self.installed = broken, [], set(), []
        self.first_two = Barrier(2, timeout=60)

    def begin(self):
        self._started.touch()

    def install(self, task, *arguments):
        assert not self.building, f"{task} during a build"
        self.installed += map(str, arguments)

    def wheel(self, recipe):
        self.started.append(recipe.name)
        self.building.add(recipe.name)
        if recipe.name in ("pfft-python", "halotools"):
            self.first_two.wait()
        if recipe.name != self.broken:
            time.sleep(0.5 if recipe.name == "halotools" else 0.02)  # the extra outlasts the stack
        self.building.remove(recipe.name)
        if recipe.name == self.broken:
            raise SetupError(f"Failed while building {recipe.name}")
        return Path(f"{recipe.name}.whl")


@pytest.fixture
def rehearse(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 2)
    monkeypatch.setattr(system, "require_compilers", lambda: None)
    monkeypatch.setattr(system, "has_gsl", lambda: True)
    monkeypatch.setattr(install_stack, "run", lambda *command: "")

    def rehearse(broken=None):
        environment = Rehearsal(tmp_path, broken)
        return environment, partial(install_stack.fill, environment, True, False, ["readers", "halotools"])

    return rehearse


@pytest.mark.parametrize("gsl", [True, False])
def test_halotools_builds_beside_the_stack_and_nothing_is_installed_meanwhile(rehearse, monkeypatch, gsl):
    monkeypatch.setattr(system, "has_gsl", lambda: gsl)
    environment, fill = rehearse()
    fill()
    assert set(environment.started[:2]) == {"pfft-python", "halotools"}
    wheels = {name.removesuffix(".whl") for name in environment.installed if name.endswith(".whl")}
    assert wheels == {recipe.name for recipe in recipes.STACK} | ({"Corrfunc"} if gsl else set())
    assert environment.stamp.exists()


@pytest.mark.parametrize(("broken", "is_usable"), [("halotools", True), ("pfft-python", False), ("fastpm", False)])
def test_a_failed_build_is_told_and_only_an_extras_leaves_a_finished_environment(rehearse, broken, is_usable):
    environment, fill = rehearse(broken)
    with pytest.raises(SetupError, match=broken):
        fill()
    assert environment.stamp.exists() == ("pmesh.whl" in environment.installed) == is_usable
    assert environment.started.count(broken) == 1
    assert not environment.building
