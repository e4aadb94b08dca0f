"""Time grids: the scale factors at which steps begin and end."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby, pairwise

import numpy as np
from numpy.typing import ArrayLike

from ..support.checks import ROUNDING, finite, one_of, positive, whole
from .background import Background

SPACINGS = ("D", "a", "log", "superconformal")
Action = tuple[str, float, float, float]
Stepping = ArrayLike | Iterable[float] | Iterable[Action]


def same_time(a: float, b: float) -> bool:
    """Equal but for the rounding of 1/(1 + z) or of a file's header."""
    return math.isclose(a, b, rel_tol=ROUNDING)


def checked_stages(stages: Stepping, may_decrease: bool = False) -> np.ndarray:
    """The stages as an array, or an error that says what is wrong with them."""
    array = _scale_factors(stages)
    backward = may_decrease and array[-1] > 0 and (np.diff(array) <= 0).all()
    for a0, a1 in pairwise(array):
        if a1 == a0:
            raise ValueError(f"The stage a = {a0:g} is repeated. The stages must be strictly increasing.")
        if a1 < a0 and not backward:
            raise ValueError(
                f"The stages are not sorted: {a1:g} follows {a0:g}. Give increasing scale factors, not redshifts."
            )
    return array


def time_type(times: Iterable[object]) -> type[float]:
    """In fastpm, the times that scripts see are of the stages' own kind: NumPy's scalars, or Python's."""
    return np.float64 if any(isinstance(time, np.generic | np.ndarray) for time in times) else float


def _scale_factors(stages: Stepping) -> np.ndarray:
    try:
        array = np.array(list(stages), dtype=np.float64)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise ValueError(f"The stages must be a sequence of scale factors, not {stages!r}.") from None
    if array.ndim != 1:
        raise ValueError(f"The stages must be a flat sequence of scale factors, not of shape {array.shape}.")
    if not array.size:
        raise ValueError("The stages are empty. Give the scale factors from start to end; see make_stages.")
    if not np.isfinite(array).all():
        raise ValueError(f"The stages must be finite, but stage {np.argmin(np.isfinite(array))} is not.")
    if array.min() < 0:
        raise ValueError(f"The stages are scale factors and cannot be negative, but hold {array.min():g}.")
    return array


def make_stages(
    background: Background,
    a_start: float,
    a_end: float,
    steps: int,
    spacing: str | float = "D",
    outputs: Iterable[float] = (),
) -> np.ndarray:
    """`steps + 1` scale factors, uniform in "D", "a", "log", "superconformal" or, for a number r, in aʳ.

    Each of `outputs` is a stage, exactly; the steps are shared out so that the longest is shortest.
    """
    a_start, a_end, steps = finite("a_start", a_start), finite("a_end", a_end), whole("steps", steps)
    if not 0 <= a_start < a_end:
        raise ValueError(f"The stages need 0 <= a_start < a_end, not {a_start:g} and {a_end:g}.")
    knots = [a_start, *interior_outputs(outputs, a_start, a_end), a_end]
    if len(knots) - 1 > steps:
        raise ValueError(f"These outputs need at least {len(knots) - 1} steps, not {steps}.")
    to_time, to_a = _time_variable(Background.from_cosmology(background), spacing)
    with np.errstate(divide="ignore"):
        times = to_time(np.array(knots))
    if not np.isfinite(times).all():
        raise ValueError(f"The spacing {spacing!r} cannot start at a = 0. Use 'D' or 'a', or start later.")
    counts = np.ones(len(knots) - 1, dtype=int)
    for _ in range(steps - len(counts)):
        counts[np.argmax(np.diff(times) / counts)] += 1
    stages = [a_start]
    for (t0, t1), count, knot in zip(pairwise(times), counts, knots[1:], strict=True):
        stages += [*to_a(np.linspace(t0, t1, count + 1)[1:-1]), knot]
    return checked_stages(stages)


def interior_outputs(outputs: Iterable[float], a_start: float, a_end: float) -> list[float]:
    """The outputs strictly between the ends, sorted and each once."""
    wanted = {finite("An output", a) for a in outputs}
    inside = sorted(a for a in wanted if not (same_time(a, a_start) or same_time(a, a_end)))
    for a in inside:
        if not a_start < a < a_end:
            raise ValueError(f"The output a = {a:g} lies outside the run, a = {a_start:g} to {a_end:g}.")
    return inside


def _time_variable(background: Background, spacing: str | float) -> tuple[Callable, Callable]:
    if not isinstance(spacing, str):
        power = positive("A spacing's power of a", spacing)
        return (lambda a: a**power), (lambda time: time ** (1 / power))
    variables: dict[str, tuple[Callable, Callable]] = {
        "D": (background.D, background.a_of_D),
        "a": (np.asarray, np.asarray),
        "log": (np.log, np.exp),
        "superconformal": (background.superconformal_time, background.a_of_superconformal_time),
    }
    return variables[one_of("spacing", spacing, SPACINGS)]


def autostages(knots: ArrayLike, N: int, astart: float | None = None, N0: int | None = None) -> np.ndarray:
    """About `N` stages, nearly uniform in a, that include every knot; fastpm's function of this name.

    With `astart`, at least `N0` steps lead from there to the first knot.
    """
    times = list(checked_stages(np.unique(np.asarray(knots, dtype=float))))
    steps_left, at_least = whole("N", N) - 1, 1
    if astart is not None and astart != times[0]:
        if not 0 <= finite("astart", astart) < times[0]:
            raise ValueError(f"astart = {astart:g} must lie before the first knot, {times[0]:g}.")
        times.insert(0, astart)
        at_least = 1 if N0 is None else max(whole("N0", N0, minimum=0), 1)
    stages: list[float] = []
    for a0, a1 in pairwise(times):
        even_step = (times[-1] - a0) / max(steps_left, 1)
        count = max(math.floor((a1 - a0) / even_step + 0.5), at_least)
        stages.extend(np.linspace(a0, a1, count + 1)[:-1])
        steps_left, at_least = steps_left - count, 1
    return np.array([*stages, times[-1]])


def leapfrog(stages: Iterable[float]) -> Iterator[Action]:
    """fastpm's kick-drift-kick actions `(action, from, at, to)` for these stages. A repeated stage is no step.

    `Solver.nbody` takes the stages from them, and the scheme from its stepper.
    """
    given = list(stages) if isinstance(stages, Iterable) else stages
    times = checked_stages(without_repeats(_scale_factors(given)), may_decrease=True)
    return iter(kick_drift_kick(list(map(time_type(given), times))))


def leapfrog_with_lpt(stages: Iterable[float]) -> Iterator[Action]:
    """`leapfrog` without its first force, for which the state's own serves: after `Solver.lpt`, that of LPT."""
    return iter(list(leapfrog(stages))[1:])


def kick_drift_kick(times: list[float]) -> list[Action]:
    actions: list[Action] = [("F", times[0], times[0], times[0])]
    for a0, a1 in pairwise(times):
        half = type(a0)(math.sqrt(a0 * a1))
        actions += [("K", a0, a0, half), ("D", a0, half, a1), ("F", a0, a1, a1), ("K", half, a1, a1)]
    return actions


def without_repeats(times: Iterable[float]) -> list[float]:
    return [time for time, _ in groupby(times)]
