"""The codes that write snapshots: how to recognise each, and what its numbers mean."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

from . import file_cosmology
from .contents import Contents, Header
from .record import MASS_UNIT_IN_G, MPC_IN_CM

# The power of a that turns a stored velocity into the peculiar one, v = a dx/dt.
VELOCITY_POWERS = {"peculiar": 0.0, "gadget": 0.5, "momentum": -1.0}
VELOCITY_FORMULAS = {"peculiar": "v", "gadget": "v/√a", "momentum": "a v"}


@dataclass(frozen=True)
class Units:
    """In Mpc, km/s and 10¹⁰ M☉, the first and last divided by h if `with_h`. A length of None is not stated."""

    length: float | None
    velocity: float = 1.0
    mass: float = 1.0
    with_h: bool = True


def _gadget_units(header: Header) -> Units:
    return Units(
        _ratio(header.get("UnitLength_in_cm"), MPC_IN_CM),
        _ratio(header.get("UnitVelocity_in_cm_per_s"), 1e5) or 1.0,
        _ratio(header.get("UnitMass_in_g"), MASS_UNIT_IN_G) or 1.0,
    )


def _mpc_by_default(header: Header) -> Units:
    stated = _gadget_units(header)
    return replace(stated, length=stated.length or 1.0)


def _swift_units(header: Header) -> Units:
    length, time = header.get("Unit length in cgs (U_L)"), header.get("Unit time in cgs (U_t)")
    velocity = _ratio(length / time, 1e5) if length and time else None
    mass = _ratio(header.get("Unit mass in cgs (U_M)"), MASS_UNIT_IN_G)
    return Units(_ratio(length, MPC_IN_CM), velocity or 1.0, mass or 1.0, with_h=False)


def _share_of_h_in_hubble(header: Header) -> float:
    """Gadget-4 lets h stand in HubbleParam, or in Hubble, which is H₀/HubbleParam in its units, or partly in each."""
    units, hubble = _gadget_units(header), header.get("Hubble")
    if not hubble:
        return 1.0
    length = units.length or (1.0 if hubble > 3 else 1e-3)  # a binary header has only Hubble to tell
    return _ratio(hubble * units.velocity / length, 100.0) or 1.0


def _gadget4_units(header: Header) -> Units:
    units = _gadget_units(header)
    length = _ratio(header.get("Hubble", 0) * units.velocity, 100.0) or units.length
    return replace(units, length=length, mass=units.mass * _share_of_h_in_hubble(header))


def _gadget4_cosmology(header: Header) -> file_cosmology.Parameters:
    found = file_cosmology.lambda_only(header)
    return found | ({"h": found["h"] * _share_of_h_in_hubble(header)} if "h" in found else {})


def _ratio(value: float | None, unit: float) -> float | None:
    if not value:
        return None
    # Codes differ in the last digits of the parsec and the solar mass, which must not rescale a box.
    power_of_ten = 10.0 ** round(math.log10(value / unit))
    return float(power_of_ten if abs(value / unit / power_of_ten - 1) < 1e-3 else value / unit)


@dataclass(frozen=True)
class Producer:
    """The defaults are Gadget-2's.

    velocity: the convention of its stored velocities, unless its header sets UsePeculiarVelocity.
    times: the header's keys for the scale factor, the best first.
    without_positions: particle types that it counts, but stores no positions for.
    masses: which holds where a type has both a mass in the header's table and a block of masses.
    """

    name: str
    formats: str
    recognises: Callable[[Contents], bool]
    velocity: str = "gadget"
    units: Callable[[Header], Units] = _gadget_units
    cosmology: Callable[[Header], file_cosmology.Parameters] = file_cosmology.gadget
    times: tuple[str, ...] = ("Time",)
    without_positions: tuple[int, ...] = ()
    masses: Literal["table", "block", "sum"] = "table"

    def velocity_of(self, header: Header) -> str:
        """The convention of the velocities under this header."""
        return "peculiar" if header.get("UsePeculiarVelocity") else self.velocity


def _with(*names: str) -> Callable[[Contents], bool]:
    return lambda contents: contents.has(*names)


def _is_arepo(contents: Contents) -> bool:
    return contents.has("Composition_vector_length", "VORONOI", "TracerID") or (
        contents.has("Git_commit") and not contents.has("Hubble") and "Header/Omega0" in contents.marks
    )


_SWIFT = Producer(
    "SWIFT",
    "hdf5",
    lambda contents: contents.header.get("Code") == "SWIFT",
    "peculiar",
    _swift_units,
    file_cosmology.swift,
    times=("Scale-factor",),  # its Time is the age of the universe
    masses="block",
)
_OURS = Producer("fastpm_ext", "hdf5", _with("package_version"), cosmology=file_cosmology.ours)
_NBODYKIT = Producer(
    "nbodykit",
    "bigfile",
    lambda _: True,
    "peculiar",
    _mpc_by_default,
    file_cosmology.nbodykit,
    times=("ScalingFactor", "Time", "aend"),
)

# The first that fits is taken. A file that nbodykit saved again keeps its header, and so its producer.
PRODUCERS = (
    _OURS,
    _SWIFT,
    replace(
        _SWIFT,
        name="initial conditions for SWIFT",
        recognises=_with("Unit length in cgs (U_L)"),
        times=("Scale-factor", "Time"),  # MUSIC writes the redshift under the first
    ),
    Producer("AREPO or IllustrisTNG", "hdf5", _is_arepo, cosmology=file_cosmology.lambda_only, without_positions=(3,)),
    Producer(
        "Gadget-4", "hdf5 binary", _with("Hubble", "Gadget-4 header"), "gadget", _gadget4_units, _gadget4_cosmology
    ),
    Producer("monofonIC", "hdf5", _with("ICs_parameters", "suggested_pmgrid"), cosmology=file_cosmology.lambda_only),
    Producer("Gadget-2 or -3", "hdf5", lambda _: True),
    Producer("Gadget-2 or -3, N-GenIC or 2LPTic", "binary", lambda _: True),
    Producer("nbodykit's copy of a Gadget file", "bigfile", _with("GadgetVelocity")),
    replace(_OURS, formats="bigfile", velocity="peculiar", units=_mpc_by_default),
    replace(
        _NBODYKIT,
        name="FastPM in C",
        recognises=_with("LibFastPMVersion", "NC"),
        cosmology=file_cosmology.fastpm_c,
        masses="sum",
    ),
    Producer(
        "MP-Gadget",
        "bigfile",
        _with("CodeVersion", "TotNumPartInit", "TimeIC", "NumFOFGroupsTotal"),
        "momentum",
        cosmology=file_cosmology.mp_gadget,
        masses="block",  # its table keeps those of the start
    ),
    Producer("MP-GenIC", "bigfile", _with("TotNumPart", "UsePeculiarVelocity"), cosmology=file_cosmology.mp_gadget),
    replace(_NBODYKIT, name="fastpm in Python", recognises=_with("Ode0"), cosmology=file_cosmology.fastpm_python),
    _NBODYKIT,
)


def identify(contents: Contents) -> Producer:
    """The code that wrote a file."""
    return next(code for code in PRODUCERS if contents.format in code.formats and code.recognises(contents))


def agree(a: float, z: float) -> bool:
    """Whether they are one time, also if one was typed with four digits."""
    return abs(a * (1 + z) - 1) <= 1e-3


def scale_factor(producer: Producer, header: Header) -> tuple[float | None, float | None]:
    """The scale factor and the redshift that a header states. Of several scale factors, one that fits the redshift."""
    stated, z = [header[name] for name in producer.times if name in header], header.get("Redshift")
    a = next(iter([a for a in stated if z and agree(a, z)] or stated), None)
    if not a and (known := z or header.get("redshift")) is not None:  # nbodykit's is in lower case, and may be 0
        a = 1 / (1 + known)
    return a, z
