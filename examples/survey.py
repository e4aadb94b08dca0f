"""From survey.toml to a wedge of galaxies and their multipoles, beside those of the whole box. Needs halotools."""

import contextlib
import io
from pathlib import Path

import numpy as np
from common import parse_flags, save, say
from matplotlib.figure import Figure
from nbodykit.lab import BigFileCatalog

from fastpm_ext.cli import main
from fastpm_ext.io.tables import read_table

flags = parse_flags(__doc__)
text = Path(__file__).with_suffix(".toml").read_text(encoding="utf-8")
smaller = {"448.0": "48.0", "= 224": "= 24", "= 160": "= 16", "0.04": "0.01", "0.24": "0.04"}
for full, quick in smaller.items() if flags.quick else ():
    text = text.replace(full, quick)
(config := flags.output / "survey.toml").write_text(text, encoding="utf-8")
with contextlib.redirect_stderr(io.StringIO()) if flags.quick else contextlib.nullcontext():
    if main(["run", str(config), "--overwrite"]):
        raise SystemExit("The run failed.")

folder = flags.output / "survey"
galaxies = BigFileCatalog(str(folder / "lightcone-galaxies"), header="Header")
RA, Dec, z, is_satellite = (galaxies[name].compute() for name in ("RA", "Dec", "ObservedRedshift", "gal_type"))
say(f"{len(z)} galaxies, of which {is_satellite.mean():.0%} are satellites")

figure = Figure(figsize=(11, 4.6), layout="constrained")
wedge, spectra = figure.add_subplot(121, projection="polar"), figure.add_subplot(122)
for kind, (label, colour) in enumerate({"centrals": "k", "satellites": "C3"}.items()):
    shown = (np.abs(Dec) < 3) & (is_satellite == kind)
    wedge.plot(np.radians(RA[shown]), z[shown], ".", color=colour, markersize=2, label=label)
wedge.set(thetamin=5, thetamax=65, rmin=0, xlabel="observed redshift", title="Within 3° of the equator")
wedge.legend(loc="upper left", markerscale=4)

for name, label, style in (("lightcone-multipoles", "survey", "o"), ("galaxy-multipoles-z0.2", "box at z = 0.2", "-")):
    record, _, rows = read_table(folder / f"{name}.txt")
    width = max(round(0.03 / np.diff(rows[:, 0]).mean()), 1)
    groups = rows[: len(rows) // width * width].reshape(-1, width, 4)
    k, P0, P2, _ = (groups * groups[..., 3:]).sum(axis=1).T / groups[..., 3].sum(axis=1)
    spectra.plot(k, k * (P0 - record["shot_noise"]), f"C0{style}", label=f"monopole, {label}")
    spectra.plot(k, k * P2, f"C1{style}", label=f"quadrupole, {label}")
spectra.set(xlim=(0, 0.4), xlabel="k [h/Mpc]", ylabel="k P(k) [(Mpc/h)²]", title="Multipoles, less shot noise")
spectra.grid(alpha=0.3)
spectra.legend()
save(figure, flags, "survey.png")
