"""A fitted schedule, and its file."""

import json
import math
import os
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from mpi4py import MPI
from numpy.typing import ArrayLike

from .._version import __version__
from ..io.atomic import write_text
from ..io.record import FORMAT_VERSION, check_version
from ..io.text import read_text
from ..parallel.mpi import Comm
from ..space.state import as_finite_floats
from ..steppers import PiIntegrator, Step
from ..steppers.pi import bullfrog_p
from ..support.doubts import warn_caller
from ..time.background import Background
from ..time.dark_energy import other_table_of_w
from ..time.stages import checked_stages, same_time

_KIND = "fastpm_ext plan"
_UNSAID = {"softening": None, "substeps": 1, "nesting": None}  # by plans that are older than these options


class Plan(PiIntegrator):
    """BullFrog on fixed `stages`, with one offset added to p in each step. An empirical fit.

    setup: the resolution, force and background that it was made for, as from `Solver.setup`.
    fit: how it was fitted.
    errors: its largest errors on a seed that was not fitted, and BullFrog's.
    """

    def __init__(
        self,
        stages: ArrayLike,
        offsets: ArrayLike,
        setup: Mapping[str, Any] | None = None,
        fit: Mapping[str, Any] | None = None,
        errors: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__("plan", self._p)
        self.stages, self.offsets = checked_stages(stages), as_finite_floats("offsets", offsets)
        if self.offsets.shape != (len(self.stages) - 1,):
            raise ValueError(f"A plan with {len(self.stages)} stages needs {len(self.stages) - 1} offsets.")
        self.setup, self.fit, self.errors = dict(setup or {}), dict(fit or {}), dict(errors or {})

    def __repr__(self) -> str:
        return f"Plan(stages={self.stages.tolist()}, offsets={self.offsets.tolist()})"

    def _p(self, step: Step) -> float:
        for (a0, a1), offset in zip(pairwise(self.stages), self.offsets, strict=True):
            if same_time(a0, step.a0) and same_time(a1, step.a1):
                return bullfrog_p(step) + float(offset)
        raise ValueError(
            f"This plan has no step from a = {step.a0:g} to {step.a1:g}. Run it on plan.stages; "
            "to stop at other times, calibrate with them as outputs."
        )

    def review(self, setup: Mapping[str, Any]) -> None:
        """Warn if the resolution, force or background of a run differs by over 1% from those that were fitted."""
        skipped = ("w", "w0", "wa") if "w" in setup or "w" in self.setup else ()
        changes = [
            f"{name} is {setup[name]!r}, not {fitted!r}"
            for name, fitted in (_UNSAID | self.setup if self.setup else {}).items()
            if name in setup and name not in skipped and not _alike(fitted, setup[name])
        ]
        if "Omega_m" in self.setup and (other := other_table_of_w(setup, self.setup, 0.01)):
            changes.append(other)
        if changes:
            warn_caller(
                f"This plan was calibrated for another resolution, force or cosmology: {'; '.join(changes)}. "
                "Its errors are unknown here. Calibrate again."
            )

    def save(self, path: str | os.PathLike, *, overwrite: bool = False, comm: Comm | None = None) -> None:
        """Write the plan as JSON. Collective over `comm`, by default all ranks."""
        content = {"kind": _KIND, "format_version": FORMAT_VERSION, "package_version": __version__}
        content |= {"stages": self.stages.tolist(), "offsets": self.offsets.tolist()}
        if "Omega_m" in self.setup:  # for readers in other codes; loading recomputes them
            steps = [Step(Background.from_parameters(self.setup), *ends) for ends in pairwise(self.stages)]
            content |= {"p": [self.p(step) for step in steps], "q": [self.q(step) for step in steps]}
        content |= {"setup": self.setup, "fit": self.fit, "errors": self.errors}
        write_text(path, json.dumps(content, indent=1) + "\n", overwrite, MPI.COMM_WORLD if comm is None else comm)

    @classmethod
    def load(cls, path: str | os.PathLike) -> "Plan":
        """Read a plan that `save` wrote."""
        try:
            content = json.loads(read_text(path, "plan"))
        except json.JSONDecodeError as error:
            raise ValueError(f"The plan {path} is truncated or damaged: {error}. Copy it again.") from None
        if not isinstance(content, dict) or content.get("kind") != _KIND:
            raise ValueError(f"{path} is not a plan. Make one with calibrate.")
        check_version(content.get("format_version"), path)
        parts = ("stages", "offsets", "setup", "fit", "errors")
        if missing := [name for name in parts if name not in content]:
            raise ValueError(f"The plan {path} lacks {', '.join(missing)}. Copy it again.")
        return cls(*(content[name] for name in parts))


def _alike(fitted: Any, used: Any) -> bool:
    return (
        math.isclose(fitted, used, rel_tol=0.01, abs_tol=1e-6)
        if isinstance(fitted, float) and used is not None
        else fitted == used
    )
