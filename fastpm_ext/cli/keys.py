"""The keys of a config, with their defaults. `init` writes its comments from here."""

import json
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields, is_dataclass, replace
from pathlib import Path
from typing import Any

from ..halos.definitions import checked_masses
from ..halos.occupation import MODELS
from ..initial.nongaussian import SHAPES
from ..support.limits import MOST_SEEDS
from ..time.transfers import KINDS


def _key(default: Any, comment: str, example: Any = None, choices: tuple[str, ...] = ()) -> Any:
    """With an `example`, `init` writes the key commented out. `choices` may be written in any letter case."""
    return field(default=default, metadata={"comment": comment, "example": example, "choices": choices})


@dataclass(frozen=True)
class Box:
    size: float | None = _key(None, "side in Mpc/h; leave out with initial.file", 250.0)
    particles: int | None = _key(None, "along a side; leave out with initial.file", 128)
    precision: str = _key("float32", '"float32" or "float64"', choices=("float32", "float64"))


@dataclass(frozen=True)
class Cosmology:
    Omega_m: float | None = _key(None, "all matter; if left out, the file's or field's, or else 0.3175", 0.3175)
    Omega_k: float | None = _key(None, "curvature; if left out, likewise, or else 0", 0.0)
    w0: float = _key(-1.0, "dark energy has w = w0 + wa (1 - a); if left out, likewise, or else Λ")
    wa: float = _key(0.0, "")
    w: str | None = _key(None, "a table of any w, by a or z, in place of w0 and wa", "w.txt")
    radiation: bool = _key(False, "photons and neutrinos in the expansion; if left out, as in a file of ours")
    h: float = _key(
        0.6711, "for CLASS, as are the following, and for an initial.file that needs h but lacks it", 0.6711
    )
    Omega_b: float = _key(0.049, "")
    n_s: float = _key(0.9624, "")
    amplitude: str = _key("sigma8", 'which of "sigma8" and "A_s" sets it', choices=("sigma8", "A_s"))
    sigma8: float = _key(0.834, "of all the matter; a table in initial.power keeps its own")
    A_s: float | None = _key(None, 'at 0.05/Mpc; for amplitude = "A_s", or for initial.f_NL with a table', 2.1e-9)
    m_nu: tuple[float, ...] = _key((), "masses of up to three neutrinos, in eV", [0.06])
    neutrinos: str | None = _key(
        None,
        '"linear" lets them cluster, and turns radiation on; or "off"; if left out, as in a file of ours',
        "linear",
        KINDS,
    )


@dataclass(frozen=True)
class Initial:
    seed: int = _key(42, "")
    seeds: tuple[int, ...] | str = _key((), 'a suite, in place of seed: a list, or a range such as "1-100"', [1, 2, 3])
    fixed: bool = _key(False, "fix the modes' amplitudes")
    paired: bool = _key(False, "reverse the field's sign; in a suite, run both signs")
    f_NL: float = _key(0.0, "primordial non-Gaussianity")
    f_NL_shape: str = _key("local", '"local", "equilateral", "orthogonal" or "orthogonal-lss"', choices=SHAPES)
    noise: str | None = _key(None, "white noise in place of seed: bigfile, grafic or .npy", "noise.npy")
    linear: str | None = _key(None, "a linear field in place of seed and power, likewise", "linear.npy")
    linear_redshift: float | None = _key(None, "of that field; if left out, its header's, or else 0", 0.0)
    swap_xz: bool = _key(False, "transpose either, as FastPM in C does to grafic's noise")
    power: str | None = _key(None, "a table of the linear P(k), in place of CLASS", "powerspec.txt")
    power_redshift: float | None = _key(None, "of that table; if left out, its heading's, or else 0", 0.0)
    power_columns: tuple[int, ...] = _key((), "of k and P, from 0; if left out, those that its heading names", [0, 1])
    check_sigma8: bool = _key(True, "false accepts a table or field whose σ8 no cosmology has")
    redshift: float | None = _key(None, "of the start; if left out, a plan's, or else 24", 24.0)
    method: str = _key(
        "lpt", '"lpt", or one step from a = 0 with "powerfrog" or "bullfrog"', choices=("lpt", "powerfrog", "bullfrog")
    )
    order: int = _key(2, "of LPT")
    spectral: bool = _key(True, "false gives fastpm's LPT")
    file: str | None = _key(None, "a snapshot to start from, in place of the keys above", "ics.hdf5")
    particle_type: int | None = _key(None, "if the file holds several", 1)
    length_unit: str | None = _key(None, "if the file does not settle it", "kpc/h")
    velocity: str | None = _key(
        None, 'what the file stores, if not its code\'s: "peculiar", "gadget" or "momentum"', "gadget"
    )
    file_redshift: float | None = _key(None, "if the file does not settle its time", 49.0)


@dataclass(frozen=True)
class Force:
    B: int = _key(2, "mesh cells between neighbouring particles")
    window: str = _key("cic", '"cic", "tsc" or "pcs"; with softening, "tsc" if left out')
    gradient: str = _key("fd4", '"fd4", "fd2" or "exact"')
    deconvolve: bool = _key(False, "")
    interlace: bool = _key(False, "doubles the mesh's cost")
    resample: int = _key(1, "paint the particle sheet this many times finer")
    dealias: bool = _key(False, "read the force on the sheet too")
    softening: float | bool = _key(False, "Plummer length of the pair force in Mpc/h; false is the mesh alone", 0.15)
    substeps: int = _key(1, "pair forces in a step")
    nesting: float | bool = _key(
        False, "only fast particles take the substeps, more of them if lower; false is all", 0.5
    )


@dataclass(frozen=True)
class Time:
    stepper: str = _key("bullfrog", 'a name from "fastpm-ext steppers", or a plan\'s .json file')
    steps: int | None = _key(None, "if left out, a plan's, the preset's, or else 12", 12)
    spacing: str | float = _key("D", '"D", "a", "log", "superconformal", or a power of a')
    stages: tuple[float, ...] = _key((), "scale factors, in place of steps and spacing", [0.1, 0.5, 1.0])


@dataclass(frozen=True)
class Output:
    folder: str = _key("output", "like every path here, relative to this file")
    redshifts: tuple[float, ...] = _key((0.0,), "the run ends at the lowest")
    interpolate: bool = _key(False, "leave the stages as they are, and put outputs between them")
    initial_only: bool = _key(False, "write the outputs of the start, in place of a run")
    format: str = _key("bigfile", 'of snapshots and halos: "bigfile" or "hdf5"', choices=("bigfile", "hdf5"))
    snapshots: bool = _key(True, "")
    power: bool = _key(True, "write P(k) at each redshift")
    halos: bool = _key(False, "friends-of-friends groups")
    linking_length: float = _key(0.2, "in particle spacings, here and on the light cone")
    min_particles: int = _key(20, "")
    masses: tuple[str, ...] = _key((), "the halos' spheres, here and on the light cone", ["200m", "200c", "vir"])
    mass_bins: tuple[float, ...] = _key((), "edges of the halos' mass functions, in log10 of Msun/h", [13, 14, 15])
    multipoles: tuple[int, ...] = _key((), "in redshift space, of the matter and of any halos and galaxies", [0, 2, 4])
    line_of_sight: tuple[float, ...] = _key((0.0, 0.0, 1.0), "")
    density: bool = _key(False, "the density contrast on a mesh")
    velocity: bool = _key(False, "the mean velocity on that mesh")
    halo_density: bool = _key(False, "the contrast of the halos' number on it")
    mesh: int | None = _key(None, "cells along a side, for those and for spectra; if left out, one a particle", 128)
    noise: bool = _key(False, "the white noise")
    linear: bool = _key(False, "the linear field")
    field_format: str = _key("bigfile", '"bigfile", "grafic" or "numpy"', choices=("bigfile", "grafic", "numpy"))
    checkpoint_minutes: float = _key(10.0, "between checkpoints; 0 writes one at every stage")


@dataclass(frozen=True)
class Lightcone:
    z_max: float | None = _key(None, "where it begins; without it there is no light cone", 0.1)
    z_min: float | None = _key(None, "if left out, the lowest of output.redshifts", 0.0)
    observer: tuple[float, ...] = _key((0.0, 0.0, 0.0), "in Mpc/h")
    direction: tuple[float, ...] = _key((0.0, 0.0, 1.0), "of the cone's axis")
    opening: float | None = _key(None, "degrees from the axis to the rim; if left out, the full sky", 30.0)
    nside: int | None = _key(None, "of the HEALPix maps; if left out, there are none", 128)
    shells: int | tuple[float, ...] = _key(10, "of the maps: their number, or their edges in redshift")
    particles: bool = _key(True, "list the particles")
    fraction: float = _key(1.0, "the share of them, chosen by ID")
    halos: bool = _key(False, "")


@dataclass(frozen=True)
class Galaxies:
    model: str | None = _key(
        None, 'or "leauthaud11" or "hearin15"; fills the halos of [output] and [lightcone]', "zheng07", tuple(MODELS)
    )
    mass: str | None = _key(None, 'one of output.masses; if left out, "vir", or else the first', "200m")
    parameters: dict[str, float] | None = _key(None, "of the model", {"logMmin": 13.0, "logM1": 14.0})  # noqa: RUF009
    seed: int | None = _key(None, "if left out, the run's", 1)
    randoms: float = _key(10.0, "for each galaxy on the light cone")


@dataclass(frozen=True)
class Suite:
    table: str | None = _key(None, "of cosmologies, with a run for each row", "table.csv")
    columns: tuple[str, ...] = _key((), "their names, if that table has none", ["Omega_m", "sigma8"])
    rows: tuple[int, ...] | str = _key((), 'from 0: a list, or ranges such as "0-99,200"; if left out, all', "0-99")
    ranges: dict[str, tuple[float, ...]] | None = _key(  # noqa: RUF009
        None, "in place of a table, those of a design", {"h": [0.6, 0.8]}
    )
    design: str = _key("sobol", '"sobol" or "latin"', choices=("sobol", "latin"))
    count: int | None = _key(None, "of its rows", 64)
    design_seed: int = _key(0, "")


@dataclass(frozen=True)
class Config:
    box: Box
    cosmology: Cosmology
    initial: Initial
    force: Force
    time: Time
    output: Output
    lightcone: Lightcone
    galaxies: Galaxies
    suite: Suite
    source: Path
    given: frozenset[str]
    preset: str | None = None
    row: int | None = None  # of the suite's table that it stands for

    def gives(self, key: str) -> bool:
        """Whether "section.key" stands in the file."""
        return key in self.given

    def path(self, name: str) -> Path:
        return self.source.parent / Path(name).expanduser()

    @property
    def folder(self) -> Path:
        return self.path(self.output.folder)

    @property
    def has_rows(self) -> bool:
        """Whether it is a suite over cosmologies."""
        return self.suite.table is not None or self.suite.ranges is not None

    @property
    def masses(self) -> tuple[str, ...]:
        return checked_masses(self.output.masses, "output.masses")

    @property
    def seeds(self) -> Sequence[int]:
        if not isinstance(seeds := self.initial.seeds, str):
            return seeds
        if not (ends := re.fullmatch(r"\s*(\d+)\s*-\s*(\d+)\s*", seeds)) or int(ends[2]) - int(ends[1]) >= MOST_SEEDS:
            raise ValueError(
                f'initial.seeds must be a list, or a range of up to {MOST_SEEDS:,} such as "1-100", not {seeds!r}.'
            )
        return range(int(ends[1]), int(ends[2]) + 1)

    def for_seed(self, seed: int, paired: bool, name: str) -> "Config":
        """One run of a suite, in the subfolder `name`."""
        initial = replace(self.initial, seed=seed, seeds=(), paired=paired)
        return replace(self, initial=initial, output=replace(self.output, folder=str(Path(self.output.folder, name))))

    def flat(self) -> dict[str, Any]:
        """Every key as "section.key", with the value that JSON would give back."""
        entries = {f"{name}.{key}": value for name in SECTIONS for key, value in asdict(getattr(self, name)).items()}
        return json.loads(json.dumps(entries | {"preset": self.preset}))


SECTIONS: dict[str, Any] = {section.name: section.type for section in fields(Config) if is_dataclass(section.type)}
DEFAULTS = json.loads(json.dumps({f"{n}.{key.name}": key.default for n, s in SECTIONS.items() for key in fields(s)}))
DEFAULTS["preset"] = None
