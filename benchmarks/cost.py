"""CPU time on one core, and its unit: ten steps of fastpm in the same box."""

import time

import fastpm.core
import numpy as np
from cases import linear_power

from fastpm_ext import leapfrog


def timed(solver, state, stepping):
    began = time.process_time()
    solver.nbody(state, stepping)
    return state, time.process_time() - began


def with_fastpm(pm, start, steps=10, a_end=1.0):
    """Evolves the arrays of our state `start`."""
    solver = fastpm.core.Solver(pm, linear_power().cosmo, B=2)
    state = fastpm.core.StateVector(solver, start.Q)
    state.S, state.P, state.a = start.S, start.P, start.a
    return start, timed(solver, state, leapfrog(np.linspace(start.a["S"], a_end, steps + 1)))[1]


def in_turns(run, unit, rounds=3):
    """The last state of `run`, and the median of its time over that of `unit` just before and after."""
    units, ratios = [unit()[1]], []
    for _ in range(rounds):
        state, seconds = run()
        units.append(unit()[1])
        ratios.append(seconds / np.mean(units[-2:]))
    return state, float(np.median(ratios))
