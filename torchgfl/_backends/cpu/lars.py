"""Algorithm 2 of Bleakley & Vert (2011), the group fused LARS.

It works on V_i = w_i c_i, the correlations without their weights. By the last two lemmas of the
paper's Annex A, the descent direction is then V interpolated linearly between the active edges.
"""

import math

import numpy as np

from ..._utils.jit import entry, inline
from .lanes import LANES, total, zeros
from .pointers import Rows, rows_at

_TIE = 1e-12
_NOISELESS = 1e-10  # a deviation from the interpolant below this share of V is rounding


def find_path(y: np.ndarray, weights: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to k change-points of a finite (n, p) signal in order of entry, and their lams."""
    n, p = y.shape
    unit = np.abs(y).max(initial=0.0) or 1.0
    free = np.flatnonzero(weights == 0) + 1  # these are in from the start
    bounds = np.concatenate([[0], free, [n]])
    centred = y / unit - y[bounds[:-1]].repeat(np.diff(bounds), axis=0) / unit
    means = np.add.reduceat(centred, bounds[:-1]) / np.diff(bounds)[:, None]
    V = np.zeros((n + 1, -(-p // LANES) * LANES))
    np.cumsum(means.repeat(np.diff(bounds), axis=0) - centred, axis=0, out=V[1:, :p])
    V[bounds] = 0
    active = np.zeros(n + 1, bool)
    active[bounds] = True
    count = max(k - len(free), 0)
    positions = np.empty(count, np.int64)
    lams = np.empty(count)
    found = _add_edges(V, np.empty((2, V.shape[1])), weights, active, positions, lams)
    lams = np.concatenate([np.full(len(free), np.inf), lams[:found] * unit])
    return np.concatenate([free, positions[:found]])[:k], lams[:k]


@entry
def _add_edges(
    matrix: np.ndarray,
    scratch: np.ndarray,
    weights: np.ndarray,
    active: np.ndarray,
    positions: np.ndarray,
    lams: np.ndarray,
) -> int:
    n = len(matrix) - 1
    groups = matrix.shape[1] // LANES
    V = rows_at(np.int64(matrix.ctypes.data), groups)
    line = rows_at(np.int64(scratch.ctypes.data), groups)
    lam = floor = 0.0
    for found in range(len(positions)):
        # The step alpha leaves lam at `share` = 1 - alpha of what it was.
        share = 0.0
        largest = 0.0
        entering = 0
        lo = 0
        while lo < n:
            hi = _draw_line(V, line, groups, active, lo)
            for i in range(lo + 1, hi):
                off = across = along = zeros()
                for c in range(groups):
                    a = line[0, c] + line[1, c] * float(i - lo)
                    rest = V[i, c] - a
                    off = off + rest * rest
                    across = across + rest * a
                    along = along + a * a
                square = total(off)
                w = weights[i - 1]
                if square <= floor or w == math.inf:
                    continue
                if found == 0:
                    candidate = math.sqrt(square) / w
                else:
                    candidate = _crossing(square, total(across), (lam * w) ** 2 - total(along))
                # A flat stretch can tie all along. Its corner is the furthest from the line.
                if candidate > share * (1.0 - _TIE if square > largest else 1.0 + _TIE):
                    share = candidate
                    largest = square
                    entering = i
            lo = hi
        if entering == 0:
            return found
        if found == 0:
            lam = share
            floor = (_NOISELESS * share * weights[entering - 1]) ** 2
        else:
            lam *= share
            _descend(V, line, groups, active, n, 1.0 - share)
        active[entering] = True
        positions[found] = entering
        lams[found] = lam
    return len(positions)


@inline
def _draw_line(V: Rows, line: Rows, groups: int, active: np.ndarray, lo: int) -> int:
    """Find the next active edge, and put in `line` V's start and slope on the way to it."""
    hi = lo + 1
    while not active[hi]:
        hi += 1
    for c in range(groups):
        line[0, c] = V[lo, c]
        line[1, c] = (V[hi, c] - V[lo, c]) * (1.0 / (hi - lo))
    return hi


@inline
def _crossing(square: float, product: float, room: float) -> float:
    """The s in (0, 1] with square + 2 s product = s^2 room, by a formula that does not cancel."""
    root = math.sqrt(max(product * product + room * square, 0.0))
    if product > 0.0:
        if room > 0.0:
            return min((root + product) / room, 1.0)
        return 1.0
    return min(square / (root - product), 1.0)


@inline
def _descend(V: Rows, line: Rows, groups: int, active: np.ndarray, n: int, alpha: float) -> None:
    lo = 0
    while lo < n:
        hi = _draw_line(V, line, groups, active, lo)
        for i in range(lo, hi):
            for c in range(groups):
                V[i, c] = V[i, c] - (line[0, c] + line[1, c] * float(i - lo)) * alpha
        lo = hi
