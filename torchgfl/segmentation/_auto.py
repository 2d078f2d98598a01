"""`select="auto"`: keep the change-points that the noise cannot explain.

Two models of a run compete. One has rare changes, perhaps on slopes, in autocorrelated noise. The
other has frequent steps in white noise, which the first would take for autocorrelation or drift.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ._candidates import above_the_noise, enough_by_lars
from ._moves import best_cuts, relocate, removal_losses, thin
from ._noise import Noise, change_penalty, fit_noise
from ._partition import best_of_size, best_with_penalty
from ._run import Rule, Run
from ._sums import Sums, count_change_points, sloped_segments

_MAX_ROUNDS = 20
_SPARE_CANDIDATES = 150
_WHITE = 0.1  # an autocorrelation that is too small to matter
_SLOPE_ROUNDING = 100  # sums for slopes keep fewer digits than those for levels, by this factor

# Cutting pure noise gains p on average, so these scale the part of a penalty that is above p.
# The noise is fitted to a finer segmentation than is reported, or missed steps would inflate it.
_FINER_SHARE = 0.7
# A line explains 3/4 of a step, so at this share it displaces no step worth keeping.
_SLOPE_SHARE = 0.8
# Thinning keeps every candidate that gains at least the penalty with that part divided by these.
_RARE_CANDIDATE_DIVISOR = 3
_FREQUENT_CANDIDATE_DIVISOR = 2

# The model of frequent steps.
_FIRST_SEGMENT_LENGTH = 5
_FIRST_PRECISION = 2.0  # so many steps inflate the first estimate of the noise
_SETTLED_ONE_IN = 20  # the count has settled once it moves by no more than one in this many
_LEAST_INNOVATION_VARIANCE = 0.2  # of what neighbouring rows suggest


class _Model(NamedTuple):
    bounds: np.ndarray
    sums: Sums  # scored as the bounds were
    noise: Noise
    slopes: int  # how many segments have one


def above_penalty(run: Run, rule: Rule, *, tick: Callable[[], object]) -> np.ndarray:
    """The bounds of the segments."""
    model = _best_model(run, rule, tick=tick)
    if rule.most is None or count_change_points(model.bounds) <= rule.most:
        return model.bounds
    return relocate(model.sums, best_of_size(model.sums, model.bounds, rule.most))


def _best_model(run: Run, rule: Rule, *, tick: Callable[[], object]) -> _Model:
    sums = run.sums(min_length=rule.min_length)
    rare = _rare_changes(run, rule, sums, tick=tick)
    may_hide_steps = rare.noise.autocorrelation > _WHITE or rare.slopes > 0
    if not may_hide_steps:
        return rare
    frequent = _frequent_steps(run, rule, sums, tick=tick)
    if frequent is None or len(frequent.bounds) <= len(rare.bounds) + 1:
        return rare
    rare = _fit_model(run, rule, sums=rare.sums, bounds=rare.bounds)  # its noise was a finer one's
    return min(rare, frequent, key=lambda model: _description_length(run, model))


def _fit_model(run: Run, rule: Rule, *, sums: Sums, bounds: np.ndarray) -> _Model:
    sloped = sloped_segments(sums, bounds)
    noise = fit_noise(run, bounds=bounds, sloped=sloped, pooled=not rule.standardize)
    least = run.least_variance
    if sloped.any():
        least = np.minimum(_SLOPE_ROUNDING * least, 1)
    noise = noise._replace(
        long_run_variance=np.maximum(noise.long_run_variance, least),
        innovation_variance=np.maximum(noise.innovation_variance, least),
    )
    return _Model(bounds=bounds, sums=sums, noise=noise, slopes=sloped.sum())


def _rare_changes(run: Run, rule: Rule, sums: Sums, *, tick: Callable[[], object]) -> _Model:
    """Refit the noise and the change-points in turn until they agree.

    It starts from white noise, and so from too many change-points. From too few, true steps would
    pass for strongly autocorrelated noise.
    """
    n, p = run.y.shape
    penalty = change_penalty(n=n, p=p)
    candidates = _rare_candidates(run, rule, sums, penalty=penalty)
    seen: list[np.ndarray] = []
    for _ in range(_MAX_ROUNDS):
        tick()
        finer = _scaled(penalty, share=_FINER_SHARE, p=p)
        sums = sums._replace(slope_penalty=_scaled(finer, share=_SLOPE_SHARE, p=p))
        bounds = _best_bounds(sums, candidates, penalty=finer, relocated=seen)
        if _is_among(bounds, seen):
            break
        seen.append(bounds)
        further = best_cuts(_flat_if_possible(sums, bounds), bounds)
        candidates = run.bounds(candidates, bounds, further)
        model = _fit_model(run, rule, sums=sums, bounds=bounds)
        sums = sums._replace(precision=1 / model.noise.long_run_variance)
        penalty = model.noise.penalty
    # The more segments slope, the less a slope costs, so that drift is not drawn as steps.
    flat_share = 1 - model.slopes / (len(model.bounds) + 1)
    sums = sums._replace(slope_penalty=_scaled(penalty, share=_SLOPE_SHARE * flat_share, p=p))
    bounds = _best_bounds(sums, candidates, penalty=penalty, relocated=seen)
    return model._replace(bounds=bounds, sums=sums)


def _rare_candidates(run: Run, rule: Rule, sums: Sums, *, penalty: float) -> np.ndarray:
    if rule.method == "exact":
        candidates = above_the_noise(run)
    else:
        candidates = enough_by_lars(run, sums, penalty=penalty)
    p = run.y.shape[1]
    ceiling = p + (penalty - p) / _RARE_CANDIDATE_DIVISOR
    return thin(sums, candidates, size=_SPARE_CANDIDATES, ceiling=ceiling)


def _scaled(penalty: float, *, share: float, p: int) -> float:
    return p + share * (penalty - p)


def _best_bounds(
    sums: Sums, candidates: np.ndarray, *, penalty: float, relocated: Sequence[np.ndarray]
) -> np.ndarray:
    """The best subset, moved to its best places unless it is one that has been."""
    bounds = best_with_penalty(sums, candidates, penalty)
    if _is_among(bounds, relocated):
        return bounds
    return relocate(_flat_if_possible(sums, bounds), bounds)


def _is_among(bounds: np.ndarray, others: Sequence[np.ndarray]) -> bool:
    return any(np.array_equal(bounds, other) for other in others)


def _flat_if_possible(sums: Sums, bounds: np.ndarray) -> Sums:
    """Scores with no slopes if no segment has one, which halves the cost of a pass."""
    if sloped_segments(sums, bounds).any():
        return sums
    return sums._replace(slope_penalty=math.inf)


def _frequent_steps(
    run: Run, rule: Rule, sums: Sums, *, tick: Callable[[], object]
) -> _Model | None:
    """Flat segments in white noise, where a change costs less the more there are.

    None if that does not describe the run.
    """
    n, p = run.y.shape
    k = n // _FIRST_SEGMENT_LENGTH
    sums = sums._replace(precision=np.full(p, _FIRST_PRECISION))
    candidates = _frequent_candidates(run, sums)
    for iteration in range(_MAX_ROUNDS):
        tick()
        penalty = change_penalty(n=n / max(k, 1), p=p)
        bounds = relocate(sums, best_with_penalty(sums, candidates, penalty))
        model = _fit_model(run, rule, sums=sums, bounds=bounds)
        if iteration > 0 and abs(count_change_points(bounds) - k) <= k // _SETTLED_ONE_IN:
            break
        k = count_change_points(bounds)
        candidates = run.bounds(candidates, bounds)
        sums = sums._replace(precision=1 / model.noise.innovation_variance)
    if _steps_are_clear(sums, bounds, penalty=model.noise.penalty) and _is_white(model.noise):
        return model
    return None


def _frequent_candidates(run: Run, sums: Sums) -> np.ndarray:
    n, p = run.y.shape
    penalty = change_penalty(n=_FIRST_SEGMENT_LENGTH, p=p)
    ceiling = p + (penalty - p) / _FREQUENT_CANDIDATE_DIVISOR
    return thin(sums, np.arange(n + 1), size=_SPARE_CANDIDATES, ceiling=ceiling)


def _steps_are_clear(sums: Sums, bounds: np.ndarray, *, penalty: float) -> bool:
    """Whether most of them would pass as rare ones too."""
    gains = removal_losses(sums, bounds)[1:-1]
    return len(gains) > 0 and bool(np.median(gains) > penalty)


def _is_white(noise: Noise) -> bool:
    """Whether it is white, and of about the size that neighbouring rows suggest."""
    large_enough = bool(np.median(noise.innovation_variance) > _LEAST_INNOVATION_VARIANCE)
    return noise.autocorrelation <= _WHITE and large_enough


def _description_length(run: Run, model: _Model) -> float:
    """Minus twice the log-likelihood, plus the penalty on the change-points and slopes."""
    n, p = run.y.shape
    k = count_change_points(model.bounds)
    observed = np.broadcast_to(np.count_nonzero(run.w, axis=0), p)
    deviance = math.fsum(observed * np.log(model.noise.innovation_variance))
    penalty = change_penalty(n=n / max(k, 1), p=p, cross_correlation=model.noise.cross_correlation)
    return deviance + _FINER_SHARE * (penalty - p) * (k + _SLOPE_SHARE * model.slopes)
