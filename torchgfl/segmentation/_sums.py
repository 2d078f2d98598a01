"""Prefix sums over a run, from which any segment is scored in O(p).

A segment's score is the squared error that fitting it removes, so the best partition has the
largest total. `bounds` are sorted positions that start with 0 and end with n.
"""

import math
from typing import NamedTuple

import numpy as np

from .._utils.jit import entry, inline, step

_SHORTEST_LINE = 4  # rows
# Prefix sums of t^2 have no digits left for a line shorter than n / 2^12 rows.
_LINE_RESOLUTION_BITS = 12
_SPREAD_ROUNDING = 1e-13  # relative to the prefix sum of t^2


class Sums(NamedTuple):
    """Prefix sums over the rows, of n + 1 rows each, and how segments are scored.

    w is a cell's weight and t its position. The first three have one column if no cell is missing.
    """

    w: np.ndarray
    wt: np.ndarray
    wtt: np.ndarray
    wy: np.ndarray
    wty: np.ndarray
    precision: np.ndarray  # (p,): 1 / variance of each channel
    slope_penalty: float  # a segment may be a straight line for this much; inf keeps it flat
    min_length: int


class _Gains(NamedTuple):
    """The squared error that fitting a segment removes."""

    level: float  # by its means
    slope: float  # by slopes, on top of that


def make_sums(y: np.ndarray, *, w: np.ndarray, t: np.ndarray, min_length: int) -> Sums:
    """From values (n, p), weights (n, p) or (n, 1) and positions (n,)."""
    n, p = y.shape
    columns = w.shape[1]
    sums = Sums(
        w=np.empty((n + 1, columns)),
        wt=np.empty((n + 1, columns)),
        wtt=np.empty((n + 1, columns)),
        wy=np.empty((n + 1, p)),
        wty=np.empty((n + 1, p)),
        precision=np.ones(p),
        slope_penalty=math.inf,
        min_length=min_length,
    )
    _accumulate(sums, y, w, t - t.mean())
    return sums


@entry
def _accumulate(sums: Sums, y: np.ndarray, w: np.ndarray, t: np.ndarray) -> None:
    for c in range(y.shape[1]):
        sums.wy[0, c] = 0.0
        sums.wty[0, c] = 0.0
    for c in range(w.shape[1]):
        sums.w[0, c] = 0.0
        sums.wt[0, c] = 0.0
        sums.wtt[0, c] = 0.0
    for i in range(len(y)):
        for c in range(w.shape[1]):
            sums.w[i + 1, c] = sums.w[i, c] + w[i, c]
            sums.wt[i + 1, c] = sums.wt[i, c] + w[i, c] * t[i]
            sums.wtt[i + 1, c] = sums.wtt[i, c] + w[i, c] * t[i] * t[i]
        for c in range(y.shape[1]):
            weighted = w[i, min(c, w.shape[1] - 1)] * y[i, c]
            sums.wy[i + 1, c] = sums.wy[i, c] + weighted
            sums.wty[i + 1, c] = sums.wty[i, c] + weighted * t[i]


@inline
def _gains(sums: Sums, start: int, stop: int) -> _Gains:
    shortest_line = max(_SHORTEST_LINE, len(sums.w) >> _LINE_RESOLUTION_BITS)
    sloped = sums.slope_penalty < math.inf and stop - start >= shortest_line
    sharing = 1  # channels with the same weights
    if sums.w.shape[1] == 1:
        sharing = sums.wy.shape[1]
    lo = np.uint64(start)  # unsigned indices need no test for a negative one
    hi = np.uint64(stop)
    level = 0.0
    slope = 0.0
    for column in range(sums.w.shape[1]):
        mass = sums.w[hi, column] - sums.w[lo, column]
        moment = sums.wt[hi, column] - sums.wt[lo, column]
        if mass <= 0.0:
            continue
        centre = moment / mass
        levels = 0.0
        slopes = 0.0
        for c in range(np.uint64(column), np.uint64(column + sharing)):
            total = sums.wy[hi, c] - sums.wy[lo, c]
            levels += total * total * sums.precision[c]
            if sloped:
                tilt = sums.wty[hi, c] - sums.wty[lo, c] - centre * total
                slopes += tilt * tilt * sums.precision[c]
        level += levels / mass
        spread = sums.wtt[hi, column] - sums.wtt[lo, column] - moment * centre
        if sloped and spread > _SPREAD_ROUNDING * sums.wtt[hi, column]:
            slope += slopes / spread
    return _Gains(level=level, slope=slope)


@step
def score(sums: Sums, start: int, stop: int) -> float:
    """Of rows start..stop - 1, as a line if that is worth its penalty, and else flat."""
    gains = _gains(sums, start, stop)
    return gains.level + max(gains.slope - sums.slope_penalty, 0.0)


@entry
def total_score(sums: Sums, bounds: np.ndarray) -> float:
    total = 0.0
    for j in range(len(bounds) - 1):
        total += score(sums, bounds[j], bounds[j + 1])
    return total


@entry
def sloped_segments(sums: Sums, bounds: np.ndarray) -> np.ndarray:
    """For each segment, whether a slope is worth its penalty."""
    sloped = np.empty(len(bounds) - 1, np.bool_)
    for j in range(len(sloped)):
        sloped[j] = _gains(sums, bounds[j], bounds[j + 1]).slope > sums.slope_penalty
    return sloped


def count_change_points(bounds: np.ndarray) -> int:
    """The bounds other than the two ends."""
    return len(bounds) - 2
