"""Least-squares partitions over a set of candidate positions.

A segment's score is the squared error that fitting it removes, so the best partition has the
largest total. `bounds` and `candidates` are sorted positions that start with 0 and end with n.
"""

import math
from typing import NamedTuple

import numpy as np

from .._utils.jit import entry, inline, step

_SWEEPS = 20
_BISECTIONS = 24
_LARGEST_TABLE = 5e8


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
    slope_price: float  # a segment may be a straight line for this much; inf keeps it flat
    min_length: int


def make_sums(y: np.ndarray, w: np.ndarray, t: np.ndarray, min_length: int) -> Sums:
    """From values (n, p), weights (n, p) or (n, 1) and positions (n,)."""
    arrays = (np.empty((len(y) + 1, x.shape[1])) for x in (w, w, w, y, y))
    sums = Sums._make((*arrays, np.ones(y.shape[1]), math.inf, min_length))
    _accumulate(sums, y, w, t - t.mean())
    return sums


@entry
def _accumulate(sums: Sums, y: np.ndarray, w: np.ndarray, t: np.ndarray) -> None:
    for c in range(y.shape[1]):
        sums.wy[0, c] = sums.wty[0, c] = 0.0
    for c in range(w.shape[1]):
        sums.w[0, c] = sums.wt[0, c] = sums.wtt[0, c] = 0.0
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
def _parts(sums: Sums, a: int, b: int) -> tuple[float, float]:
    """What the means of rows a..b - 1 remove from the squared error, and what slopes would add."""
    level = slope = 0.0
    # Prefix sums of t^2 have no digits left for a line much shorter than the signal.
    sloped = sums.slope_price < math.inf and b - a >= max(4, len(sums.w) >> 12)
    sharing = sums.wy.shape[1] if sums.w.shape[1] == 1 else 1  # channels with the same weights
    lo = np.uint64(a)  # unsigned indices need no test for a negative one
    hi = np.uint64(b)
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
        if sloped and spread > 1e-13 * sums.wtt[hi, column]:
            slope += slopes / spread
    return level, slope


@step
def _score(sums: Sums, a: int, b: int) -> float:
    level, slope = _parts(sums, a, b)
    return level + max(slope - sums.slope_price, 0.0)


@entry
def score_segments(sums: Sums, bounds: np.ndarray) -> tuple[float, np.ndarray]:
    """The total score, and which segments pay for a slope."""
    total = 0.0
    sloped = np.empty(len(bounds) - 1, np.bool_)
    for j in range(len(sloped)):
        total += _score(sums, bounds[j], bounds[j + 1])
        sloped[j] = _parts(sums, bounds[j], bounds[j + 1])[1] > sums.slope_price
    return total, sloped


@step
def _best_cut(sums: Sums, a: int, b: int, cut: int) -> int:
    """The best place to cut rows a..b - 1. Only a clear gain replaces `cut`, so ties stay put."""
    best = (_score(sums, a, cut) + _score(sums, cut, b)) * (1.0 + 1e-14)
    for t in range(a + sums.min_length, b - sums.min_length + 1):
        score = _score(sums, a, t) + _score(sums, t, b)
        if score > best:
            best = score
            cut = t
    return cut


@entry
def relocate(sums: Sums, bounds: np.ndarray) -> np.ndarray:
    """Move each change-point to its best place between its neighbours, until none moves."""
    bounds, stale = bounds.copy(), np.ones(len(bounds), np.bool_)
    for _ in range(_SWEEPS):
        for j in range(1, len(bounds) - 1):
            if stale[j]:
                cut = _best_cut(sums, bounds[j - 1], bounds[j + 1], bounds[j])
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
        cuts[j] = _best_cut(sums, bounds[j], bounds[j + 1], bounds[j])
    return cuts


@entry
def removal_losses(sums: Sums, bounds: np.ndarray) -> np.ndarray:
    """What the score would lose without each bound alone. The two ends get inf."""
    losses = np.full(len(bounds), math.inf)
    for j in range(1, len(bounds) - 1):
        a = bounds[j - 1]
        t = bounds[j]
        b = bounds[j + 1]
        losses[j] = _score(sums, a, t) + _score(sums, t, b) - _score(sums, a, b)
    return losses


def thin(sums: Sums, bounds: np.ndarray, size: int, ceiling: float = math.inf) -> np.ndarray:
    """Drop the least useful candidates until `size` are left, but none worth `ceiling` or more."""
    while (excess := len(bounds) - 2 - size) > 0:
        losses = removal_losses(sums, bounds)
        # A loss counts on both neighbours staying, so of two neighbours only the lesser may go.
        rank = np.empty(len(losses), np.int64)
        rank[np.lexsort((np.arange(len(losses)) % 2, losses))] = np.arange(len(losses))
        lesser = (rank[1:-1] < rank[:-2]) & (rank[1:-1] < rank[2:])
        going = lesser & (rank[1:-1] < min(excess, len(bounds) // 2)) & (losses[1:-1] < ceiling)
        if not going.any():
            break
        bounds = np.delete(bounds, np.flatnonzero(going) + 1)
    return bounds


@entry
def best_at_a_price(sums: Sums, candidates: np.ndarray, price: float) -> np.ndarray:
    """The bounds with the best score less `price` a segment, by pruned dynamic programming.

    That is the best subset of the best size. The pruning is that of PELT (Killick et al. 2012).
    """
    count = len(candidates)
    best = np.full(count, -math.inf)
    back = np.zeros(count, np.int64)
    alive = np.zeros(count, np.int64)
    reached = np.empty(count)
    expiry = np.full(count, math.inf)
    best[0] = 0.0
    size = 1
    margin = sums.slope_price if sums.slope_price < math.inf else 0.0
    for i in range(1, count):
        end = candidates[i]
        for j in range(size):
            start = candidates[alive[j]]
            reached[j] = best[alive[j]] + _score(sums, start, end)
            if end - start >= sums.min_length and reached[j] - price > best[i]:
                best[i] = reached[j] - price
                back[i] = alive[j]
        kept = 0
        for j in range(size):
            if reached[j] + margin < best[i]:  # beaten by i, as soon as i can start a segment
                expiry[alive[j]] = min(expiry[alive[j]], end + sums.min_length)
            if expiry[alive[j]] > end + 1:
                alive[kept] = alive[j]
                kept += 1
        alive[kept] = i
        size = kept + 1
    i = count - 1
    size = 0
    while i > 0:
        alive[count - 1 - size] = candidates[i]
        i = back[i]
        size = size + 1
    alive[count - 1 - size] = 0
    return alive[count - 1 - size :]


class Subsets(NamedTuple):
    """The best subset of the candidates for each size."""

    candidates: np.ndarray
    scores: np.ndarray  # by size; -inf where there is none
    back: np.ndarray  # [size, candidates skipped so far]: how many were skipped a segment earlier

    def bounds(self, size: int) -> np.ndarray:
        chosen = [len(self.candidates) - 1]
        skipped = len(self.candidates) - 2 - size
        for j in range(size, 0, -1):
            skipped = self.back[j, skipped]
            chosen.append(j + skipped)
        return self.candidates[[0, *reversed(chosen)]]


def best_of_each_size(sums: Sums, candidates: np.ndarray, least: int, most: int) -> Subsets:
    """Dynamic programming for `least` to `most` change-points."""
    return Subsets(candidates, *_fill_table(sums, candidates, len(candidates) - 2 - least, most))


def best_of_size(sums: Sums, candidates: np.ndarray, k: int) -> np.ndarray:
    """The best k of the candidates.

    The table costs k times the square of the spare candidates. Where that is too much, a search on
    the price first keeps only the best subsets of the nearest sizes on either side of k.
    """
    if k * (len(candidates) - k) ** 2 > _LARGEST_TABLE:
        more = candidates
        fewer = candidates[[0, -1]]
        low = 0.0
        high = math.inf
        price = float(np.median(removal_losses(sums, thin(sums, candidates, k))[1:-1])) / 4
        for _ in range(_BISECTIONS):
            bounds = best_at_a_price(sums, candidates, price)
            if len(bounds) - 2 >= k:
                more = bounds
                low = price
            else:
                fewer = bounds
                high = price
            if len(more) - 2 == k:
                return more
            price = (
                math.sqrt(low * high) if low and high < math.inf else price * (4 if low else 0.25)
            )
        candidates = np.union1d(more, fewer)
    return best_of_each_size(sums, candidates, k, k).bounds(k)


@entry
def _fill_table(
    sums: Sums, candidates: np.ndarray, slack: int, most: int
) -> tuple[np.ndarray, np.ndarray]:
    last = len(candidates) - 1
    # table[i, d] scores the segment that ends at candidate i and passes over d others.
    table = np.full((last + 1, slack + 1), -math.inf)
    for i in range(1, last + 1):
        for d in range(min(slack + 1, i)):
            if candidates[i] - candidates[i - 1 - d] >= sums.min_length:
                table[i, d] = _score(sums, candidates[i - 1 - d], candidates[i])
    scores = np.full(most + 1, -math.inf)
    back = np.zeros((most + 1, slack + 1), np.int32)
    best = np.full(slack + 1, -math.inf)
    best[0] = 0.0
    for j in range(most + 1):  # segment j ends at candidate j + 1 + skipped
        for skipped in range(min(slack, last - j - 1), -1, -1):
            top = -math.inf
            for before in range(skipped + 1):
                score = best[before] + table[j + 1 + skipped, skipped - before]
                if score > top:
                    top = score
                    back[j, skipped] = before
            best[skipped] = top
        if last - j - 1 <= slack:
            scores[j] = best[last - j - 1]
    return scores, back
