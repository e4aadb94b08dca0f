"""Time grids: the scale factors at which steps begin and end."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, groupby, islice, pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..support.checks import ROUNDING, at_most, finite, one_of, positive, whole
from ..support.limits import MOST_OUTPUTS, MOST_STEPS
from .background import Background

SPACINGS = ("D", "a", "log", "superconformal")
Action = tuple[str, float, float, float]
Stepping = ArrayLike | Iterable[float] | Iterable[Action]


def same_time(a: float, b: float) -> bool:
    """Equal but for the rounding of 1/(1 + z) or of a file's header."""
    return math.isclose(a, b, rel_tol=ROUNDING)


def not_after(a: float, b: float) -> bool:
    return a <= b or same_time(a, b)


def stage_at(stages: np.ndarray, a: float) -> int | None:
    """The number of the stage that has this time, if one has."""
    nearest = int(np.abs(stages - a).argmin())
    return nearest if same_time(a, stages[nearest]) else None


def listed(stepping: Any) -> Any:
    """Stages or actions as a list, unless there are too many. What is no sequence passes, to be refused by name."""
    if not isinstance(stepping, Iterable):
        return stepping
    rest = iter(stepping)
    first = list(islice(rest, 1))
    if first and isinstance(first[0], tuple | list):
        return at_most("actions", chain(first, rest), 4 * MOST_STEPS + 1)
    return first + at_most("steps", rest, MOST_STEPS)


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
    given = listed(stages)
    try:
        array = np.array(list(given), dtype=np.float64)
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
    steps, knots = whole("steps", steps, maximum=MOST_STEPS), knots_of(a_start, a_end, outputs)
    if len(knots) - 1 > steps:
        raise ValueError(f"These outputs need at least {len(knots) - 1} steps, not {steps}.")
    background = Background.from_cosmology(background)
    lengths, counts = np.diff(times_of(background, knots, spacing)), np.ones(len(knots) - 1, dtype=int)
    for _ in range(steps - len(counts)):
        counts[np.argmax(lengths / counts)] += 1
    return stages_between(background, knots, counts.tolist(), spacing)


def knots_of(a_start: float, a_end: float, outputs: Iterable[float]) -> list[float]:
    """The times that must be stages."""
    a_start, a_end = finite("a_start", a_start), finite("a_end", a_end)
    if not 0 <= a_start < a_end:
        raise ValueError(f"The stages need 0 <= a_start < a_end, not {a_start:g} and {a_end:g}.")
    return [a_start, *interior_outputs(outputs, a_start, a_end), a_end]


def times_of(background: Background, a: list[float], spacing: str | float) -> np.ndarray:
    """In the variable in which stages of that spacing are uniform."""
    with np.errstate(divide="ignore"):
        times = _time_variable(background, spacing)[0](np.array(a))
    if not np.isfinite(times).all():
        raise ValueError(f"The spacing {spacing!r} cannot start at a = 0. Use 'D' or 'a', or start later.")
    return np.asarray(times)


def stages_between(background: Background, knots: list[float], counts: list[int], spacing: str | float) -> np.ndarray:
    """With so many even steps from each knot to the next."""
    stages, times, to_a = knots[:1], times_of(background, knots, spacing), _time_variable(background, spacing)[1]
    for (t0, t1), count, knot in zip(pairwise(times), counts, knots[1:], strict=True):
        stages += [*to_a(np.linspace(t0, t1, count + 1)[1:-1]), knot]
    return checked_stages(stages)


def interior_outputs(outputs: Iterable[float], a_start: float, a_end: float) -> list[float]:
    """The outputs strictly between the ends, sorted and each once."""
    inside: list[float] = []
    for a in sorted(finite("An output", a) for a in at_most("outputs", outputs, MOST_OUTPUTS)):
        if any(same_time(a, known) for known in (a_start, a_end, *inside[-1:])):
            continue
        if not a_start < a < a_end:
            raise ValueError(f"The output a = {a:g} lies outside the run, a = {a_start:g} to {a_end:g}.")
        inside.append(a)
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
    steps_left, at_least = whole("N", N, maximum=MOST_STEPS + 1) - 1, 1
    if astart is not None and astart != times[0]:
        if not 0 <= finite("astart", astart) < times[0]:
            raise ValueError(f"astart = {astart:g} must lie before the first knot, {times[0]:g}.")
        times.insert(0, astart)
        at_least = 1 if N0 is None else max(whole("N0", N0, 0, MOST_STEPS), 1)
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
    given = listed(stages)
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
