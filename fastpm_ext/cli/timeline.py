"""When a run starts and writes, and the stages that a plan or the config lists."""

from typing import NamedTuple

import numpy as np

from ..calibration.plan import Plan
from ..steppers import Stepper
from ..time.stages import not_after, stage_at
from .inputs import Inputs
from .keys import Config

_DEFAULT_REDSHIFT = 24.0


class Timeline(NamedTuple):
    """`outputs` maps each scale factor, in order, to the redshift that names its files."""

    a_start: float
    outputs: dict[float, float]
    interpolate: bool

    @property
    def a_end(self) -> float:
        return max(self.outputs)

    @property
    def on_stages(self) -> tuple[float, ...]:
        return () if self.interpolate else tuple(self.outputs)


def timeline_of(config: Config, inputs: Inputs) -> Timeline:
    a_start = _start(config, inputs)
    if config.output.initial_only:
        return Timeline(a_start, {a_start: round(1 / a_start - 1, 5)}, False)
    by_name = {f"{z:.10g}": z for z in sorted(set(config.output.redshifts), reverse=True)}
    outputs = {1 / (1 + z): z for z in by_name.values()}
    if not_after(max(outputs), a_start) or not not_after(a_start, min(outputs)):
        raise ValueError(
            f"The run starts at z = {1 / a_start - 1:.6g}, so output.redshifts cannot be above that, "
            "and one must be below it."
        )
    return Timeline(a_start, outputs, config.output.interpolate)


def fixed_stages(config: Config, stepper: Stepper, times: Timeline) -> np.ndarray | None:
    """None if they are left to time.steps or the preset."""
    listed, steps = config.time.stages, config.time.steps
    if config.output.initial_only:
        return np.array([times.a_start])
    if not isinstance(stepper, Plan):
        return _part_of(np.array(listed), times, "time.stages", "Add it there") if listed else None
    if listed:
        raise ValueError("A plan has its own stages. Remove time.stages.")
    if steps not in (None, len(stepper.offsets)):
        raise ValueError(f"The plan has {len(stepper.offsets)} steps, not {steps}. Remove time.steps.")
    return _part_of(stepper.stages, times, "The plan", "Calibrate with this config")


def _start(config: Config, inputs: Inputs) -> float:
    if inputs.file:
        return inputs.file.a
    if config.initial.redshift is not None:
        return 1 / (1 + config.initial.redshift)
    if config.time.stages:
        return config.time.stages[0]
    return float(inputs.stepper.stages[0]) if isinstance(inputs.stepper, Plan) else 1 / (1 + _DEFAULT_REDSHIFT)


def _part_of(stages: np.ndarray, times: Timeline, owner: str, remedy: str) -> np.ndarray:
    """From the start to the first stage that is not before the last output."""
    ends_early = not not_after(times.a_end, stages[-1])
    for a in (times.a_start, *times.on_stages, *[times.a_end] * ends_early):
        if stage_at(stages, a) is None:
            other = ", or set output.interpolate = true" * bool(times.a_start < a < stages[-1])
            raise ValueError(f"{owner} has no stage at z = {1 / a - 1:.6g}. {remedy}{other}.")
    first = stage_at(stages, times.a_start)
    return stages[first : next(n for n, a in enumerate(stages) if not_after(times.a_end, a)) + 1]
