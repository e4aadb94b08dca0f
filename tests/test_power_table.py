import numpy as np
import pytest
from helpers import LCDM, power, relative_error, small_solver
from hypothesis import given
from hypothesis import strategies as st

from fastpm_ext import FastPMCatalogSource, read_power

K = np.array([0.01, 0.125, 1.5, 20.0])
P = np.array([20000.5, 4000.25, 30.0, 0.5])


def written(folder, text, encoding="utf-8"):
    (folder / "table").write_bytes(text.encode(encoding))
    return folder / "table"


@given(
    heading=st.sampled_from(
        [
            "",
            "# k/h  P\n",
            "k,P\n",
            "Linear spectrum\n4\n\n",
            "# at redshift z=0\n#  1:k (h/Mpc)  2:P (Mpc/h)^3\n",
            "% Ω é\n",
        ]
    ),
    separator=st.sampled_from([" ", "\t", ",", ", ", ";", " ; "]),
    number=st.sampled_from([repr, "{:.8E}".format, lambda x: f"{x:.8E}".replace("E", "D"), '"{}"'.format]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]),
    extra=st.booleans(),
    direction=st.sampled_from([1, -1]),
)
def test_tables_as_people_write_them(tmp_path_factory, heading, separator, number, newline, encoding, extra, direction):
    rows = [separator.join(map(number, [k, p, 7.0][: 2 + extra])) for k, p in zip(K.tolist(), P.tolist(), strict=True)]
    text = (heading + "\n".join(rows[::direction]) + "  # end\n\n").replace("\n", newline)
    table = read_power(written(tmp_path_factory.mktemp("table"), text, encoding))
    assert (table.k.tolist(), table.P.tolist()) == (K.tolist(), P.tolist())


@pytest.mark.parametrize(
    "text",
    [
        "k;P\n0,5;8\n2;0,25\n",
        "0,5\t8,0\n2,0\t0,25\n",
        ",k,Pk\n0,0.5,8\n1,2,0.25\n",
        "P(k) [(Mpc/h)^3],k [h/Mpc]\n8,0.5\n0.25,2\n",
        "0 0\n0.5 8\n0.5 8\n2 0.25\n",
    ],
)
def test_decimal_commas_named_columns_and_harmless_rows(tmp_path, text):
    table = read_power(written(tmp_path, text))
    np.testing.assert_allclose(table([0, 0.5, 1, 2]), [0, 8, 2**0.5, 0.25])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "fewer than two rows"),
        ("0.1 5\n0.2 oops\n0.3 4\n", "Line 2"),
        ("0.1 oops\n0.2 5\n0.3 4\n", "Line 1"),
        ("k,P\nn/a,5.0\n0.2,5\n0.3,4\n", "Line 2"),
        ('k,P\n0.1,"3,800"\n0.2,"1,200"\n', "Line 2"),
        ("k;P\n0,1;3.800,5\n0,2;5\n0,3;4\n", "Line 2"),
        ("0.1,5\n#DIV/0!,4.5\n0.3,4\n", "Line 2"),
        ("0.1 5\n0.2 nan\n", "Line 2"),
        ("0.1 5\n0.2\n", "Line 2"),
        ("-2 4\n-1 3\n", "logarithms"),
        ("0.1 5\n0.2 4\n0.1 3\n", "repeats k"),
        ("0 0.1 5\n1 0.2 4\n", "row numbers"),
        ("# k/h CDM baryon\n0.1 5 5\n0.2 4 4\n", "none is the linear P"),
        ("# 1:k (h/Mpc)  2:d_cdm\n0.1 5\n0.2 4\n", "none is the linear P"),
        ("# k T(k)\n0.1 5\n0.2 4\n", "none is the linear P"),
        ("# k Delta^2\n0.1 5\n0.2 4\n", "none is the linear P"),
        ("# k P_nl\n0.1 5\n0.2 4\n", "none is the linear P"),
        ("# k   k^3 P(k) / (2 pi^2)\n0.1 5\n0.2 4\n", "not of P"),
        ("# Table of transfer functions\n0.1 5\n0.2 4\n", "not of P"),
        ("0.1" + " 5" * 12 + "\n0.2" + " 4" * 12, "13 unnamed columns"),
        ("# k P_cb P_mm\n0.1 5 5\n0.2 4 4\n", "several spectra"),
        ("# k P(z=1) P(z=2)\n0.1 5 5\n0.2 4 4\n", "several spectra"),
        ("# P(k) at z = 0 scaled to z = 49\n0.1 5\n0.2 4\n", "does not settle"),
        ("# for initial conditions at z = 49\n0.1 5\n0.2 4\n", "does not settle"),
        ("# P(k) at z = 0, 1, 2\n0.1 5 4 3\n0.2 4 3 2\n", "several times"),
        ("# k [1/Mpc]  P [Mpc^3]\n0.1 5\n0.2 4\n", "1/Mpc"),
    ],
)
def test_bad_tables_are_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read_power(written(tmp_path, text))


@pytest.mark.parametrize(
    ("heading", "redshift"),
    [
        ("Matter power spectrum P(k) at redshift z=49", 49),
        ("sigma8(z=0) = 0.83\nlinear P(k) at z = 49", 49),
        ("sigma_8 at z=0: 0.83, P(k) at z=0.5", 0.5),
        ("Redshift: 4.9e1", 49),
        ("linear P(k) at redshift 0, for a start at z=49", 0),
        ("P(k) at z = 49, scaled back from z = 0", 49),
        ("z_reio = 7.6, z_max=10, w_a = 0.1, A = 2", None),
        ("scale factor a = 0.25", 3),
        ("a = 0.02, z = 49", 49),
        ("k P(k,z=3)", 3),
        ("k [h/Mpc] P_z0p5", 0.5),
        ("sigma8 = 0.8 at z = 0", None),
    ],
)
def test_the_time_of_a_table_is_that_of_its_spectrum(tmp_path, heading, redshift):
    np.savetxt(tmp_path / "table", np.transpose([K, P]), header=heading)
    assert read_power(tmp_path / "table").redshift == (None if redshift is None else pytest.approx(redshift))
    assert read_power(tmp_path / "table", (0, 1), redshift=7).redshift == 7


@pytest.mark.parametrize(
    ("names", "redshift", "column", "found"),
    [
        ("k P_nl P_lin", None, 2, None),
        ("k Pk Pk_err", None, 1, None),
        ("k P(z=1) P(z=0)", None, 2, 0),
        ("k Pk_z0 Pk_z49", 49, 2, 49),
    ],
)
def test_one_of_several_columns(tmp_path, names, redshift, column, found):
    np.savetxt(tmp_path / "table", np.transpose([K, P, 2 * P]), header=names)
    table = read_power(tmp_path / "table", redshift=redshift)
    assert (table.P.tolist(), table.redshift) == ((column * P).tolist(), found)


def test_a_table_of_any_time_gives_the_same_particles(tmp_path, planck):
    from nbodykit.lab import LinearMesh, cosmology

    k, results = np.geomspace(1e-3, 30, 200), []
    for z in (0, 49):
        growth = LCDM.D(1 / (1 + z)) / LCDM.D(1.0)
        np.savetxt(tmp_path / "table", np.transpose([k, growth**2 * power(k)]), header=f"P(k) at z = {z}")
        table, solver = read_power(tmp_path / "table"), small_solver(a_linear=0.5)
        catalog = FastPMCatalogSource(LinearMesh(table, 64.0, 8, seed=1), cosmo=LCDM, Nsteps=1)
        results.append(
            (solver.lpt(solver.linear(solver.whitenoise(1), table), None, 0.1).S, catalog["Velocity"].compute())
        )
    assert max(map(relative_error, *results)) < 1e-5
    with pytest.warns(UserWarning, match="a_linear=0.25"):
        solver.linear(solver.whitenoise(1), cosmology.LinearPower(planck, 3, "EisensteinHu"))


def test_sigma8_is_that_of_class(tmp_path, planck):
    from nbodykit.cosmology import LinearPower

    k = np.geomspace(1e-4, 9, 500)
    np.savetxt(tmp_path / "table", np.transpose([k, LinearPower(planck, 0)(k)]))
    assert read_power(tmp_path / "table").sigma8() == pytest.approx(planck.sigma8, rel=1e-3)


def test_a_table_that_is_too_short_gives_both_ranges(tmp_path):
    solver = small_solver()
    with pytest.raises(ValueError, match=r"covers k = 0\.01 to 1 h/Mpc.*needs k = 0\.1963 to 1\.36 h/Mpc"):
        solver.linear(solver.whitenoise(1), read_power(written(tmp_path, "0.01 5\n1 4\n")))


def test_fastpms_table(samples):
    table = read_power(samples / "powerspec.txt")
    assert np.array_equal(np.transpose([table.k, table.P]), np.loadtxt(samples / "powerspec.txt"))


def test_a_redshift_finds_its_column_despite_rounding(tmp_path):
    (path := tmp_path / "power.txt").write_text("# k P(z=0) P(z=0.333333)\n0.1 4 2\n0.2 3 1\n")
    assert read_power(path, redshift=1 / 0.75 - 1).P.tolist() == [2, 1]
    assert read_power(path, redshift=1e-9).P.tolist() == [4, 3]
