"""Every path that a job writes, known before any work."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from ..io.field_writer import SUFFIXES, record_beside
from ..lightcone import stores
from .description import Run
from .keys import Config

RUN_RECORD, SUITE_RECORD = "run.json", "suite.json"
STACK, DESIGN = "suite.hdf5", "design.txt"
_CHECKPOINTS = "checkpoint-" + "[0-9]" * 6
_TABLES = ("power", "total-power", "*multipoles", "mass-function*")
_FIELDS = ("density", "halo-density", *(VELOCITIES := tuple(f"velocity-{axis}" for axis in "xyz")))
_OF_A_SURVEY = {kind: f"lightcone-{kind}" for kind in ("galaxies", "randoms", "multipoles")}
# Of any run or suite, also one whose record does not list its files.
_OF_A_RUN = (
    *(f"{kind}-z*" for kind in ("snapshot", "halos", "galaxies", *_FIELDS)),
    _CHECKPOINTS,
    *(f"{kind}-z*.txt" for kind in _TABLES),
    *(f"{name}{suffix}" for name in _OF_A_SURVEY.values() for suffix in ("", ".hdf5", ".txt")),
)
_OF_A_SUITE = ("mean-*.txt", "seed-[0-9]*/[!.]*")
_OF_ROWS = (STACK, "run-[0-9][0-9][0-9][0-9]*/[!.]*")
_OF_A_ROW = re.compile(r"run-(\d+)(?:/seed-(\d+))?(-paired)?")


@dataclass(frozen=True)
class RunFiles:
    """`at` holds, for each output's scale factor, the path of each kind of product. `survey` is made of the cone."""

    folder: Path
    at: Mapping[float, Mapping[str, Path]]
    fields: Mapping[str, Path]
    cone: Path | None
    survey: Mapping[str, Path]

    @classmethod
    def of(cls, run: Run) -> "RunFiles":
        output, folder = run.config.output, run.folder
        catalog, mesh = ".hdf5" * (output.format == "hdf5"), SUFFIXES[output.field_format]
        galaxies = bool(run.config.galaxies.model)
        wanted = {
            "snapshot": (output.snapshots, catalog),
            "density": (output.density, mesh),
            "power": (output.power, ".txt"),
            "total-power": (output.power and run.universe.has_neutrinos, ".txt"),
            "multipoles": (output.multipoles, ".txt"),
            **dict.fromkeys(VELOCITIES, (output.velocity, mesh)),
            "halos": (output.halos, catalog),
            "mass-function": (output.mass_bins, ".txt"),
            **{f"mass-function-{name}": (output.mass_bins, ".txt") for name in run.config.masses},
            "halo-multipoles": (output.halos and output.multipoles, ".txt"),
            "halo-density": (output.halo_density, mesh),
            "galaxies": (output.halos and galaxies, catalog),
            "galaxy-multipoles": (output.halos and galaxies and output.multipoles, ".txt"),
        }
        at = {
            a: {kind: folder / f"{kind}-z{z:.10g}{suffix}" for kind, (is_on, suffix) in wanted.items() if is_on}
            for a, z in run.times.outputs.items()
        }
        fields = {kind: folder / f"{kind}{mesh}" for kind in ("noise", "linear") if getattr(output, kind)}
        suffixes = {"galaxies": catalog, "randoms": catalog} | ({"multipoles": ".txt"} if output.multipoles else {})
        survey = {kind: folder / (_OF_A_SURVEY[kind] + suffix) for kind, suffix in suffixes.items()}
        has_survey = galaxies and run.config.lightcone.halos
        return cls(folder, at, fields, folder / "lightcone" if run.cone else None, survey if has_survey else {})

    @property
    def record(self) -> Path:
        return self.folder / RUN_RECORD

    @property
    def results(self) -> list[Path]:
        """What a finished run has."""
        at_outputs = (path for paths in self.at.values() for path in paths.values())
        of_cone = [self.cone / stores.SUMMARY, *self.survey.values()] if self.cone else []
        return [*at_outputs, *self.fields.values(), *of_cone]

    @property
    def writes(self) -> list[Path]:
        """With the records that stand beside bare arrays."""
        bare = (SUFFIXES["numpy"], SUFFIXES["grafic"])
        return [*self.results, *(record_beside(path) for path in self.results if path.suffix in bare)]

    def missing(self) -> list[Path]:
        broken = [self.cone / stores.SUMMARY] if self.cone and not stores.is_whole(self.cone) else []
        return [path for path in self.results if not path.exists() or path in broken]

    def checkpoint(self, stage: int) -> Path:
        return self.folder / f"checkpoint-{stage:06d}"

    def in_the_way(self) -> list[Path]:
        """What is there of the same names. Removing them in this order never leaves a run that passes for whole."""
        paths = [*checkpoints_in(self.folder), *(stores.files_in(self.cone) if self.cone else ()), *self.writes]
        return [path for path in dict.fromkeys(paths) if path.exists() or path.is_symlink()]


def checkpoints_in(folder: Path) -> list[Path]:
    return sorted(folder.glob(_CHECKPOINTS))


def results_of_any_run(folder: Path) -> list[Path]:
    return [*_matching(folder, _OF_A_RUN), *stores.files_in(folder / "lightcone")]


def results_of_any_suite(folder: Path) -> list[Path]:
    return _matching(folder, _OF_A_SUITE)


def results_of_any_rows(folder: Path) -> list[Path]:
    """The first of each kind, since there may be very many."""
    return [path for pattern in _OF_ROWS for path in islice(folder.glob(pattern), 1)]


class Member(NamedTuple):
    """One run of a suite. Without a `seed`, it has that of its `row` of the table."""

    seed: int | None
    paired: bool
    row: int | None = None

    @classmethod
    def with_rows_in(cls, folder: Path) -> list["Member"]:
        """Those that have a record there."""
        paths = _matching(folder, (f"run-*/{RUN_RECORD}", f"run-*/seed-*/{RUN_RECORD}"))
        found = (_OF_A_ROW.fullmatch(path.parent.relative_to(folder).as_posix()) for path in paths)
        members = {cls(int(name[2]) if name[2] else None, bool(name[3]), int(name[1])) for name in found if name}
        return sorted(members, key=lambda member: (member.row, member.seed or 0, member.name))

    @property
    def name(self) -> str:
        parts = (f"{kind}-{n:04d}" for kind, n in (("run", self.row), ("seed", self.seed)) if n is not None)
        return "/".join(parts) + "-paired" * self.paired

    def config_of(self, suite: Config) -> Config:
        return suite.for_seed(suite.initial.seed if self.seed is None else self.seed, self.paired, self.name)

    def of(self, suite: Run) -> Run:
        return replace(suite, config=self.config_of(suite.config))


def signs_of(suite: Run) -> tuple[bool, ...]:
    """The values of `paired` that each seed runs with."""
    return (False, True) if suite.config.initial.paired else (False,)


def members_of(suite: Run) -> list[Member]:
    """Of a suite of seeds, or of one row of a table."""
    config, signs = suite.config, signs_of(suite)
    seeds: Iterable[int | None] = config.seeds or ([] if config.row is None else [None])
    return [Member(seed, paired, config.row) for seed in seeds for paired in signs]


def means_of(suite: Run) -> dict[Path, str]:
    """The path of each mean over seeds, and the name of its table in a run's folder."""
    folder = suite.folder / Member(None, False, suite.config.row).name
    tables = (path.name for path in RunFiles.of(suite).results if path.suffix == ".txt")
    return {folder / f"mean-{name}": name for name in tables if suite.config.seeds}


def check_spares(reads: Mapping[str, Iterable[Path]], writes: Iterable[Path], remedy: str) -> None:
    """That nothing which is read is among `writes` or inside one of them, under any of its names."""
    targets = {place: path for path in writes for place in (_place_of(path), path.resolve())}
    for key, paths in reads.items():
        for place in (place for path in paths for place in _on_the_way_to(path)):
            if place in targets:
                raise ValueError(f"The output {targets[place]} would replace {key}. {remedy}.")


def _place_of(path: Path) -> Path:
    """Of a link, where it stands itself."""
    return path.parent.resolve() / path.name


def _on_the_way_to(path: Path) -> Iterator[Path]:
    """All that it cannot be read without."""
    for spelling in (path.absolute(), path.resolve()):
        yield from map(_place_of, (spelling, *spelling.parents))


def _matching(folder: Path, patterns: Iterable[str]) -> list[Path]:
    return sorted(path for pattern in patterns for path in folder.glob(pattern))
