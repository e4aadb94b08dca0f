"""What 0.3.0 stored opens whole, and what it began goes on to the same results."""

import shutil

import h5py
import numpy as np
import pytest
from configs import command, contents
from helpers import ROOT
from test_lightcone import columns

from fastpm_ext import Background, Lightcone, analysis, read_snapshot
from fastpm_ext.io.tables import read_table

STORED = ROOT / "tests/begun_by_0.3.0"


def resumed(name, tmp_path, capsys):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    assert command("run", folder / "config.toml", "--resume") == 0
    assert "resuming from stage" in capsys.readouterr().err
    return folder / "output"


def datasets(path):
    with h5py.File(path) as file:
        names = []
        file.visit(names.append)
        return {name: file[name][...] for name in names if isinstance(file[name], h5py.Dataset)}


def check_datasets(path, stored):
    found = datasets(path)
    for name, values in datasets(stored).items():
        if values.dtype.kind == "f":
            np.testing.assert_allclose(found[name], values, rtol=1e-5, atol=1e-4, err_msg=name)
        else:
            np.testing.assert_array_equal(found[name], values, name)


def test_its_files_open():
    from nbodykit.lab import BigFileMesh, HDFCatalog

    folder = STORED / "survey/unbroken"
    state = read_snapshot(folder / "snapshot-z0.hdf5")
    cosmology = state.header["cosmology"]
    assert (cosmology["neutrinos"], cosmology["m_nu"], state.header["f_NL_shape"]) == ("linear", [0.3], "equilateral")
    assert Background.from_parameters(cosmology).w.w == (-0.7, -0.9)
    velocity = BigFileMesh(str(folder / "velocity-y-z0"), "Field").to_field()
    np.testing.assert_allclose(velocity.value, analysis.velocity_field(state, 10)[1].value, atol=1e-6)
    galaxies, randoms = (HDFCatalog(str(folder / f"lightcone-{kind}.hdf5")) for kind in ("galaxies", "randoms"))
    assert set(galaxies["HaloID"].compute()) <= set(Lightcone.open(folder / "lightcone").halos["HaloID"].compute())
    assert 0 < galaxies.csize < randoms.csize


@pytest.mark.filterwarnings("ignore:The output at z = .* comes after|softening = |This light cone holds the box")
def test_its_survey_goes_on(tmp_path, capsys):
    output, unbroken = resumed("survey", tmp_path, capsys), STORED / "survey/unbroken"
    assert set(contents(unbroken)) <= set(contents(output))
    for path in unbroken.glob("*.hdf5"):
        check_datasets(output / path.name, path)
    for path in unbroken.glob("*.txt"):
        np.testing.assert_allclose(read_table(output / path.name).rows, read_table(path).rows, 1e-4, err_msg=path.name)
    cones = [Lightcone.open(folder / "lightcone") for folder in (output, unbroken)]
    np.testing.assert_array_equal(*(cone.partial.maps for cone in cones))
    for ours, theirs in zip(*(columns(cone.halos, ("Position", "HaloID", "R30m")) for cone in cones), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-5)


def test_its_suite_goes_on(tmp_path, capsys):
    output = resumed("suite", tmp_path, capsys)
    check_datasets(output / "suite.hdf5", STORED / "suite/unbroken.hdf5")
    assert (output / "design.txt").read_bytes() == (STORED / "suite/output/design.txt").read_bytes()
    np.testing.assert_array_equal(
        *(datasets(f / "suite.hdf5")["power-z0/P"][0] for f in (output, STORED / "suite/output"))
    )
