"""Runs and painting as JAX functions. JAX calls back into our kernels, and keeps what the way back needs."""

import threading
import warnings
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from pmesh.pm import ParticleMesh

from ..initial.linear import as_modes
from ..loop.hosts import OwnSolver
from ..space.fourier import require_mesh
from ..steppers import Stepper
from ..support.doubts import warn_caller
from ..time.stages import Stepping
from .course import WITNESSES, Course, Tracing
from .likelihood import Painting
from .parameters import checked_names
from .pull import Pull

try:
    import jax
    import jax.numpy as jnp
    from jax.experimental.buffer_callback import buffer_callback
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("fastpm_ext.jax needs JAX 0.6.2 or newer. Get it with: pip install -U jax") from error

Array = Any  # JAX's, traced or not
Parameters = dict[str, Array]
_ONE_AT_A_TIME = threading.Lock()  # JAX may call from several threads, but runs share their buffers


def simulator(
    solver: OwnSolver,
    stages: Stepping,
    order: int = 2,
    spectral: bool | None = None,
    *,
    stepper: str | Stepper | None = None,
) -> Callable[..., tuple[Array, Array]]:
    """The run of `Solver.vjp`, as a function `X, V = run(linear, Omega_m=...)` that JAX can differentiate in reverse.

    `linear` is the real field as an array. Any of `Omega_m`, `Omega_k`, `w0` and `wa` replaces the solver's, as in
    `Pull.with_cosmology`. Values that no run can take give NaN and a warning, so that a sampler can reject them.
    This call makes one run, to meet every refusal before JAX does.
    """
    pm = _checked_mesh(solver.pm)
    state, pull = solver.vjp(np.zeros(pm.Nmesh), stages, order, spectral, stepper=stepper)  # type: ignore[attr-defined]
    first: Course = pull.course
    Q, to_velocity = state.Q, state.H0 / state.time("P")
    vectors = jax.ShapeDtypeStruct(Q.shape, pm.dtype)
    witnessed = jax.ShapeDtypeStruct((len(first.legs) - 1, WITNESSES, pm.ndim), pm.dtype)

    def course_of(linear: np.ndarray, parameters: Parameters) -> Course:
        course = first.with_modes(as_modes("The linear field", linear, pm))
        return course.with_parameters({name: float(value) for name, value in parameters.items()})

    def on_host(linear: np.ndarray, parameters: Parameters) -> tuple[np.ndarray, ...]:
        course = course_of(linear, parameters)
        state = course.new_state(Q)
        course.start.displace(state, course.threads)
        course.advance(system := Tracing(state, course, course.new_gravity()))
        return state.S, state.P, np.reshape(system.trail, witnessed.shape)

    def back_on_host(linear: np.ndarray, parameters: Parameters, end: tuple, by: tuple) -> tuple:
        pull = Pull(course_of(linear, parameters), (Q, *end[:2]), end[2])
        gradient, by_parameters = pull.with_cosmology(*parameters, X=by[0], V=by[1])
        return gradient.value, by_parameters

    def forward(linear: Array, parameters: Parameters) -> tuple:
        end = S, P, _ = _call(on_host, (vectors, vectors, witnessed), linear, parameters)
        return (Q + S, P * to_velocity), (linear, parameters, end)

    def backward(kept: tuple, by: tuple) -> tuple:
        return _call(back_on_host, kept[:2], *kept, by)

    differentiable = _with_pull(forward, backward)

    def run(linear: Array, **parameters: Array) -> tuple[Array, Array]:
        checked_names(first.start.background, parameters)
        if parameters and getattr(first.schedule.stepper, "setup", None):
            warn_caller("This plan was calibrated for one cosmology. Its errors in others are unknown.")
        numbers = {name: _shaped(name, value, (), float) for name, value in parameters.items()}
        return differentiable(_shaped("linear", linear, tuple(pm.Nmesh.tolist()), _checked_mesh(pm).dtype), numbers)

    return run


def painted(pm: ParticleMesh, X: Array, weights: Array = 1.0, window: str | None = None) -> Array:
    """The field of `adjoint.paint` as an array, which JAX can differentiate in reverse by `X` and by `weights`."""
    _checked_mesh(pm)
    X = _shaped("X", X, (*jnp.shape(X)[:1], pm.ndim), pm.dtype)
    weights = _shaped("weights", weights, X.shape[: min(jnp.ndim(weights), 1)], pm.dtype)
    return _painter(pm, window)(X, jnp.broadcast_to(weights, len(X)))


@lru_cache(maxsize=8)
def _painter(pm: ParticleMesh, window: str | None) -> Callable:
    Painting(pm, np.zeros((0, pm.ndim)), 1.0, window, None)  # refuses before JAX does
    cells = jax.ShapeDtypeStruct(tuple(pm.Nmesh.tolist()), pm.dtype)

    def forward(*points: Array) -> tuple:
        return _call(lambda X, weights: Painting(pm, X, weights, window, None).field().value, cells, *points), points

    def backward(points: tuple, by: Array) -> tuple:
        return _call(lambda X, weights, by: Painting(pm, X, weights, window, None).pull(by), points, *points, by)

    return _with_pull(forward, backward)


def _with_pull(forward: Callable[..., tuple], backward: Callable[..., tuple]) -> Callable:
    function = jax.custom_vjp(lambda first, second: forward(first, second)[0])
    function.defvjp(forward, backward)
    return jax.jit(function)  # or each call outside jit would compile its callbacks anew, and JAX would keep them all


def _call(function: Callable, like: Any, *arguments: Any) -> Any:
    """`function` on NumPy's arrays, whose results have the shapes and types of `like`."""
    shapes = jax.tree.map(lambda part: jax.ShapeDtypeStruct(part.shape, part.dtype), like)
    guarded = partial(_guarded, function, shapes)
    if jax.default_backend() != "cpu":
        return jax.pure_callback(guarded, shapes, *arguments, vmap_method="sequential")

    # On the CPU, pure_callback copies its arguments on a pool of threads, and hangs if callbacks occupy them all.
    def fill(_: object, out: Any, *buffers: Any) -> None:
        jax.tree.map(lambda buffer, result: np.copyto(np.asarray(buffer), result), out, guarded(*buffers))

    return buffer_callback(fill, shapes, vmap_method="sequential")(*arguments)


def _guarded(function: Callable, shapes: Any, *arguments: Any) -> Any:
    arrays = jax.tree.map(np.asarray, arguments)
    with _ONE_AT_A_TIME:
        try:
            return jax.tree.map(lambda part, like: np.asarray(part, like.dtype), function(*arrays), shapes)
        except ValueError as error:
            # NaN that came in has had its cause elsewhere.
            if not any(np.isnan(array).any() for array in jax.tree.leaves(arrays)):
                warnings.warn(f"fastpm_ext.jax gives NaN. {error}", RuntimeWarning, stacklevel=1)
    return jax.tree.map(lambda like: np.full(like.shape, np.nan, like.dtype), shapes)


def _shaped(name: str, values: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    if not isinstance(values, jax.Array):
        values = np.asarray(values)  # of a pmesh field too
    if values.shape != shape or not (values.dtype.kind in "biu" or jnp.issubdtype(values.dtype, jnp.floating)):
        remedy = " Of Fourier modes, take c2r().value." * (values.dtype.kind == "c")
        raise ValueError(f"{name} must be real and of shape {shape}, not {values.dtype} of {values.shape}.{remedy}")
    return jnp.asarray(values, dtype)


def _checked_mesh(pm: ParticleMesh) -> ParticleMesh:
    require_mesh(pm)
    if pm.comm.size > 1:
        raise ValueError(
            "JAX's arrays do not span MPI ranks. Give the mesh comm=MPI.COMM_SELF for a chain on each rank, or use "
            "Solver.vjp."
        )
    if jax.dtypes.canonicalize_dtype(pm.dtype) != pm.dtype:
        raise ValueError(
            'This mesh has double precision, and JAX has not. Give it dtype="f4", or call '
            'jax.config.update("jax_enable_x64", True).'
        )
    return pm
