"""Every pair of features, with what it must give. A new feature adds a row, and its lines in `config_of` or `script`.

A column is named at its top. "=" is the result of a plain script: one rank, no stop, no monitor, and a run of its own
for each product. A letter is a refusal before any work, whose words are in REFUSALS.
"""

import sys
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pytest
from configs import command, write_config
from gradients import check_gradient, loss_and_derivatives, whole
from helpers import LCDM, first_state, launch, power
from interruptions import after_step, sigterm
from mpi4py import MPI
from pmesh.pm import ParticleMesh
from test_lightcone import columns

from fastpm_ext import ForceOptions, Lightcone, Plan, Solver, analysis, find_halos, read_power, read_snapshot
from fastpm_ext.io.catalogs import write_catalog

TABLE = """
          preset
plan      = plan
substeps  = = substeps
nesting   = = = nesting
monitor   = = = = monitor
file      = = = = = file
between   = = = = = = between
halos     = = = = = = = halos
cone      = = = = = = = = cone
suite     = = = = = s = = = suite
resume    = = = = = = = = = = resume
neutrinos = = = = = = = = = = = neutrinos
w         = = = = = = = = = = = = w
f_NL      = = = = = f = = = = = = = f_NL
rows      = = = = = r = = = = = = = = rows
spheres   = = = = = = = = = = = = = = = spheres
galaxies  = = = = = = = = = = = = = = = = galaxies
narrow    = = = = = = = = = = = = = = = = = narrow
fields    = = = = = = = = = = = = = = = = = = fields
gradients p = p p m l o = c = = = = = = = = c = gradients
ranks     = = = = = = = = = = = = = = = = = = = =
"""
REFUSALS = {
    "s": "initial.seeds has no effect with initial.file",
    "f": "initial.f_NL has no effect with initial.file",
    "r": "initial.file has one cosmology",
    "p": "The pair force has no adjoint",
    "m": "vjp takes no monitor",
    "l": "begins with a linear field, not with particles",
    "o": "vjp takes no outputs",
    "c": "vjp takes no lightcone",
}
FIRST, *ROWS = (line.split() for line in TABLE.strip().splitlines())
HEADING = [*FIRST, *(row.pop() for row in ROWS[:-1])]
PAIRS = {(row[0], other): cell for row in ROWS for other, cell in zip(HEADING, row[1:], strict=False)}

SIDE, SIZE, SEED, A_START, Z_BETWEEN = 10, 20.0, 5, 0.04, 0.3
PLAN = Plan([A_START, 0.2, 0.5, 0.8, 0.995, 1.0], [0.02, -0.03, 0.01, 0.0, 0.0])
GROUPS = {"linking_length": 0.45, "min_particles": 5}
CONE = {"z_max": 0.009, "observer": [1, 2, 3], "nside": 2, "shells": 2}
DYNAMICS, PRODUCTS = (
    {"preset", "plan", "substeps", "nesting", "file", "neutrinos", "w", "f_NL"},
    ("between", "halos", "cone"),
)
M_NU, W, PRIMORDIAL = 0.3, ([0.0, 1.0], [-0.7, -0.9]), {"A_s": 2.1e-9, "n_s": 0.9624, "h": 0.6711}
NARROW, MASSES, MODEL = {"opening": 80.0, "direction": [1, 1, 0]}, ["100m"], {"logMmin": 12.7, "logM1": 12.7}
# What each needs, and then those that are made of any other product.
NEEDS = {"spheres": "halos", "galaxies": "halos", "fields": "halos", "narrow": "cone"}
EVERYWHERE = {"halos", *NEEDS}
F_NL = {"f_NL": 300, "f_NL_shape": "equilateral"}

pytestmark = pytest.mark.filterwarnings("ignore:This light cone holds the box|This run ends at|softening = ")
pytestmark = [pytestmark, pytest.mark.filterwarnings("ignore:.* does not resolve|.*The lightest halos|No pixel")]


def force_of(features):
    if "nesting" in features:
        return {"softening": 0.3, "substeps": 5 if "substeps" in features else 3, "nesting": 0.05}
    return {"softening": 0.5, "substeps": 3} if "substeps" in features else {}


@cache
def class_power(is_fluid):
    from nbodykit.cosmology import Cosmology, LinearPower

    densities = {"Omega0_b": 0.049, "Omega0_cdm": 0.3175 - 0.049 - M_NU / 93.14 / 0.6711**2}
    fluid = {"w0_fld": -0.9, "wa_fld": 0.2} if is_fluid else {}
    spectrum = LinearPower(
        Cosmology(h=0.6711, n_s=0.9624, m_ncdm=[M_NU], P_k_max=2 * np.pi * SIDE / SIZE, **densities, **fluid), 0
    )
    spectrum.sigma8 = 0.834
    return spectrum


def universe_of(features):
    """The arguments of a Solver."""
    if "neutrinos" not in features:
        return {"cosmology": replace(LCDM, w=W if "w" in features else None)}
    universe = {"cosmology": class_power("w" in features).cosmo, "neutrinos": "linear"}
    if "w" not in features:
        return universe
    nearest = Solver(ParticleMesh([4] * 3, SIZE, MPI.COMM_SELF), **universe)
    return {"cosmology": replace(nearest.background, w0=-1, wa=0, w=W), "neutrinos": nearest.neutrinos}


def completed(features):
    return {*features, *(NEEDS[feature] for feature in features if feature in NEEDS)}


def cone_of(features):
    return CONE | {"halos": "halos" in features} | (NARROW if "narrow" in features else {})


def config_of(features, folder):
    """With the files that it names."""
    initial = {"redshift": 1 / A_START - 1} | ({"seeds": [SEED - 1, SEED]} if "suite" in features else {"seed": SEED})
    output = {"redshifts": [0], "format": "hdf5", "halos": "halos" in features} | GROUPS
    sections = {"box": {"size": SIZE, "particles": SIDE, "precision": "float64"}, "initial": initial, "output": output}
    sections["time"] = {"steps": None if features & {"preset", "plan"} else 6}
    if "plan" in features:
        sections["time"]["stepper"] = "plan.json"
    if force := force_of(features):
        sections["force"] = force
    if "file" in features:
        initial |= {"file": "start.hdf5", "power": None, "redshift": None, "seed": None}
    sections["cosmology"] = cosmology = {"Omega_m": 0.3175} | ({"w": "w.txt"} if "w" in features else {})
    if "neutrinos" in features:
        cosmology |= {"m_nu": [M_NU], "neutrinos": "linear"}
        initial["power"] = None
    if "f_NL" in features:
        initial |= F_NL
        cosmology |= {} if "neutrinos" in features else PRIMORDIAL
    if "rows" in features:
        sections["suite"], cosmology["Omega_m"] = {"table": "table.csv"}, 0.25
        initial |= {"seed": SEED - 1} if initial.get("seed") else {}
    if "between" in features:
        output |= {"redshifts": [Z_BETWEEN, 0], "interpolate": True}
    if "cone" in features:
        sections["lightcone"] = cone_of(features)
    output |= {"masses": MASSES} if "spheres" in features else {}
    output |= {"velocity": True, "halo_density": True, "field_format": "numpy"} if "fields" in features else {}
    sections |= {"galaxies": {"model": "zheng07", "parameters": MODEL}} if "galaxies" in features else {}
    config = write_config(folder, "halos" if "preset" in features else None, **sections)
    PLAN.save(folder / "plan.json", comm=MPI.COMM_SELF)
    (folder / "table.csv").write_text("Omega_m\n0.3\n0.3175\n")
    np.savetxt(folder / "w.txt", np.transpose(W), header="a w")
    if "file" in features:
        solver = Solver(ParticleMesh([SIDE] * 3, SIZE, MPI.COMM_SELF, dtype="f8"), **universe_of(features))
        solver.lpt(solver.linear(solver.whitenoise(9), power), None, A_START, spectral=True).save(folder / "start.hdf5")
    return config


def script(features, home, folder, comm):
    """Writes the files that the config would."""
    pm, arguments = ParticleMesh([SIDE] * 3, SIZE, comm, dtype="f8"), {"B": 2, "stepper": "bullfrog"}
    arguments |= {"stepper": PLAN} if "plan" in features else {}
    arguments |= {"force": ForceOptions(**force)} if (force := force_of(features)) else {}
    arguments |= universe_of(features)
    solver = Solver.from_preset(pm, name="halos", **arguments) if "preset" in features else Solver(pm, **arguments)
    stages = PLAN.stages if "plan" in features else solver.make_stages(A_START, 1, None if "preset" in features else 6)
    if "file" in features:
        state = read_snapshot(home / "start.hdf5", comm=comm)
    else:
        Pk = class_power("w" in features) if "neutrinos" in features else read_power(home / "power.txt")
        f_NL = (F_NL | ({} if "neutrinos" in features else PRIMORDIAL)) if "f_NL" in features else {}
        linear = solver.linear(solver.whitenoise(SEED), Pk, **f_NL)
        state = solver.lpt(linear, None, A_START, spectral=True)

    masses = MASSES * ("spheres" in features)

    def write_galaxies(halos, name):
        if "galaxies" in features:
            galaxies = halos.populate("zheng07", seed=42 if "file" in features else SEED, **MODEL)
            write_catalog(folder / f"{name}.hdf5", {"Position": galaxies["Position"].compute()}, {}, False, comm)

    def write(snapshot):
        z = f"{1 / snapshot.a['S'] - 1:.3g}"
        snapshot.save(folder / f"snapshot-z{z}.hdf5")
        if "halos" in features:
            (halos := find_halos(snapshot, **GROUPS, masses=masses)).save(folder / f"halos-z{z}.hdf5")
            write_galaxies(halos, f"galaxies-z{z}")
        if "fields" in features:
            np.save(folder / f"velocity-y-z{z}.npy", analysis.velocity_field(snapshot, SIDE)[1].preview())
            np.save(folder / f"halo-density-z{z}.npy", analysis.density_modes(halos, SIDE).c2r().preview())

    def monitor(action, ai, ac, af, state, event):
        if action == "F":
            state.F = state.F / 2
            state.F *= 2
        elif state.comm.rank == 0:  # this computes a force where the scheme has none, and must change nothing
            assert np.isfinite(state.F).all()

    if features & {"suite", "rows"}:
        solver.nbody(first_state(solver, A_START, SEED - 1), stages, monitor)
    cone = None
    if "cone" in features:
        cone = Lightcone(**cone_of(features), **GROUPS, masses=masses, folder=folder / "lightcone")
    outputs = [1 / (1 + Z_BETWEEN)] * ("between" in features) + [1.0]
    watcher = monitor if "monitor" in features else None
    parts = [stages[:-1], stages[-2:]] if "resume" in features else [stages]
    if "gradients" in features:
        watchers = {"monitor": watcher, "outputs": outputs[:-1] or None, "lightcone": cone}
        state, pull = solver.vjp(state if "file" in features else linear, parts[0], spectral=True, **watchers)
        by = loss_and_derivatives(state)[1]
        write(solver.nbody(state, parts[1]) if "resume" in features else state)
        check_gradient(whole(pull(**by)), solver, whole(linear.c2r()), parts[0], spectral=True)
        return
    for part in parts:
        within = [a for a in outputs if part[0] < a <= part[-1]]
        state = solver.nbody(state.copy(), part, watcher, outputs=within, on_output=write, lightcone=cone)
    if cone and "halos" in features:
        write_galaxies(cone.halos, "lightcone-galaxies")


def folder_of(features, home):
    return home / "output" / ("run-0001" * ("rows" in features)) / (f"seed-{SEED:04d}" * ("suite" in features))


def run_together(features, home):
    """Collective. Monitors and gradients are for scripts, where a split run is resuming, and a loop a suite."""
    world, features = MPI.COMM_WORLD, completed(features)
    config = world.bcast(config_of(features, home) if world.rank == 0 else None)
    if features & {"monitor", "gradients"}:
        try:
            script(features, home, folder_of(features, home), world)
        except (TypeError, ValueError) as error:
            print(error, file=sys.stderr)
            return 1
        return 0
    if "resume" in features:
        with after_step(3, sigterm):
            assert command("run", config) == 143
    return command("run", config, *["--resume"] * ("resume" in features))


def results_in(folder):
    found = {}
    for path in folder.glob("snapshot-*"):
        state = read_snapshot(path, comm=MPI.COMM_SELF)
        found[path.name] = [np.hstack([state.X, state.V / 100])[np.argsort(state.ID)]]
    for path in folder.glob("halos-*"):
        with h5py.File(path) as file:
            found[path.name] = [
                file[name][...] / (1e12 if name == "Mass" else 1) for name in ("ID", "Mass", "Position")
            ]
            found[path.name] += [file[name][...] for name in ("R100m", "Distinct100m") if name in file]
    for path in folder.glob("*galaxies*"):
        with h5py.File(path) as file:
            found[path.name] = [file["Position"][...]]
    for path in (*folder.glob("velocity-y-*.npy"), *folder.glob("halo-density-*.npy")):
        found[path.name] = [np.load(path) / 100]
    if (folder / "lightcone").exists():
        cone = Lightcone.open(folder / "lightcone", MPI.COMM_SELF)
        found["cone"] = [cone.maps, *columns(cone.particles, ("Position", "ID", "Aemit"))]
        names = ("Position", "Length", "HaloID", *(f"R{name}" for name in cone.products.masses))
        found |= {"cone's halos": columns(cone.halos, names)} if cone.products.halos else {}
    return found


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    @cache
    def results(features):
        home = tmp_path_factory.mktemp("plain")
        config_of(features, home)
        script(features, home, home / "output", MPI.COMM_SELF)
        return results_in(home / "output")

    def of_each_product(features):
        alone = [features & {*DYNAMICS, *EVERYWHERE, product} for product in PRODUCTS if product in features]
        return {n: v for part in alone or [features & DYNAMICS] for n, v in results(frozenset(part)).items()}

    return of_each_product


def check(features, home, plain):
    found, expected = results_in(folder_of(features, home)), plain(completed(features))
    assert sorted(found) == sorted(expected)
    for name, arrays in expected.items():
        assert all(map(len, arrays)), name
        for ours, theirs in zip(found[name], arrays, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-6, err_msg=f"{name} of {features}")


def test_the_table_has_every_pair():
    names = {*HEADING, ROWS[-1][0]}
    assert {frozenset(pair) for pair in PAIRS} == {frozenset((a, b)) for a in names for b in names if a != b}


@pytest.mark.parametrize("pair", [pair for pair in PAIRS if "ranks" not in pair], ids="-".join)
def test_a_pair_gives_the_plain_result_or_is_refused(pair, tmp_path, plain, capsys):
    status = run_together(set(pair), tmp_path)
    if PAIRS[pair] == "=":
        assert status == 0
        check(set(pair), tmp_path, plain)
    else:
        assert (status, (tmp_path / "output").exists()) == (1, False)
        assert REFUSALS[PAIRS[pair]] in capsys.readouterr().err


def test_each_feature_gives_the_plain_result_on_three_ranks(tmp_path, plain):
    others = [other for (feature, other), cell in PAIRS.items() if feature == "ranks" and cell == "="]
    launch(__file__, tmp_path, *others, ranks=3)
    for other in others:
        check({other}, tmp_path / other, plain)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for feature in sys.argv[2:]:
        assert run_together({feature}, Path(sys.argv[1], feature)) == 0
