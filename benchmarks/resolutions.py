"""The presets at other spacings and cosmologies, beside a run of ours in which all particles take short steps."""

from cases import tabulated_power
from pmesh.pm import ParticleMesh
from reference import SIDE, WAVENUMBERS, correlation, halo_counts, mean_power, rms_velocity, shell_modes

from fastpm_ext import Background, ForceOptions, Solver, make_stages
from fastpm_ext.cli.tables import format_table

rows = []
for spacing, Omega_m, seed in ((1.2, 0.27, 11), (3.2, 0.35, 12)):
    pm, background = ParticleMesh([SIDE] * 3, spacing * SIDE, dtype="f4"), Background(Omega_m)
    exact = Solver(pm, background, 2, stepper="bullfrog", force=ForceOptions(softening=spacing / 39, substeps=10))
    start = exact.lpt(exact.linear(exact.whitenoise(seed, unitary=True), tabulated_power()), None, 0.04, order=3)
    truth = exact.nbody(start.copy(), make_stages(background, 0.04, 1.0, 72, 0.7))
    modes, halos = shell_modes(truth), halo_counts(truth)
    for name in ("halos", "nbody"):
        solver = Solver.from_preset(pm, background, name)
        state = solver.nbody(start.copy(), stages := solver.make_stages(0.04, 1.0))
        ours = shell_modes(state)
        power = " / ".join(f"{x:.3f}" for x in mean_power(ours) / mean_power(modes))
        counts = " / ".join(f"{x:.2f}" for x in halo_counts(state) / halos)
        r, velocity = correlation(ours[-1], modes[-1]), rms_velocity(state) / rms_velocity(truth)
        rows.append((spacing, name, len(stages) - 1, power, f"{r:.3f}", counts, str(halos), f"{velocity:.3f}"))
print(format_table(("spacing", "preset", "steps", f"P at k = {WAVENUMBERS}", "r", "halos", "of", "velocity"), rows))
