"""pmesh's white noise, which is N-GenIC's, drawn for many rows of modes at once.

Each row has its own stream from Lüscher's RANLUX generator, as GSL's ranlxd1 seeds it. pmesh draws the
streams one by one, which takes as long as several time steps; side by side they vectorise.

pmesh's noise is random only where the sides are even and the first two equal. Elsewhere it leaves rows without a
seed, or ties modes together. There, each row takes the seed that it has in an even cube.
"""

import warnings

import numpy as np
from pmesh.pm import ComplexField, ParticleMesh

from ..parallel.jit import kernel
from ..parallel.threads import over_range

_BITS, _LONG_LAG, _SHORT_LAG = 48, 12, 5
_STEPS_PER_DOZEN = 202  # all but the last twelve numbers are thrown away


def pmesh_noise_is_sound(pm: ParticleMesh) -> bool:
    """Whether pmesh's own noise is random on this mesh."""
    return bool(pm.ndim != 3 or (pm.Nmesh[0] == pm.Nmesh[1] and not (pm.Nmesh % 2).any()))


def white_noise(pm: ParticleMesh, seed: int, unitary: bool, threads: int) -> ComplexField:
    """What `pm.generate_whitenoise(seed, unitary)` gives, to rounding, wherever that is a Gaussian field."""
    if pm.ndim != 3:
        return pm.generate_whitenoise(seed, type="complex", unitary=unitary)
    # The generator takes 0 for 1, and the size of the seed as a signed 32-bit number.
    stream = min(seed, 2**32 - seed) or 1
    if stream != seed:
        warnings.warn(
            f"In pmesh's generator, seed {seed} gives the same field as seed {stream}. "
            "For independent fields, count seeds from 1 and keep them below 2³¹.",
            stacklevel=3,
        )
    (nx, ny, _), as_pmesh = pm.Nmesh.tolist(), pmesh_noise_is_sound(pm)
    cube = _row_seeds(max(nx, ny) + max(nx, ny) % 2, stream % 2**31)
    seeds = cube[np.ix_(*(np.fft.ifftshift(np.arange(n) - n // 2) for n in (nx, ny)))]
    field = pm.create("complex")

    def fill(start: int, stop: int) -> bool:
        return all(_fill_plane(field, plane, seeds, unitary, as_pmesh) for plane in range(start, stop))

    if all(over_range(threads, len(field.value) if field.value.size else 0, fill)):
        return field
    return pm.generate_whitenoise(seed, type="complex", unitary=unitary)


def _row_seeds(side: int, seed: int) -> np.ndarray:
    """Dealt in square rings outward from the four corners, so that a finer mesh keeps a coarser one's modes."""
    draws = _uniform(np.array([seed]), side * side)[:, 0]
    seeds, dealt = np.empty((side, side), np.int32), 0
    corners = [(seeds[::x, ::y]) for y in (1, -1) for x in (1, -1)]
    for ring in range(side // 2):
        for corner in corners:
            for edge in (corner[ring, :ring], corner[: ring + 1, ring]):
                edge[...] = (2**31 - 1) * draws[dealt : dealt + len(edge)]
                dealt += len(edge)
    return np.maximum(seeds, 1)


def _fill_plane(field: ComplexField, plane: int, seeds: np.ndarray, unitary: bool, as_pmesh: bool) -> bool:
    """False if a draw is exactly 0, about once in 10¹⁴, which pmesh answers by drawing again."""
    nx, ny, nz = field.Nmesh.tolist()
    i, j = field.start[0] + plane, np.arange(ny)[field.slices[1]]
    mirror_i, mirror_j = -i % nx, -j % ny
    hermitian_planes = (0,) if nz % 2 else (0, nz // 2)
    # Where k_z is 0 or the Nyquist frequency, half of the rows take the conjugate of their mirror image.
    mirrored = (mirror_i < i) | ((mirror_i == i) & (mirror_j < j))
    draws = _uniform(np.concatenate([seeds[i, j], seeds[mirror_i, mirror_j[mirrored]]]), 2 * (nz // 2 + 1))
    if as_pmesh and not draws.all():
        return False
    turns, size = draws[0::2], np.maximum(draws[1::2], 2.0**-_BITS)
    for k in hermitian_planes:
        turns[k, : len(j)][mirrored], size[k, : len(j)][mirrored] = -turns[k, len(j) :], size[k, len(j) :]
    phase, amplitude = 2 * np.pi * turns[:, : len(j)], 1.0 if unitary else np.sqrt(-np.log(size[:, : len(j)]))
    modes = np.empty(phase.shape, field.value.dtype)
    modes.real, modes.imag = amplitude * np.cos(phase), amplitude * np.sin(phase)
    own_mirror = (mirror_i == i) & (mirror_j == j)
    for k in hermitian_planes:
        real = modes[k, own_mirror].real
        # pmesh gives these few real modes half their variance, or with fixed amplitudes no random sign.
        if as_pmesh:
            modes[k, own_mirror] = 1.0 if unitary else real
        else:
            modes[k, own_mirror] = np.sign(real) if unitary else np.sqrt(2) * real
    modes[0, (i == 0) & (j == 0)] = 0
    field.value[plane] = modes[field.slices[2]].T
    return True


def _uniform(seeds: np.ndarray, count: int) -> np.ndarray:
    """`count` numbers in [0, 1) for each seed, a seed a column."""
    out = np.empty((-(-count // _LONG_LAG) * _LONG_LAG, len(seeds)))
    _ranlux(seeds.astype(np.int64), out)
    return out[:count]


@kernel
def _ranlux(register: np.ndarray, out: np.ndarray) -> None:
    """x[n] = x[n - 5] - x[n - 12] - borrow, modulo 2⁴⁸. A 31-bit shift register turns a seed into twelve x."""
    streams = len(register)
    history, borrow = np.zeros((_LONG_LAG, streams), np.int64), np.zeros(streams, np.int64)
    for word in history:
        for _ in range(_BITS):
            for s in range(streams):
                bits = register[s]
                word[s] = 2 * word[s] + 1 - (bits & 1)
                register[s] = (bits >> 1) | (((bits ^ (bits >> 18)) & 1) << 30)
    oldest = 0
    for dozen in range(0, len(out), _LONG_LAG):
        for _ in range(_STEPS_PER_DOZEN):
            old, recent = history[oldest], history[(oldest - _SHORT_LAG) % _LONG_LAG]
            for s in range(streams):
                difference = recent[s] - old[s] - borrow[s]
                borrow[s] = difference < 0
                old[s] = difference & (2**_BITS - 1)
            oldest = (oldest + 1) % _LONG_LAG
        for n in range(_LONG_LAG):
            kept = history[(oldest + n) % _LONG_LAG]
            for s in range(streams):
                out[dozen + n, s] = kept[s] / 2**_BITS
