"""`calibrate`: least squares over the stage times and the offsets to BullFrog's p."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.optimize import approx_fprime, least_squares

from ..initial.linear import Power
from ..parallel.mpi import together
from ..solver import Solver
from ..support.checks import positive, whole
from ..support.progress import Progress
from ..time.background import Background
from ..time.stages import interior_outputs, make_stages
from .plan import Plan
from .trials import Initial, SmallBox, Trials

REFERENCE_STEPS = 128
_ITERATIONS = 8
_MOST_STEPS = 32
_LARGEST_OFFSET = 0.2
# The residuals are in units of BullFrog's largest errors. These weigh them against those of T.
_WEIGHT_OF_R, _WEIGHT_OF_WORSE_R, _WEIGHT_OF_CHANGE = 0.15, 2.0, 0.01


def calibrate(
    solver: Solver,
    Pk: Power,
    a_start: float,
    a_end: float,
    steps: int | None = None,
    *,
    tolerance: float | None = None,
    outputs: Iterable[float] = (),
    k_max: float | None = None,
    particles: int = 64,
    seeds: Sequence[int] = (101, 102),
    reference_steps: int = REFERENCE_STEPS,
    initial: Initial | None = None,
    progress: bool = True,
) -> Plan:
    """Fit a `Plan` for the solver's resolution, force and cosmology. Collective.

    Give `steps`, or a `tolerance` on |T - 1| and 1 - r for which the fewest steps are sought.
    outputs: scale factors that must be stages. The errors at each of them are fitted too.
    k_max: the errors count up to here; by default 0.7 of the particles' Nyquist frequency.
    particles: along a side of the small box, at most as many as the solver has.
    seeds: each is run fixed and paired. The next higher one is held out, and gives the plan's errors.
    initial: `initial(solver, linear, a)` makes the first state; by default `Solver.lpt` does.
    """
    comm, background = solver.pm.comm, solver.background
    with together(comm):
        if (steps is None) == (tolerance is None):
            raise ValueError("Give either steps or tolerance.")
        times = [*interior_outputs(outputs, positive("a_start", a_start), positive("a_end", a_end)), a_end]
        reference = make_stages(background, a_start, a_end, reference_steps, outputs=times)
        most = most_steps(reference_steps)
        if steps is not None and not len(times) <= whole("steps", steps) <= most:
            raise ValueError(f"With these outputs and reference_steps, steps must be from {len(times)} to {most}.")
        tolerance = None if tolerance is None else positive("tolerance", tolerance)
        seeds = [whole("A seed", seed, minimum=0) for seed in seeds]
        whole("The number of seeds", len(seeds))
        side = min(whole("particles", particles, minimum=8), int(solver.pm.Nmesh.max()))
        box = SmallBox(solver, side, None if k_max is None else positive("k_max", k_max))

    shown, held_out_seed = progress and comm.rank == 0, max(seeds) + 1
    start = initial or (lambda solver, linear, a: solver.lpt(linear, None, a))
    local_runs = sum(len(range(0, 2 * count, comm.size)) for count in (len(seeds), 1))
    with Progress("references", local_runs, shown) as bar:
        fitted, held_out = (
            Trials(box, Pk, chosen, start, reference, times, bar.advance) for chosen in (seeds, [held_out_seed])
        )
    method = {"particles": box.particles, "BoxSize": box.size, "k_max": box.k_max, "outputs": times}
    method |= {"seeds": seeds, "held_out_seed": held_out_seed, "reference_steps": reference_steps}

    def even_stages(count: int) -> np.ndarray:
        return make_stages(background, a_start, a_end, count, outputs=times)

    def worst(stages: np.ndarray, stepper: str | Plan) -> tuple[float, float]:
        T, r = held_out.errors(stages, stepper)
        return float(np.abs(T).max()), float(r.max())

    def plan_for(count: int) -> Plan:
        even = even_stages(count)
        with Progress(f"fitting {count} steps", _ITERATIONS * 2 * count, shown) as bar:
            best = _fit(fitted, background, even, times, bar.advance)
        errors = (*worst(best.stages, best), *worst(even, "bullfrog"))
        names = ("T", "r", "bullfrog_T", "bullfrog_r")
        return Plan(best.stages, best.offsets, solver.setup(), method, dict(zip(names, errors, strict=True)))

    if tolerance is None:
        return plan_for(whole("steps", steps))
    # A fit cuts BullFrog's error about threefold, which gives a cheap first guess.
    counts = range(len(times), most + 1)
    guess = next((n for n in counts if max(worst(even_stages(n), "bullfrog")) <= 3 * tolerance), None)
    return _fewest_steps(plan_for, guess, counts, tolerance)


def most_steps(reference_steps: int) -> int:
    """That a plan can be fitted for."""
    return min(_MOST_STEPS, reference_steps // 2)


def _fewest_steps(plan_for: Callable[[int], Plan], guess: int | None, counts: range, tolerance: float) -> Plan:
    met, tried = None, set()
    count = guess
    while count is not None and count in counts and count not in tried:
        tried.add(count)
        plan = plan_for(count)
        if max(plan.errors["T"], plan.errors["r"]) <= tolerance:
            met, count = plan, count - 1
        else:
            count += 1
    if met is None:
        raise ValueError(
            f"A tolerance of {tolerance:g} is out of reach in {counts.stop - 1} steps. Raise it, or lower k_max."
        )
    return met


def _fit(
    trials: Trials, background: Background, even: np.ndarray, times: list[float], tick: Callable[[], None]
) -> Plan:
    steps = len(even) - 1
    pinned = [0, *np.flatnonzero(np.isin(even, times))]

    def plan_from(parameters: Sequence[float]) -> Plan:
        """The first half holds the logarithms of the steps' lengths in D, so that no two stages can cross."""
        lengths, stages = np.exp(parameters[:steps]), even.copy()
        for first, last in pairwise(pinned):
            D0, D1 = background.D(even[[first, last]])
            fractions = np.cumsum(lengths[first : last - 1]) / lengths[first:last].sum()
            stages[first + 1 : last] = background.a_of_D(D0 + (D1 - D0) * fractions)
        return Plan(stages, np.array(parameters[steps:]) * _LARGEST_OFFSET)

    T0, r0 = trials.errors(even, "bullfrog")
    T_unit, r_unit = np.abs(T0).max() * np.sqrt(T0.size), max(r0.max(), 1e-6) * np.sqrt(r0.size)

    @lru_cache(maxsize=4)
    def cached_residuals(parameters: tuple[float, ...]) -> np.ndarray:
        plan = plan_from(parameters)
        T, r = trials.errors(plan.stages, plan)
        of_r = [_WEIGHT_OF_R * r, _WEIGHT_OF_WORSE_R * np.maximum(r - 0.9 * r0, 0)]
        return np.concatenate([T.ravel() / T_unit, np.ravel(of_r) / r_unit, _WEIGHT_OF_CHANGE * np.array(parameters)])

    def residuals(parameters: np.ndarray) -> np.ndarray:
        return cached_residuals(tuple(parameters))

    def jacobian(parameters: np.ndarray) -> np.ndarray:
        def counted(shifted: np.ndarray) -> np.ndarray:
            if (shifted != parameters).any():
                tick()
            return residuals(shifted)

        return approx_fprime(parameters, counted, 0.02)  # far above float32's noise

    limits = np.repeat([2.0, 1.0], steps)
    result = least_squares(residuals, np.zeros(2 * steps), jacobian, (-limits, limits), max_nfev=_ITERATIONS, ftol=0.01)
    return plan_from(result.x)
