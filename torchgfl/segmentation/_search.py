"""Segment one run of rows: over-segment it, pick the best subset, and choose how many to keep."""

import math
from collections.abc import Callable

import numpy as np

from . import _partition
from ._auto import choose
from ._candidates import first_on_path
from ._run import Rule, Run

_SPARE = 300  # candidates beyond the count wanted, for dynamic programming to choose among
_TABLE_STEPS = 1e7  # with few change-points there are more, up to about this much work
_PAPER_CANDIDATES = 100
_KINK = 0.5
_ROUNDS = 20


def search(run: Run, rule: Rule, tick: Callable[[], object]) -> np.ndarray:
    """The bounds of the segments, as positions in the run. `tick` is called now and then."""
    n = len(run.y)
    if rule.exactly is not None:
        return _with_count(run, rule, rule.exactly, tick)
    if n < 2 * rule.min_length or rule.most == 0 or not run.y.any():
        return run.bounds()
    if rule.select == "kink":
        return _at_the_kink(run, rule)
    return choose(run, rule, tick)


def _with_count(run: Run, rule: Rule, k: int, tick: Callable[[], object]) -> np.ndarray:
    n = len(run.y)
    sums = run.sums(rule.min_length)
    if k == 0:
        return run.bounds()
    grid = np.arange(1, k + 1) * n // (k + 1)  # so that some subset always fits min_length
    if rule.select == "kink":
        candidates = first_on_path(run, rule.method, max(k, _kink_candidates(n, rule)))
        if len(candidates) - 2 < k or rule.min_length > 1:
            candidates = run.bounds(candidates, grid)
        return _partition.best_of_size(sums, candidates, k)
    # The path can miss brief bumps, so merging upwards from single rows adds candidates too.
    size = 2 * k + max(_SPARE, int(math.sqrt(_TABLE_STEPS / k / run.y.shape[1] ** 0.5)))
    pool = _partition.thin(sums, np.arange(n + 1), size)
    if n > size + 1:
        pool = run.bounds(pool, first_on_path(run, rule.method, 2 * k + 20, 4 * k + 40))
    bounds = run.bounds(grid)
    best = -math.inf
    whole = run.sum_of_squares()
    for _ in range(_ROUNDS):
        tick()
        found = _partition.best_of_size(sums, run.bounds(pool, bounds), k)
        found = _partition.relocate(sums, found)
        score = _partition.score_segments(sums, found)[0]
        if score - best <= 1e-5 * abs(whole - score):
            if score > best:
                return found
            return bounds
        bounds = found
        best = score
        moves = (bounds + shift for shift in {-rule.min_length, -1, 1, rule.min_length})
        pool = run.bounds(pool, _partition.best_cuts(sums, bounds), *moves)
    return bounds


def _kink_candidates(n: int, rule: Rule) -> int:
    if rule.most is None:
        return min(_PAPER_CANDIDATES, max(n // 4, 1))
    return min(rule.most, n - 1)


def _at_the_kink(run: Run, rule: Rule) -> np.ndarray:
    """The paper's rule: the last size at which the normalised error curve still bends."""
    candidates = first_on_path(run, rule.method, _kink_candidates(len(run.y), rule))
    subsets = _partition.best_of_each_size(
        run.sums(rule.min_length), candidates, 0, len(candidates) - 2
    )
    scores = subsets.scores[np.isfinite(subsets.scores)][1:]  # of 1, 2, ... change-points
    if len(scores) < 3 or scores[-1] <= scores[0]:
        return subsets.bounds(min(len(scores), 1))
    # With no error left the curve would go on flat, and the last size is a kink too.
    whole = run.sum_of_squares()
    if scores[-1] >= whole * (1 - 1e-12):
        return subsets.bounds(int(np.argmax(scores >= whole * (1 - 1e-12))) + 1)
    J = (scores[-1] - scores) / (scores[-1] - scores[0]) * (len(scores) - 1) + 1
    bends = np.flatnonzero(np.diff(J, 2) > _KINK)
    return subsets.bounds(bends[-1] + 2 if len(bends) else 1)


def error_curve(run: Run, chosen: np.ndarray, rule: Rule) -> tuple[np.ndarray, np.ndarray]:
    """Sizes around the chosen one, and the squared error of the best subset of each."""
    k = len(chosen) - 2
    sums = run.sums(rule.min_length)
    most = min(k + min(k + 10, 100), len(run.y) - 1)
    pool = run.bounds(first_on_path(run, rule.method, most, 2 * most), chosen)
    pool = run.bounds(_partition.thin(sums, pool, most + 100), chosen)
    scores = _partition.best_of_each_size(
        sums, pool, max(k - 100, 0), min(most, len(pool) - 2)
    ).scores
    sizes = np.flatnonzero(np.isfinite(scores))
    return sizes, np.maximum(run.sum_of_squares() - scores[sizes], 0)
