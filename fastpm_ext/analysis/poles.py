"""Multipoles of the power spectrum in redshift space, for a distant observer."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import leg2poly
from numpy.typing import ArrayLike
from pmesh.pm import ComplexField, Field, ParticleMesh

from ..gravity.options import SUPPORTS
from ..parallel.threads import thread_count
from ..space.state import State, as_finite_floats
from ..support.checks import ROUNDING, finite, one_of, positive, whole
from ..time.background import Background
from .density import DensityMeter, MeshSize, density_modes, mesh_for, mesh_sides
from .shells import average_in_shells, default_edges
from .tracers import Tracers, as_tracers, is_catalog, usual_sides


class Multipoles(NamedTuple):
    """k in h/Mpc, `P[ℓ]` in (Mpc/h)³, the modes in each bin, and the shot noise, which P[0] still holds."""

    k: np.ndarray
    P: dict[int, np.ndarray]
    modes: np.ndarray
    shot_noise: float


def multipoles(
    source: object,
    Nmesh: MeshSize = None,
    poles: Sequence[int] = (0, 2, 4),
    los: ArrayLike = (0, 0, 1),
    *,
    rsd: bool = True,
    window: str = "tsc",
    dk: float | None = None,
    kmin: float | None = None,
    kmax: float | None = None,
) -> Multipoles:
    """Of a state, of an nbodykit catalog with Position and VelocityOffset, or of a field that is distorted already.

    Particles go on two interlaced meshes, with the `window` divided out; `rsd=False` leaves them in real space.
    The bins' edges run from `kmin` in steps of `dk`, and stay below `kmax`. By default they are `power_spectrum`'s.
    """
    orders, direction = checked_poles(poles), unit_vector("los", los)
    if isinstance(source, Field):
        modes, shot_noise = density_modes(source, Nmesh), 0.0
    else:
        tracers = _in_redshift_space(source) if rsd else as_tracers(source)
        if len(tracers.BoxSize) != 3:
            raise ValueError("Multipoles need 3D particles. In 2D, use power_spectrum.")
        sides = mesh_sides(usual_sides(source, tracers) if Nmesh is None else Nmesh, 3)
        modes = _distorted_modes(tracers, sides, direction, one_of("window", window, SUPPORTS))
        shot_noise = float(tracers.BoxSize.prod() / tracers.csize)
    if modes.ndim != 3:
        raise ValueError("Multipoles need a 3D field. In 2D, use power_spectrum.")
    shells = average_in_shells(modes, modes, _edges(modes.pm, dk, kmin, kmax), max(orders) // 2 + 1, tuple(direction))
    P = {n: (2 * n + 1) * leg2poly([0] * n + [1])[::2] @ shells.moments[: n // 2 + 1] for n in orders}
    return Multipoles(shells.k, P, shells.modes, shot_noise)


def checked_poles(poles: Sequence[int]) -> list[int]:
    """The orders ℓ, or an error."""
    orders = [whole("A multipole's order", order, minimum=0) for order in np.atleast_1d(poles).tolist()]
    if not orders or any(order % 2 or order > 12 for order in orders):
        raise ValueError(f"The multipoles must be even and at most 12, such as (0, 2, 4), not {orders}.")
    return orders


def unit_vector(name: str, vector: ArrayLike, ndim: int = 3) -> np.ndarray:
    """The direction of a number for each axis, or an error."""
    array = as_finite_floats(name, vector).astype(float)
    if array.shape != (ndim,) or not array.any():
        wanted = f"{'three' if ndim == 3 else 'two'} numbers that are not all 0, such as {(0, 0, 1)[-ndim:]}"
        raise ValueError(f"{name} must be {wanted}, not {vector!r}.")
    return array / np.linalg.norm(array)


def background_for_redshifts(state: State) -> Background:
    if "Omega_m" not in state.header.get("cosmology", {}):
        raise ValueError("Redshift space needs a cosmology, which this state lacks. Pass it to Solver.adopt first.")
    return Background.from_parameters(state.header["cosmology"])


def _in_redshift_space(source: Any) -> Tracers:
    tracers = as_tracers(source, offsets=True)
    if tracers is source or is_catalog(source):
        return tracers
    # fastpm evolves its own states with Om0 alone.
    background = background_for_redshifts(source) if isinstance(source, State) else Background(source.cosmology.Om0)
    a = source.time("P") if isinstance(source, State) else positive("state.a['P']", source.a["P"])
    tracers.scale = float(1 / (a**2 * background.H(a)))
    return tracers


def _distorted_modes(tracers: Tracers, sides: np.ndarray, direction: np.ndarray, window: str) -> ComplexField:
    if tracers.scale:
        along, tracers.S = tracers.P @ (tracers.scale * direction).astype(tracers.dtype), tracers.S.copy()
        for axis in np.flatnonzero(direction):
            tracers.S[:, axis] += float(direction[axis]) * along
    pm = mesh_for(tracers, sides)
    return pm.create("complex", value=DensityMeter(pm, thread_count(pm.comm), window, meshes=2)(tracers))


def _edges(pm: ParticleMesh, dk: float | None, kmin: float | None, kmax: float | None) -> np.ndarray:
    usual, nyquist = default_edges(pm), np.pi * (pm.Nmesh / pm.BoxSize).min()
    dk = usual[1] - usual[0] if dk is None else positive("dk", dk)
    kmin = usual[0] if kmin is None else finite("kmin", kmin)
    edges = np.arange(kmin, nyquist * (1 + 1e-9) if kmax is None else positive("kmax", kmax), dk)
    if kmin < 0 or len(edges) < 2 or edges[-1] > nyquist * (1 + ROUNDING):
        raise ValueError(
            f"kmin, dk and kmax must give at least one bin between 0 and the Nyquist frequency, {nyquist:.4g} h/Mpc. "
            "Change them, or raise Nmesh."
        )
    return edges
