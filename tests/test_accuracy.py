import re

import numpy as np
import pytest
from helpers import ROOT
from reference import SIZE, SNAPSHOTS, Reference, correlation, sample

from fastpm_ext import Solver


def run_preset(reference, name, a_end):
    solver = Solver.from_preset(reference.mesh(), reference.background, name, a_end=a_end)
    return solver.nbody(reference.start(), solver.make_stages(reference.a_start, a_end))


def headline(name):
    """The README's errors of P at k = 1 h/Mpc, and of the number of halos."""
    row = re.search(rf'^\| `"{name}"` \| (\S+)% \| (\S+)% \|', (ROOT / "README.md").read_text(), re.MULTILINE)
    assert row, f"The README's table of accuracy has no row for {name!r}."
    return float(row[1]) / 100, float(row[2]) / 100


@pytest.mark.parametrize(
    ("name", "of_power", "least_r", "of_halos", "of_velocity"),
    [
        ("fast", [0.03, 0.12, 0.25, 0.5], 0.92, 0.24, 0.14),
        ("halos", [0.008, 0.015, 0.025, 0.07], 0.985, 0.07, 0.03),
        ("nbody", [0.01, 0.01, 0.015, 0.04], 0.99, 0.04, 0.015),
    ],
)
def test_presets_reach_their_accuracy_against_gadget(reference, name, of_power, least_r, of_halos, of_velocity):
    state = run_preset(reference, name, 1.0)
    (P, r), halos = reference.spectra(state), reference.halos(state)
    assert (np.abs(P - 1) < of_power).all()
    assert r[-1] > least_r
    # Chaos moves the counts from machine to machine, by up to their shot noise.
    noise = reference.halo_counts("z0") ** -0.5
    assert (np.abs(halos - 1) < np.maximum(of_halos, noise)).all()
    assert abs(reference.velocity(state) - 1) < of_velocity
    of_README = headline(name)
    assert P[1] - 1 == pytest.approx(of_README[0], abs=0.005)
    assert halos[0] - 1 == pytest.approx(of_README[1], abs=noise[0])


@pytest.mark.parametrize(
    ("name", "of_power", "least_r", "of_halos", "of_velocity"),
    [
        ("fast", [0.01, 0.02, 0.07, 0.25], 0.96, 0.24, 0.09),
        ("halos", [0.01, 0.01, 0.02, 0.05], 0.99, 0.07, 0.025),
        ("nbody", [0.01, 0.01, 0.015, 0.02], 0.995, 0.07, 0.01),
    ],
)
def test_presets_reach_their_accuracy_at_redshift_one(reference, name, of_power, least_r, of_halos, of_velocity):
    state = run_preset(reference, name, reference.summary("z1").a)
    P, r = reference.spectra(state, "z1")
    assert (np.abs(P - 1) < of_power).all()
    assert r[-1] > least_r
    assert abs(reference.halos(state, "z1")[0] - 1) < of_halos  # the heavier halos are too few to judge by
    assert abs(reference.velocity(state, "z1") - 1) < of_velocity


def test_the_tables_are_those_of_the_gadget_run(reference, nbody_run):
    whole = Reference(nbody_run)
    drawn, given = reference.start(), whole.start()
    assert drawn.a == given.a
    assert np.abs((drawn.X - given.X + SIZE / 2) % SIZE - SIZE / 2).max() < 2e-5
    np.testing.assert_allclose(drawn.V, given.V, rtol=0, atol=1e-3)
    for name in SNAPSHOTS:
        kept, measured = reference.summary(name), whole.summary(name)
        assert (kept.a, kept.velocity) == pytest.approx((measured.a, measured.velocity), rel=1e-6)
        assert kept.halos.tolist() == measured.halos.tolist()
        np.testing.assert_allclose(kept.power, measured.power, rtol=1e-5)
        for some, modes in zip(kept.modes, measured.modes, strict=True):
            assert correlation(some, sample(modes, len(some))) > 1 - 1e-4
