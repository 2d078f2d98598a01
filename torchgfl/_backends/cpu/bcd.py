"""Algorithm 1 of Bleakley & Vert (2011): the cross-check and the speed baseline.

The unknowns are the jumps themselves, so the paper's d_i moves from the design to the threshold.
With M_i the mass up to row i, the Gram matrix is M_i (M - M_j) / M for i <= j, and is never stored.
"""

import math

import numpy as np
import torch

from ..._utils.jit import entry, step
from ..._utils.threads import Chunks, share
from ..constants import EPS, LEAST_LIMIT
from .item import Batch, position_weights

_SWEEPS_A_CALL = 1000
_CALLS = 1000  # a round that needs more than this is given up
_ROUNDING = 64 * EPS  # of the largest correlation
_TOL_SHARE = 0.25  # so that the main kernel, which judges the answer, finds it within tol
_SLOWER = 64  # than the main kernel, at the least


def solve_batch(
    y: np.ndarray, batch: Batch, *, count: int, tol: float, max_iter: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each item's z and rounds. Bad items are left for the main kernel to report."""
    found = np.zeros((count, batch.y.n))
    rounds = np.zeros(count)

    def work(chunks: Chunks) -> None:
        for first, last in chunks:
            for b in range(first, last):
                problem = _unit_problem(y, batch, b)
                if problem is not None:
                    z, rounds[b] = find_support(*problem, tol=tol, max_iter=max_iter)
                    found[b, 1 : len(z) + 1] = z

    values = _SLOWER * count * batch.y.n * batch.y.p
    share(work, count=count, values=values, threads=torch.get_num_threads())
    return found, rounds


def _unit_problem(
    y: np.ndarray, batch: Batch, b: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Item b's signal, limits and masses at about unit scale, or None if it is bad or trivial."""
    n = batch.lengths[b] if batch.lengths.size else batch.y.n
    if not 1 < n <= batch.y.n or not y.size:
        return None
    signal = y[b % len(y), :n].astype(np.float64)
    lam = batch.lam[b % len(batch.lam)]
    w = np.ones(n - 1)
    if batch.weights.size:
        w = batch.weights[b % len(batch.weights), : n - 1]
    elif batch.by_position:
        w = position_weights(n, lo=0, hi=n)
    m = np.ones(n)
    if batch.masses.size:
        m = batch.masses[b % len(batch.masses), :n]
    largest = np.abs(signal).max()
    if not (
        0 < largest < np.inf and lam >= 0 and (w >= 0).all() and ((m > 0) & (m < np.inf)).all()
    ):
        return None
    typical = np.median(m[[n // 4, n // 2, 3 * n // 4]])
    unit = 2.0 ** (math.frexp(typical)[1] - 1)  # z is in the main kernel's unit of mass
    with np.errstate(invalid="ignore", over="ignore"):
        limits = np.where((w > 0) & (w < np.inf), w * (lam / largest / unit), w)
    return signal / largest, limits, m / unit


def correlations(y: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """X'y, a row per edge."""
    centred = y - np.median(y, axis=0)
    centred -= masses @ centred / masses.sum()
    return -np.cumsum(masses[:, None] * centred, axis=0)[:-1]


def find_support(
    y: np.ndarray, limits: np.ndarray, masses: np.ndarray, tol: float, max_iter: int
) -> tuple[np.ndarray, int]:
    """Solve one (n, p) problem of about unit scale. Returns z per edge, and the rounds taken."""
    C = correlations(y, masses)
    mass = np.cumsum(masses)
    beta = np.zeros_like(C)
    S = np.empty_like(C)
    active = np.empty(0, np.int64)
    tol = tol * _TOL_SHARE
    rounding = _ROUNDING * np.abs(C).max()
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
    return np.linalg.norm(beta, axis=1) / np.maximum(limits, LEAST_LIMIT), rounds


@entry
def _settle(
    C: np.ndarray,
    mass: np.ndarray,
    limits: np.ndarray,
    beta: np.ndarray,
    active: np.ndarray,
    tol: float,
    rounding: float,
) -> bool:
    """Sweep over the active groups for a while. Returns whether they have converged."""
    row = np.empty(C.shape[1])
    for _ in range(_SWEEPS_A_CALL):
        if _sweep(C, mass, limits, beta, active, row, rounding) * len(active) <= tol:
            return True
    return False


@entry
def _worst_violator(
    C: np.ndarray,
    mass: np.ndarray,
    limits: np.ndarray,
    beta: np.ndarray,
    S: np.ndarray,
    tol: float,
    rounding: float,
) -> int:
    _correlate(C, mass, beta, S, np.empty(C.shape[1]))
    worst = 1.0 + tol
    where = -1
    for i in range(len(C)):
        ratio = (_norm(S, i) - rounding) / max(limits[i], LEAST_LIMIT)
        if ratio > worst and _norm(beta, i) == 0.0:
            worst = ratio
            where = i
    return where


@step
def _norm(matrix: np.ndarray, i: int) -> float:
    square = 0.0
    for c in range(matrix.shape[1]):
        square += matrix[i, c] * matrix[i, c]
    return math.sqrt(square)


@step
def _sweep(
    C: np.ndarray,
    mass: np.ndarray,
    limits: np.ndarray,
    beta: np.ndarray,
    active: np.ndarray,
    S: np.ndarray,
    rounding: float,
) -> float:
    """Soft-threshold each active group once. Returns the largest KKT residual that it met."""
    whole = mass[-1]
    p = C.shape[1]
    error = 0.0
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
        gamma = mass[i] * (whole - mass[i]) / whole
        norm = math.sqrt(square)
        factor = (1.0 - limits[i] / norm) / gamma if norm > limits[i] else 0.0
        moved = 0.0
        for c in range(p):
            moved += (factor * S[c] - beta[i, c]) ** 2
            beta[i, c] = factor * S[c]
        error = max(error, (gamma * math.sqrt(moved) - rounding) / max(limits[i], LEAST_LIMIT))
    return error


@step
def _correlate(
    C: np.ndarray, mass: np.ndarray, beta: np.ndarray, S: np.ndarray, running: np.ndarray
) -> None:
    """Set S = C - X'X beta in O(n p), with one running sum from each end."""
    whole = mass[-1]
    edges, p = C.shape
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
