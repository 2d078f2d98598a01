"""One step of FISTA (Beck & Teboulle 2009), shared by `fista` and `optim.FISTA`.

The unknown is a list of tensors whose leading axes index independent problems. What there is one of
per problem (step size, age of the momentum, error) is a NumPy array on the host.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.edges import has_float64
from .._core.implicit import item_dot, per_item
from .._core.problem import Strength
from ..penalties._base import FULL_ACCURACY, Memory, Penalty

Vector = list[Tensor]

_MAX_TRIALS = 120
_BLIND_STEPS = 10


class Point(NamedTuple):
    x: Vector
    value: np.ndarray
    gradient: Vector


class Parabola(NamedTuple):
    """The loss along the stride from the previous point to this one."""

    stride: Vector
    change: Vector  # of the gradient
    slope: np.ndarray  # at this point, and with `bend` per stride
    bend: np.ndarray


Evaluate = Callable[[Vector], Point]


@dataclass
class State:
    """What a step needs from the one before."""

    penalties: list[Penalty | None]
    memories: list[Memory]
    previous: Vector
    age: np.ndarray  # steps since the momentum last restarted
    step: np.ndarray | None = None
    error: np.ndarray = field(default_factory=lambda: np.ones(()))  # see `_measure_error`
    noise: np.ndarray = field(default_factory=lambda: np.ones(()))  # likewise
    blind: np.ndarray = field(default_factory=lambda: np.zeros(()))  # see `trusts_its_step`
    quadratic: Parabola | None = None  # if the loss was one along the last stride
    accuracy: float = FULL_ACCURACY  # asked of the last prox
    start_norm: np.ndarray = field(default_factory=lambda: np.zeros(()))

    def dot(self, a: Vector, b: Vector) -> np.ndarray:
        total: Any = np.float64(0)
        for u, v in zip(a, b, strict=True):
            part = item_dot(u, v, self.age.ndim)
            total = total + (part.cpu().numpy() if part.ndim else part.item())
        return total

    def norm(self, a: Vector) -> np.ndarray:
        return np.sqrt(self.dot(a, a))

    def trusts_its_step(self) -> np.ndarray:
        """Until curvature has limited it, the step may just be too short to move anything."""
        return self.blind >= _BLIND_STEPS

    def momentum(self) -> np.ndarray:
        return self.age / (self.age + 2)

    def prox(self, v: Vector, steps: list[Strength]) -> Vector:
        return [
            x if penalty is None else penalty._prox(x, step, memory, self.accuracy)
            for x, step, penalty, memory in zip(
                v, steps, self.penalties, self.memories, strict=True
            )
        ]

    def restart_if_uphill(self, x: Vector, move: Vector, stride: Vector) -> None:
        """Adaptive restart (O'Donoghue & Candes 2015): drop momentum that the step opposes."""
        self.age = np.where(self.dot(move, stride) < 0, 0, self.age + 1)
        self.previous = x


def minus(a: Vector, b: Vector) -> Vector:
    return [u - v for u, v in zip(a, b, strict=True)]


def add_scaled(a: Vector, factor: np.ndarray, b: Vector) -> Vector:
    if factor.ndim == 0 and abs(factor) < 1e38:  # float32 refuses a larger alpha
        return [torch.add(u, v, alpha=float(factor)) for u, v in zip(a, b, strict=True)]
    factors = torch.from_numpy(np.asarray(factor))
    return [torch.addcmul(u, per_item(factors, u), v) for u, v in zip(a, b, strict=True)]


def choose(mask: np.ndarray, a: Point, b: Point) -> Point:
    """Take a's items where the mask holds, and b's elsewhere."""
    if mask.all() or not mask.any():
        if mask.all():
            return a
        return b

    def mix(first: Vector, second: Vector) -> Vector:
        flags = torch.from_numpy(mask)
        return [torch.where(per_item(flags, u), u, v) for u, v in zip(first, second, strict=True)]

    return Point(mix(a.x, b.x), np.where(mask, a.value, b.value), mix(a.gradient, b.gradient))


def as_strength(step: np.ndarray, like: Tensor) -> Strength:
    """One step per problem, shaped to broadcast to the batch shape of `like`."""
    if step.ndim == 0:
        return float(step)
    steps = torch.from_numpy(step).reshape(*step.shape, *(1,) * (like.ndim - 2 - step.ndim))
    if not has_float64(like.device):
        return steps.float()
    return steps


def is_finite(point: Point, state: State) -> np.ndarray:
    return np.isfinite(point.value) & np.isfinite(state.norm(point.gradient))


def extrapolate(x: Vector, state: State) -> Vector:
    return add_scaled(x, state.momentum(), minus(x, state.previous))


def fixed_step(x: Vector, y: Vector, gradient: Vector, steps: list[float], state: State) -> Vector:
    """Step from y, which is x plus momentum, with given step sizes."""
    v = [torch.add(u, g, alpha=-step) for u, g, step in zip(y, gradient, steps, strict=True)]
    new = state.prox(v, list(steps))
    state.restart_if_uphill(x, minus(new, y), minus(new, x))
    return new


@np.errstate(all="ignore")
def searched_step(
    evaluate: Evaluate, x: Vector, here: Point | None, state: State, active: np.ndarray
) -> tuple[Point, np.ndarray]:
    """Step from x with momentum and backtracking. `here` is x evaluated, if that is at hand.

    Returns the new point, and the problems for which no step was found: they stay where they were.
    """
    y, guessed = _look_ahead(evaluate, x, here, state)
    step = _first_step(y, state) if state.step is None else state.step
    state.accuracy = float(_clip(0.1 * state.error.min(), 1e-12, 1e-3))
    eps = max(torch.finfo(u.dtype).eps for u in x)
    y_norm = state.norm(y.x)
    gradient_norm = state.norm(y.gradient)
    failed = active & ~(np.isfinite(y.value) & np.isfinite(gradient_norm))

    for trial in range(_MAX_TRIALS):
        v = add_scaled(y.x, -step, y.gradient)
        new = evaluate(state.prox(v, [as_strength(step, u) for u in v]))
        move = minus(new.x, y.x)
        change = minus(new.gradient, y.gradient)
        square = state.dot(move, move)
        bend = state.dot(change, move)
        # For a convex loss, curvature below 1 / step along the move ensures descent, and gradients
        # show it long after values have run out of digits. Values guard the other losses.
        rounding = 4 * eps * (gradient_norm + y_norm / step) * np.sqrt(square)
        rise = new.value - y.value - state.dot(y.gradient, move)
        slack = np.sqrt(eps) * (np.abs(y.value) + gradient_norm * y_norm)
        accepted = (bend <= square / step + rounding) & (rise <= square / step + slack)
        accepted &= np.isfinite(new.value) & np.isfinite(bend)
        ratio = step * bend / square  # the step over the longest that this curvature allows
        pending = active & ~accepted & ~failed
        if not pending.any() or trial == _MAX_TRIALS - 1:
            break
        step = np.where(pending, step * _clip(0.9 / np.abs(ratio), 0.1, 0.7), step)
        state.blind = np.where(pending, _BLIND_STEPS, state.blind)
        if guessed and trial:  # the guess may be what fails
            state.quadratic = None
            y, guessed = _look_ahead(evaluate, x, here, state)

    failed |= pending
    moved = active & ~failed
    error, noise = _measure_error(new, add_scaled(change, -1 / step, move), step, eps, state)
    state.error = np.where(moved, error, state.error)
    state.noise = np.where(moved, noise, state.noise)
    state.blind = np.where(ratio > 0.02, _BLIND_STEPS, state.blind + moved)
    growth = np.where(error > 0, _clip(np.sqrt(0.1 / np.abs(ratio)), 1.05, 100), 1)
    growth = np.where(state.trusts_its_step() | (square > 0) & (error > 0), growth, 100)
    state.step = np.where(moved, step * growth, step)
    if not moved.all():
        new = choose(moved, new, here or evaluate(x))
    stride = minus(new.x, x)
    if here is not None:  # the trapezoid rule is exact for a quadratic
        change = minus(new.gradient, here.gradient)
        along = Parabola(stride, change, state.dot(new.gradient, stride), state.dot(change, stride))
        mismatch = np.abs(new.value - here.value - along.slope + along.bend / 2)
        fits = mismatch <= 1e-3 * square / step + 4 * eps * np.abs(new.value)
        state.quadratic = along if fits[moved].all() else None
    state.restart_if_uphill(x, move, stride)
    state.age = np.where(moved, state.age, 0)
    return new, failed


def _look_ahead(
    evaluate: Evaluate, x: Vector, here: Point | None, state: State
) -> tuple[Point, bool]:
    """x plus momentum, and whether its gradient was extrapolated to save an evaluation."""
    if here is not None and not state.age.any():
        return here, False
    if here is not None and state.quadratic is not None:
        stride, change, slope, bend = state.quadratic
        beta = state.momentum()
        gradient = add_scaled(here.gradient, beta, change)
        value = here.value + beta * (slope + beta * bend / 2)
        return Point(add_scaled(x, beta, stride), value, gradient), True
    y = evaluate(extrapolate(x, state))
    outside = ~is_finite(y, state) & (state.age > 0)  # momentum can leave the domain of the loss
    if outside.any():
        y = choose(outside, here or evaluate(x), y)
        state.age = np.where(outside, 0, state.age)
    return y, False


def _clip(x: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.fmin(np.fmax(x, low), high)  # NaN becomes `low`


def _first_step(point: Point, state: State) -> np.ndarray:
    """A guess in the problem's own units, which backtracking and growth then correct."""
    gradient_norm = state.norm(point.gradient)
    state.start_norm = state.norm(point.x)
    step = np.maximum(np.abs(point.value) / gradient_norm, 0.1 * state.start_norm) / gradient_norm
    step = np.where(step > 0, step, 1 / gradient_norm)
    return np.where((step > 0) & (step < np.inf), step, 1.0)


def _measure_error(
    point: Point, residual: Vector, step: np.ndarray, eps: float, state: State
) -> tuple[np.ndarray, np.ndarray]:
    """A subgradient of the whole objective beyond what rounding x would cause, and that rounding.

    Both are sizes relative to the loss's gradient, which the penalty has to cancel.
    """
    gradient_norm = state.norm(point.gradient)
    rounding = 2 * eps * np.maximum(state.norm(point.x), eps * state.start_norm) / step
    excess = state.norm(residual) - rounding
    noise = np.where(rounding == 0, 0.0, rounding / gradient_norm)
    return np.where(excess <= 0, 0.0, excess / gradient_norm), noise
