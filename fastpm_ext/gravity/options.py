"""The choices that define a particle-mesh force."""

import warnings
from dataclasses import dataclass, replace

from pmesh.window import ResampleWindow, windows

from ..support.checks import one_of, positive, whole
from ..support.limits import MOST_RESAMPLING, MOST_SUBSTEPS

GRADIENTS = ("fd4", "fd2", "exact")
SUPPORTS = {"cic": 2, "tsc": 3, "pcs": 4}
OFF_IF_FALSE = ("softening", "nesting")  # a config has no None


@dataclass(frozen=True)
class ForceOptions:
    """The defaults give fastpm's force.

    window: "cic", "tsc", "pcs" or another of pmesh's; None takes the mesh's own resampler.
    gradient: the central difference "fd4" or "fd2", or "exact".
    deconvolve: divide out the window, for the paint and for the readout.
    interlace: average the forces of two meshes, half a cell apart.
    resample: paint the particle sheet, Fourier-interpolated this many times finer along each axis.
    dealias: read the force on the sheet too, and keep only the modes that the lattice resolves.
    tuned: False forces the plain pmesh code, which gives the same numbers more slowly.
    softening: adds the short-range force, with this Plummer-equivalent length in comoving Mpc/h. The mesh then
        divides out its window in any case, and that is "tsc" by default.
    substeps: with softening, compute the short-range force about this many times a step, once halos form.
    nesting: only fast particles take the substeps: those whose path their neighbours bend by more than this many
        softening lengths in a step. An even number of substeps is raised by one, and the fastest take three times as
        many.
    """

    window: str | None = None
    gradient: str = "fd4"
    deconvolve: bool = False
    interlace: bool = False
    resample: int = 1
    dealias: bool = False
    tuned: bool = True
    softening: float | None = None
    substeps: int = 1
    nesting: float | None = None

    def __post_init__(self) -> None:
        for name in OFF_IF_FALSE:
            if getattr(self, name) is False:
                object.__setattr__(self, name, None)
        if self.window is not None:
            object.__setattr__(self, "window", one_of("window", self.window, filter(str.islower, windows)))
        object.__setattr__(self, "gradient", one_of("gradient", self.gradient, GRADIENTS))
        object.__setattr__(self, "resample", whole("resample", self.resample, maximum=MOST_RESAMPLING))
        for name in ("deconvolve", "interlace", "dealias", "tuned"):
            if getattr(self, name) not in (True, False):
                raise ValueError(f"{name} must be True or False, not {getattr(self, name)!r}.")
            object.__setattr__(self, name, bool(getattr(self, name)))
        if self.deconvolve and self.window not in (None, *SUPPORTS):
            raise ValueError(f"deconvolve needs the window cic, tsc or pcs, not {self.window!r}.")
        object.__setattr__(self, "substeps", whole("substeps", self.substeps, maximum=MOST_SUBSTEPS))
        if self.softening is None and self.substeps > 1:
            raise ValueError("substeps are of the short-range force, so they need a softening.")
        if self.nesting is not None:
            object.__setattr__(self, "nesting", positive("nesting", self.nesting))
            if self.substeps == 1:  # no error, since a preset's force brings its nesting along into `replace`
                remedy = "Give 5 of them and a softening, or leave nesting out."
                warnings.warn(f"nesting has no effect without substeps. {remedy}", stacklevel=3)
                object.__setattr__(self, "nesting", None)
        if self.softening is not None:
            object.__setattr__(self, "softening", positive("softening", self.softening))
            if self.needs_lattice or self.window not in (None, *SUPPORTS):
                raise ValueError(
                    "With softening, the force is that of the particles themselves, through the window cic, tsc or "
                    "pcs. Leave out resample, dealias and other windows."
                )

    def with_window(self, of_mesh: str | None) -> "ForceOptions":
        """With the default window filled in."""
        return replace(self, window=self.window or ("tsc" if self.softening else of_mesh))

    @property
    def needs_lattice(self) -> bool:
        """Whether the force follows the particle sheet, and so needs one particle from each node of a lattice."""
        return self.resample > 1 or self.dealias

    @property
    def ratios(self) -> tuple[int, ...]:
        """With nesting, the substeps that each level takes in a step of the one above."""
        return (self.substeps | 1, 3) if self.nesting else ()

    @property
    def shifts(self) -> tuple[float, ...]:
        """The offsets of the meshes, in cells."""
        return (0.0, 0.5) if self.interlace else (0.0,)


def substeps_taken(options: ForceOptions) -> int:
    """Nesting raises an even number by one."""
    return options.ratios[0] if options.nesting else options.substeps


def window_name(resampler: ResampleWindow) -> str | None:
    """pmesh's name for a resampler, or None for one that the user built."""
    return next((name for name, known in windows.items() if known is resampler and name.islower()), None)
