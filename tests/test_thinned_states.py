"""States whose arrays the user has replaced."""

import copy

import numpy as np
import pytest
from helpers import first_state, launch, small_solver

from fastpm_ext import StateVector, analysis, find_halos, read_snapshot


def thin(state):
    state.Q, state.S, state.P = state.Q[::2], state.S[::2], state.P[::2]
    return state


def saved_density(state, path):
    import bigfile

    state.save(path / "snapshot", overwrite=True)
    return bigfile.File(str(path / "snapshot"))["1/Density"][:]


@pytest.mark.parametrize(
    "measure",
    [
        lambda state, _: analysis.power_spectrum(state).P,
        lambda state, _: analysis.multipoles(state).P[2],
        lambda state, _: analysis.energies(state),
        lambda state, _: state.to_catalog().attrs["ParticleMass"],
        saved_density,
    ],
)
def test_a_thinned_state_is_measured_as_a_new_one(tmp_path, measure):
    solver = small_solver()
    state = first_state(solver, 0.3)
    assert len(state.RHO) == 512
    new = StateVector(solver, thin(state).Q)
    new.S, new.P, new.a = state.S.copy(), state.P.copy(), dict(state.a)
    np.testing.assert_allclose(measure(state, tmp_path), measure(new, tmp_path), rtol=1e-12)


def test_ids_and_masses_that_no_longer_fit_are_refused(tmp_path):
    solver = small_solver()
    first_state(solver).save(tmp_path / "start")
    state = read_snapshot(tmp_path / "start")
    mass = state.header["ParticleMass"]
    state = copy.deepcopy(thin(state))
    for use in (find_halos, StateVector.to_catalog, lambda s: s.save(tmp_path / "end")):
        with pytest.raises(ValueError, match="512 IDs, but now 256"):
            use(state)
    state.ID = state.ID[::2]
    assert state.to_catalog().attrs["ParticleMass"] == pytest.approx(2 * mass)
    assert solver.nbody(thin(state), [0.1, 0.2]).csize == 128
    state.ID, state.mass = None, np.ones(256)
    assert state.ID.tolist() == list(range(128))
    with pytest.raises(ValueError, match=r"state\.mass has shape"):
        state.save(tmp_path / "end")
    with pytest.raises(ValueError, match="recount"):
        _ = thin(state).GM0


def test_times_equal_but_for_rounding_are_synchronized(tmp_path):
    state = first_state(small_solver())
    state.a["P"] = float(np.float32(0.1))
    assert state.synchronized
    state.save(tmp_path / "snapshot")
    state.a["P"] = 0.1001
    with pytest.raises(ValueError, match="Save at a stage"):
        state.save(tmp_path / "other")


ON_THREE_RANKS = """
import sys
import numpy as np
from helpers import first_state, small_solver
from fastpm_ext.halos import halo_table

state = first_state(small_solver(), 0.3)
state.ID = ids = state.ID
if state.comm.rank == 1:
    state.Q, state.S, state.P, ids = state.Q[::2], state.S[::2], state.P[::2], ids[::2]
for use in (lambda: state.save(sys.argv[1]), lambda: halo_table(state, 0.8, 1)):
    try:
        use()
        sys.exit("not refused")
    except ValueError as error:
        assert "IDs, but now" in str(error)
state.ID = ids
for least in (1, 2, 500):
    columns = halo_table(state, 0.8, least).columns
    Length, ID = (np.concatenate(state.comm.allgather(columns[name])) for name in ("Length", "ID"))
    assert np.array_equal(np.lexsort([ID, -Length]), np.arange(len(ID))) and (len(ID) > 20) == (least < 500)
    assert least > 1 or Length.sum() == state.csize < 512
"""


def test_one_ranks_stale_ids_are_refused_on_all_and_halos_stay_sorted(tmp_path):
    launch("-c", ON_THREE_RANKS, tmp_path / "snapshot", ranks=3)
