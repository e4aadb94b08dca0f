import sys
from dataclasses import KW_ONLY, dataclass

import pytest
from helpers import ROOT

import fastpm_ext

sys.path.insert(0, str(ROOT / "tools"))

import write_reference


def test_the_page_is_that_of_the_docstrings():
    is_current = write_reference.PAGE.read_text(encoding="utf-8") == write_reference.page()
    assert is_current, "docs/reference.md is out of date. Rewrite it with: make reference"


def test_every_public_name_and_member_has_a_docstring():
    assert not (missing := write_reference.undocumented()), f"These have no docstring: {', '.join(missing)}"


def test_each_name_is_described_once():
    headings = [line.removeprefix("### ") for line in write_reference.page().splitlines() if line.startswith("### ")]
    assert len(headings) == len(set(headings))
    modules = (fastpm_ext, fastpm_ext.analysis, fastpm_ext.steppers)
    assert {name for module in modules for name in module.__all__ if callable(getattr(module, name))} < set(headings)
    assert {"FastPMStep", "PerturbationGrowth", "lpt1", "laplace", "main"} < set(headings)
    assert not {"ParticleMesh", "as_modes"} & set(headings)


@pytest.mark.parametrize("name", write_reference.INTERNAL)
def test_the_members_left_out_still_exist(name):
    assert set(write_reference.INTERNAL[name].split()) <= set(dir(getattr(fastpm_ext, name)))


SIDE = 8


class Base(dict):
    @property
    def volume(self):
        """Its volume."""

    def _hidden(self):
        pass


@dataclass
class Box(Base):
    length: float
    _: KW_ONLY
    side: int = SIDE

    @property
    def volume(self):
        pass

    @classmethod
    def read(cls, path: str, *, check: bool = True, **options):
        pass


def test_a_class_is_described_from_its_source(monkeypatch):
    write_reference.page()  # so that it keeps the package's own exports
    monkeypatch.setattr(write_reference, "PACKAGE", __name__)
    assert write_reference.entries("Box", Box) == [
        ("Box", "Box(length, *, side=8)", ""),
        ("Box.read", "Box.read(path, *, check=True, **options)", ""),
        ("Box.volume", ".volume", "Its volume."),
    ]
