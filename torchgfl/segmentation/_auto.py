"""`select="auto"`: keep the change-points that the noise cannot explain.

Two accounts of a run compete. One has rare changes, perhaps on slopes, in noise with memory. The
other has frequent steps in white noise, which the first would take for memory or drift.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from . import _partition
from ._candidates import above_the_noise, enough_by_lars
from ._noise import Noise, fit_noise, price_of_a_change
from ._partition import Sums
from ._run import Rule, Run

_ROUNDS = 20
_SPARE = 150
# The noise is fitted to a finer segmentation than is reported, or missed steps would inflate it.
_FINER = 0.7
# A line explains 3/4 of a step, so at this share of the price it displaces no step worth keeping.
_SLOPE_PRICE = 0.8
_WHITE = 0.1  # a correlation of neighbouring residuals that is too small to matter


class _Account(NamedTuple):
    bounds: np.ndarray
    sums: Sums  # scored as the bounds were
    noise: Noise
    slopes: int


def choose(run: Run, rule: Rule, tick: Callable[[], object]) -> np.ndarray:
    """The bounds of the segments."""
    sums = run.sums(rule.min_length)
    best = _rare_changes(run, rule, sums, tick)
    if best.noise.memory > _WHITE or best.slopes:
        other = _frequent_steps(run, rule, sums, tick)
        if other is not None and len(other.bounds) > len(best.bounds) + 1:
            best = _describe(run, rule, best.sums, best.bounds)
            best = min(best, other, key=lambda account: _description_length(run, account))
    if rule.most is None or len(best.bounds) - 2 <= rule.most:
        return best.bounds
    return _partition.relocate(
        best.sums, _partition.best_of_size(best.sums, best.bounds, rule.most)
    )


def _describe(run: Run, rule: Rule, sums: Sums, bounds: np.ndarray) -> _Account:
    sloped = _partition.score_segments(sums, bounds)[1]
    noise = fit_noise(run.y, run.w, run.rows.astype(float), bounds, sloped, not rule.standardize)
    # Sums for slopes keep fewer digits than those for levels.
    least = np.minimum(100 * run.least_variance, 1) if sloped.any() else run.least_variance
    variance = np.maximum(noise.variance, least)
    surprise = np.maximum(noise.surprise, least)
    return _Account(
        bounds, sums, noise._replace(variance=variance, surprise=surprise), sloped.sum()
    )


def _rare_changes(run: Run, rule: Rule, sums: Sums, tick: Callable[[], object]) -> _Account:
    """Refit the noise and the change-points in turn until they agree.

    It starts from white noise, and so from too many change-points. From too few, true steps would
    pass for noise with a long memory.
    """
    p = run.y.shape[1]
    price = price_of_a_change(*run.y.shape)
    pool = above_the_noise(run) if rule.method == "exact" else enough_by_lars(run, sums, price)
    pool = _partition.thin(sums, pool, _SPARE, p + (price - p) / 3)
    seen: list[np.ndarray] = []

    def partition(price: float, flat: float = 1.0) -> tuple[Sums, np.ndarray, bool]:
        scored = sums._replace(slope_price=p + _SLOPE_PRICE * flat * (price - p))
        bounds = _partition.best_at_a_price(scored, pool, price)
        if not any(np.array_equal(bounds, before) for before in seen):  # those have been moved
            bounds = _partition.relocate(_as_needed(scored, bounds), bounds)
        return scored, bounds, any(np.array_equal(bounds, before) for before in seen)

    for _ in range(_ROUNDS):
        tick()
        scored, bounds, repeated = partition(p + _FINER * (price - p))
        if repeated:
            break
        seen.append(bounds)
        pool = run.bounds(pool, bounds, _partition.best_cuts(_as_needed(scored, bounds), bounds))
        account = _describe(run, rule, scored, bounds)
        sums = sums._replace(precision=1 / account.noise.variance)
        price = account.noise.price
    # The more segments slope, the less a slope costs, so that drift is not drawn as steps.
    scored, bounds, _ = partition(price, 1 - account.slopes / (len(account.bounds) + 1))
    return account._replace(bounds=bounds, sums=scored)


def _as_needed(sums: Sums, bounds: np.ndarray) -> Sums:
    """Scores with no slopes if no segment has one, which halves the cost of a pass."""
    if _partition.score_segments(sums, bounds)[1].any():
        return sums
    return sums._replace(slope_price=math.inf)


def _frequent_steps(
    run: Run, rule: Rule, sums: Sums, tick: Callable[[], object]
) -> _Account | None:
    """Flat segments in white noise, where a change costs less the more there are.

    None unless most of the steps would pass as rare ones too, and they leave white noise of about
    the size that neighbouring rows suggest.
    """
    n, p = run.y.shape
    k = len(run.y) // 5
    sums = sums._replace(precision=np.full(p, 2.0))  # so many steps inflate the first estimate
    pool = _partition.thin(sums, np.arange(n + 1), _SPARE, p + (price_of_a_change(5, p) - p) / 2)
    for done in range(_ROUNDS):
        tick()
        price = price_of_a_change(n / max(k, 1), p)
        bounds = _partition.relocate(sums, _partition.best_at_a_price(sums, pool, price))
        account = _describe(run, rule, sums, bounds)
        if done and abs(len(bounds) - 2 - k) <= k // 20:
            break
        k = len(bounds) - 2
        pool = run.bounds(pool, bounds)
        sums = sums._replace(precision=1 / account.noise.surprise)
    gains = _partition.removal_losses(sums, bounds)[1:-1]
    clear = len(gains) and np.median(gains) > account.noise.price
    white = account.noise.memory <= _WHITE and np.median(account.noise.surprise) > 0.2
    if clear and white:
        return account
    return None


def _description_length(run: Run, account: _Account) -> float:
    """Minus twice the log-likelihood, plus the price of the change-points and slopes."""
    n, p = run.y.shape
    k = len(account.bounds) - 2
    values = np.broadcast_to(np.count_nonzero(run.w, axis=0), p)
    price = _FINER * (price_of_a_change(n / max(k, 1), p, account.noise.coupling) - p)
    return math.fsum(values * np.log(account.noise.surprise)) + price * (
        k + _SLOPE_PRICE * account.slopes
    )
