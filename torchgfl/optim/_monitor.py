"""Keeps the optimiser's `error` up to date, at few extra calls of its closure."""

from functools import partial

import numpy as np
import torch

from ..penalties._metric import EUCLIDEAN
from ._curvature import Curvature
from ._loss import hessian_by_differences
from ._step import State, Taken
from ._vectors import Evaluate, Vector, as_items, minus, norm
from ._verdict import channel_dims, fit_curvatures, gradient_noise, judge, objective_at

_FAR = 1e-2  # an error above this needs no second look
_CHANGE = 2.0  # in the residual, or in the steps taken, that calls for a new verdict or fit
_LOOK_EVERY = 10  # steps, or the share below of those taken
_LOOK_SHARE = 0.1


class Monitor:
    """Nothing here steers the steps, so a run resumes exactly without it."""

    def __init__(self, start: Vector) -> None:
        self.shapes = [x.shape for x in start]
        self._start = start
        self._steps = 0
        self._verdict = 1.0
        self._judged_at = 0
        self._residual = np.nan  # at the last verdict
        self._curvatures: list[Curvature] = []
        self._fitted_at = 0

    def error_after(self, taken: Taken, evaluate: Evaluate, state: State) -> float:
        self._steps += 1
        rough = min(float(taken.rough_error()), 1.0)
        residual = float(taken.residual_norm)
        steady = self._residual / _CHANGE <= residual <= self._residual * _CHANGE
        if self._steps - self._judged_at < max(_LOOK_EVERY, _LOOK_SHARE * self._steps):
            if steady:
                return self._verdict
            if rough > _FAR:
                return rough
        self._verdict = self._judge(taken, evaluate, state)
        self._judged_at = self._steps
        self._residual = residual
        return self._verdict

    def _judge(self, taken: Taken, evaluate: Evaluate, state: State) -> float:
        point = taken.point
        objective = objective_at(point, state)
        noise = gradient_noise(evaluate, point, self._start, state)
        plain = [Curvature(EUCLIDEAN, separable=True, guessed=True)] * len(point.x)
        error = float(judge(taken, noise, objective, plain, state).error)
        if error > _FAR:
            return min(error, 1.0)
        if self._steps >= _CHANGE * self._fitted_at:
            hessian_of = partial(hessian_by_differences, evaluate, point, eps=state.eps)
            self._curvatures = fit_curvatures(point, state, objective, hessian_of)
            self._fitted_at = self._steps
        return min(float(judge(taken, noise, objective, self._curvatures, state).error), 1.0)


def error_of_a_fixed_step(
    gradient: Vector, *, target: Vector, new: Vector, steps: list[float], state: State
) -> float:
    """The parts of the measure that need no further evaluation: overall, and by channel."""
    rows = zip(gradient, minus(target, new), steps, strict=True)
    residual = [torch.add(g, away, alpha=1 / step if step else 0) for g, away, step in rows]
    with np.errstate(all="ignore"):
        errors = [float(np.nan_to_num(norm(residual, 0) / norm(gradient, 0), posinf=1.0))]
    for r, g, penalty, dim in zip(
        residual, gradient, state.penalties, channel_dims(state), strict=True
    ):
        if penalty is not None and g.numel():
            lengths = [torch.linalg.vector_norm(as_items(v, dim), dim=1) for v in (r, g)]
            errors.append(torch.div(*lengths).nan_to_num(0.0, 0.0).max().item() ** 2)
    return min(max(errors), 1.0)
