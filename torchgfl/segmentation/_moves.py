"""Local changes to a partition: move a change-point, add one, or drop one."""

import math

import numpy as np

from .._utils.jit import entry, step
from ._sums import Sums, count_change_points, score

_MAX_SWEEPS = 20
_SCORE_ROUNDING = 1e-14  # relative


@step
def _best_cut(sums: Sums, start: int, stop: int, cut: int) -> int:
    """The best place to cut a segment. Only a clear gain replaces `cut`, so ties stay put."""
    best = (score(sums, start, cut) + score(sums, cut, stop)) * (1.0 + _SCORE_ROUNDING)
    for t in range(start + sums.min_length, stop - sums.min_length + 1):
        total = score(sums, start, t) + score(sums, t, stop)
        if total > best:
            best = total
            cut = t
    return cut


@entry
def relocate(sums: Sums, bounds: np.ndarray) -> np.ndarray:
    """Move each change-point to its best place between its neighbours, until none moves."""
    bounds = bounds.copy()
    stale = np.ones(len(bounds), np.bool_)
    for _ in range(_MAX_SWEEPS):
        for j in range(1, len(bounds) - 1):
            if stale[j]:
                cut = _best_cut(sums, start=bounds[j - 1], stop=bounds[j + 1], cut=bounds[j])
                if cut != bounds[j]:
                    bounds[j] = cut
                    stale[j - 1] = True
                    stale[j + 1] = True
                stale[j] = False
    return bounds


@entry
def best_cuts(sums: Sums, bounds: np.ndarray) -> np.ndarray:
    """The best further cut of each segment, or its start if it is too short to cut."""
    cuts = bounds[:-1].copy()
    for j in range(len(cuts)):
        cuts[j] = _best_cut(sums, start=bounds[j], stop=bounds[j + 1], cut=bounds[j])
    return cuts


@entry
def removal_losses(sums: Sums, bounds: np.ndarray) -> np.ndarray:
    """What the score would lose without each bound alone. The two ends get inf."""
    losses = np.full(len(bounds), math.inf)
    for j in range(1, len(bounds) - 1):
        start = bounds[j - 1]
        cut = bounds[j]
        stop = bounds[j + 1]
        losses[j] = score(sums, start, cut) + score(sums, cut, stop) - score(sums, start, stop)
    return losses


def thin(sums: Sums, bounds: np.ndarray, *, size: int) -> np.ndarray:
    """Drop the least useful candidates until `size` are left."""
    while (excess := count_change_points(bounds) - size) > 0:
        losses = removal_losses(sums, bounds)
        rank = _ranks(losses)
        inner = rank[1:-1]
        # A loss counts on both neighbours staying, so of two neighbours only the lesser may go.
        lesser = (inner < rank[:-2]) & (inner < rank[2:])
        going = lesser & (inner < min(excess, len(bounds) // 2))
        bounds = np.delete(bounds, np.flatnonzero(going) + 1)
    return bounds


def _ranks(losses: np.ndarray) -> np.ndarray:
    """0 for the least. Even places win ties, so that half of a row of equals can go at once."""
    places = np.arange(len(losses))
    rank = np.empty(len(losses), np.int64)
    rank[np.lexsort((places % 2, losses))] = places
    return rank
