"""The linear density field."""

from collections.abc import Callable
from functools import reduce
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from pmesh.pm import ComplexField, Field, ParticleMesh, RealField

from ..parallel.mpi import together
from ..space.fourier import Grid
from ..space.state import as_finite_floats
from ..support.checks import alike

Power = Callable[[np.ndarray], ArrayLike]


class MeshSource(Protocol):
    """nbodykit's meshes."""

    def to_field(self, mode: str) -> Field:
        """The mesh as a "real" or a "complex" field."""


FieldLike: TypeAlias = Field | MeshSource | ArrayLike


def as_modes(name: str, field: FieldLike, pm: ParticleMesh) -> ComplexField:
    """The finite Fourier modes of a pmesh field, an nbodykit mesh, or the whole real field as an array.

    They may be the caller's own, so they must not be changed.
    """
    checked = _as_field(name, field.to_field(mode="complex") if hasattr(field, "to_field") else field, pm)
    return checked if isinstance(checked, ComplexField) else checked.cast(type="complex")


def as_cells(name: str, field: Field | ArrayLike, pm: ParticleMesh) -> np.ndarray:
    """This rank's cells of a real field on `pm`, or of the whole array. They must not be changed."""
    checked = _as_field(name, field, pm)
    with together(pm.comm):
        if not isinstance(checked, RealField):
            raise TypeError(f"{name} must be a RealField or a real array. Take its c2r().")
        if _extent(checked.pm) != _extent(pm):
            raise ValueError(f"{name} must be on the mesh of {pm.Nmesh} that it belongs to, and split as that is.")
    return checked.value


def _extent(pm: ParticleMesh) -> list[int]:
    return [*pm.Nmesh, *pm.partition.local_i_start, *pm.partition.local_i_shape]


def _as_field(name: str, field: Field | ArrayLike, pm: ParticleMesh) -> Field:
    with together(pm.comm):
        if isinstance(field, Field):
            if field.ndim != pm.ndim or not alike(field.BoxSize, pm.BoxSize):
                raise ValueError(
                    f"{name} fills a box of {field.BoxSize}, but the solver's is {pm.BoxSize}. Match them."
                )
            if not np.isfinite(field.value).all():
                raise ValueError(f"{name} holds NaN or infinity. All its values must be finite.")
        else:
            if np.shape(field) != tuple(pm.Nmesh):
                raise ValueError(
                    f"{name} must be a pmesh field, or a real array of shape {tuple(pm.Nmesh.tolist())}, "
                    f"not of shape {np.shape(field)}."
                )
            values, field = np.asarray(field), pm.create("real")
            field[...] = as_finite_floats(name, values[field.slices])
    return field


def colour(noise: ComplexField, Pk: Power, amplitude: float = 1.0) -> ComplexField:
    """`noise` times √(P(k)/V), with a mean of zero."""
    pm = noise.pm
    field = pm.create("complex")
    fundamentals = 2 * np.pi / pm.BoxSize
    k = Grid(pm).pmesh_k
    scale = amplitude / np.sqrt(pm.BoxSize.prod())
    highest = (pm.Nmesh + 1) // 2
    with together(pm.comm):
        if np.ptp(fundamentals) == 0:
            # In a cube k² takes few values, and Pk may be slow.
            squares = [np.rint(component / fundamentals[0]).astype(np.intp) ** 2 for component in k]
            table = _root_power(Pk, fundamentals[0] * np.sqrt(np.arange((highest**2).sum() + 1)))
            weigh = (scale * table).astype(pm.dtype).take
        else:
            _root_power(Pk, np.array([fundamentals.min(), np.linalg.norm(fundamentals * highest)]))
            squares = [component**2 for component in k]

            def weigh(k2: np.ndarray) -> np.ndarray:  # type: ignore[misc]
                return scale * _root_power(Pk, np.sqrt(k2))

        across = reduce(np.add, squares[1:])[0]
        for plane, along in enumerate(squares[0].reshape(-1)):
            field.value[plane] = noise.value[plane] * weigh(along + across)
    return field


def checked_power(Pk: Power) -> Power:
    if not callable(Pk):
        raise TypeError(f"Pk must be a function of k in h/Mpc, such as read_power(path), not {type(Pk).__name__}.")
    return Pk


def _root_power(Pk: Power, k: np.ndarray) -> np.ndarray:
    power = np.zeros(k.shape)
    if k.any():
        power[k > 0] = Pk(k[k > 0])
    bad = ~(np.isfinite(power) & (power >= 0))
    if bad.any():
        raise ValueError(f"P(k) must be finite and not negative, but is {power[bad][0]} at k = {k[bad][0]:g} h/Mpc.")
    return np.sqrt(power)
