import struct
import warnings
from functools import partial

import bigfile
import h5py
import numpy as np
import producer_files as files
import pytest
from helpers import EDS, LCDM, first_state, power, small_solver
from producer_files import H
from snapshot_files import BOX, COUNT, MASS, OMEGA_M, A, assert_is_the_original, write_binary, write_hdf5

from fastpm_ext import Background, read_snapshot
from fastpm_ext.io.description import Answers, describe

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:Masses are either stored", "ignore:Cannot decide the item", "ignore:use backend="
)


def from_c(text):
    return np.frombuffer(f"{text}\0".encode(), "S1")


@pytest.mark.parametrize(
    ("write", "answers", "producer"),
    [
        (files.gadget3, {}, "Gadget-2 or -3"),
        (files.gadget4, {}, "Gadget-4"),
        (partial(files.gadget4, h_in_units=False), {}, "Gadget-4"),
        (partial(files.gadget4, integers=True), {}, "Gadget-4"),
        (files.gadget4_with_the_old_header, {}, "Gadget-4"),
        (files.illustris, {}, "AREPO"),
        (files.swift, {}, "SWIFT"),
        (partial(files.swift, length=1e-3), {}, "SWIFT"),
        (files.music_for_swift, {}, "SWIFT"),
        (partial(files.mp_gadget, peculiar=0), {}, "MP-Gadget"),
        (partial(files.mp_gadget, peculiar=1), {}, "MP-Gadget"),
        (partial(files.mp_gadget, snapshot=False, peculiar=0), {}, "MP-GenIC"),
        (partial(files.mp_gadget, snapshot=False, peculiar=1), {}, "MP-GenIC"),
        (partial(files.mp_gadget, snapshot=False, UsePeculiarVelocity=None, UnitLength_in_cm=None), {}, "MP-GenIC"),
        (files.fastpm_c, {}, "FastPM in C"),
        (files.early_fastpm_c, {"h": H}, "FastPM in C"),
    ],
)
def test_each_codes_file_gives_the_same_universe(tmp_path, write, answers, producer):
    state = read_snapshot(write(tmp_path / "snap"), **answers)
    assert_is_the_original(state)
    cosmology = state.header["cosmology"]
    found = (state.header["ParticleMass"], cosmology["Omega_m"], cosmology["h"], cosmology.get("Omega_k", 0))
    assert found == pytest.approx((MASS, OMEGA_M, H, 0))
    assert producer in state.header["producer"]


@pytest.mark.parametrize(
    ("write", "question", "answers"),
    [
        (partial(files.swift, snapshot=False), "Give h", {"h": H}),
        (files.gadget4_binary, "Give length_unit", {"length_unit": "Mpc/h"}),
        (partial(files.gadget4_binary, types=2), "Give length_unit", {"length_unit": "Mpc/h"}),
        (partial(files.gadget4_with_the_old_header, hubble=0, little_h=H), "Give length_unit", {"length_unit": "kpc"}),
        (partial(files.gadget4, config={"LONG_X_BITS": 1}), "Give BoxSize", {"BoxSize": BOX}),
        (partial(files.gadget4, ComovingIntegrationOn=0), "without expansion", {"a": A}),
    ],
)
def test_what_a_file_leaves_open_is_asked_for(tmp_path, write, question, answers):
    with pytest.raises(ValueError, match=question) as refusal:
        read_snapshot(write(tmp_path / "snap"))
    assert "damaged" not in str(refusal.value).replace(str(tmp_path), "")
    state = read_snapshot(tmp_path / "snap", **answers)
    assert_is_the_original(state)
    assert state.header["ParticleMass"] == pytest.approx(MASS)


FLUID = {"OmegaLambda": 0.0, "OmegaFld": 0.7, "W0_Fld": -0.9, "WA_Fld": 0.1, "OmegaK": 0.0}


@pytest.mark.parametrize(
    ("write", "expected"),
    [
        (partial(files.mp_gadget, **FLUID), (0, -0.9, 0.1)),
        (partial(files.mp_gadget, **FLUID | {"OmegaFld": 0.0, "OmegaLambda": 0.69, "OmegaK": 0.01}), (0.01, -1, 0)),
        (partial(files.swift, w_0=-0.9, w_a=0.1, Omega_k=0.02), (0.02, -0.9, 0.1)),
        (partial(files.fastpm_c, ParamFile="{\n w0 = -0.9,\n wa = 0.1,\n -- wa = 3\n Omega_k = 0 }"), (0, -0.9, 0.1)),
        (partial(files.fastpm_c, ParamFile=from_c('{\n\tprefix = "é",\n\tw0 = -0.9,\n\twa = 0.1,\n}')), (0, -0.9, 0.1)),
        (partial(files.fastpm_c, ParamFile=from_c(f"{{\n\tOmega_k = {(-0.001234).hex()},\n}}")), (-0.001234, -1, 0)),
        (partial(files.swift, Omega_k=1e-8, w_a=-1e-9), (0, -1, 0)),
        (partial(files.mp_gadget, **FLUID | {"OmegaLambda": 1e-9, "OmegaK": -1e-8}), (0, -0.9, 0.1)),
        (partial(files.fastpm_c, HubbleE=(OMEGA_M / A**3 + 0.7) ** 0.5), (0, -1, 0)),
        (partial(files.gadget4, OmegaLambda=0.0), (0.7, -1, 0)),
        (partial(files.gadget3, OmegaLambda=0.6), (0.1, -1, 0)),
        (partial(files.gadget3, OmegaLambda=0.71), (-0.01, -1, 0)),
        (partial(files.gadget3, OmegaLambda=0.6999), (0, -1, 0)),
        (partial(files.gadget3, OmegaLambda=0.6986), "unnamed"),
        (partial(files.gadget3, OmegaLambda=0.0), "unnamed"),
        (partial(files.mp_gadget, OmegaLambda=0.2), "unnamed"),
        (partial(files.mp_gadget, **FLUID | {"OmegaFld": 0.3, "OmegaLambda": 0.4}), "other than Λ"),
        (partial(files.fastpm_c, HubbleE=(OMEGA_M / A**3 + 0.7 * A**-0.6) ** 0.5), "other than Λ"),
    ],
)
def test_curvature_and_dark_energy_are_read_or_left_open(tmp_path, write, expected):
    if isinstance(expected, tuple):
        background = Background.from_parameters(read_snapshot(write(tmp_path / "snap")).header["cosmology"])
        assert (background.Omega_k, background.w0, background.wa) == pytest.approx(expected)
        return
    with pytest.warns(UserWarning, match=expected):
        state = read_snapshot(write(tmp_path / "snap"))
    assert not state.header["cosmology"].get("Omega_k")
    state.save(tmp_path / "again.hdf5")
    with pytest.warns(UserWarning, match=expected):
        read_snapshot(tmp_path / "again.hdf5")


def test_tracers_and_fields_that_were_not_written_are_not_called_damage(tmp_path):
    with pytest.raises(ValueError, match="tracers, which have no positions"):
        read_snapshot(files.illustris(tmp_path / "snap"), particle_type=3)
    with h5py.File(tmp_path / "snap", "r+") as file:
        del file["PartType3"]
    assert_is_the_original(read_snapshot(tmp_path / "snap"))
    with h5py.File(tmp_path / "snap", "r+") as file:
        del file["PartType1/Velocities"]
    with pytest.raises(ValueError, match="has no velocities for them"):
        read_snapshot(tmp_path / "snap")


@pytest.mark.parametrize(("write", "base"), [(files.mp_gadget, 0), (files.fastpm_c, MASS)])
def test_a_block_of_masses_replaces_the_tables_or_adds_to_it(tmp_path, write, base):
    masses = np.linspace(1, 2, COUNT, dtype="f4")
    with bigfile.File(str(write(tmp_path / "snap"))) as file:
        file.create_from_array("1/Mass", masses)
        np.testing.assert_allclose(read_snapshot(tmp_path / "snap").mass, base + masses.astype(float))
        file.create_from_array("1/Mass", np.full(COUNT, MASS - base, "f4"))
    state = read_snapshot(tmp_path / "snap")
    assert (state.mass, state.header["ParticleMass"]) == (None, MASS)


def test_swifts_selections_are_whole_and_lost_particles_are_not(tmp_path):
    with h5py.File(path := files.swift(tmp_path / "snap"), "r+") as file:
        file["Header"].attrs["NumPart_Total"] = [9, COUNT, 0, 0, 0, 0]
    assert_is_the_original(read_snapshot(path))
    with h5py.File(path, "r+") as file:
        file["Header"].attrs["SubSampleFractions"] = [1, 0.1, 1, 1, 1, 1, 1]
    with pytest.warns(UserWarning, match="a subsample"):
        read_snapshot(path)
    with h5py.File(path, "r+") as file:
        file.create_group("PartType0")
    with pytest.raises(ValueError, match="claims 9 particles of type 0"):
        read_snapshot(path)


def test_mp_gadgets_groups_have_its_units_though_they_do_not_state_them(tmp_path):
    absent = dict.fromkeys(["CodeVersion", "TimeIC", "TotNumPart", *files.GADGET_UNITS])
    with pytest.warns(UserWarning, match="only the particles in groups"):
        assert_is_the_original(read_snapshot(files.mp_gadget(tmp_path / "PIG", NumFOFGroupsTotal=1, **absent)))


def test_parts_whose_times_differ_by_rounding_are_of_one_snapshot(tmp_path):
    def parts(time):
        for number, a in enumerate((A, time)):
            header = {"NumFilesPerSnapshot": 2, "NumPart_Total": [0, 2 * COUNT, 0, 0, 0, 0], "Time": a}
            files.gadget3(tmp_path / f"snap.{number}.hdf5", **header)
        return describe(tmp_path / "snap", Answers())

    assert parts(A * (1 + 1e-7)).count == 2 * COUNT
    with pytest.raises(ValueError, match="different times"):
        parts(A * 1.0001)


def test_a_virtual_file_needs_the_files_behind_it(tmp_path):
    files.swift(tmp_path / "snap.0.hdf5")
    with h5py.File(files.swift(tmp_path / "snap.hdf5"), "r+") as file:
        layout = h5py.VirtualLayout((COUNT, 3), "f8")
        layout[...] = h5py.VirtualSource("snap.0.hdf5", "PartType1/Coordinates", (COUNT, 3))
        del file["PartType1/Coordinates"]
        file.create_virtual_dataset("PartType1/Coordinates", layout)
    assert_is_the_original(read_snapshot(tmp_path / "snap.hdf5"))
    (tmp_path / "snap.0.hdf5").unlink()
    with pytest.raises(ValueError, match=r"snap\.0\.hdf5 is missing"):
        read_snapshot(tmp_path / "snap.hdf5")


def test_ngenics_header_for_2048_cubed(tmp_path):
    """It keeps the total's high word in type 2's place. The files are sparse: only their markers are written."""
    parts, count = 32, 2048**3 // 32
    mass = OMEGA_M * 27.7537 * 1000**3 / 2048**3
    numbers = (0, count, 0, 0, 0, 0, 0, mass, 0, 0, 0, 0, A, 1 / A - 1, 0, 0, 0, 0, 2, 0, 0, 0, 0, parts)
    header = struct.pack("6I6d2d2i6I2i4d", *numbers, 1e6, OMEGA_M, 1 - OMEGA_M, H).ljust(256, b"\0")
    for part in range(parts):
        with open(tmp_path / f"ics.{part}", "wb") as file:
            file.write(struct.pack("I", 256) + header + struct.pack("I", 256))
            for size in (12 * count, 12 * count, 8 * count):
                file.write(struct.pack("I", size))
                file.seek(size, 1)
                file.write(struct.pack("I", size))
    found = describe(tmp_path / "ics", Answers())
    assert (found.count, found.BoxSize[0]) == (2048**3, 1000.0)


@pytest.mark.parametrize("dataset", [None, "1", "Matter"])
def test_files_that_nbodykit_saves_again(tmp_path, dataset):
    from nbodykit.lab import BigFileCatalog, Gadget1Catalog

    def saved(catalog, name):
        catalog.save(str(tmp_path / name), dataset=dataset)
        return read_snapshot(tmp_path / name)

    def opened(path):
        return BigFileCatalog(str(path), dataset="1", header="Header")

    solver = small_solver(cosmology=Background(0.3, w0=-0.9), stepper="bullfrog")
    state = solver.nbody(first_state(solver), [0.1, 0.2])
    state.save(tmp_path / "ours")
    for back in (saved(opened(tmp_path / "ours"), "twice"), saved(state.to_catalog(), "catalog")):
        np.testing.assert_allclose(np.hstack([back.X, back.V]), np.hstack([state.X % 32, state.V]), atol=1e-12)
        assert np.array_equal(back.ID, state.ID)
        assert (back.a["S"], back.header["cosmology"]["w0"], back.header["stages"]) == (0.2, -0.9, [0.1, 0.2])
    assert_is_the_original(saved(opened(files.mp_gadget(tmp_path / "mp")), "mp-again"))
    assert_is_the_original(saved(Gadget1Catalog(str(write_binary(tmp_path / "gadget"))), "gadget-again"))
    with pytest.warns(UserWarning, match="holds 20 particles of type 1, where its header counts 50"):
        assert saved(opened(tmp_path / "mp")[:20], "selection").csize == 20


def test_the_catalog_of_fastpms_nbkit(tmp_path, planck):
    from fastpm.nbkit import FastPMCatalogSource
    from nbodykit.lab import LinearMesh, cosmology

    linear = LinearMesh(cosmology.LinearPower(planck, 0, "EisensteinHu"), BoxSize=200.0, Nmesh=8, seed=7)
    catalog = FastPMCatalogSource(linear, aend=0.5, Nsteps=2)
    catalog.save(str(tmp_path / "catalog"), ["Position", "Velocity"])
    state = read_snapshot(tmp_path / "catalog")
    np.testing.assert_allclose(state.V, catalog["Velocity"].compute())
    assert (state.a["S"], state.header["cosmology"]["Omega_m"]) == pytest.approx((0.5, planck.Om0))


def test_monofonics_swift_file_holds_the_universe_of_its_gadget_file(samples):
    path = samples / "test_3lpt_bcc_swift.hdf5"
    with pytest.raises(ValueError, match="Give h"):
        read_snapshot(path)
    state = read_snapshot(path, h=0.67742)
    np.testing.assert_allclose(state.BoxSize, 100.0)
    np.testing.assert_allclose(state.X[0], [0.165936, 100 - 0.168718, 100 - 0.021242], atol=1e-6)
    np.testing.assert_allclose(state.V[0], [65.678, -66.874, -8.420], atol=1e-3)
    small_solver(25, cosmology=Background(0.3099)).adopt(state)
    with pytest.warns(UserWarning, match="lengths probably lack h"):
        small_solver(8, cosmology=Background(0.3099), box=100 / 0.67742).adopt(read_snapshot(path, length_unit="Mpc/h"))


@pytest.mark.parametrize("a", [0.01, 0.1])
@pytest.mark.parametrize(
    ("velocities", "lengths", "cause"),
    [
        (lambda a: 1.0, 1.0, None),
        (lambda a: 1.1, 1.0, None),
        (lambda a: a**0.5, 1.0, "stores v: set velocity to 'peculiar'"),
        (lambda a: a**1.5, 1.0, "stores a v: set velocity to 'momentum'"),
        (lambda a: 1.0, 1 / 0.7, "lack h"),
        (lambda a: 1.0, 1e3, "in kpc/h"),
        (lambda a: 0.0, 1.0, "missing"),
        (lambda a: -1.0, 1.0, "wrong sign"),
        (lambda a: 30.0, 1.0, "No one convention"),
    ],
)
def test_velocities_that_miss_the_growing_mode_name_the_likely_convention(tmp_path, a, velocities, lengths, cause):
    first_state(small_solver(12, box=120.0), a).save(tmp_path / "ics.hdf5")
    with h5py.File(tmp_path / "ics.hdf5", "r+") as file:
        file["PartType1/Velocities"][...] *= velocities(a)
        file["PartType1/Coordinates"][...] *= lengths
        file["Header"].attrs["BoxSize"] *= lengths
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        small_solver(box=120.0 * lengths).adopt(read_snapshot(tmp_path / "ics.hdf5"))
    assert [cause in str(warning.message) for warning in caught] == [True] * bool(cause)


def test_the_users_velocity_convention_replaces_the_codes(tmp_path):
    assert_is_the_original(
        read_snapshot(files.mp_gadget(tmp_path / "snap", CodeVersion=None, TimeIC=None), velocity="momentum")
    )
    with pytest.raises(ValueError, match="Did you mean 'peculiar'"):
        read_snapshot(tmp_path / "snap", velocity="peculliar")
    with pytest.raises(ValueError, match=r"such as 0\.68"):
        read_snapshot(write_hdf5(tmp_path / "other"), h=67.7)


@pytest.mark.parametrize("name", ["start", "z1", "z0"])
def test_a_real_run_raises_no_doubt(nbody_run, name):
    assert read_snapshot(nbody_run / f"{name}.hdf5").csize == 64**3


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("cosmology", [LCDM, EDS, "planck", None])
def test_yt_and_pynbody_find_our_positions_velocities_and_masses(tmp_path, cosmology, planck):
    import pynbody
    import yt

    if cosmology is None:
        state = read_snapshot(files.gadget4_binary(tmp_path / "source"), length_unit="Mpc/h")
    else:
        solver = small_solver(cosmology=planck if cosmology == "planck" else cosmology)
        state = solver.lpt(solver.linear(solver.whitenoise(1), power), None, A)
    state.save(tmp_path / "ours.hdf5")
    back, order = read_snapshot(tmp_path / "ours.hdf5"), np.argsort(state.ID)
    assert ("h" in back.header.get("cosmology", {})) == (cosmology == "planck")
    expected = state.wrapped_positions()[order], state.V[order], 1e10 * back.header["ParticleMass"]

    data = yt.load(tmp_path / "ours.hdf5").all_data()
    by_id = np.argsort(data["PartType1", "particle_index"])
    units = {"position": "Mpccm/h", "velocity": "km/s", "mass": "Msun/h"}
    for (name, unit), values in zip(units.items(), expected, strict=True):
        np.testing.assert_allclose(data["PartType1", f"particle_{name}"].to_value(unit)[by_id], values, rtol=1e-3)

    snapshot = pynbody.load(str(tmp_path / "ours.hdf5"))
    units = {"pos": "Mpc a h^-1", "vel": "km s^-1", "mass": "Msol h^-1"}
    for (name, unit), values in zip(units.items(), expected, strict=True):
        np.testing.assert_allclose(snapshot[name].in_units(unit)[np.argsort(snapshot["iord"])], values, rtol=1e-3)
