"""One step of FISTA (Beck & Teboulle 2009) in a metric, shared by `fista` and `optim.FISTA`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.problem import Strength
from ..penalties._metric import EUCLIDEAN, Metric
from ..penalties._term import FULL_ACCURACY, Memory, Setting, Term
from ._vectors import (
    Evaluate,
    Point,
    Vector,
    add_scaled,
    choose,
    dot,
    is_finite,
    minus,
    norm,
    on_host,
)

_MAX_TRIALS = 120
# A rejected step is cut to this share of what its curvature allows, within the two bounds.
_SAFETY = 0.9
_HARDEST_CUT = 0.1
_GENTLEST_CUT = 0.7
# An accepted step grows halfway, in its logarithm, to this share of what its curvature allows.
_AIM = 0.1
_LEAST_GROWTH = 1.05
_MOST_GROWTH = 100.0
_FELT = 0.02  # a step this near to what curvature allows has met it
_BLIND_STEPS = 10  # until then, for this many steps, one that moves nothing may just be too short
_FIRST_REACH = 0.1  # of |x|: the least that a first step tries
_ULPS = 4  # of a gradient's rounding
_QUADRATIC = 1e-3  # of the model's last term: the mismatch that still passes for a parabola
# A prox is this much more accurate than the last step's residual, within the two bounds.
_PROX_SHARE = 0.1
_TIGHTEST_PROX = 1e-12
_LOOSEST_PROX = 1e-3
_PATIENCE = 200  # inner steps of a sum's prox, which the next step takes up again


class Parabola(NamedTuple):
    """The loss along the stride from the previous point to this one."""

    stride: Vector
    change: Vector  # of the gradient
    slope: np.ndarray  # at this point, and with `bend` per stride
    bend: np.ndarray


@dataclass
class State:
    """What a step needs from the one before. The lists have an entry per tensor of the unknown."""

    penalties: list[Term | None]
    memories: list[Memory]
    previous: Vector
    age: np.ndarray  # steps since the momentum last restarted
    eps: float  # of the type in which the loss is evaluated
    metrics: list[Metric] = field(init=False)
    step: np.ndarray | None = None
    error: np.ndarray = field(default_factory=lambda: np.ones(()))  # the last `Taken.rough_error`
    blind: np.ndarray = field(default_factory=lambda: np.zeros(()))  # steps, up to _BLIND_STEPS
    quadratic: Parabola | None = None  # if the loss was one along the last stride

    def __post_init__(self) -> None:
        self.metrics = [EUCLIDEAN] * len(self.previous)

    @property
    def narrow(self) -> bool:
        """Whether the loss is evaluated in fewer digits than float64 has."""
        return self.eps > torch.finfo(torch.float64).eps

    def dot(self, a: Vector, b: Vector) -> np.ndarray:
        return dot(a, b, self.age.ndim)

    def each(self, method: Callable[[Metric, Tensor], Tensor], a: Vector) -> Vector:
        """Apply a method of Metric, with each tensor's own."""
        return list(map(method, self.metrics, a))

    def size(self, x: Vector) -> np.ndarray:
        """The length of x with no cancellation, which its rounding errors are relative to."""
        pairs = zip(self.metrics, x, strict=True)
        return norm([metric.diagonal.whiten(u) for metric, u in pairs], self.age.ndim)

    def momentum(self) -> np.ndarray:
        return self.age / (self.age + 2)

    def prox(
        self, v: Vector, steps: list[Strength], accuracy: float, patience: int | None = None
    ) -> Vector:
        result = []
        for i, (x, penalty) in enumerate(zip(v, self.penalties, strict=True)):
            if penalty is not None:
                setting = Setting(self.memories[i], accuracy, self.metrics[i], patience)
                x = penalty._prox(x, steps[i], setting)
            result.append(x)
        return result

    def slack(self) -> np.ndarray:
        """How far the last prox may be from the exact one."""
        squares = np.zeros(self.age.shape)
        for memory in self.memories:
            if "slack" in memory:
                squares = squares + on_host(memory["slack"].reshape(*self.age.shape, -1).sum(-1))
        return np.sqrt(squares)

    def restart_if_uphill(self, x: Vector, push: Vector, stride: Vector) -> None:
        """Adaptive restart (O'Donoghue & Candes 2015): drop momentum that the step opposes."""
        self.age = np.where(self.dot(push, stride) < 0, 0, self.age + 1)
        self.previous = x


class Taken(NamedTuple):
    """A step's end, and its evidence of optimality. Lengths are in the step's metric."""

    point: Point
    failed: np.ndarray  # no step was found, and the problem stays where it was
    met_edge: np.ndarray  # a trial point was outside the loss's domain
    residual: Vector  # a subgradient of the whole objective there
    residual_norm: np.ndarray
    gradient_norm: np.ndarray  # at the step's origin
    doubt: np.ndarray  # how far the residual may be off, by rounding and an inexact prox
    prox_error: float  # the relative error of the penalty's strength in that prox

    def rough_error(self) -> np.ndarray:
        """The residual over the gradient. `_verdict.py` refines it."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(
                (self.residual_norm + self.doubt) / self.gradient_norm,
                nan=1.0,
                posinf=1 / np.finfo(float).eps,
            )


class _Origin(NamedTuple):
    """Where a step starts: x plus momentum."""

    point: Point
    guessed: bool  # its gradient was extrapolated, to save an evaluation
    direction: Vector
    gradient_norm: np.ndarray
    size: np.ndarray


class _Trial(NamedTuple):
    wanted: np.ndarray
    step: np.ndarray  # which may have been rounded down
    point: Point
    change: Vector  # of the gradient, from the origin
    push: Vector  # the metric times the move from the origin
    square: np.ndarray  # of the move's length
    ratio: np.ndarray  # the step over the longest that the curvature along the move allows
    inside: np.ndarray
    accepted: np.ndarray


def as_strength(step: np.ndarray, like: Tensor) -> Strength:
    """One step per problem, shaped to broadcast to the batch shape of `like`."""
    if step.ndim == 0:
        return float(step)
    return torch.from_numpy(step).reshape(*step.shape, *(1,) * (like.ndim - 2 - step.ndim))


def extrapolate(x: Vector, state: State) -> Vector:
    return add_scaled(x, state.momentum(), minus(x, state.previous))


def fixed_step(
    x: Vector, y: Vector, gradient: Vector, steps: list[float], state: State
) -> tuple[Vector, Vector]:
    """Step from y, which is x plus momentum. Returns the new point, and the prox's input."""
    v = [torch.add(u, g, alpha=-step) for u, g, step in zip(y, gradient, steps, strict=True)]
    new = state.prox(v, list(steps), FULL_ACCURACY)
    state.restart_if_uphill(x, minus(new, y), minus(new, x))
    return new, v


@np.errstate(all="ignore")
def searched_step(
    evaluate: Evaluate, x: Vector, here: Point | None, state: State, active: np.ndarray
) -> Taken:
    """Step from x with momentum and backtracking. `here` is x evaluated, if that is at hand."""
    accuracy = _PROX_SHARE * np.where(active, state.error, np.inf).min()
    accuracy = float(_clip(accuracy, _TIGHTEST_PROX, _LOOSEST_PROX))
    origin, trial, met_edge = _backtrack(evaluate, x, here, state, active, accuracy)
    moved = active & trial.accepted
    taken = _evidence(trial, origin, state, accuracy)._replace(
        failed=active & ~moved, met_edge=met_edge
    )
    if not moved.all():
        taken = taken._replace(point=choose(moved, trial.point, here or evaluate(x)))
    state.error = np.where(moved, taken.rough_error(), state.error)
    _adapt_step(trial, origin, state, moved)
    stride = minus(taken.point.x, x)
    if here is not None:
        state.quadratic = _parabola(here, taken.point, stride, trial, state, moved)
    state.restart_if_uphill(x, trial.push, stride)
    state.age = np.where(moved, state.age, 0)
    return taken


def _backtrack(
    evaluate: Evaluate,
    x: Vector,
    here: Point | None,
    state: State,
    active: np.ndarray,
    accuracy: float,
) -> tuple[_Origin, _Trial, np.ndarray]:
    """Shorten the step until it is accepted. Also returns which problems left the domain."""
    origin = _look_ahead(evaluate, x, here, state)
    step = _first_step(origin) if state.step is None else state.step
    searching = active & np.isfinite(origin.point.value) & np.isfinite(origin.gradient_norm)
    met_edge = np.zeros(active.shape, bool)
    for rejections in range(_MAX_TRIALS):
        trial = _try(evaluate, origin, step, state, accuracy)
        pending = searching & ~trial.accepted
        if not pending.any():
            break
        met_edge = met_edge | (pending & ~trial.inside)
        cut = _clip(_SAFETY / np.abs(trial.ratio), _HARDEST_CUT, _GENTLEST_CUT)
        step = np.where(pending, trial.step * cut, step)
        state.blind = np.where(pending, _BLIND_STEPS, state.blind)
        if origin.guessed and rejections:  # the guess may be what fails
            state.quadratic = None
            origin = _look_ahead(evaluate, x, here, state)
    return origin, trial, met_edge


def _try(
    evaluate: Evaluate, origin: _Origin, step: np.ndarray, state: State, accuracy: float
) -> _Trial:
    wanted = step
    if step.ndim and not all(p is None or p._takes_masses for p in state.penalties):
        step = np.exp2(np.floor(np.log2(step)))  # a user's prox is called once for each size
    y = origin.point
    target = add_scaled(y.x, -step, origin.direction)
    steps = [as_strength(step, u) for u in target]
    new = evaluate(state.prox(target, steps, accuracy, _PATIENCE))
    move = minus(new.x, y.x)
    push = state.each(Metric.times, move)
    square = state.dot(push, move)
    change = minus(new.gradient, y.gradient)
    bend = state.dot(change, move)
    # For a convex loss, curvature below 1 / step along the move ensures descent, and gradients
    # show it long after values have run out of digits. Values guard the other losses.
    rounding = _ULPS * state.eps * (origin.gradient_norm + origin.size / step) * np.sqrt(square)
    rise = new.value - y.value - state.dot(y.gradient, move)
    slack = np.sqrt(state.eps) * (np.abs(y.value) + origin.gradient_norm * origin.size)
    inside = np.isfinite(new.value) & np.isfinite(bend)
    return _Trial(
        wanted=wanted,
        step=step,
        change=change,
        point=new,
        push=push,
        square=square,
        ratio=np.where(inside, step * bend / square, np.nan),
        inside=inside,
        accepted=inside & (bend <= square / step + rounding) & (rise <= square / step + slack),
    )


def _evidence(trial: _Trial, origin: _Origin, state: State, accuracy: float) -> Taken:
    """What the prox took away, over the step, is a subgradient of the penalty at the new point."""
    new = trial.point
    residual = add_scaled(trial.change, -1 / trial.step, trial.push)
    ndim = state.age.ndim
    nowhere = np.zeros(state.age.shape, bool)
    return Taken(
        point=new,
        failed=nowhere,
        met_edge=nowhere,
        residual=residual,
        residual_norm=norm(state.each(Metric.whiten_gradient, residual), ndim),
        gradient_norm=origin.gradient_norm,
        doubt=(np.finfo(float).eps * origin.size + state.slack()) / trial.step,
        prox_error=accuracy if accuracy > _TIGHTEST_PROX else 0.0,
    )


def _adapt_step(trial: _Trial, origin: _Origin, state: State, moved: np.ndarray) -> None:
    state.blind = np.where(trial.ratio > _FELT, _BLIND_STEPS, state.blind + moved)
    growth = _clip(np.sqrt(_AIM / np.abs(trial.ratio)), _LEAST_GROWTH, _MOST_GROWTH)
    # Along a move that is lost in the loss's rounding, the curvature is only noise.
    unresolved = np.sqrt(trial.square) <= _ULPS * state.eps * origin.size
    cautious = np.where(trial.square > 0, _LEAST_GROWTH, 1.0)
    growth = np.where(
        unresolved, np.where(state.blind < _BLIND_STEPS, _MOST_GROWTH, cautious), growth
    )
    state.step = np.where(moved, trial.wanted * growth, trial.wanted)


def _parabola(
    here: Point, new: Point, stride: Vector, trial: _Trial, state: State, moved: np.ndarray
) -> Parabola | None:
    """The trapezoid rule is exact for a quadratic."""
    change = minus(new.gradient, here.gradient)
    slope = state.dot(new.gradient, stride)
    bend = state.dot(change, stride)
    mismatch = np.abs(new.value - here.value - slope + bend / 2)
    allowed = _QUADRATIC * trial.square / trial.step + _ULPS * state.eps * np.abs(new.value)
    if (mismatch <= allowed)[moved].all():
        return Parabola(stride=stride, change=change, slope=slope, bend=bend)
    return None


def _look_ahead(evaluate: Evaluate, x: Vector, here: Point | None, state: State) -> _Origin:
    guessed = False
    if here is not None and not state.age.any():
        y = here
    elif here is not None and state.quadratic is not None:
        y = _along_the_parabola(here, state.quadratic, state.momentum())
        guessed = True
    else:
        y = evaluate(extrapolate(x, state))
        outside = ~is_finite(y) & (state.age > 0)  # momentum can leave the domain of the loss
        if outside.any():
            y = choose(outside, here or evaluate(x), y)
            state.age = np.where(outside, 0, state.age)
    direction = state.each(Metric.solve, y.gradient)
    return _Origin(
        point=y,
        guessed=guessed,
        direction=direction,
        gradient_norm=np.sqrt(state.dot(direction, y.gradient)),
        size=state.size(y.x),
    )


def _along_the_parabola(here: Point, parabola: Parabola, strides: np.ndarray) -> Point:
    return Point(
        x=add_scaled(here.x, strides, parabola.stride),
        value=here.value + strides * (parabola.slope + strides * parabola.bend / 2),
        gradient=add_scaled(here.gradient, strides, parabola.change),
    )


def _clip(x: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.fmin(np.fmax(x, low), high)  # NaN becomes `low`


def _first_step(origin: _Origin) -> np.ndarray:
    """A guess in the problem's own units, which backtracking and growth then correct."""
    slope = origin.gradient_norm
    step = np.maximum(np.abs(origin.point.value) / slope, _FIRST_REACH * origin.size) / slope
    step = np.where(step > 0, step, 1 / slope)
    return np.where((step > 0) & (step < np.inf), step, 1.0)
