"""Our catalogs beside nbodykit's, in memory and saved, and files with odd names."""

import json
import os

import bigfile
import dask
import h5py
import numpy as np
import pytest
from helpers import LCDM, launch, power, small_solver
from mpi4py import MPI

from fastpm_ext import FastPMCatalogSource, analysis, find_halos, read_snapshot
from fastpm_ext.io import bigfiles
from fastpm_ext.io.record import as_attributes, provenance
from fastpm_ext.io.tables import write_table

COLUMNS = ["ID", "Length", "Mass", "Position", "Velocity", "VelocityDispersion", "VelocityOffset"]


@pytest.fixture(scope="module")
def state(planck):
    solver = small_solver(16, box=24.0, cosmology=planck, stepper="bullfrog")
    start = solver.lpt(solver.linear(solver.whitenoise(3), lambda k: 3 * power(k)), None, 0.1)
    return solver.nbody(start, np.linspace(0.1, 0.8, 6))


@pytest.fixture
def halos(state):
    return find_halos(state, min_particles=5)


def reopened(path, dataset=None, header="Header"):
    from nbodykit.lab import BigFileCatalog, HDFCatalog

    if str(path).endswith(".hdf5"):
        return HDFCatalog([str(path)], dataset=dataset or "/", header=f"/{dataset or ''}")
    return BigFileCatalog([str(path)], dataset=dataset or "./", header=header)


def assert_same(found, expected, names=COLUMNS):
    assert found.csize == expected.csize > 0
    for name in names:
        np.testing.assert_allclose(found[name].compute(), expected[name].compute(), rtol=1e-9, strict=True)


@pytest.mark.parametrize("name", ["halos", "halos.hdf5"])
def test_saved_halos_are_those_in_memory(halos, tmp_path, name):
    from nbodykit.lab import FFTPower, HDFCatalog

    halos.save(tmp_path / name)
    back = reopened(tmp_path / name)
    assert_same(back[back["Length"] > 9], halos[halos["Length"] > 9])
    ours, theirs = (FFTPower(catalog, "1d", kmin=0.1).power["power"] for catalog in (back, halos))
    np.testing.assert_allclose(ours, theirs)
    bare = HDFCatalog(str(tmp_path / name)) if name.endswith("5") else back
    np.testing.assert_allclose(analysis.multipoles(bare).P[2], analysis.multipoles(halos).P[2])


def test_bigfiles_datasets_are_flat_and_can_still_be_written(tmp_path):
    with bigfile.File(str(tmp_path), create=True) as file:
        file.create_from_array("m", np.zeros(3))
        rows = bigfile.Dataset(file)
        rows[:2] = np.array([(1.0,), (2.0,)], [("m", "f8")])
        rows[2:] = np.array([([3.0],)], [("m", "f8", (1,))])
        rows.append(rows[:1])
        assert rows[:]["m"].tolist() == [1, 2, 3, 1]


@pytest.mark.parametrize("name", ["snapshot", "snapshot.hdf5"])
def test_halos_join_a_snapshot_without_changing_it(state, halos, tmp_path, name):
    path, large = tmp_path / name, find_halos(state, min_particles=12)
    state.save(path)
    mass = read_snapshot(path).header["ParticleMass"]
    halos.save(path, None, "LL 0.2", None, "Header")
    large.save(path, dataset="large", header="Header")
    with pytest.raises(FileExistsError, match="holds large/ID already"):
        halos.save(path, dataset="large")
    assert_same(reopened(path, "large"), large)
    halos.save(path, dataset="large", header="Header", overwrite=True)
    for dataset in ("LL 0.2", "large"):
        assert_same(back := reopened(path, dataset), halos)
        assert (back.attrs["min_particles"], back.attrs["ParticleMass"]) == (5, pytest.approx(1e10 * mass))
    assert read_snapshot(path).header["ParticleMass"] == mass
    assert [item.name for item in tmp_path.iterdir()] == [name]


def test_save_takes_nbodykits_other_arguments(halos, tmp_path):
    halos.attrs.update(cut={"Mass": 1e13}, nothing=None, none=np.zeros(0), opaque=object())
    with pytest.warns(UserWarning, match="cannot hold attrs..opaque"):
        dask.compute(halos.save(tmp_path / "a", ["Mass", "Weight"], datasets=["M"], header="Meta", compute=False))
    back = reopened(tmp_path / "a", header="Meta")
    assert np.array_equal(back["M"].compute(), halos["Mass"].compute())
    assert (back.attrs["cut"], back.attrs["nothing"], len(back.attrs["none"])) == ({"Mass": 1e13}, None, 0)
    del halos.attrs["opaque"]
    halos.save(tmp_path / "b", ["Mass"], header=None)
    assert os.listdir(tmp_path / "b") == ["Mass"]
    for arguments, message in (({"datasets": ["M"]}, "a name of its own"), ({"dataset": "../c"}, "leads out")):
        with pytest.raises(ValueError, match=message):
            halos.save(tmp_path / "c", **arguments)


@pytest.mark.parametrize(
    ("derive", "rows", "names"),
    [
        (lambda h: h[2:7], slice(2, 7), COLUMNS),
        (lambda h: h[h["Length"] > 0][::2].copy(), slice(None, None, 2), COLUMNS),
        (lambda h: h.gslice(1, 4), slice(1, 4), COLUMNS),
        (lambda h: h.persist(), slice(None), COLUMNS),
        (lambda h: h.view()[:3], slice(3), COLUMNS),
        (lambda h: h[["Mass", "Position", "Velocity"]][1:], slice(1, None), ["Mass", "Position", "Velocity"]),
        (lambda h: h.sort("ID"), "ID", COLUMNS),
        (lambda h: h.sort("ID", usecols=["Mass", "Position", "Velocity"]), "ID", ["Mass", "Position", "Velocity"]),
    ],
)
def test_what_is_made_of_halos_is_halos(halos, tmp_path, derive, rows, names):
    made = derive(halos)
    rows = np.argsort(halos[rows].compute()) if isinstance(rows, str) else rows
    made.save(tmp_path / "made.hdf5")
    with h5py.File(tmp_path / "made.hdf5") as file:
        assert sorted(file) == names
        assert np.array_equal(file["Position"], halos["Position"].compute()[rows])
        assert file.attrs["seed"] == 3
    assert np.array_equal(made.to_halos()["Mass"].compute(), halos["Mass"].compute()[rows])


def test_a_catalog_of_particles_gives_what_its_state_gives(state, halos, tmp_path):
    state.save(tmp_path / "snapshot")
    for catalog in (state.to_catalog(), reopened(tmp_path / "snapshot", "1")):
        assert_same(found := find_halos(catalog, min_particles=5), halos)
        assert json.loads(found.attrs["cosmology"]) == json.loads(halos.attrs["cosmology"])
        np.testing.assert_allclose(analysis.power_spectrum(catalog).P, analysis.power_spectrum(state).P)
        assert analysis.displacement_error(catalog, state).Linf < 1e-12


def test_a_selection_is_honoured_and_unequal_weights_are_refused(state):
    catalog, half = state.to_catalog(), state.copy()
    catalog["Selection"], catalog["Weight"] = state.ID % 2 == 0, 2.0 + state.ID % 2
    half.Q, half.S, half.P, half.ID = (values[::2] for values in (state.Q, state.S, state.P, state.ID))
    (ours, labels), (theirs, expected) = (find_halos(x, 0.2, 5, return_labels=True) for x in (catalog, half))
    assert_same(ours, theirs)
    assert (labels[::2].tolist(), set(labels[1::2])) == (expected.tolist(), {-1})
    np.testing.assert_allclose(analysis.multipoles(catalog, 16).P[2], analysis.multipoles(half, 16).P[2])
    for name, values in (("Value", 3.0), ("Weight", 1.0 + state.ID)):
        weighted = catalog.copy()
        weighted[name] = values
        for measure in (analysis.multipoles, analysis.power_spectrum, find_halos):
            with pytest.raises(ValueError, match=f"catalog's {name}"):
                measure(weighted)
    catalog.attrs["UnitLength_in_cm"] = 3.085678e21
    with pytest.raises(ValueError, match="read_snapshot"):
        find_halos(catalog)


def test_fastpms_states_and_catalogs_have_halos(state, halos, planck):
    from fastpm.core import Solver, StateVector
    from nbodykit.lab import LinearMesh

    theirs = StateVector(Solver(state.pm, planck), state.Q)
    theirs.S, theirs.P, theirs.a = state.S, state.P, state.a
    for source in (theirs, theirs.to_catalog()):
        assert_same(find_halos(source, min_particles=5), halos, ["ID", "Mass", "Position", "Velocity"])
    np.testing.assert_allclose(analysis.multipoles(theirs).P[0], analysis.multipoles(state).P[0], rtol=1e-3)
    linear = LinearMesh(lambda k: 3 * power(k), BoxSize=24.0, Nmesh=16, seed=2)
    found = find_halos(FastPMCatalogSource(linear, aend=0.8, cosmo=LCDM), min_particles=5)
    assert found.attrs["Time"] == 0.8
    assert (found["Mass"] / found["Length"]).compute()[0] == pytest.approx(0.3175 * 2.775366e11 * 1.5**3)


ODD_NAMES = """
import os, sys
import numpy as np
from helpers import first_state, small_solver
from fastpm_ext import read_snapshot
from fastpm_ext.io.bigfiles import read_rows
from fastpm_ext.io.catalogs import write_catalog
from pathlib import Path

state = first_state(small_solver(), 0.2)
for folder in ("my run", "данные [1]*?", os.fsdecode(b"caf\\xe9 %s")):
    for name in ("a\\tb", "a b.hdf5"):
        state.save(path := Path(sys.argv[1], folder, name), {"note": np.str_("Ω_m, 宇宙"), "empty": ""})
        back = read_snapshot(path)
        assert (back.header["note"], back.header["empty"]) == ("Ω_m, 宇宙", "")
        ids = [np.concatenate(state.comm.allgather(each.ID)) for each in (back, state)]
        assert np.array_equal(*ids)
    write_catalog(path := path.with_name("rows"), {"my ID": state.ID}, {}, False, state.comm)
    assert np.array_equal(read_rows(path, "my ID", 0, 512), ids[1])
"""


@pytest.mark.parametrize("ranks", [1, 3])
def test_paths_and_strings_of_any_characters(tmp_path, ranks):
    (scratch := tmp_path / "my tmp").mkdir()
    launch("-c", ODD_NAMES, tmp_path, ranks=ranks, TMPDIR=str(scratch))


def test_what_would_spoil_a_bigfiles_header_is_kept_out(state, tmp_path):
    with pytest.raises(ValueError, match="Rename 'my note'"):
        state.save(tmp_path / "snapshot", {"my note": 1})
    with pytest.warns(UserWarning, match="left out: ..none"):
        state.save(tmp_path / "snapshot", {"none": []})
    assert read_snapshot(tmp_path / "snapshot").csize == 16**3


def test_names_keep_a_tables_columns(tmp_path):
    rows = [("my plan.json", 1), ("#2\u00a0план", 2), ("", 3), (os.fsdecode(b"caf\xe9"), 4)]
    write_table(tmp_path / "table", {}, ["a name", "n"], rows, False, MPI.COMM_SELF)
    found = np.loadtxt(tmp_path / "table", "U20,i8", encoding="utf-8").tolist()
    assert found == [("my%20plan.json", 1), ("%232%C2%A0план", 2), ("-", 3), ("caf%E9", 4)]


@pytest.mark.parametrize(
    "header",
    [
        {"fixed": False, "paired": True, "interpolated": True, "seed": 0, "f_NL": 10.0, "stepper": "1e3"},
        {"stages": [0.5], "Nmesh": [8, 8], "force": {"B": 2, "softening": None}, "preset": None, "start": "из файла"},
        {"stages": [], "cosmology": LCDM.parameters(), "seed": 2**32 - 1},
    ],
)
def test_a_record_comes_back_as_it_was(tmp_path, header):
    bigfiles.write(tmp_path, MPI.COMM_SELF, as_attributes(provenance(header)), {})
    assert json.dumps(provenance(bigfiles.read_header(tmp_path))) == json.dumps(provenance(header))
