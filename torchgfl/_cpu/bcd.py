"""Algorithm 1 of Bleakley & Vert (2011): the cross-check and the speed baseline.

The unknowns are the jumps themselves, so the paper's d_i moves from the design to the threshold.
With M_i the mass up to row i, the Gram matrix is M_i (M - M_j) / M for i <= j, and is never stored.
"""

import math

import numpy as np

from .._status import FREE
from .item import EPS
from .jit import entry, step

_SWEEPS_A_CALL, _CALLS = 1000, 1000  # a round that needs more than this is given up


def correlations(y: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """X'y, a row per edge."""
    centred = y - np.median(y, axis=0)
    centred -= masses @ centred / masses.sum()
    return -np.cumsum(masses[:, None] * centred, axis=0)[:-1]


def find_support(
    y: np.ndarray, limits: np.ndarray, masses: np.ndarray, tol: float, max_iter: int
) -> tuple[np.ndarray, int]:
    """Solve one (n, p) problem of about unit scale. Returns z per edge, and the rounds taken."""
    C, mass = correlations(y, masses), np.cumsum(masses)
    beta, S, active = np.zeros_like(C), np.empty_like(C), np.empty(0, np.int64)
    tol, rounding = tol / 4, 64 * EPS * np.abs(C).max()
    rounds = 0
    # The loops stay in Python, where Ctrl-C can stop them.
    while rounds < max_iter:
        rounds += 1
        if not any(_settle(C, mass, limits, beta, active, tol, rounding) for _ in range(_CALLS)):
            break
        active = active[beta[active].any(axis=1)]
        worst = _worst_violator(C, mass, limits, beta, S, tol, rounding)
        if worst < 0:
            break
        active = np.append(active, worst)
    return np.linalg.norm(beta, axis=1) / np.maximum(limits, 1 / FREE), rounds


@entry
def _settle(
    C: np.ndarray, mass: np.ndarray, limits: np.ndarray, beta: np.ndarray, active: np.ndarray,
    tol: float, rounding: float,
) -> bool:  # fmt: skip
    """Sweep over the active groups for a while. Returns whether they have converged."""
    row = np.empty(C.shape[1])
    for _ in range(_SWEEPS_A_CALL):
        if _sweep(C, mass, limits, beta, active, row, rounding) * len(active) <= tol:
            return True
    return False


@entry
def _worst_violator(
    C: np.ndarray, mass: np.ndarray, limits: np.ndarray, beta: np.ndarray, S: np.ndarray,
    tol: float, rounding: float,
) -> int:  # fmt: skip
    _correlate(C, mass, beta, S, np.empty(C.shape[1]))
    worst, where = 1.0 + tol, -1
    for i in range(len(C)):
        ratio = (_norm(S, i) - rounding) / max(limits[i], 1 / FREE)
        if ratio > worst and _norm(beta, i) == 0.0:
            worst, where = ratio, i
    return where


@step
def _norm(matrix: np.ndarray, i: int) -> float:
    square = 0.0
    for c in range(matrix.shape[1]):
        square += matrix[i, c] * matrix[i, c]
    return math.sqrt(square)


@step
def _sweep(
    C: np.ndarray, mass: np.ndarray, limits: np.ndarray, beta: np.ndarray, active: np.ndarray,
    S: np.ndarray, rounding: float,
) -> float:  # fmt: skip
    """Soft-threshold each active group once. Returns the largest KKT residual that it met."""
    whole, p, error = mass[-1], C.shape[1], 0.0
    for i in active:
        for c in range(p):
            S[c] = C[i, c]
        for j in active:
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
