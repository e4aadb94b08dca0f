"""What the time and the order of its start cost the preset "halos", against the Gadget-4 run."""

import warnings

from reference import Reference

from fastpm_ext import Solver
from fastpm_ext.cli.tables import format_table

REDSHIFTS = (199, 99, 49, 24, 9, 4, 2)

reference = Reference.from_flags(__doc__)
warnings.simplefilter("ignore")  # the preset doubts most of these starts


def power_at_k1(z, order):
    solver = Solver.from_preset(reference.mesh(), reference.background, "halos", a_start=1 / (1 + z))
    state = solver.lpt(reference.linear(solver), None, 1 / (1 + z), order, spectral=True)
    return f"{reference.spectra(solver.nbody(state, solver.make_stages(1 / (1 + z), 1.0)))[0][1]:.3f}"


rows = [(f"{order}LPT", *(power_at_k1(z, order) for z in REDSHIFTS)) for order in (1, 2, 3)]
print(format_table(("start", *(f"z = {z}" for z in REDSHIFTS)), rows))
