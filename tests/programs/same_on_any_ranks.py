"""Each rank computes everything alone too, and compares its share of the distributed result with that."""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
from gradients import whole as whole_field
from helpers import LCDM, first_state, power
from mpi4py import MPI
from pmesh.domain import GridND
from pmesh.pm import ParticleMesh

from fastpm_ext import (
    ForceOptions,
    Lightcone,
    PiIntegrator,
    Solver,
    StateVector,
    adjoint,
    analysis,
    calibrate,
    read_snapshot,
    stepper_names,
)
from fastpm_ext.gravity.force import Gravity
from fastpm_ext.halos import find_halos, halo_table, hosts
from fastpm_ext.lightcone import products
from fastpm_ext.parallel.domains import decompose, filled_domains

WORLD, folder, parts = MPI.COMM_WORLD, Path(sys.argv[1]), sys.argv[2:]
STAGES = [0.1, 0.2, 0.3]


def solvers(Nmesh, grid=None, **options):
    return [
        Solver(ParticleMesh(Nmesh, 4.0 * np.array(Nmesh), comm, processes), LCDM, **options)
        for comm, processes in ((WORLD, grid), (MPI.COMM_SELF, None))
    ]


def check(shared, alone, names=("S", "P")):
    assert shared.csize == alone.csize
    for name in names:
        whole = getattr(alone, name)
        np.testing.assert_allclose(getattr(shared, name), whole[shared.ID], rtol=0, atol=1e-10 * np.abs(whole).max())


def gradients():
    """With few particles or all on other ranks' cells, ranks without cells, both engines, and legs that run again."""
    forgetful = PiIntegrator("forgetful", lambda step: 0.0)
    for Nmesh, grid, force, stepper, size in (
        ([40, 6, 6], [WORLD.size], ForceOptions(interlace=True), "bullfrog", 1),
        ([8] * 3, None, ForceOptions(), forgetful, 30),
        ([5, 3, 6], [1, WORLD.size], ForceOptions("cic", "exact", resample=2, dealias=True), "fastpm", 1),
        ([6, 8], None, ForceOptions("pcs"), "lptfrog", 1),
    ):
        noise, data = np.random.default_rng(0).normal(size=(2, *Nmesh))
        found = []
        with warnings.catch_warnings(action="ignore"):
            pair = solvers(Nmesh, grid, B=2, force=force, stepper=stepper)
        for solver in pair:
            linear, to_noise = solver.linear_vjp(noise, lambda k, size=size: size * 30 / (1 + k))
            state, to_linear = solver.vjp(linear, [*STAGES, 0.6, 1.0], spectral=True)
            seen, to_state = adjoint.redshift_space(state)
            field, to_seen = adjoint.paint(solver.pm, seen, 1 + state.Q[:, 0], "cic")
            by_seen, by_weights = to_seen(data)
            by_linear, by_run = to_linear.with_cosmology("Omega_m", **to_state(by_seen))
            by_shift = to_state.with_cosmology("w0", positions=by_seen)[1]
            sums = [by_run["Omega_m"], by_shift["w0"], state.comm.allreduce(by_weights @ state.Q[:, 1])]
            found.append([whole_field(field), to_noise(by_linear), sums])
        for shared, alone in zip(*found, strict=True):
            np.testing.assert_allclose(shared, alone, rtol=0, atol=1e-9 * np.abs(alone).max())


def layouts():
    """Pencils, both kinds of slab, uneven splits, domains thinner than the stencil, and ranks without cells."""
    for Nmesh, grid, B, force in (
        ([12] * 3, None, 2, ForceOptions()),
        ([10] * 3, [WORLD.size], 1, ForceOptions("pcs", interlace=True)),
        ([5, 3, 6], [1, WORLD.size], 1, ForceOptions("tsc", "exact", deconvolve=True)),
        ([5, 6], None, 1, ForceOptions("pcs")),
    ):
        pair = solvers(Nmesh, grid, B=B, force=force, stepper="bullfrog")
        delta = np.random.default_rng(0).normal(size=Nmesh)
        check(*(solver.nbody(solver.lpt(delta, None, 0.1), STAGES) for solver in pair), ("S", "P", "F", "RHO"))
    assert pair[0].threads * WORLD.size <= max(os.cpu_count(), WORLD.size)

    # All particles on the last rank, in no order, and some far outside the box.
    Q = np.random.default_rng(1).uniform(-50, 90, (300, 3))
    pair = solvers([6] * 3, B=2)
    own = Q if WORLD.rank == WORLD.size - 1 else Q[:0]
    states = [solver.nbody(first_state(solver, Q=part), STAGES) for solver, part in zip(pair, (own, Q), strict=True)]
    check(*states)
    filled = list(filled_domains(pair[0].pm))
    for _ in range(30 if WORLD.size > 1 else 0):  # a read beyond pmesh's table shows only now and then
        litter = [np.full(size, 1, np.int16) for size in range(4, 17) for _ in range(4)]
        del litter
        assert decompose(pair[0].pm, Q, 1).sendcounts[filled].all()
    for name in ("snapshot", "snapshot.hdf5"):
        states[0].save(folder / name)
        back = read_snapshot(folder / name)
        assert len(back.Q) <= 300 / WORLD.size + 1
        np.testing.assert_allclose(back.X, states[1].X[back.ID] % 24, atol=1e-9)


def slabs():
    """The force works in a layout of its own, and all that the user sees keeps theirs."""
    Nmesh = [16 * WORLD.size + 1, 16 * WORLD.size, 4]
    delta = np.random.default_rng(4).normal(size=Nmesh)

    def evolved(solver, monitor=None):
        return solver.nbody(solver.lpt(delta, None, 0.1), STAGES[:2], monitor)

    for force in (ForceOptions("tsc", "exact"), ForceOptions(resample=2, dealias=True), ForceOptions(softening=0.3)):
        pair = solvers(Nmesh, B=2, force=force)
        assert list(pair[0].gravity.grid.pm.np) == [WORLD.size] != list(pair[0].pm.np) == list(pair[0].fpm.np)
        check(*(states := [evolved(solver) for solver in pair]), ("S", "P", "F", "RHO"))
        np.testing.assert_allclose(*map(analysis.energies, states), rtol=1e-9)

    shared, alone = solvers(Nmesh, B=2)
    modes = []
    expected, _ = (
        evolved(solver, lambda action, *rest: action == "F" and modes.append(rest[-1]["delta_k"]))
        for solver in (alone, shared)
    )
    assert modes[-1].pm is shared.fpm
    np.testing.assert_allclose(modes[-1].value, modes[1].value[modes[-1].slices], atol=1e-12)

    class OwnStep(type(shared.nbodystep)):
        def prepare_force(self, state, smoothing):
            return super().prepare_force(state, smoothing)

    class OwnSolver(Solver):
        nbodystep = property(OwnStep)

    check(evolved(OwnSolver(shared.pm, LCDM, B=2)), expected)
    for grid in ([1, WORLD.size], [WORLD.size, 1, 1]):
        shared.fpm = mesh = ParticleMesh(shared.fpm.Nmesh, shared.pm.BoxSize, WORLD, grid)
        check(evolved(shared), expected)
        assert shared.fpm is mesh


def routes():
    """Ranks that work on their particles in place, beside one that sorts them, on any number of threads."""
    shared, alone = solvers([40, 24, 32], B=2, force=ForceOptions("pcs", interlace=True))
    states = [first_state(solver) for solver in (shared, alone)]
    for state in states:
        state.S[state.ID == 0] = -1e-20  # rounds to the box's far side
        state.a.update(S=0.5, P=0.5)
    own = states[0]
    if WORLD.rank == 1:
        order = np.random.default_rng(5).permutation(len(own.Q))
        own.Q, own.S, own.P, own.ID = own.Q[order], own.S[order], own.P[order], own.ID[order]
    check(shared.nbody(own, [0.5]), alone.nbody(states[1], [0.5]), ["F", "RHO"])
    parts = shared.gravity.engine._route(own.Q, own.S)
    assert parts[0].is_copy if WORLD.rank == 1 else 0 < len(parts[0].absent.rows) < len(own.Q) / 4
    threaded = np.empty_like(own.S)
    Gravity(shared.fpm, shared.force, 3, shared.pm).accelerate(own, LCDM.Omega_m, threaded)
    assert np.array_equal(threaded, own.F)


def pairs():
    """Slabs, pencils, ranks thinner than the cut or without particles, and a halo dense enough for trees."""
    rng = np.random.default_rng(2)
    for Nmesh, grid in (([8] * 3, None), ([4, 5, 6], [WORLD.size]), ([5, 4, 4], [1, WORLD.size]), ([6, 5], None)):
        pair = solvers(Nmesh, grid, B=2, force=ForceOptions(softening=0.3, substeps=2), stepper="bullfrog")
        Q = np.vstack([rng.uniform(-9, 40, (300, len(Nmesh))), rng.normal(0.8, 0.7, (700, len(Nmesh)))])
        own = Q if WORLD.rank == WORLD.size - 1 else Q[:0]
        states = [StateVector(solver, part) for solver, part in zip(pair, (own, Q), strict=True)]
        for state in states:
            state.a.update(S=0.5, P=0.5)
        check(*states, ["F"])
        np.testing.assert_allclose(*(analysis.energies(state) for state in states), rtol=1e-9)
        delta = rng.normal(size=Nmesh)
        check(*(solver.nbody(solver.lpt(delta, None, 0.3), [0.3, 0.35, 0.4]) for solver in pair))
        pair = solvers(
            Nmesh, grid, B=2, force=ForceOptions(softening=0.2, substeps=3, nesting=0.01), stepper="bullfrog"
        )
        check(*(solver.nbody(solver.lpt(2 * delta, None, 0.3), [0.3, 0.4, 0.5]) for solver in pair))


def sharing():
    """All halos lie in one rank's domain. Its pairs are spread, and go where pmesh would send them."""
    rng, solver = np.random.default_rng(6), solvers([32] * 3, B=2, force=ForceOptions(softening=0.3))[0]
    X = np.vstack([rng.uniform(0, 128, (2000, 3)), rng.uniform(0, [50, 50, 128], (20_000, 3))])
    state = StateVector(solver, X[WORLD.rank :: WORLD.size].copy())
    solver.gravity.pair_force(state, LCDM.Omega_m)
    columns = solver.gravity.pairs._columns[0]
    of_x, of_y, owners, _ = columns.tiles
    edges = [np.append(0, np.bincount(tiles).cumsum()) * 128 / len(tiles) for tiles in (of_x, of_y)]
    domains = GridND(edges, DomainAssign=owners.reshape(-1))
    own = domains.decompose(state.Q).exchange(state.Q)
    assert len(own) < 1.35 * len(X) / WORLD.size
    fetched = columns.fetch(state.Q.reshape(-1), state.S.reshape(-1)).reshape(-1, 3)
    assert sorted(fetched[domains.isprimary(fetched)].tolist()) == sorted(own.tolist())


def monitors():
    """One that runs other particles on the same solver changes no bit of a nested run."""
    force = ForceOptions(softening=0.3, substeps=3, nesting=0.001)
    rng, solver = np.random.default_rng(7), solvers([16] * 3, B=2, force=force, stepper="bullfrog")[0]

    def cluster_at(corner):
        state = StateVector(solver, corner + rng.uniform(0, [25, 25, 64], (2000, 3)))
        state.a.update(S=0.5, P=0.5)
        return state

    start, other = cluster_at(0), cluster_at(35)
    watched = solver.nbody(start.copy(), [0.5, 0.51], lambda *_: solver.nbody(other.copy(), [0.5, 0.51]))
    assert np.array_equal(watched.P, solver.nbody(start, [0.5, 0.51]).P)


def halos():
    """Clumps, a thread around the whole box that doubles back, slabs thinner than the linking length, and none."""
    rng, along = np.random.default_rng(3), np.linspace(0, 1, 400)
    threads = [np.column_stack([31 * along, 5 + side * along, np.full(400, 9.0)]) for side in (-3, 3)]
    clumps = [rng.uniform(0, 32, 3).round(-1) + rng.normal(0, 0.3, (60, 3)) for _ in range(20)]
    Q = rng.permutation(np.vstack([*threads, *clumps, rng.uniform(-9, 40, (2000, 3))])).astype("f4")
    for length, least in ((0.2, 10), (0.4, 1), (0.9, 5), (6, 2), (0.01, 50)):
        found = []
        for solver, rows in zip(solvers([8] * 3), (slice(WORLD.rank, None, WORLD.size), slice(None)), strict=True):
            state = StateVector(solver, Q[rows])
            state.P, state.ID = np.sin(state.Q), np.arange(len(Q))[rows]
            state.a.update(S=0.5, P=0.5)
            table = halo_table(state, length, least, True, ["200m", "20c"] * (length < 6))
            found.append(({n: np.concatenate(state.comm.allgather(c)) for n, c in table.columns.items()}, table.labels))
        for name, values in found[1][0].items():
            np.testing.assert_allclose(found[0][0][name], values, rtol=1e-6, atol=1e-6)
        assert np.array_equal(found[0][1], found[1][1][WORLD.rank :: WORLD.size])


def lightcones():
    found = []
    for solver in solvers([5, 9, 6], B=2, stepper="bullfrog"):
        cone, seen = Lightcone(0.02, (1, 2, 3), 2, 3, halos=True, linking_length=0.6, min_particles=4), []
        solver.nbody(first_state(solver), [0.1, 0.985, 1], lightcone=cone, outputs=[0.5], on_output=seen.append)
        found.append([cone.maps, analysis.multipoles(seen[0], 8).P[2]])
        for catalog in (cone.particles, cone.halos):
            found[-1].append(np.sort(np.concatenate(catalog.comm.allgather(catalog["Position"].compute())), axis=0))
    for shared, alone in zip(*found, strict=True):
        assert len(alone)
        np.testing.assert_allclose(shared, alone, atol=1e-8)


def surveys():
    """Rings, spheres, galaxies in several blocks, their randoms, and fields."""
    products._LEAST_SLICE, hosts._BLOCK, found = 700, 40, []
    warnings.simplefilter("ignore")
    for solver in solvers([10, 12, 9], B=2, stepper="bullfrog"):
        groups, comm = {"linking_length": 0.45, "min_particles": 5, "masses": "60m"}, solver.pm.comm
        cone = Lightcone(0.03, (1, 2, 3), 8, 2, opening=70, direction=(3, 1, 0), halos=True, particles=False, **groups)
        start = solver.lpt(solver.linear(solver.whitenoise(3), lambda k: 8 * power(k)), None, 0.1)
        state = solver.nbody(start, [0.1, 0.4, 0.7, 0.985, 1], lightcone=cone)
        assert WORLD.rank or cone.mask.any()  # one rank may look alone
        model = {"seed": 1, "logMmin": 13.3, "logM1": 13.0}
        in_box, on_sky = (halos.populate("zheng07", **model) for halos in (find_halos(state, **groups), cone.halos))
        halos = cone.halos.sort("HaloID")
        wanted = [(in_box, "Position"), (on_sky, "ObservedPosition"), (on_sky.randoms(), "Position"), (on_sky, "NZ")]
        wanted += [(halos, name) for name in ("PeakPosition", "M60m", "Distinct60m")]
        found.append([np.concatenate(comm.allgather(catalog[name].compute())) for catalog, name in wanted])
        found[-1] += [cone.maps, analysis.velocity_field(state, 8)[1].preview()]
    for shared, alone in zip(*found, strict=True):
        assert len(alone) > 1
        np.testing.assert_allclose(shared, alone, atol=1e-7)


def steppers():
    pair = solvers([8] * 3, B=2)
    for name in stepper_names():
        check(*(solver.nbody(first_state(solver), STAGES, stepper=name) for solver in pair))


def neutrinos():
    from nbodykit.cosmology import Cosmology

    cosmology = Cosmology(m_ncdm=[0.4], P_k_max=1.0)
    for Nmesh, box in (([8] * 3, 600.0), ([7] * 3, 600.0), ([8, 6, 10], [600.0, 450.0, 700.0])):
        for grid in ([WORLD.size], [2, WORLD.size // 2]):
            meshes = ParticleMesh(Nmesh, box, WORLD, grid), ParticleMesh(Nmesh, box, MPI.COMM_SELF)
            pair = (Solver(pm, cosmology, B=3, neutrinos="linear") for pm in meshes)
            check(*(solver.nbody(first_state(solver), STAGES) for solver in pair))


def starts():
    for Nmesh in ([6] * 3, [7, 10, 5], [12] * 2):
        pair = solvers(Nmesh, force=ForceOptions(tuned=False))
        check(*(solver.nbody(first_state(solver, order=3), STAGES) for solver in pair))
        check(*(solver.start_from_zero(solver.linear(solver.whitenoise(1), power), None, 0.01) for solver in pair))


def statistics():
    results = []
    for solver in solvers([12] * 3, B=2):
        start = first_state(solver)
        state = solver.nbody(start.copy(), STAGES)
        measured = (*analysis.compare(state, start), *analysis.equilateral_bispectrum(state))
        results.append(np.hstack([*measured, analysis.displacement_error(state, start), analysis.energies(state)]))
    np.testing.assert_allclose(*results, rtol=1e-7)
    options = {"reference_steps": 4, "seeds": [1], "progress": False}
    plans = [calibrate(solver, power, 0.1, 1.0, 2, **options) for solver in solvers([8] * 3)]
    np.testing.assert_allclose(*(plan.offsets for plan in plans), atol=1e-9)


def pipeline():
    import fastpm.core
    from nbodykit.lab import FOF, BigFileCatalog, FFTPower, LinearMesh, cosmology

    from fastpm_ext import FastPMCatalogSource, evolve

    results = []
    for solver in solvers([16] * 3, B=2, stepper="bullfrog"):
        comm = solver.pm.comm
        linear = solver.linear(solver.whitenoise(3), lambda k: 4 * power(k))
        matter = solver.nbody(solver.lpt(linear, None, 0.1), np.linspace(0.1, 1, 6)).to_catalog()
        halos = FOF(matter, 0.3, 8).to_halos(1e10 * matter.attrs["ParticleMass"], cosmology.Planck15, 0.0)
        matter["Position"] += matter["VelocityOffset"] * [0, 0, 1]
        quadrupole = FFTPower(matter, "2d", poles=[2], kmin=0.05).poles["power_2"].real
        path = str(folder / f"halos-{comm.size}-{WORLD.rank - comm.rank}-{len(results)}")
        halos.save(path, ["Position", "Mass"])
        assert BigFileCatalog(path, header="Header", comm=comm).csize == halos.csize > 5
        source = FastPMCatalogSource(LinearMesh(power, 64.0, 16, 5, comm=comm), cosmo=LCDM, stepper="powerfrog")
        results.append([halos.csize, *quadrupole, *FFTPower(source, "1d", kmin=0.05).power["power"].real])
    np.testing.assert_allclose(*results, rtol=1e-4)

    ours = Solver(ParticleMesh([8] * 3, 32.0), cosmology.Planck15, B=2, stepper="powerfrog")
    theirs = fastpm.core.Solver(ours.pm, cosmology.Planck15, B=2)
    evolved = evolve(theirs, first_state(theirs, Q=ours.lattice()), STAGES, stepper="powerfrog")
    np.testing.assert_allclose(evolved.S, ours.nbody(first_state(ours), STAGES).S, atol=1e-6)


def failures():
    solver, alone = solvers([8] * 3, B=2, stepper="powerfrog")
    is_last = WORLD.rank == WORLD.size - 1

    def refused_everywhere(call, message):
        try:
            call()
        except Exception as error:
            assert message in str(error), error
        else:
            raise AssertionError(f"no error about {message} on rank {WORLD.rank}")

    def spoiled(value):
        state = first_state(solver)
        state.S[: int(is_last)] = value
        return state

    refused_everywhere(lambda: solver.nbody(spoiled(np.nan), STAGES), "NaN")
    refused_everywhere(lambda: solver.nbody(spoiled(1e30), STAGES), "beyond the box")
    refused_everywhere(lambda: StateVector(solver, np.zeros((4, 3 - is_last))), "shape")
    refused_everywhere(lambda: solver.nbody(first_state(solver), [0.1, 0.5 + 0.1 * is_last]), "different stages")
    state, pull = solver.vjp(np.zeros(solver.pm.Nmesh), STAGES)
    refused_everywhere(lambda: pull(X=state.X[is_last:]), "shape")
    refused_everywhere(lambda: pull.with_cosmology(*["w0"] * is_last, X=state.X), "different parameters")
    refused_everywhere(lambda: solver.vjp(np.zeros(solver.pm.Nmesh), STAGES, 1 + is_last), "All must pass the same")
    refused_everywhere(lambda: adjoint.paint(solver.pm, state.X, 1, "cubic" if is_last else "cic"), "different windows")
    refused_everywhere(lambda: adjoint.redshift_space(state, (int(is_last), 0, 1)), "different lines of sight")
    refused_everywhere(lambda: adjoint.paint(solver.pm, spoiled(np.inf).X), "NaN")
    refused_everywhere(lambda: read_snapshot(folder / "nothing"), "No snapshot")
    refused_everywhere(lambda: first_state(solver).save(Path(__file__)), "exists already")
    refused_everywhere(
        lambda: solver.nbody(first_state(solver), STAGES, lambda *_: is_last and int("the monitor")),
        "monitor",
    )

    def read_on_one_rank(solver):
        seen = []

        def monitor(action, ai, ac, af, state, event):
            if is_last and action == "F":
                seen.append(event["delta_k"].dtype.kind)
            if is_last and state.synchronized:
                seen.append(np.column_stack([state.F, state.RHO]))

        return solver.nbody(first_state(solver), STAGES, monitor).ID, seen

    (ids, shared), (_, whole) = read_on_one_rank(solver), read_on_one_rank(alone)
    if is_last:
        assert shared[1::2] == ["c", "c"]
        np.testing.assert_allclose(shared[-1], whole[-1][ids], atol=1e-10)


for part in parts:
    globals()[part]()
WORLD.Barrier()
if WORLD.rank == 0:
    print(f"agreed on {WORLD.size} ranks")
