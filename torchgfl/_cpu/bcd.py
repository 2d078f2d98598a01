"""Algorithm 1 of Bleakley & Vert (2011): the cross-check and the speed baseline.

The unknowns are the jumps themselves, so the paper's d_i moves from the design to the threshold.
With M_i the mass up to row i, the Gram matrix is M_i (M - M_j) / M for i <= j, and is never stored.
"""

import math

import numpy as np

from .._status import FREE
from .item import EPS
from .jit import ZERO, entry, step

_MAX_SWEEPS = 200_000


def find_support(
    y: np.ndarray, limits: np.ndarray, masses: np.ndarray, tol: float, max_iter: int
) -> tuple[np.ndarray, int]:
    """Solve one (n, p) problem of about unit scale. Returns z per edge, and the rounds taken."""
    centred = y - y[len(y) // 2]
    centred -= masses @ centred / masses.sum()
    C = -np.cumsum(masses[:, None] * centred, axis=0)[:-1]
    beta = np.zeros_like(C)
    rounding = 64 * EPS * np.abs(C).max()
    rounds = _descend(C, np.cumsum(masses), limits, beta, tol / 4, rounding, max_iter)
    return np.linalg.norm(beta, axis=1) / np.maximum(limits, 1 / FREE), rounds


@entry
def _descend(
    C: np.ndarray, mass: np.ndarray, limits: np.ndarray, beta: np.ndarray, tol: float,
    rounding: float, max_iter: int,
) -> int:  # fmt: skip
    active, k = np.empty(len(C), np.int64), ZERO
    S, row = np.empty_like(C), np.empty(C.shape[1])
    for done in range(1, max_iter + 1):
        for _ in range(_MAX_SWEEPS):
            if _sweep(C, mass, limits, beta, active, k, row, rounding) <= tol / max(k, 1):
                break
        kept = 0
        for i in active[:k]:
            if _norm(beta, i) > 0.0:
                active[kept] = i
                kept += 1
        k = kept
        _correlate(C, mass, beta, S, row)
        worst, where = 1.0 + tol, -1
        for i in range(len(C)):
            ratio = (_norm(S, i) - rounding) / max(limits[i], 1 / FREE)
            if ratio > worst and _norm(beta, i) == 0.0:
                worst, where = ratio, i
        if where < 0:
            return done
        active[k] = where
        k += 1
    return max_iter


@step
def _norm(matrix: np.ndarray, i: int) -> float:
    square = 0.0
    for c in range(matrix.shape[1]):
        square += matrix[i, c] * matrix[i, c]
    return math.sqrt(square)


@step
def _sweep(
    C: np.ndarray, mass: np.ndarray, limits: np.ndarray, beta: np.ndarray, active: np.ndarray,
    k: int, S: np.ndarray, rounding: float,
) -> float:  # fmt: skip
    """Soft-threshold each active group once. Returns the largest KKT residual that it met."""
    whole, p, error = mass[-1], C.shape[1], 0.0
    for i in active[:k]:
        for c in range(p):
            S[c] = C[i, c]
        for j in active[:k]:
            if j != i:
                gram = mass[min(i, j)] * (whole - mass[max(i, j)]) * (1.0 / whole)
                for c in range(p):
                    S[c] -= gram * beta[j, c]
        square = 0.0
        for c in range(p):
            square += S[c] * S[c]
        gamma, norm = mass[i] * (whole - mass[i]) / whole, math.sqrt(square)
        factor = (1.0 - limits[i] / norm) / gamma if norm > limits[i] else 0.0
        moved = 0.0
        for c in range(p):
            moved += (factor * S[c] - beta[i, c]) ** 2
            beta[i, c] = factor * S[c]
        error = max(error, (gamma * math.sqrt(moved) - rounding) / max(limits[i], 1 / FREE))
    return error


@step
def _correlate(
    C: np.ndarray, mass: np.ndarray, beta: np.ndarray, S: np.ndarray, running: np.ndarray
) -> None:
    """Set S = C - X'X beta in O(n p), with one running sum from each end."""
    whole, (edges, p) = mass[-1], C.shape
    for c in range(p):
        running[c] = 0.0
    for i in range(edges):
        for c in range(p):
            running[c] += mass[i] * beta[i, c]
            S[i, c] = C[i, c] - running[c] * (1.0 - mass[i] / whole)
    for c in range(p):
        running[c] = 0.0
    for i in range(edges - 1, -1, -1):
        for c in range(p):
            S[i, c] -= running[c] * mass[i]
            running[c] += (1.0 - mass[i] / whole) * beta[i, c]
