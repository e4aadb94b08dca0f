"""Forces between four sinks and runs of sources, eight at a time. Each pair is taken once, and acts on both.

With a law of energy, the first component of the "force" collects minus the potential instead.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...parallel.jit import bare_inlined, on_stack, pasted
from ...parallel.octets import (
    ROWS,
    WIDTH,
    add_to,
    column_sums,
    first_of,
    in_each_row,
    load,
    one_to_a_row,
    rough_inverse_root,
    row_sums,
    smaller,
    take_from,
    where_below,
    zero_tile,
)
from .cells import Sorted
from .split import Split

SINKS = ROWS
_MOST_RUNS = 16


class Runs(NamedTuple):
    """Sources, with their octets numbered through. The shifts move each run to another image of the box.

    Run n has the octets from octets[n] to octets[n + 1]. Octet t begins at slot origins[n] + 8 t, and none of them goes
    beyond ends[n].
    """

    octets: np.ndarray
    origins: np.ndarray
    ends: np.ndarray
    shift_x: np.ndarray
    shift_y: np.ndarray
    shift_z: np.ndarray


@pasted
def no_runs(cells: Sorted) -> Runs:
    slot, real = cells.starts, cells.forces  # for their dtypes
    octets, origins, ends = on_stack(_MOST_RUNS, slot), on_stack(_MOST_RUNS, slot), on_stack(_MOST_RUNS, slot)
    octets[0] = 0
    return Runs(
        octets, origins, ends, on_stack(_MOST_RUNS, real), on_stack(_MOST_RUNS, real), on_stack(_MOST_RUNS, real)
    )


@bare_inlined
def add_run(runs: Runs, count: int, start: int, stop: int, shift_x: float, shift_y: float, shift_z: float) -> int:
    """Returns the new count. An empty run is left out."""
    at = np.uint64(count)
    before = runs.octets[at]
    runs.origins[at], runs.ends[at] = start - WIDTH * before, stop
    runs.octets[at + np.uint64(1)] = before + (stop - start + WIDTH - 1) // WIDTH
    runs.shift_x[at], runs.shift_y[at], runs.shift_z[at] = shift_x, shift_y, shift_z
    return count + (start < stop)


class Law(NamedTuple):
    """One over the core's radius, the square of the cut, an x out of all reach, and the share's polynomial in r²."""

    inverse_core: float
    cut2: float
    far: float
    terms: tuple[float, ...]


@lru_cache(32)
def make_law(split: Split, length: float, dtype: np.dtype, is_energy: bool) -> Law:
    terms = (split.share.inner_depth if is_energy else split.share.inner_pull).coef.astype(dtype)
    return Law(dtype.type(1 / split.core.radius), dtype.type(split.cut**2), dtype.type(3 * length), tuple(terms))


@bare_inlined
def is_energy(law: Law) -> bool:
    """The potential has one term more than the force. That is part of the type, so each gets its own kernel."""
    return len(law.terms) == 4


@bare_inlined
def of_share(r2: Any, law: Law) -> Any:
    value = law.terms[-2] + r2 * law.terms[-1]
    for power in range(len(law.terms) - 3, -1, -1):
        value = law.terms[power] + r2 * value
    return value


@bare_inlined
def _pull(r2: Any, law: Law) -> Any:
    """Outside the core, the core's own polynomial is Newton's iteration for the rough root, which it makes exact."""
    inverse = smaller(rough_inverse_root(r2), law.inverse_core)
    inverse2 = inverse * inverse
    softened = (2.5 - (1.5 * r2) * inverse2) * (inverse * inverse2)
    return where_below(r2, law.cut2, softened - of_share(r2, law))


@bare_inlined
def _depth(r2: Any, law: Law) -> Any:
    inverse = smaller(rough_inverse_root(r2), law.inverse_core)
    u2 = r2 * (inverse * inverse)
    softened = (1.875 - u2 * (1.25 - 0.375 * u2)) * inverse
    return where_below(r2, law.cut2, softened - of_share(r2, law))


@bare_inlined
def meet(cells: Sorted, law: Law, first: int, stop: int, runs: Runs, count: int, own: bool, shared: bool) -> None:
    """Up to four sinks, from `first` until `stop`, meet the first `count` runs.

    With `own`, those begin with the sinks themselves, which feel nothing as sources. Up to seven slots past a run are
    rewritten, unless they are `shared` with other threads.
    """
    positions, forces, slots, sinks = cells.positions, cells.forces, cells.slots, min(stop - first, SINKS)
    x = one_to_a_row(first_of(sinks, load(positions, first), -law.far))
    y, z = one_to_a_row(load(positions, slots + first)), one_to_a_row(load(positions, 2 * slots + first))
    on_x = on_y = on_z = zero_tile(forces)
    run = np.uint64(0)
    # One loop for all the runs, since the end of each would be a branch that cannot be predicted.
    for octet in range(runs.octets[np.uint64(count)]):
        run += np.uint64(octet == runs.octets[run + np.uint64(1)])
        j = runs.origins[run] + WIDTH * octet
        sources = runs.ends[run] - j
        dx = in_each_row(first_of(sources, load(positions, j) + runs.shift_x[run], law.far)) - x
        dy = in_each_row(load(positions, slots + j) + runs.shift_y[run]) - y
        dz = in_each_row(load(positions, 2 * slots + j) + runs.shift_z[run]) - z
        r2, written = dx * dx + dy * dy + dz * dz, sources if shared else WIDTH
        deaf = sinks if own and octet == 0 else 0
        if is_energy(law):
            depth = _depth(r2, law)
            on_x = on_x + depth
            add_to(forces, j, first_of(deaf, 0, column_sums(depth)), written)
            continue
        pull = _pull(r2, law)
        along_x, along_y, along_z = pull * dx, pull * dy, pull * dz
        on_x, on_y, on_z = on_x + along_x, on_y + along_y, on_z + along_z
        take_from(forces, j, first_of(deaf, 0, column_sums(along_x)), written)
        take_from(forces, slots + j, first_of(deaf, 0, column_sums(along_y)), written)
        take_from(forces, 2 * slots + j, first_of(deaf, 0, column_sums(along_z)), written)
    written = sinks if shared else SINKS
    add_to(forces, first, row_sums(on_x), written)
    add_to(forces, slots + first, row_sums(on_y), written)
    add_to(forces, 2 * slots + first, row_sums(on_z), written)
