import pickle
import re
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from helpers import launch
from scipy.special import spherical_jn

from fastpm_ext import Background
from fastpm_ext.cli.boltzmann import ClassModel, helium_beyond_table
from fastpm_ext.initial.nongaussian import primordial_parameters

MODEL = ClassModel(0.3175, 0.0, 0.049, 0.6711, 0.9624, 0.834, -1.0, 0.0, (), 3.0)
K = np.geomspace(1e-4, 9, 2000)


def test_the_numbers_are_those_of_nbodykits_own_objects():
    from nbodykit.cosmology import Cosmology, LinearPower

    model = replace(MODEL, Omega_k=0.02, w0=-0.9, wa=0.1)
    densities = {"Omega0_b": 0.049, "Omega0_cdm": 0.3175 - 0.049, "Omega0_k": 0.02, "Omega0_lambda": 0.0}
    cosmology = Cosmology(h=0.6711, n_s=0.9624, m_ncdm=[], w0_fld=-0.9, wa_fld=0.1, **densities)
    spectrum = LinearPower(cosmology, 0)
    spectrum.sigma8 = 0.834
    model.power(K)[:] = 0  # which must not reach the answer that it keeps
    np.testing.assert_array_equal(model.power(K), spectrum(K))
    np.testing.assert_array_equal(model.power(K[:5]), spectrum(K[:5]))
    assert model.primordial() == primordial_parameters(spectrum)
    assert model.background() == Background.from_cosmology(cosmology, radiation=True)
    assert model._spectrum.cosmo is model._spectrum._transfer.cosmo is model._cosmology  # one run of CLASS
    assert pickle.loads(pickle.dumps(model)) == model


def test_making_and_checking_a_model_loads_no_class():
    program = f"import sys; from fastpm_ext.cli.boltzmann import *; {MODEL}.check(); print(*sys.modules)"
    assert not {"nbodykit", "classylss"} & set(launch("-c", program).stdout.split())


@pytest.mark.parametrize(("Omega_m", "Omega_b", "h"), [(0.1, 0.07, 0.9), (0.5, 0.07, 0.9), (0.3, 0.01, 0.5)])
def test_spectra_exist_beyond_both_ends_of_the_helium_table(Omega_m, Omega_b, h):
    P = replace(MODEL, Omega_m=Omega_m, Omega_b=Omega_b, h=h).power(K)
    variance = np.trapezoid(K**3 * P * (3 * spherical_jn(1, 8 * K) / (8 * K)) ** 2, np.log(K)) / (2 * np.pi**2)
    assert variance**0.5 == pytest.approx(0.834, rel=2e-3)


def test_every_corner_of_quijotes_cube_has_a_background():
    for Omega_m, Omega_b, h, m_nu in product((0.1, 0.5), (0.03, 0.07), (0.5, 0.9), ((), (0.1, 0.1, 0.1))):
        background = replace(MODEL, Omega_m=Omega_m, Omega_b=Omega_b, h=h, m_nu=m_nu).background()
        assert background.Omega_m + background.Omega_nu == pytest.approx(Omega_m, rel=1e-4)


@pytest.mark.parametrize("end", [0.005, 0.04])
def test_the_helium_fraction_is_continuous_at_the_tables_ends(end):
    """0.001 more helium would change these by about 10⁻⁴."""
    below, above = (replace(MODEL, Omega_b=end * factor / MODEL.h**2) for factor in (1 - 1e-7, 1 + 1e-7))
    assert [helium_beyond_table(model._baryons) for model in (below, above)].count(None) == 1
    assert below._cosmology.rs_drag == pytest.approx(above._cosmology.rs_drag, rel=3e-6)


@pytest.mark.parametrize(
    ("change", "key"),
    [
        ({"h": 67.0}, "cosmology.h"),
        ({"Omega_b": 0.49}, "cosmology.Omega_m"),
        ({"Omega_b": 1e-5}, "cosmology.Omega_b"),
        ({"m_nu": (0.1, 0.0)}, "cosmology.m_nu"),
        ({"w0": -0.5, "wa": 0.6}, "cosmology.wa"),
        ({"Omega_k": -3.0}, "cosmology.Omega_k"),
        ({"Omega_k": -0.9}, "cosmology.Omega_k"),  # fails within CLASS
        ({"n_s": 96.0}, "cosmology.n_s"),  # fails within nbodykit
    ],
    ids=str,
)
def test_errors_are_plain_sentences_that_name_the_key(change, key):
    with pytest.raises(ValueError, match=key) as caught:
        replace(MODEL, **change).power(K)
    assert caught.type is ValueError and len(str(caught.value)) < 200
    assert not re.search(r"L:\d|b'|->|\n", str(caught.value))
