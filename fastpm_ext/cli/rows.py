"""The rows of a suite's table, each as the keys of a config that it sets."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ..io.named_columns import NamedColumns, read_named_columns
from ..io.record import CRITICAL_DENSITY
from ..support.checks import one_of, unknown_name, whole
from ..support.limits import MOST_ROWS, MOST_SEEDS
from .galaxies import parameter_names
from .keys import Config, Cosmology, Initial, Suite

SUM_OF_MASSES = "M_nu"  # Quijote's column, for three equal neutrinos
_OF_INITIAL = ("f_NL", "f_NL_shape", "seed", "power")
_OF_THE_SPECTRUM = ("h", "Omega_b", "n_s", "A_s", "m_nu")
_KEYS = {key.name: key for key in (*fields(Cosmology), *(key for key in fields(Initial) if key.name in _OF_INITIAL))}
# By their letters and digits alone. Lower case means something else for these two kinds, as in CLASS.
_SPELLINGS = {re.sub("_", "", name).lower(): name for name in _KEYS if name != "m_nu"}
_MASSES = {"mnu": "m_nu", "Mnu": SUM_OF_MASSES}
_LOWEST_OMEGA_M, _HEAVIEST = 0.1, 16  # for the default bins of masses, in log₁₀ M☉/h


@dataclass(frozen=True)
class Row:
    """`values` are by the names of the keys, without their sections. `where` is for messages."""

    number: int
    where: str
    values: dict[str, Any]

    def applied_to(self, config: Config) -> Config:
        """The config of this row alone, with the suite's folder."""
        of_initial = {name: value for name, value in self.values.items() if name in _OF_INITIAL}
        of_galaxies = {name: value for name, value in self.values.items() if name not in _KEYS}
        of_cosmology = {name: value for name, value in self.values.items() if name not in (*_OF_INITIAL, *of_galaxies)}
        given = {key for key in config.given if not key.startswith("suite.")}
        given |= {*(f"initial.{name}" for name in of_initial), *(f"cosmology.{name}" for name in of_cosmology)}
        initial, galaxies = config.initial, config.galaxies
        if of_galaxies:
            galaxies = replace(galaxies, parameters=(galaxies.parameters or {}) | of_galaxies)
        if not (initial.seeds or initial.noise or initial.linear):
            of_initial.setdefault("seed", initial.seed + self.number)
        return replace(
            config,
            cosmology=replace(config.cosmology, **of_cosmology),
            initial=replace(initial, **of_initial),
            output=replace(config.output, mass_bins=_mass_bins(config)),
            galaxies=galaxies,
            suite=Suite(),
            given=frozenset(given),
            row=self.number,
        )


def read_table_of(config: Config) -> NamedColumns:
    remedy = 'Add one, or name them in suite.columns, such as ["Omega_m", "sigma8"].'
    path = config.path(str(config.suite.table))
    known = (*_SPELLINGS, "mnu", *_of_galaxies(config))
    return read_named_columns(
        path, "suite's table", lambda text: _letters(text).lower() in known, remedy, config.suite.columns
    )


def rows_of(table: NamedColumns, source: str, config: Config) -> list[Row]:
    whole(f"The number of rows in {source}", len(table.rows), maximum=MOST_ROWS)
    first_row = zip(table.names, table.rows[0], strict=True)
    names = [column_name(name, source, _is_number(table, cell), config) for name, cell in first_row]
    keys = ["m_nu" if name == SUM_OF_MASSES else name for name in names]
    if twice := [key for key in keys if keys.count(key) > 1]:
        raise ValueError(f"{source} has two columns for {twice[0]}. Remove one.")
    if "seed" in keys and config.seeds:
        raise ValueError(f"{source} has a column of seeds, and the config has initial.seeds. Remove one of the two.")
    rows, readers = [], [_reader(name) for name in names]
    for number, cells in enumerate(table.rows):
        where, values = f"Row {number} of {source}" + (f", in line {table.lines[number]}" if table.lines else ""), {}
        for name, key, read, cell in zip(names, keys, readers, cells, strict=True):
            try:
                values[key] = read(table, cell)
            except ValueError as error:
                raise ValueError(f"{where}: {name} {str(error).rstrip('.')}. Correct it.") from None
        rows.append(Row(number, where, values))
    _check_effects(keys, source, config)
    return rows


def _check_effects(keys: list[str], source: str, config: Config) -> None:
    fixed = "linear" if config.initial.linear else "power" if config.initial.power and "power" not in keys else None
    if fixed and "sigma8" in keys:
        raise ValueError(
            f"initial.{fixed} keeps its own σ8, so the column sigma8 of {source} has no effect. Remove one."
        )
    if fixed and (idle := [key for key in keys if key in _OF_THE_SPECTRUM]):
        warnings.warn(
            f"All rows have the spectrum of initial.{fixed}. The columns {', '.join(idle)} of {source} do not change "
            "it, though the stack lists them as parameters. Leave out that key to let CLASS follow them.",
            stacklevel=2,
        )


def column_name(text: str, source: str, holds_numbers: bool, config: Config) -> str:
    """The key, or the parameter of the galaxies, that a column's name spells."""
    letters, of_galaxies = _letters(text), _of_galaxies(config)
    if letters.startswith("omega") or (letters.lower() == "mnu" and letters not in _MASSES):
        raise ValueError(
            f"The column {text!r} of {source} is ambiguous. Write Omega_m and Omega_b, which are not times h², "
            "m_nu for the neutrinos' masses, or M_nu for the sum of three equal ones."
        )
    if name := _MASSES.get(letters) or (of_galaxies | _SPELLINGS).get(letters.lower()):
        return "w0" if name == "w" and holds_numbers else name  # Quijote's w is a constant, and ours a file
    if letters.lower().startswith("logm") and not of_galaxies:
        raise ValueError(f"The column {text!r} of {source} needs a model of galaxies. Give galaxies.model.")
    raise unknown_name(f"column in {source}:", text, [*_KEYS, SUM_OF_MASSES, *of_galaxies.values()])


def is_numeric(name: str) -> bool:
    """Whether a column holds an amount, or for the neutrinos' masses their sum."""
    return name == "m_nu" or name not in _KEYS or _KEYS[name].type in (float, float | None)


def selected(rows: list[Row], wanted: Sequence[int] | str | None, key: str, seeds: int) -> list[Row]:
    """In the table's order. `key` is what named them, and None stands for all."""
    spans = [(0, len(rows) - 1)] if wanted is None else _spans(wanted, key)
    for first, last in spans:
        if first > last:
            raise ValueError(f"{key} has the range {first}-{last}. Put the lower end first.")
        if last >= len(rows):
            asked = f"row {first}" if first == last else f"the rows {first} to {last}"
            raise ValueError(f"{key} asks for {asked}, but the table has the rows 0 to {len(rows) - 1}. Correct it.")
    numbers = sorted({number for first, last in spans for number in range(first, last + 1)})
    whole("The number of rows times that of seeds", len(numbers) * max(seeds, 1), maximum=MOST_SEEDS)
    return [rows[number] for number in numbers]


def _spans(wanted: Sequence[int] | str, key: str) -> list[tuple[int, int]]:
    parts = wanted.split(",") if isinstance(wanted, str) else map(str, wanted)
    found = [re.fullmatch(r"\s*(\d+)\s*(?:-\s*(\d+)\s*)?", part) for part in parts]
    if not (found and all(found)):
        raise ValueError(f'{key} must name rows from 0 on, as a list or as ranges such as "0-99,200", not {wanted!r}.')
    return [(int(ends[1]), int(ends[2] or ends[1])) for ends in found if ends]


def _letters(text: str) -> str:
    bare = re.sub(r"^(?:cosmology|initial|galaxies(?:\.parameters)?)\.|\\(?:math)?rm", "", text.strip())
    return (
        re.sub(r"[\s_$\\{}]", "", bare)
        .replace("Ω", "Omega")
        .replace("σ", "sigma")
        .replace("ν", "nu")
        .replace("α", "alpha")
    )


def _of_galaxies(config: Config) -> dict[str, str]:
    """The parameters of their model, by their letters."""
    return {_letters(name).lower(): name for name in parameter_names(config)}


def _is_number(table: NamedColumns, cell: str) -> bool:
    try:
        table.number(cell)
    except ValueError:
        return False
    return True


def _reader(name: str) -> Callable[[NamedColumns, str], Any]:
    special = {SUM_OF_MASSES: _three_masses, "m_nu": _masses, "seed": _seed, "radiation": _switch}
    if name in special or is_numeric(name):
        return special.get(name, NamedColumns.number)  # type: ignore[return-value]
    choices = _KEYS[name].metadata["choices"]
    return lambda _, cell: _text(cell, choices)


def _three_masses(table: NamedColumns, cell: str) -> tuple[float, ...]:
    return (total / 3,) * 3 if (total := table.number(cell)) else ()


def _masses(table: NamedColumns, cell: str) -> tuple[float, ...]:
    """One mass or several, as pandas and NumPy write a list. Those of 0 are massless."""
    is_list = "." in cell or cell[:1] in "[("
    parts = re.split(r"[\s;,]+" if is_list else r"[\s;]+", inner := cell.strip("[]() ,"))
    return tuple(filter(None, map(table.number, parts))) if inner or not cell else ()


def _seed(table: NamedColumns, cell: str) -> int:
    if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell) or (seed := table.number(cell)) % 1:
        raise ValueError(f"is {cell!r}, where a whole number without separators is expected")
    return int(seed)


def _switch(_: NamedColumns, cell: str) -> bool:
    if cell.lower() not in ("true", "false", "1", "0"):
        raise ValueError(f"is {cell!r}, where true or false is expected")
    return cell.lower() in ("true", "1")


def _text(cell: str, choices: tuple[str, ...]) -> str:
    if not cell:
        raise ValueError("is empty")
    if choices and cell.lower() not in map(str.lower, choices):
        raise ValueError(f"is {cell!r}, where one of {', '.join(choices)} is expected")
    return one_of("value", cell, choices) if choices else cell


def _mass_bins(config: Config) -> tuple[float, ...]:
    """By default a tenth of a decade wide, and the same for every cosmology."""
    box, output = config.box, config.output
    if config.gives("output.mass_bins") or not output.halos:
        return output.mass_bins
    assert box.size and box.particles
    lightest = 1e10 * CRITICAL_DENSITY * _LOWEST_OMEGA_M * (box.size / box.particles) ** 3 * output.min_particles
    first = min(max(int(np.log10(lightest)), 0), _HEAVIEST - 1)
    return tuple(tenth / 10 for tenth in range(10 * first, 10 * _HEAVIEST + 1))
