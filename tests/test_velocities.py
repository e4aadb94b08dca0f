import numpy as np
import pytest
from configs import command, write_config
from helpers import LCDM, first_state, small_solver

from fastpm_ext import StateVector, analysis, find_halos, read_snapshot


def test_a_faint_wave_has_the_velocity_of_linear_theory():
    solver, k = small_solver(16, box=100.0), 2 * np.pi / 100
    state = StateVector(solver, solver.lattice())
    wave = 0.01 * np.sin(k * state.Q) * [0, 1, 0]
    state.S, state.P = LCDM.D(0.5) * wave, LCDM.F(0.5) * wave
    state.a.update(S=0.5, P=0.5)
    y, window = np.arange(16) * 100 / 16, (2 + np.cos(2 * np.pi / 16)) / 3  # a cubic spline's, at its nodes
    speed = 100 * 0.5 * LCDM.H(0.5) * LCDM.growth_rate(0.5) * LCDM.D(0.5) * 0.01
    for source in (state, state.to_catalog()):
        vx, vy, vz = analysis.velocity_field(source)
        np.testing.assert_allclose(vy.value[3, :, 5], speed * window * np.sin(k * y), atol=1e-3 * speed)
        assert not (vx.value.any() or vz.value.any())


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_bulk_flow_is_the_same_wherever_there_are_particles(ndim):
    state = first_state(small_solver(ndim=ndim), 0.9)
    state.P[...] = 0.9 * np.arange(1, ndim + 1)
    for axis, field in enumerate(analysis.velocity_field(state, 40)):
        assert np.unique(field.value.round(6)).tolist() == [0, 100 * (axis + 1)]


@pytest.mark.parametrize("form", ["bigfile", "numpy"])
def test_a_config_writes_the_velocity_and_the_density_of_halos(tmp_path, capsys, form):
    from nbodykit.lab import BigFileMesh

    output = {"redshifts": [9, 0], "velocity": True, "halo_density": True, "mesh": 8, "field_format": form}
    assert command("run", write_config(tmp_path, output=output)) == 1
    output |= {"halos": True, "linking_length": 0.45, "min_particles": 5}
    assert command("run", write_config(tmp_path, output=output)) == 0

    def read(name):
        path = tmp_path / "output" / name
        return np.load(f"{path}.npy") if form == "numpy" else BigFileMesh(str(path), "Field").compute("real").value

    state = read_snapshot(tmp_path / "output/snapshot-z0")
    for axis, field in zip("xyz", analysis.velocity_field(state, 8), strict=True):
        np.testing.assert_allclose(read(f"velocity-{axis}-z0"), field.value, atol=0.01)
    expected = analysis.density_modes(find_halos(state, 0.45, 5), 8).c2r().value
    np.testing.assert_allclose(read("halo-density-z0"), expected, atol=1e-3)
    assert not read("halo-density-z9").any()
    linear = f"../output/velocity-x-z0{'.npy' * (form == 'numpy')}"
    assert (
        command("run", write_config(tmp_path / "b", box={"particles": 8}, initial={"linear": linear, "power": None}))
        == 1
    )
    assert "a velocity" in capsys.readouterr().err
