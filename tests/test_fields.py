import json
import struct

import bigfile
import numpy as np
import pytest
from configs import command, write_config
from helpers import LCDM, power, relative_error, small_solver
from scipy.io import FortranFile

from fastpm_ext import analysis, read_power, read_snapshot

SIDE, SIZE = 16, 64.0
NOISE = np.random.default_rng(5).normal(size=[SIDE] * 3)
ONLY_START = {"initial_only": True}


def start_with(folder, output=None, **initial):
    config = write_config(folder, initial=initial, output=ONLY_START | (output or {}))
    assert command("run", config) == 0
    return read_snapshot(folder / "output/snapshot-z9").V


def expected(folder, noise=NOISE):
    solver = small_solver(SIDE, box=SIZE)
    linear = solver.linear(noise, read_power(folder / "power.txt"))
    return linear, solver.lpt(linear, None, 0.1, spectral=True).V


def write_grafic(path, values, header, order="<", marker="u4", word="f4"):
    with FortranFile(path, "w", order + marker) as file:
        file.write_record(np.frombuffer(header, "u1"))
        for z in range(SIDE):
            file.write_record(values[:, :, z].ravel("F").astype(order + word))


def write_as_fastpm(path, name, modes):
    with bigfile.File(str(path), create=True) as file, file.create(name, "c8", modes.size) as block:
        block.write(0, modes.astype("c8").ravel())
        block.attrs["ndarray.shape"], block.attrs["Nmesh"], block.attrs["BoxSize"] = modes.shape, SIDE, SIZE


@pytest.mark.parametrize("form", ["npy", "fortran npy", "grafic", "wide grafic", "swapped grafic", "bigfile"])
def test_noise_is_read_in_its_producers_order_sign_and_normalisation(tmp_path, form):
    path = tmp_path / "noise.npy"
    if "npy" in form:
        np.save(path, np.asfortranarray(NOISE) if "fortran" in form else NOISE)
    elif form == "bigfile":
        write_as_fastpm(path, "WhiteNoiseK", np.fft.rfftn(NOISE, norm="ortho"))
    else:
        layout = (">", "u8", "f8") if "wide" in form else ("<", "u4", "f4")
        header = struct.pack(f"{layout[0]}4i", SIDE, SIDE, SIDE, 7)
        write_grafic(path, NOISE.T if "swapped" in form else NOISE, header, *layout)
    found = start_with(tmp_path, noise=path.name, swap_xz="swapped" in form)
    assert relative_error(found, expected(tmp_path)[1]) < 1e-5


@pytest.mark.parametrize("form", ["npy", "grafic", "bigfile", "nbodykit"])
def test_a_linear_field_is_read_at_its_own_time(tmp_path, form, capsys):
    write_config(tmp_path)
    (linear, V), path, keys = expected(tmp_path), tmp_path / "field.npy", {}
    delta, growth = linear.c2r().value, LCDM.D(0.02) / LCDM.D(1.0)
    if form == "npy":
        np.save(path, growth * delta)
        keys = {"linear_redshift": 49}
    elif form == "grafic":
        write_grafic(
            path, growth * delta, struct.pack("<3i8f", *[SIDE] * 3, 4 / 0.7, 0, 0, 0, 0.02, 0.3175, 0.6825, 70)
        )
    elif form == "bigfile":
        write_as_fastpm(path, "LinearDensityK", np.fft.rfftn(1 + delta, norm="forward"))
    else:
        from nbodykit.lab import FieldMesh

        FieldMesh(linear.c2r()).save(str(path))
    assert relative_error(start_with(tmp_path, linear=path.name, power=None, **keys), V) < 1e-5
    assert ("z = 0 (assumed)" if form in ("bigfile", "nbodykit") else "z = 49") in capsys.readouterr().out


@pytest.mark.parametrize(("form", "suffix"), [("bigfile", ""), ("numpy", ".npy"), ("grafic", ".grafic")])
def test_written_fields_open_in_other_readers_and_repeat_the_run(tmp_path, form, suffix):
    from nbodykit.lab import BigFileMesh

    output = {"noise": True, "linear": True, "density": True, "field_format": form}
    first, folder = start_with(tmp_path, output, seed=4, paired=True), tmp_path / "output"
    solver = small_solver(SIDE, box=SIZE)
    noise = solver.whitenoise(4, paired=True)
    truths = {
        "noise": noise.c2r().value / SIDE**1.5,
        "linear": expected(tmp_path, noise)[0].c2r().value * (LCDM.D(0.1) / LCDM.D(1.0) if form == "grafic" else 1),
        "density-z9": analysis.density_modes(read_snapshot(folder / "snapshot-z9")).c2r().value,
    }
    for name, truth in truths.items():
        path = folder / f"{name}{suffix}"
        if form == "numpy":
            values = np.load(path)
            assert json.loads(path.with_name(f"{path.name}.json").read_text())["seed"] == 4
        elif form == "grafic":
            with FortranFile(path) as file:
                assert file.read_record("i4")[:3].tolist() == [SIDE] * 3
                values = np.stack([file.read_record("f4").reshape(SIDE, SIDE, order="F") for _ in range(SIDE)], axis=2)
        else:
            mesh = BigFileMesh(str(path), {"noise": "WhiteNoiseK", "linear": "LinearDensityK"}.get(name, "Field"))
            values = (mesh.to_complex_field().c2r() if mesh.isfourier else mesh.to_real_field()).value
            values = values / SIDE**1.5 if name == "noise" else values - (name == "linear")
        assert relative_error(values, truth) < 1e-3
    assert relative_error(start_with(tmp_path / "a", noise=f"../output/noise{suffix}"), first) < 1e-5
    assert relative_error(start_with(tmp_path / "b", linear=f"../output/linear{suffix}", power=None), first) < 1e-5


@pytest.mark.parametrize(
    ("values", "keys", "message"),
    [
        (3 * NOISE, {}, "white noise has 1"),
        (NOISE[:8, :8, :8], {}, "box.particles is 16"),
        (NOISE[0], {}, "3D mesh"),
        (np.where(NOISE > 3, np.nan, NOISE), {}, "NaN"),
        (b"1 2 3", {}, "not a whole bigfile, grafic or .npy"),
        (struct.pack("<7i", 16, SIDE, SIDE, SIDE, 1, 16, 1024), {}, "truncated"),
        (NOISE, {"seed": 3}, "no effect with initial.noise"),
        (NOISE, {"noise": "absent.npy"}, "There is no"),
        (NOISE, {"f_NL": 10}, "needs cosmology.A_s"),
    ],
    ids=range(9),
)
def test_bad_fields_are_refused(tmp_path, capsys, values, keys, message):
    (tmp_path / "noise.npy").write_bytes(values) if isinstance(values, bytes) else np.save(tmp_path / "noise", values)
    assert command("run", write_config(tmp_path, initial={"noise": "noise.npy"} | keys)) == 1
    assert message in capsys.readouterr().err


def test_the_initial_bispectrum_has_the_local_shape():
    """Noise in that shell alone spares the great scatter that squeezed triangles would add."""
    solver, primordial, k = small_solver(64, box=1000.0), {"A_s": 2e-9, "n_s": 0.96, "h": 0.7}, 0.11
    noise = solver.whitenoise(1, unitary=True).apply(lambda q, v: v * (np.abs(q.normp(2) ** 0.5 - k) < 0.0063))
    plus, minus = (
        analysis.equilateral_bispectrum(solver.linear(noise, power, f_NL=f_NL, **primordial), k=k, dk=0.0126).B
        for f_NL in (100, -100)
    )
    k = np.sqrt(sum(component**2 for component in noise.x))[noise.value != 0].mean()
    of_potential = 9 / 25 * 2 * np.pi**2 * 2e-9 * (k * 0.7 / 0.05) ** -0.04 / k**3
    np.testing.assert_allclose((plus - minus) / 2, 6 * 100 * power(k) ** 1.5 * of_potential**0.5, rtol=0.02)
    with pytest.raises(ValueError, match="Give A_s, n_s and h"):
        solver.linear(noise, power, f_NL=1)


def test_f_nl_takes_classs_own_amplitude(planck):
    """On the largest scales δ = 2 k² D Φ / (3 Ω_m), which fixes A_s without asking CLASS for it."""
    from nbodykit.cosmology import LinearPower

    from fastpm_ext.initial.nongaussian import potential_power, primordial_parameters

    Pk, k = LinearPower(planck, 0), 1e-4
    Pk.sigma8 = 0.7
    solver = small_solver(cosmology=planck)
    M = 2 * (2997.92458 * k) ** 2 * solver.background.D(1.0) / (3 * planck.Om0)
    assert Pk(k) / M**2 == pytest.approx(potential_power(**primordial_parameters(Pk))(k), rel=0.002)
    assert solver.lpt(solver.linear(solver.whitenoise(1), Pk, f_NL=5), None, 0.1).header["f_NL"] == 5
