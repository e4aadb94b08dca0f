"""Points of equal weight, from whatever holds particles: our states, fastpm's, and nbodykit's catalogs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from ..parallel.mpi import Comm, together
from ..space.lattice import sides_for
from ..space.shapes import Particles
from ..space.state import State, as_particle_array, conform
from ..support.checks import alike


class Catalog(Protocol):
    """One of nbodykit's."""

    @property
    def columns(self) -> list[str]:
        """Their names."""


@dataclass
class Tracers:
    """Points at Q + S that redshift space moves by `scale` times the part of P along the line of sight."""

    Q: np.ndarray
    S: np.ndarray
    P: np.ndarray
    scale: float
    BoxSize: np.ndarray
    comm: Comm
    a: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.csize, self.dtype = self.comm.allreduce(len(self.Q)), self.Q.dtype


def is_catalog(source: object) -> bool:
    """Whether it is one of nbodykit's, found out without loading nbodykit."""
    return all(hasattr(type(source), name) for name in ("columns", "attrs", "compute"))


def as_tracers(source: Any, offsets: bool = False) -> Tracers:
    """Counted anew, since users may have replaced arrays. With `offsets`, a catalog's are P. Collective."""
    if isinstance(source, Tracers):
        return source
    if is_catalog(source):
        box = box_of(source)
        motion, scale = "VelocityOffset", float(offsets)
        if offsets and motion not in source and "Velocity" in source and "RSDFactor" in source.attrs:  # a snapshot
            motion, scale = "Velocity", float(np.ravel(source.attrs["RSDFactor"])[0])
        if offsets and motion not in source:
            raise ValueError("Redshift space needs the column VelocityOffset, in Mpc/h. Add it, or pass rsd=False.")
        _, columns = selected_rows(source, ["Position", motion][: 1 + offsets])
        with together(source.comm):
            X, *P = (as_particle_array(name, values, len(box)) for name, values in columns.items())
        tracers = Tracers(X, np.zeros_like(X), P[0] if P else X, scale, box, source.comm)
    elif isinstance(source, Particles):
        home: Any = source if isinstance(source, State) else getattr(source, "pm", source)
        with together(home.comm):
            if getattr(source, "mass", None) is not None:
                raise ValueError("These particles have unequal masses. Give to_catalog() to nbodykit's FFTPower.")
            conform(source, len(home.BoxSize))
        tracers = Tracers(source.Q, source.S, source.P, 0.0, home.BoxSize, home.comm)
    else:
        raise TypeError(f"Expected a state, an nbodykit catalog or a pmesh field, not {type(source).__name__}.")
    if not tracers.csize:
        raise ValueError("The catalog or state is empty, so there is nothing to measure.")
    return tracers


def usual_sides(source: Any, tracers: Tracers) -> np.ndarray:
    """A catalog's Nmesh, or else a cell a point."""
    stated = _stated(source, "Nmesh") if is_catalog(source) else None
    return np.maximum(sides_for(tracers.csize, tracers.BoxSize), 2) if stated is None else stated


def box_of(catalog: Any) -> np.ndarray:
    """The sides of a catalog's periodic box, in Mpc/h."""
    box = _stated(catalog, "BoxSize")
    if box is None and "lightcone" in catalog.attrs:
        raise ValueError("A light cone is no periodic box. For its multipoles, use nbodykit's ConvolvedFFTPower.")
    if box is None or "Position" not in catalog:
        raise ValueError(
            "The catalog needs a Position and attrs['BoxSize'], in Mpc/h. Set them, or open it with its header: "
            "header='Header', or header='/' for halos in HDF5."
        )
    ndim = catalog["Position"].shape[-1]
    if np.size(box) not in (1, ndim) or not (np.isfinite(box) & (box > 0)).all():
        raise ValueError(f"The catalog's BoxSize must be one length above 0 or {ndim}, not {box}.")
    return np.broadcast_to(box, ndim).astype(float)


def _stated(catalog: Any, name: str) -> np.ndarray | None:
    of_positions = catalog.attrs.get("Position")  # where an HDFCatalog shows that dataset's attributes
    value = catalog.attrs.get(name, of_positions.get(name) if isinstance(of_positions, dict) else None)
    return None if value is None else np.asarray(value)


def selected_rows(
    catalog: Any, names: Sequence[str], equal: Sequence[str] = ("Weight",)
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """This rank's Selection, and those rows of the columns. Each column in `equal` must have one value. Collective."""
    equal = [name for name in (*equal, "Value") if name in catalog]
    with together(catalog.comm):
        chosen, *arrays = map(_flat, catalog.compute(*(catalog[name] for name in ("Selection", *equal, *names))))
        chosen = chosen.astype(bool)
        arrays = arrays if chosen.all() else [values[chosen] for values in arrays]
        ranges = [(values.min(), values.max()) for values in arrays[: len(equal)] if chosen.any()]
    of_ranks = [own for own in catalog.comm.allgather(ranges) if own]
    for name, values in zip(equal, zip(*of_ranks, strict=True), strict=False):
        # A Weight that all share cancels. A Value does not.
        if not alike(values, 1 if name == "Value" else np.max(values)) or not np.max(values) > 0:
            raise ValueError(
                f"All objects count alike here, which this catalog's {name} contradicts. Set catalog[{name!r}] = 1, "
                "or measure it with nbodykit's own FFTPower."
            )
    return chosen, dict(zip(names, arrays[len(equal) :], strict=True))


def _flat(values: np.ndarray) -> np.ndarray:
    """bigfile may give scalars the shape (n, 1)."""
    return values[:, 0] if values.shape[1:] == (1,) else values
