"""Segment one run of rows: over-segment it, pick the best subset, and choose how many to keep."""

import math
from collections.abc import Callable

import numpy as np

from .._cpu.lars import find_path
from .._edges import edge_weights
from .._problem import make_options
from . import _noise, _partition
from ._paths import search_count
from ._run import Rule, Run

_SPARE = 300  # candidates beyond the count wanted, for dynamic programming to choose among
_TABLE_STEPS = 1e7  # with few change-points there are more, up to about this much work
_PAPER_CANDIDATES, _KINK = 100, 0.5
_ROUNDS = 20
# The noise is fitted to a finer segmentation than is reported, or missed steps would inflate it.
_FINER = 0.7
# A line explains 3/4 of a step, so at this share of the price it displaces no step worth keeping.
_SLOPE_PRICE = 0.8


def search(run: Run, rule: Rule, tick: Callable[[], object]) -> np.ndarray:
    """The bounds of the segments, as positions in the run. `tick` is called now and then."""
    n = len(run.y)
    if rule.exactly is not None:
        return _with_count(run, rule, rule.exactly, tick)
    if n < 2 * rule.min_length or rule.most == 0 or not run.y.any():
        return run.bounds()
    return _at_the_kink(run, rule) if rule.select == "kink" else _automatic(run, rule, tick)


def _first(run: Run, method: str, least: int, most: int) -> np.ndarray:
    """The first change-points on the path of the weighted group fused Lasso."""
    problem, edges = run.problem("position"), len(run.y) - 1
    if least >= edges:
        return run.bounds(np.arange(edges + 1))
    if method == "exact":
        return run.bounds(search_count(problem, least, most)[0][0])
    weights = edge_weights(problem.y, None, True, None)[0].numpy()
    return run.bounds(find_path(run.y, weights, least)[0])


def _above_the_noise(run: Run) -> np.ndarray:
    """The jumps of a roughly solved prox, at a lam low enough to keep even a two-row segment.

    Its weights are uniform, because a short segment needs the same evidence wherever it is.
    """
    problem, (n, p) = run.problem("uniform"), run.y.shape
    lam = problem.strength(math.sqrt(_noise.price_of_a_change(n, p)), "lam")
    state = problem.solve(lam, make_options(tol=0.1))[1]
    return run.bounds(np.flatnonzero(state[0].numpy() > 0))


def _with_count(run: Run, rule: Rule, k: int, tick: Callable[[], object]) -> np.ndarray:
    n, sums = len(run.y), run.sums(rule.min_length)
    if k == 0:
        return run.bounds()
    grid = np.arange(1, k + 1) * n // (k + 1)  # so that some subset always fits min_length
    if rule.select == "kink":
        candidates = _first(run, rule.method, *(max(k, _kink_candidates(n, rule)),) * 2)
        if len(candidates) - 2 < k or rule.min_length > 1:
            candidates = run.bounds(candidates, grid)
        return _partition.best_of_size(sums, candidates, k)
    # The path can miss brief bumps, so merging upwards from single rows adds candidates too.
    size = 2 * k + max(_SPARE, int(math.sqrt(_TABLE_STEPS / k / run.y.shape[1] ** 0.5)))
    pool = _partition.thin(sums, np.arange(n + 1), size)
    if n > size + 1:
        pool = run.bounds(pool, _first(run, rule.method, 2 * k + 20, 4 * k + 40))
    bounds, best, whole = run.bounds(grid), -math.inf, (run.w * run.y**2).sum()
    for _ in range(_ROUNDS):
        tick()
        found = _partition.best_of_size(sums, run.bounds(pool, bounds), k)
        found = _partition.relocate(sums, found)
        score = _partition.score_segments(sums, found)[0]
        if score - best <= 1e-5 * abs(whole - score):
            return found if score > best else bounds
        bounds, best = found, score
        moves = (bounds + shift for shift in {-rule.min_length, -1, 1, rule.min_length})
        pool = run.bounds(pool, _partition.best_cuts(sums, bounds), *moves)
    return bounds


def _kink_candidates(n: int, rule: Rule) -> int:
    return min(_PAPER_CANDIDATES, max(n // 4, 1)) if rule.most is None else min(rule.most, n - 1)


def _at_the_kink(run: Run, rule: Rule) -> np.ndarray:
    """The paper's rule: the last size at which the normalised error curve still bends."""
    candidates = _first(run, rule.method, *(_kink_candidates(len(run.y), rule),) * 2)
    subsets = _partition.best_of_each_size(
        run.sums(rule.min_length), candidates, 0, len(candidates) - 2
    )
    scores = subsets.scores[np.isfinite(subsets.scores)][1:]  # of 1, 2, ... change-points
    if len(scores) < 3 or scores[-1] <= scores[0]:
        return subsets.bounds(min(len(scores), 1))
    # With no error left the curve would go on flat, and the last size is a kink too.
    whole = float((run.w * run.y**2).sum())
    if scores[-1] >= whole * (1 - 1e-12):
        return subsets.bounds(int(np.argmax(scores >= whole * (1 - 1e-12))) + 1)
    J = (scores[-1] - scores) / (scores[-1] - scores[0]) * (len(scores) - 1) + 1
    bends = np.flatnonzero(np.diff(J, 2) > _KINK)
    return subsets.bounds(bends[-1] + 2 if len(bends) else 1)


def _automatic(run: Run, rule: Rule, tick: Callable[[], object]) -> np.ndarray:
    """Keep the change-points that the noise cannot explain, refitting the noise until both agree.

    It starts from white noise, and so from too many change-points. From too few, true steps would
    pass for noise with a long memory.
    """
    p, t = run.y.shape[1], run.rows.astype(float)
    sums, price = run.sums(rule.min_length), _noise.price_of_a_change(*run.y.shape)
    pool = _above_the_noise(run) if rule.method == "exact" else _enough_by_lars(run, sums, price)
    pool = _partition.thin(sums, pool, _SPARE, p + (price - p) / 3)
    variance = np.ones(p)
    seen: list[np.ndarray] = []

    def partition(pool: np.ndarray, price: float) -> tuple[_partition.Sums, np.ndarray, bool]:
        scored = sums._replace(precision=1 / variance, slope_price=p + _SLOPE_PRICE * (price - p))
        bounds = _partition.best_at_a_price(scored, pool, price)
        if not any(np.array_equal(bounds, before) for before in seen):  # those have been moved
            bounds = _partition.relocate(scored, bounds)
        return scored, bounds, any(np.array_equal(bounds, before) for before in seen)

    for _ in range(_ROUNDS):
        tick()
        scored, bounds, repeated = partition(pool, p + _FINER * (price - p))
        if repeated:
            break
        seen.append(bounds)
        pool = run.bounds(pool, bounds, _partition.best_cuts(scored, bounds))
        sloped = _partition.score_segments(scored, bounds)[1]
        noise = _noise.fit_noise(run.y, run.w, t, bounds, sloped, pooled=not rule.standardize)
        variance, price = np.maximum(noise.variance, run.least_variance), noise.price
    scored, bounds, _ = partition(pool, price)
    if rule.most is not None and len(bounds) - 2 > rule.most:
        bounds = _partition.relocate(scored, _partition.best_of_size(scored, bounds, rule.most))
    return bounds


def _enough_by_lars(run: Run, sums: _partition.Sums, price: float) -> np.ndarray:
    """Run LARS for longer and longer, until most of what it finds is noise."""
    k = _PAPER_CANDIDATES
    while True:
        pool = _first(run, "lars", k, k)
        if len(pool) - 2 < k or 4 * len(_partition.best_at_a_price(sums, pool, price)) < k:
            return pool
        k *= 3


def error_curve(run: Run, chosen: np.ndarray, rule: Rule) -> tuple[np.ndarray, np.ndarray]:
    """Sizes around the chosen one, and the squared error of the best subset of each."""
    k, sums = len(chosen) - 2, run.sums(rule.min_length)
    most = min(k + min(k + 10, 100), len(run.y) - 1)
    pool = run.bounds(_first(run, rule.method, most, 2 * most), chosen)
    pool = run.bounds(_partition.thin(sums, pool, most + 100), chosen)
    scores = _partition.best_of_each_size(
        sums, pool, max(k - 100, 0), min(most, len(pool) - 2)
    ).scores
    sizes = np.flatnonzero(np.isfinite(scores))
    return sizes, np.maximum((run.w * run.y**2).sum() - scores[sizes], 0)
