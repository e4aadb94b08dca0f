"""A suite's table from ranges: a Sobol sequence or a Latin hypercube."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from .._version import __version__
from ..io.named_columns import NamedColumns
from ..io.record import FORMAT_VERSION, check_version
from ..io.tables import read_table, write_table
from .keys import Config
from .manifest import DESIGN
from .rows import column_name, is_numeric


@dataclass(frozen=True)
class Design:
    """`recipe` is all that its points depend on."""

    path: Path
    recipe: dict[str, Any]
    names: list[str]
    points: np.ndarray

    @classmethod
    def of(cls, config: Config) -> "Design":
        from scipy.stats import qmc

        suite = config.suite
        assert suite.ranges and suite.count
        names = [column_name(name, "suite.ranges", True, config) for name in suite.ranges]
        if other := [name for name in names if not is_numeric(name)]:
            raise ValueError(f"suite.ranges cannot vary {other[0]}, which is not an amount. Remove it.")
        ranges = [[name, *ends] for name, ends in zip(names, suite.ranges.values(), strict=True)]
        recipe = {"design": suite.design, "design_seed": suite.design_seed, "ranges": ranges}
        generator = np.random.default_rng(suite.design_seed)
        if suite.design == "sobol":  # whose first rows do not depend on their number
            unit = qmc.Sobol(len(names), seed=generator).random_base2((suite.count - 1).bit_length())[: suite.count]
        else:
            unit = qmc.LatinHypercube(len(names), seed=generator).random(suite.count)
            recipe["count"] = suite.count
        points = qmc.scale(unit, *np.transpose(list(suite.ranges.values())))
        return cls(config.folder / DESIGN, recipe, names, points)

    def as_saved(self, overwrite: bool) -> "Design":
        """With the rows that the folder has of it, since another SciPy may draw others."""
        if not self.path.exists():
            return self
        try:
            saved = read_table(self.path)
        except ValueError:
            saved = None
        if saved is None or saved.record.get("recipe") != self.recipe:
            if overwrite:
                return self
            raise ValueError(
                f"{self.path} holds another design. Only a Sobol design can be extended, by suite.count. Restore "
                "[suite], or start again with --overwrite."
            )
        check_version(saved.record.get("format_version"), self.path)
        return Design(self.path, self.recipe, self.names, np.vstack([saved.rows, self.points[len(saved.rows) :]]))

    def table(self) -> NamedColumns:
        """With the digits that its file keeps."""
        return NamedColumns(self.names, [[f"{value:.9g}" for value in row] for row in self.points], [])

    def save(self) -> None:
        record = {"format_version": FORMAT_VERSION, "package_version": __version__, "recipe": self.recipe}
        write_table(self.path, record, self.names, self.points, True, MPI.COMM_SELF)
