"""Prefix sums over a run, from which any segment is scored in O(p).

A segment's score is the squared error that fitting its means removes, so the best partition has the
largest total. `bounds` are sorted positions that start with 0 and end with n.
"""

from typing import NamedTuple

import numpy as np

from .._utils.jit import entry, step


class Sums(NamedTuple):
    """Prefix sums over the rows, of n + 1 rows each."""

    w: np.ndarray  # of the cells' weights: one column, if no cell is missing
    wy: np.ndarray
    min_length: int


def make_sums(y: np.ndarray, *, w: np.ndarray, min_length: int) -> Sums:
    """From values (n, p) and weights (n, p) or (n, 1)."""
    n, p = y.shape
    sums = Sums(w=np.zeros((n + 1, w.shape[1])), wy=np.zeros((n + 1, p)), min_length=min_length)
    _accumulate(sums, y, w)
    return sums


@entry
def _accumulate(sums: Sums, y: np.ndarray, w: np.ndarray) -> None:
    for i in range(len(y)):
        for c in range(w.shape[1]):
            sums.w[i + 1, c] = sums.w[i, c] + w[i, c]
        for c in range(y.shape[1]):
            sums.wy[i + 1, c] = sums.wy[i, c] + w[i, min(c, w.shape[1] - 1)] * y[i, c]


@step
def score(sums: Sums, start: int, stop: int) -> float:
    """Of rows start..stop - 1."""
    sharing = 1  # channels with the same weights
    if sums.w.shape[1] == 1:
        sharing = sums.wy.shape[1]
    lo = np.uint64(start)  # unsigned indices need no test for a negative one
    hi = np.uint64(stop)
    gain = 0.0
    for column in range(sums.w.shape[1]):
        mass = sums.w[hi, column] - sums.w[lo, column]
        if mass <= 0.0:
            continue
        squares = 0.0
        for c in range(np.uint64(column), np.uint64(column + sharing)):
            total = sums.wy[hi, c] - sums.wy[lo, c]
            squares += total * total
        gain += squares / mass
    return gain


@entry
def total_score(sums: Sums, bounds: np.ndarray) -> float:
    total = 0.0
    for j in range(len(bounds) - 1):
        total += score(sums, bounds[j], bounds[j + 1])
    return total


def count_change_points(bounds: np.ndarray) -> int:
    """The bounds other than the two ends."""
    return len(bounds) - 2
