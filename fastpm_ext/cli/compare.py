"""`fastpm-ext compare`."""

import json
import time
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..analysis import Comparison, compare, density_modes
from ..analysis.spectra import default_k_max
from ..calibration.fit import REFERENCE_STEPS
from ..calibration.plan import Plan
from ..io.atomic import atomic, check_free, check_writable
from ..io.record import provenance
from ..io.tables import write_table
from ..parallel.memory import require_memory
from ..parallel.mpi import Comm, together
from ..states.vector import StateVector
from ..steppers import get_stepper
from ..steppers.schedule import Schedule
from ..support.checks import positive
from ..support.progress import Progress
from .briefing import brief
from .config import read_config
from .footprint import bytes_per_rank
from .job import Job
from .tables import format_table


class _Result(NamedTuple):
    name: str
    steps: int
    forces: int
    seconds: float
    comparison: Comparison


def main(arguments: Namespace, comm: Comm) -> None:
    with together(comm):
        config = read_config(arguments.config)
        if config.output.initial_only or config.seeds:
            raise ValueError("compare takes one whole run. Remove output.initial_only and initial.seeds.")
    job = Job(config, comm)
    exact = Job(config.with_preset("nbody"), comm) if arguments.reference == "nbody" else job
    folder = config.path(config.output.folder)
    table, figure = folder / "compare.txt", folder / "compare.png"
    with together(comm):
        lowest = 3 * np.pi / job.size
        usual = max(default_k_max(job.size / job.side), lowest)
        k_max = usual if arguments.k_max is None else positive("--k-max", arguments.k_max)
        if k_max < lowest:
            raise ValueError(f"--k-max must be at least {lowest:.3g} h/Mpc in this box.")
        steps, spacing = (REFERENCE_STEPS, "D") if exact is job else (exact.steps, exact.time_spacing)
        steps = steps if arguments.reference_steps is None else arguments.reference_steps
        reference = exact.schedule(get_stepper("bullfrog"), steps, spacing)
        against = f"{steps} BullFrog steps of the same force" if exact is job else "the preset nbody"
        trials = [
            (name, job.schedule(stepper, count, job.time_spacing))
            for name, stepper in ((name, job.find_stepper(name)) for name in arguments.steppers)
            for count in ([None] if isinstance(stepper, Plan) else arguments.steps)
        ]
        for path in (table, figure):
            check_free(path, arguments.overwrite, "pass --overwrite")
        check_writable(folder)
    require_memory(comm, bytes_per_rank(exact, reference, comm.size, extra_states=1), "This comparison")

    brief(job)
    start, results = job.origin.first_state(), []
    total = sum(len(schedule.stages) for schedule in (reference, *(schedule for _, schedule in trials)))
    with Progress("stage", total, comm.rank == 0) as progress:

        def evolve(name: str, schedule: Schedule, job: Job = job) -> StateVector:
            return job.solver.nbody(
                start.copy(),
                schedule.stages,
                stepper=schedule.stepper,
                on_stage=lambda _: progress.advance(name),
            )

        state = evolve("reference", reference, exact)
        exact.solver.release()
        truth, record = density_modes(state, job.side), provenance(state.header)
        for name, schedule in trials:
            del state
            started = time.perf_counter()
            state = evolve(name, schedule)
            seconds = time.perf_counter() - started
            results.append(_Result(name, len(schedule.stages) - 1, schedule.forces, seconds, compare(state, truth)))

    record["units"] = {"k": "h/Mpc"}
    rows = [(run.name, run.steps, *row) for run in results for row in zip(*run.comparison, strict=True)]
    write_table(table, record, ("stepper", "steps", "k", "r", "T"), rows, arguments.overwrite, comm)
    with atomic(figure, arguments.overwrite, comm) as target, together(comm):
        if comm.rank == 0:
            _plot(target, results, record)
    if comm.rank == 0:
        print(f"Largest errors up to k = {k_max:.3g} h/Mpc, against {against}:")
        summary = [
            (*run[:3], f"{run.seconds:.2f}", *(f"{error:.2%}" for error in run.comparison.worst(k_max)))
            for run in results
        ]
        print(format_table(("stepper", "steps", "forces", "seconds", "1 - r", "T error"), summary))
        print(f"Wrote {table} and {figure}.")


def _plot(path: Path, results: list[_Result], record: dict[str, Any]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 4), layout="constrained")
    axes = figure.subplots(1, 2)
    names, counts = (
        list(dict.fromkeys(run.name for run in results)),
        sorted({run.steps for run in results})[::-1],
    )
    for run in results:
        style = f"C{names.index(run.name) % 10}" + ("-", "--", ":", "-.")[counts.index(run.steps) % 4]
        for axis, values in zip(axes, (run.comparison.r, run.comparison.T), strict=True):
            axis.semilogx(run.comparison.k, values, style, label=f"{run.name}, {run.steps} steps")
    for axis, label in zip(axes, ("r(k)", "T(k)"), strict=True):
        axis.set(xlabel="k [h/Mpc]", ylabel=label)
        axis.grid(alpha=0.3)
    axes[0].legend(fontsize="small")
    figure.savefig(path, format="png", dpi=120, metadata={"Description": json.dumps(record)})
