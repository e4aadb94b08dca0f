import json
import shutil

import numpy as np
import pytest
from configs import command, write_config
from helpers import ROOT, first_state, small_solver
from hypothesis import given
from hypothesis import strategies as st
from test_lightcone import columns, small_run

from fastpm_ext import Lightcone

pytestmark = pytest.mark.filterwarnings("ignore:This light cone holds the box|No pixel")


@given(st.integers(0, 2**31), st.floats(3, 89.9), st.sampled_from([1, 4, 32]))
def test_the_maps_are_healpys_in_any_direction(seed, opening, nside):
    import healpy

    axis = np.random.default_rng(seed).normal(size=3) * [seed % 3 > 0, seed % 5 > 0, 1]
    small_run([0.9, 1.0], cone := Lightcone(0.03, (1, 2, 3), nside, 2, opening=opening, direction=axis))
    X, part = cone.particles["Position"].compute(), cone.partial
    assert np.array_equal(cone.maps.sum(axis=0), np.bincount(healpy.vec2pix(nside, *X.T), minlength=12 * nside**2))
    assert set(healpy.query_disc(nside, axis / np.linalg.norm(axis), np.radians(opening))) <= set(part.pixels)
    for name in ("maps", "overdensities", "mask"):
        assert np.array_equal(getattr(cone, name)[..., part.pixels], getattr(part, name))


def test_healpy_reads_the_partial_files(tmp_path):
    import healpy

    small_run([0.9, 1.0], cone := Lightcone(0.04, nside=16, shells=2, opening=20, direction=(1, 0, 0), folder=tmp_path))
    counts, delta = healpy.read_map(tmp_path / "shell-0001.fits", field=(0, 1), dtype=float)
    pixels = cone.partial.pixels
    assert np.array_equal(np.flatnonzero(counts != healpy.UNSEEN), pixels)
    assert np.array_equal(counts[pixels], Lightcone.open(tmp_path).maps[1, pixels])
    np.testing.assert_allclose(delta[pixels], cone.overdensities[1, pixels], atol=1e-5)
    assert json.loads((tmp_path / "lightcone.json").read_text())["format_version"] == 2


def test_a_pencil_of_fine_pixels_takes_only_their_room(tmp_path, capsys):
    keys = {"z_max": 0.3, "opening": 2.5, "nside": 8192, "particles": False}
    assert command("run", write_config(tmp_path, lightcone=keys), "--dry-run") == 0
    forecast = float(capsys.readouterr().out.split(" GB on disk")[0].split()[-1])
    solver, cone = small_solver(), Lightcone(**keys, folder=tmp_path / "cone")
    solver.nbody(first_state(solver), [0.1, 1.0], lightcone=cone)
    assert sum(path.stat().st_size for path in tmp_path.glob("cone/*")) / 1e9 == pytest.approx(forecast, rel=0.01)
    assert len(cone.partial.pixels) == pytest.approx(12 * 8192**2 * np.sin(np.radians(1.25)) ** 2, rel=0.01)
    assert cone.partial.maps.sum() == pytest.approx(cone.repeats * 512, rel=0.1)
    small_run([0.9, 1.0], cone := Lightcone(0.01, nside=32768, shells=200, opening=0.02))
    with pytest.raises(MemoryError, match="partial instead"):
        _ = cone.maps


def test_a_narrow_cone_that_0_2_0_began_goes_on_and_the_second_version_opens(tmp_path, capsys):
    run = shutil.copytree(ROOT / "tests/begun_by_0.2.0_narrow", tmp_path / "run")
    assert command("run", run / "config.toml", "--resume") == 0
    assert "resuming from stage" in capsys.readouterr().err
    resumed, stored = Lightcone.open(run / "output/lightcone"), Lightcone.open(ROOT / "tests/format_2/lightcone")
    assert np.array_equal(resumed.maps, stored.maps)
    assert resumed.maps.sum(axis=1).all()
    names = ("Position", "Length", "HaloID")
    for ours, theirs in zip(columns(resumed.halos, names), columns(stored.halos, names), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)
    assert stored.halos["M30m"].compute().min() > 0
