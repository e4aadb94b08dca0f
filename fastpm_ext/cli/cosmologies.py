"""A suite over cosmologies: its rows as runs, and all that can be found wrong with them before any begins."""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

from ..parallel.mpi import Comm, on_root, together
from ..support.progress import Progress
from .amplitude import covers_sigma8, sigma8_today
from .briefing import warn_of_doubts
from .consistency import check_config
from .description import Run, describe
from .design import Design
from .failures import MISTAKES, one_line, show_every_doubt
from .folder import Mode
from .inputs import Inputs, read_inputs, with_tables
from .keys import Config
from .manifest import SUITE_RECORD
from .record import fingerprints_of_files, fingerprints_of_tables
from .rows import Row, read_table_of, rows_of, selected
from .suite_record import begun_of_row, rows_begun
from .universe import Universe

Finding = TypeVar("Finding")

_QUIET_ROWS, _ROWS_NAMED = 100, 8


@dataclass(frozen=True)
class Cosmologies:
    """`rows` are all of the table's, and `chosen` this job's. Of each, only its few values are held."""

    config: Config
    inputs: Inputs
    of_files: dict[str, Any]
    design: Design | None
    rows: list[Row]
    chosen: list[Row]
    begun: dict[str, Any]

    @classmethod
    def of(cls, config: Config, wanted: str | None, mode: Mode, comm: Comm) -> "Cosmologies":
        """`wanted` takes the place of suite.rows. Collective."""
        inputs, suite = read_inputs(config, comm), config.suite
        design = None if suite.table else on_root(comm, lambda: Design.of(config).as_saved(mode is Mode.OVERWRITE))
        with together(comm):
            rows = _read_rows(config, design)
            of_config = suite.rows if config.gives("suite.rows") else None
            asked = (of_config, "suite.rows") if wanted is None else (wanted, "--rows")
            chosen = selected(rows[: suite.count], *asked, len(config.seeds))
        of_files, record = fingerprints_of_files(inputs, comm), config.folder / SUITE_RECORD
        shared = of_files | fingerprints_of_tables(inputs)
        begun = on_root(comm, lambda: rows_begun(record, config, shared)) if mode is Mode.RESUME else {}
        return cls(config, inputs, of_files, design, rows, chosen, begun)

    @property
    def folder(self) -> Path:
        return self.config.folder

    def read_again(self) -> "Cosmologies":
        """With the rows that have been added since the job began, for which other jobs may have made runs."""
        with suppress(*MISTAKES), warnings.catch_warnings(action="ignore"):
            return replace(self, rows=_read_rows(self.config, self.design and self.design.as_saved(False)))
        return self

    def fingerprints(self, row: Row | None = None) -> dict[str, Any]:
        """Of the inputs that the config names, or that a row has."""
        return self.of_files | fingerprints_of_tables(self._inputs_of(row) if row else self.inputs)

    def run_of(self, row: Row) -> Run:
        config, inputs = row.applied_to(self.config), self._inputs_of(row)
        return describe(config, inputs, begun_of_row(self.begun, row, inputs))

    def examine(self, look_at: Callable[[Row, Run], Finding], comm: Comm) -> dict[int, Finding]:
        """By the number of each chosen row. It refuses bad rows, and gives each kind of doubt once. Collective."""

        def describe_row(row: Row) -> Finding:
            warn_of_doubts(run := self.run_of(row))
            _check_sigma8(row, run)
            return look_at(row, run)

        _on_each(self.chosen, self._check_quickly, comm, None)
        return _on_each(self.chosen, describe_row, comm, "checked row" if len(self.chosen) > _QUIET_ROWS else None)

    def _inputs_of(self, row: Row) -> Inputs:
        has_own = "power" in row.values or "w" in row.values
        return with_tables(self.inputs, row.applied_to(self.config)) if has_own else self.inputs

    def _check_quickly(self, row: Row) -> None:
        """What takes no ODE, so that a slip in the last of thousands of rows shows at once."""
        check_config(config := row.applied_to(self.config))
        inputs = self._inputs_of(row)
        if not (config.initial.power or config.initial.linear):
            Universe(config, {}, inputs.w).class_model(1.0).check()


def _read_rows(config: Config, design: Design | None) -> list[Row]:
    return rows_of(design.table() if design else read_table_of(config), config.suite.table or "the design", config)


def _check_sigma8(row: Row, run: Run) -> None:
    """Beside a column of P(k) files, one of σ8 only describes them."""
    if (table := run.inputs.table) and "sigma8" in row.values and covers_sigma8(table):
        stated, found = row.values["sigma8"], sigma8_today(table, run.background)
        if run.config.initial.check_sigma8 and abs(found / stated - 1) > 0.01:
            raise ValueError(
                f"Its P(k) keeps its own σ8, which is {found:.3g} and not {stated:g}. Correct one, or set "
                "initial.check_sigma8 = false."
            )


def _on_each(rows: list[Row], work: Callable[[Row], Finding], comm: Comm, title: str | None) -> dict[int, Finding]:
    """The ranks share the rows out, and all learn what any has found."""
    found, errors, doubts = {}, [], []
    mine = rows[comm.rank :: comm.size]
    with together(comm), Progress(title or "", len(mine), bool(title) and comm.rank == 0) as progress:
        for row in mine:
            with warnings.catch_warnings(record=True) as caught:
                show_every_doubt()
                try:
                    found[row.number] = work(row)
                except MISTAKES as error:
                    errors.append((row.number, f"{row.where}: {one_line(error)}"))
            doubts += [(row.number, str(warning.message)) for warning in caught]
            if title:
                progress.advance()
    if errors := sorted(chain.from_iterable(comm.allgather(errors))):
        others = f" The same or another fault is in {_in_words([n for n, _ in errors[1:]])}." * (len(errors) > 1)
        raise ValueError(errors[0][1] + others)
    _warn_once_of_each_kind(sorted(chain.from_iterable(comm.allgather(doubts))), len(rows))
    return dict(sorted(chain.from_iterable(part.items() for part in comm.allgather(found)), key=lambda item: item[0]))


def _warn_once_of_each_kind(doubts: list[tuple[int, str]], rows: int) -> None:
    """Doubts that differ only in their numbers are of one kind."""
    kinds: dict[str, dict[int, str]] = defaultdict(dict)
    for number, doubt in doubts:
        kinds[re.sub(r"[-+]?\d[\d.]*(?:e[-+]?\d+)?", "", doubt)].setdefault(number, doubt)
    for by_row in kinds.values():
        (first, doubt), *others = by_row.items()
        if len(by_row) < rows or len(set(by_row.values())) > 1:
            doubt = f"Row {first}: {doubt}" + f" Likewise {_in_words([n for n, _ in others])}." * bool(others)
        warnings.warn(doubt, stacklevel=2)


def _in_words(numbers: list[int]) -> str:
    more = f" and {len(numbers) - _ROWS_NAMED} more" * (len(numbers) > _ROWS_NAMED)
    return f"row{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:_ROWS_NAMED]))}{more}"
