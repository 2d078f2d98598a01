"""The least-squares partition among candidate positions, by dynamic programming.

`candidates`, like `bounds`, are sorted positions that start with 0 and end with n.
"""

import math
from typing import NamedTuple

import numpy as np

from .._utils.jit import entry, inline
from .._utils.room import require_room
from ._moves import removal_losses, thin
from ._sums import Sums, count_change_points, score

_LARGEST_TABLE = 5e8  # steps of dynamic programming
_MAX_BISECTIONS = 24
_BRACKET_GROWTH = 4  # the factor between penalties tried, until the count is bracketed


@entry
def best_with_penalty(sums: Sums, candidates: np.ndarray, penalty: float) -> np.ndarray:
    """The bounds with the best score less `penalty` a segment, by pruned dynamic programming.

    That is the best subset of the best size. The pruning is that of PELT (Killick et al. 2012).
    """
    count = len(candidates)
    best = np.full(count, -math.inf)
    previous = np.zeros(count, np.int64)
    alive = np.zeros(count, np.int64)  # its first `size` can still start the last segment
    reached = np.empty(count)
    expiry = np.full(count, math.inf)
    best[0] = 0.0
    size = 1
    for i in range(1, count):
        stop = candidates[i]
        for j in range(size):
            start = candidates[alive[j]]
            reached[j] = best[alive[j]] + score(sums, start, stop)
            if stop - start >= sums.min_length and reached[j] - penalty > best[i]:
                best[i] = reached[j] - penalty
                previous[i] = alive[j]
        kept = 0
        for j in range(size):
            if reached[j] < best[i]:  # beaten by i, as soon as i can start a segment
                expiry[alive[j]] = min(expiry[alive[j]], stop + sums.min_length)
            if expiry[alive[j]] > stop + 1:
                alive[kept] = alive[j]
                kept += 1
        alive[kept] = i
        size = kept + 1
    bounds = np.zeros(count, np.int64)
    first = _trace_back(candidates, previous, bounds)
    return bounds[first:]


@inline
def _trace_back(candidates: np.ndarray, previous: np.ndarray, bounds: np.ndarray) -> int:
    """Write the chosen candidates at the end of `bounds`, and return where they start."""
    first = len(bounds) - 1
    i = len(candidates) - 1
    while i > 0:
        bounds[first] = candidates[i]
        first -= 1
        i = previous[i]
    bounds[first] = 0
    return first


class Subsets(NamedTuple):
    """The best subset of the candidates for each size."""

    candidates: np.ndarray
    scores: np.ndarray  # by size; -inf where there is none
    back: np.ndarray  # [size, candidates skipped so far]: how many were skipped a segment earlier

    def bounds(self, size: int) -> np.ndarray:
        chosen = [len(self.candidates) - 1]
        skipped = count_change_points(self.candidates) - size
        for j in range(size, 0, -1):
            skipped = self.back[j, skipped]
            chosen.append(j + skipped)
        return self.candidates[[0, *reversed(chosen)]]


def check_table(*, candidates: int, slack: int, most: int) -> None:
    require_room(
        (8 * candidates + 4 * most) * slack,
        purpose=f"choosing among {candidates - 2:,} candidates",
        remedy="Lower max_change_points, cut the rows into groups, or use select='auto'.",
    )


def best_of_each_size(sums: Sums, candidates: np.ndarray, *, least: int, most: int) -> Subsets:
    """Dynamic programming for `least` to `most` change-points."""
    slack = count_change_points(candidates) - least
    check_table(candidates=len(candidates), slack=slack, most=most)
    scores, back = _fill_table(sums, candidates, slack=slack, most=most)
    return Subsets(candidates=candidates, scores=scores, back=back)


def best_of_size(sums: Sums, candidates: np.ndarray, k: int) -> np.ndarray:
    """The best k of the candidates.

    The table costs k times the square of the spare candidates. Where that is too much, a search on
    the penalty first keeps only the best subsets of the nearest sizes on either side of k.
    """
    if k * (len(candidates) - k) ** 2 > _LARGEST_TABLE:
        fewer, more = _nearest_sizes(sums, candidates, k)
        if count_change_points(more) == k:
            return more
        candidates = np.union1d(more, fewer)
    return best_of_each_size(sums, candidates, least=k, most=k).bounds(k)


def _nearest_sizes(sums: Sums, candidates: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Bisect the penalty for the best bounds with under k change-points, and with k or more."""
    fewer = candidates[[0, -1]]
    more = candidates
    low = 0.0
    high = math.inf
    losses = removal_losses(sums, thin(sums, candidates, size=k))[1:-1]
    penalty = float(np.median(losses)) / _BRACKET_GROWTH
    for _ in range(_MAX_BISECTIONS):
        bounds = best_with_penalty(sums, candidates, penalty)
        if count_change_points(bounds) >= k:
            more = bounds
            low = penalty
        else:
            fewer = bounds
            high = penalty
        if count_change_points(more) == k:
            break
        if low == 0:
            penalty /= _BRACKET_GROWTH
        elif high < math.inf:
            penalty = math.sqrt(low * high)
        else:
            penalty *= _BRACKET_GROWTH
    return fewer, more


@inline
def _score_pairs(sums: Sums, candidates: np.ndarray, table: np.ndarray) -> None:
    """table[i, d] scores the segment that ends at candidate i and passes over d others."""
    for i in range(1, len(candidates)):
        for d in range(min(table.shape[1], i)):
            if candidates[i] - candidates[i - 1 - d] >= sums.min_length:
                table[i, d] = score(sums, candidates[i - 1 - d], candidates[i])


@entry
def _fill_table(
    sums: Sums, candidates: np.ndarray, slack: int, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The `scores` and `back` of `Subsets`, where up to `slack` candidates may be skipped."""
    last = len(candidates) - 1
    table = np.full((last + 1, slack + 1), -math.inf)
    _score_pairs(sums, candidates, table)
    scores = np.full(most + 1, -math.inf)
    back = np.zeros((most + 1, slack + 1), np.int32)
    best = np.full(slack + 1, -math.inf)
    best[0] = 0.0
    for j in range(most + 1):  # segment j ends at candidate j + 1 + skipped
        for skipped in range(min(slack, last - j - 1), -1, -1):
            top = -math.inf
            for before in range(skipped + 1):
                total = best[before] + table[j + 1 + skipped, skipped - before]
                if total > top:
                    top = total
                    back[j, skipped] = before
            best[skipped] = top
        if last - j - 1 <= slack:
            scores[j] = best[last - j - 1]
    return scores, back
