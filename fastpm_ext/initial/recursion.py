"""The spatial terms ψⁿ of Lagrangian perturbation theory, in 2D and 3D.

Products are dealiased by averaging them over the grids shifted by half a cell along every subset of
the axes. That equals padding to twice the size, which is exact up to cubic terms, but needs neither
the memory nor a second distributed mesh.
"""

from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement, product

import numpy as np

from ..space.fourier import Grid

Tensor = dict[tuple[int, int], np.ndarray]  # [l, a] is ∂ψ_l/∂q_a


@dataclass
class Term:
    """The spectra of ψ = ∇ potential + transverse."""

    potential: np.ndarray
    transverse: list[np.ndarray] | None = None


def lpt_terms(grid: Grid, delta: np.ndarray, order: int, spectral: bool) -> list[Term]:
    """ψ¹ to ψ^order, for Ψ = Σ Dⁿ ψⁿ. Unless `spectral`, with fastpm's differences and its aliasing."""
    inverse_k2 = lpt_inverse_k2(grid, spectral)
    terms = [Term(delta * inverse_k2)]
    if order >= 2 and (spectral or grid.ndim == 3):  # fastpm has no second order in 2D
        terms.append(Term(3 / 7 * inverse_k2 * second_invariant(grid, terms[0].potential, spectral)))
    while spectral and len(terms) < order:
        terms.append(_next_term(grid, terms, inverse_k2))
    return terms


def lpt_inverse_k2(grid: Grid, spectral: bool) -> np.ndarray:
    inverse_k2 = grid.inverse_k2(grid.k if spectral else grid.pmesh_k)
    if spectral:
        for below_nyquist in grid.below_nyquist:
            inverse_k2 *= below_nyquist
    return inverse_k2


def grid_shifts(grid: Grid, dealias: bool) -> list[list[np.ndarray]]:
    return [grid.translation(offset) for offset in grid.subcell_offsets(2 if dealias else 1)]


def _shifted_back(grid: Grid, real: np.ndarray, shift: list[np.ndarray]) -> np.ndarray:
    return grid.forward(real, [phase.conj() for phase in shift])


def second_invariant(grid: Grid, potential: np.ndarray, spectral: bool) -> np.ndarray:
    """μ₂ of ψ¹, one component of its symmetric gradient at a time: the common case needs little memory."""
    slopes = [grid.derivative(axis, "exact" if spectral else "fd4") for axis in range(grid.ndim)]
    shifts = grid_shifts(grid, spectral)
    total = np.zeros_like(potential)
    for shift in shifts:
        trace = grid.inverse(potential, [*shift, slopes[0], slopes[0]])
        invariant = np.zeros_like(trace)
        for a in range(1, grid.ndim):
            diagonal = grid.inverse(potential, [*shift, slopes[a], slopes[a]])
            invariant += trace * diagonal
            trace += diagonal
        del trace, diagonal
        for a, b in combinations(range(grid.ndim), 2):
            shear = grid.inverse(potential, [*shift, slopes[a], slopes[b]])
            invariant -= np.square(shear, out=shear)
        total += _shifted_back(grid, invariant, shift)
    total /= len(shifts)
    return total


def _next_term(grid: Grid, terms: list[Term], inverse_k2: np.ndarray) -> Term:
    axes = range(grid.ndim)
    slopes = [grid.derivative(axis) for axis in axes]
    shifts = grid_shifts(grid, dealias=True)
    divergence = np.zeros_like(terms[0].potential)
    transverse = [np.zeros_like(divergence) for _ in axes]
    for shift in shifts:
        gradients = {n: _gradient(grid, term, slopes, shift) for n, term in enumerate(terms, 1)}
        divergence += _shifted_back(grid, _divergence(gradients, grid.ndim), shift)
        for a, b in combinations(axes, 2):
            rotation = _shifted_back(grid, _rotation(gradients, a, b, grid.ndim), shift)
            transverse[b] += slopes[a] * rotation
            transverse[a] -= slopes[b] * rotation
    # ∇²ψ_b = ∂_b ∇·ψ + Σ_a ∂_a (∂_a ψ_b - ∂_b ψ_a)
    inverse_laplacian = -inverse_k2 / len(shifts)
    return Term(divergence * inverse_laplacian, [component * inverse_laplacian for component in transverse])


def _gradient(grid: Grid, term: Term, slopes: list[np.ndarray], shift: list[np.ndarray]) -> Tensor:
    gradient: Tensor = {}
    for component in range(grid.ndim):
        spectrum = term.potential * slopes[component].astype(grid.complex_dtype)
        if term.transverse:
            spectrum += term.transverse[component]
        for axis in range(grid.ndim):
            known = None if term.transverse else gradient.get((axis, component))
            gradient[component, axis] = grid.inverse(spectrum, [*shift, slopes[axis]]) if known is None else known
    return gradient


def _divergence(J: dict[int, Tensor], ndim: int) -> np.ndarray:
    n = len(J) + 1

    def weight(*orders: int) -> float:
        return ((3 - n) / 2 - sum(order**2 for order in orders)) / ((n + 1.5) * (n - 1))

    total = np.zeros_like(J[1][0, 0])
    for i, (a, b) in product(J, combinations(range(ndim), 2)):
        A, B = J[i], J[n - i]
        total += weight(i, n - i) * (A[a, a] * B[b, b] - A[a, b] * B[b, a])
    for j, k in combinations_with_replacement(J, 2):
        if ndim == 3 and j + k < n:
            orderings = 1 if j == k else 2
            total += orderings * weight(n - j - k, j, k) * _mixed_determinant(J[n - j - k], J[j], J[k])
    return total


def _mixed_determinant(A: Tensor, B: Tensor, C: Tensor) -> np.ndarray:
    total = np.zeros_like(A[0, 0])
    for row, column in A:
        r, s, c, d = (row + 1) % 3, (row + 2) % 3, (column + 1) % 3, (column + 2) % 3
        total += A[row, column] * (B[r, c] * C[s, d] + B[s, d] * C[r, c] - B[r, d] * C[s, c] - B[s, c] * C[r, d])
    return total / 6


def _rotation(J: dict[int, Tensor], a: int, b: int, ndim: int) -> np.ndarray:
    """∂_a ψ_b - ∂_b ψ_a of the next order, from Cauchy's invariants."""
    n = len(J) + 1
    total = np.zeros_like(J[1][0, 0])
    for i, component in product(range(1, (n + 1) // 2), range(ndim)):
        A, B = J[i], J[n - i]
        total += (n - 2 * i) / n * (A[component, a] * B[component, b] - A[component, b] * B[component, a])
    return total
