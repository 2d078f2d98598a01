"""How far a point is from optimal, in a measure that no choice of units or of step can fake.

The measure is a subgradient of the whole objective over the gradient of the loss, which the penalty
has to cancel. docs/optimiser.md gives the reasons for each of its parts.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..penalties._metric import EUCLIDEAN
from ._curvature import Curvature, fit_curvature
from ._loss import Hessian
from ._step import State, Taken
from ._vectors import (
    Evaluate,
    Point,
    Vector,
    as_items,
    from_items,
    is_finite,
    minus,
    mix,
    norm,
    on_host,
    per_problem,
    random_signs,
)

_LEAST_NUDGE = 2.0**-43  # relative to x: in float64 the iteration's own rounding is the larger
_NOISE_ALLOWANCE = 2.0  # times the noise: the part of a residual that rounding explains
_VANISHED = 8.0  # times the noise: a gradient that is 0 as far as the type can tell
_UNEXPLAINED = 0.1  # of a channel's entries may be above that, and it has still vanished
_TOLERABLE_NOISE = 1e-3  # of the gradient
_TOLERABLE_CHANNEL_NOISE = 1e-2
_NOISE_COST = {True: 1e-6, False: 1e-8}  # of the objective, by whether the type is narrow
# A stiff direction's noise can drown a real gradient in the others. The stiffer it is, the more
# that noise costs, so below this share of the objective it cannot hide much.
_HARMLESS_NOISE = {True: 1e-9, False: 3e-17}
_EXACT_FIT = {True: 0.5, False: 64.0}  # of the noise's cost: a loss this small is only rounding
# The gradient counts for at most this much of the objective, or else for a share of itself.
_MOST_PULL = 10.0
_LEAST_PULL = 1e-4


class Verdict(NamedTuple):
    error: np.ndarray
    rounded_out: np.ndarray  # the residual is down to the type's noise, and that is too large


class Objective(NamedTuple):
    size: np.ndarray  # |loss| + |penalty|
    penalty: np.ndarray


def channel_dims(state: State) -> list[int]:
    pairs = zip(state.penalties, state.previous, strict=True)
    return [(penalty and penalty._channel_dim(x.ndim)) or -1 for penalty, x in pairs]


def penalty_value(x: Vector, state: State) -> np.ndarray:
    total = np.zeros(state.age.shape)
    for u, penalty in zip(x, state.penalties, strict=True):
        if penalty is not None:
            total = total + on_host(per_problem_sum(penalty.value(u), state.age.shape).double())
    return total


def per_problem_sum(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Add up the values of the items in each problem."""
    if values.ndim < len(shape):
        raise ValueError(
            f"the loss has a value for each of {tuple(shape)} problems, so the penalty's value "
            f"must have one for each item too, got shape {tuple(values.shape)}"
        )
    return values.reshape(*shape, values.shape[len(shape) :].numel()).sum(-1)


def objective_at(point: Point, state: State) -> Objective:
    penalty = penalty_value(point.x, state)
    finite = np.where(np.isfinite(penalty), penalty, 0.0)  # x0 may break a constraint
    return Objective(size=np.abs(point.value) + np.abs(finite), penalty=penalty)


def fit_curvatures(
    point: Point, state: State, objective: Objective, hessian_of: Callable[[int, int], Hessian]
) -> list[Curvature]:
    """For each tensor of the unknown. `hessian_of` takes its index and its channel axis."""
    cells = sum(x.numel() for x in point.x) / state.age.size
    curvatures = []
    for index, (gradient, dim) in enumerate(zip(point.gradient, channel_dims(state), strict=True)):
        if not gradient.numel():
            curvatures.append(Curvature(EUCLIDEAN, separable=True, guessed=False))
            continue
        size = per_problem(objective.size / cells, gradient).expand(gradient.shape)
        curvatures.append(
            fit_curvature(
                hessian_of(index, dim),
                gradient,
                size=as_items(size, dim)[:, :1, :1],
                channel_dim=dim,
            )
        )
    return curvatures


def gradient_noise(evaluate: Evaluate, point: Point, start: Vector, state: State) -> Vector:
    """How the gradient changes when x is moved in its last digit.

    The move is towards 0, so that bounds at 0 and 1 still hold. An entry that is heading for 0 has
    no last digit, so it is given that of a tiny share of its start.
    """
    rng = np.random.default_rng(1)
    ulp = max(state.eps, _LEAST_NUDGE)
    nudged = []
    for x, x0 in zip(point.x, start, strict=True):
        steps = 1 + (random_signs(x, rng) + random_signs(x, rng)) / 2
        nudged.append(x - ulp * steps * (x - x.sign() * state.eps * x0.abs()))
    there = evaluate(nudged)
    return minus(mix(is_finite(there), there.gradient, point.gradient), point.gradient)


@np.errstate(all="ignore")
def judge(
    taken: Taken, noise: Vector, objective: Objective, curvatures: list[Curvature], state: State
) -> Verdict:
    def length(g: Vector) -> np.ndarray:
        pairs = zip(curvatures, g, strict=True)
        return norm([c.metric.whiten_gradient(u) for c, u in pairs], state.age.ndim)

    gradient = length(taken.point.gradient)
    residual = length(taken.residual)
    rounding = length(noise)
    doubt = gradient * (taken.doubt / taken.gradient_norm + taken.prox_error)
    doubt = np.where(taken.gradient_norm > 0, doubt, np.inf)
    # A steep slope against a constraint would hide everything else.
    pull = np.clip(_MOST_PULL * np.sqrt(objective.size), _LEAST_PULL * gradient, gradient)

    separable = all(curvature.separable for curvature in curvatures)
    tolerable = rounding**2 <= _NOISE_COST[state.narrow] * objective.size
    tolerable &= separable | (rounding <= _TOLERABLE_NOISE * gradient)
    unexplained = np.maximum(residual + doubt - _NOISE_ALLOWANCE * rounding, 0)
    error = np.where(tolerable, unexplained, residual + doubt + rounding)
    error = np.where(error == 0, 0.0, error / pull)

    channels = _judge_channels(taken, noise, state, separable=separable)
    drowned = length(channels.noise_where_vanished) ** 2
    harmless = (_NOISE_COST if separable else _HARMLESS_NOISE)[state.narrow] * objective.size
    excused = (drowned <= harmless) | (objective.size <= _EXACT_FIT[state.narrow] * rounding**2)
    error = np.maximum(error, np.where(excused, channels.worst**2, 1.0))
    # With no penalty left to cancel, the gradient itself is the residual.
    at_rest = channels.all_vanished & excused & (objective.penalty == 0)
    at_rest &= np.maximum(gradient, residual) <= _VANISHED * rounding
    error = np.where(at_rest, 0.0, np.nan_to_num(error, nan=1.0, posinf=1.0))
    rounded_out = (residual <= _NOISE_ALLOWANCE * rounding) & (gradient > 0) & (error > 0)
    return Verdict(error, rounded_out & (~tolerable | (unexplained == 0)))


class _Channels(NamedTuple):
    worst: np.ndarray  # the largest ratio of a channel's residual to its gradient
    all_vanished: np.ndarray
    noise_where_vanished: Vector


def _judge_channels(taken: Taken, noise: Vector, state: State, *, separable: bool) -> _Channels:
    """Each channel in its own units, which does not rely on the metric being right."""
    shape = state.age.shape
    worst = np.zeros(shape)
    all_vanished = np.ones(shape, bool)
    hiding = list(noise)
    for i, dim in enumerate(channel_dims(state)):
        if not noise[i].numel():
            continue
        g, r, e = (as_items(v[i], dim) for v in (taken.point.gradient, taken.residual, noise))
        nudged = e != 0  # a third of the entries may have been left as they were
        above = ((g.abs() > _VANISHED * e.abs()) & nudged).sum(1)
        slope, residual, rounding = (torch.linalg.vector_norm(v, dim=1) for v in (g, r, e))
        vanished = (above <= _UNEXPLAINED * nudged.sum(1)) & (slope <= _VANISHED * rounding)
        all_vanished &= on_host(vanished.reshape(*shape, -1).all(-1))
        hiding[i] = from_items(e * vanished[:, None], noise[i].shape, dim)
        if state.penalties[i] is None:  # its residual is its gradient
            continue
        tolerable = (rounding <= _TOLERABLE_CHANNEL_NOISE * slope) | separable
        ratios = (residual - _NOISE_ALLOWANCE * rounding * tolerable).relu() / slope
        ratios = torch.where(vanished, 0.0, ratios)
        worst = np.maximum(worst, on_host(ratios.reshape(*shape, -1).amax(-1)))
    return _Channels(worst=worst, all_vanished=all_vanished, noise_where_vanished=hiding)
