"""The iteration behind `fista`: when to fit the metric, when to judge, and when to give up."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._core.edges import as_float64
from ..penalties._metric import EUCLIDEAN, Metric
from ..penalties._term import Term
from ._curvature import Curvature
from ._diagnosis import diagnose
from ._domain import Domain
from ._loss import (
    Hessian,
    Loss,
    NoSecondDerivativeError,
    evaluator,
    exact_hessian,
    hessian_by_differences,
)
from ._step import State, Taken, searched_step
from ._vectors import Point, dot, is_finite, minus, narrowed, on_host
from ._verdict import Objective, fit_curvatures, gradient_noise, judge, objective_at, penalty_value

_WELL_SCALED = 8.0  # a metric whose masses lie within this factor is not worth its cost
_FIRST_REFIT = 4  # steps
_REFIT_GROWTH = 2.5
_SHRUNK = 1e-2  # in a fitted metric a step is about 1, and one this short calls for a new fit
_LOOK_EVERY = 8  # steps, or the share below of those taken, if progress is slow
_LOOK_SHARE = 0.1
_SLOW = 0.5  # of the error at the last look
_STRIKES = 3  # looks in a row that find only rounding left
_FROZEN_STEPS = 30  # in a row that show no progress through their own doubt
_RECENT = 30  # steps
_ROUNDING_COST = 3e-5  # of the objective: the most that rounding x to float32 may add


class Run:
    """Minimises one loss plus a penalty. Arrays have an entry per problem."""

    def __init__(
        self,
        loss: Loss,
        x0: Tensor,
        penalty: Term,
        *,
        tol: float,
        step: float | None,
        precondition: bool,
    ) -> None:
        self._loss = loss
        self._like = x0
        self._penalty = penalty
        self._tol = tol
        self._precondition = precondition and penalty._takes_masses
        self._start = [as_float64(x0.detach()).clone(memory_format=torch.contiguous_format)]
        evaluate = evaluator(loss, like=x0)
        self.point = evaluate(self._start)
        _check_start(self.point)
        shape = self.point.value.shape
        self._domain = Domain(evaluate, inside=self._start, shape=shape)
        self.state = State(
            penalties=[penalty],
            memories=[{}],
            previous=self._start,
            age=np.zeros(shape),
            eps=torch.finfo(x0.dtype).eps,
            step=None if step is None else np.full(shape, float(step)),
            error=np.ones(shape),
        )
        self.converged = np.full(shape, x0.numel() == 0)
        self.iterations = np.zeros(shape, np.int64)
        self.error = np.where(self.converged, 0.0, 1.0)
        self._stuck = np.zeros(shape, bool)
        self._steps = 0
        self._curvatures: list[Curvature] = []
        self._stale = True  # the loss has been seen to bend since they were fitted
        self._fitted_at = 0
        self._correction = np.ones(shape)  # the judged error over the rough one
        self._looked_at = 0
        self._error_at_look = np.ones(shape)
        self._strikes = np.zeros(shape, np.int64)
        self._frozen = np.zeros(shape, np.int64)
        self._least_rough = np.full(shape, np.inf)
        self._since_edge = np.full(shape, _RECENT)
        self._milestones = (self._start, self._start)  # x at the last two powers of two

    @property
    def active(self) -> np.ndarray:
        return ~self.converged & ~self._stuck

    def answer(self) -> Tensor:
        """x in the user's type, with its constraints still holding."""
        x = self.point.x[0]
        if not self._steps:
            return narrowed(x, self._like)
        return self._penalty._feasible(x.to(self._like.dtype)).to(self._like.device)

    def advance(self) -> None:
        """Take a step on the active problems, and judge them."""
        if self._precondition and self._refit_is_due():
            self._fit(objective_at(self.point, self.state))
            self._adopt_the_metric()
        active = self.active
        taken = searched_step(self._domain, self.point.x, self.point, self.state, active)
        self.point = taken.point
        self.iterations = self.iterations + active
        self._steps += 1
        self._stale |= self.state.quadratic is None
        self._watch_for_trouble(taken, active)
        self._judge(taken, active & ~taken.failed)

    def _refit_is_due(self) -> bool:
        if not self._stale:
            return False
        if not self._steps:
            return True
        waited = self._steps - self._fitted_at
        if self._steps >= max(_FIRST_REFIT, _REFIT_GROWTH * self._fitted_at):
            return True
        assert self.state.step is not None
        shrunk = (
            self.state.metrics[0] is not EUCLIDEAN
            and (self.state.step[self.active] < _SHRUNK).any()
        )
        return bool(shrunk) and waited >= max(_FIRST_REFIT, _LOOK_SHARE * self._steps)

    def _fit(self, objective: Objective) -> None:
        try:
            self._curvatures = fit_curvatures(
                self.point, self.state, objective, self._exact_hessian
            )
        except NoSecondDerivativeError:
            rough = partial(hessian_by_differences, self._domain, self.point, eps=self.state.eps)
            self._curvatures = fit_curvatures(self.point, self.state, objective, rough)
        self._stale = self._curvatures[0].guessed
        self._fitted_at = self._steps

    def _exact_hessian(self, index: int, channel_dim: int) -> Hessian:
        return exact_hessian(self._loss, self.point.x[index], like=self._like)

    def _adopt_the_metric(self) -> None:
        state = self.state
        metric = self._curvatures[0].metric
        if not self._penalty._takes(metric, self._like.ndim):
            metric = metric.diagonal
        lightest, heaviest = _range_of_masses(metric, state.age.shape)
        if state.metrics[0] is EUCLIDEAN:
            if (heaviest <= _WELL_SCALED * lightest).all():
                return
            given = state.step is not None and not self._steps
            state.step = state.step * heaviest if given else np.ones(state.age.shape)
        else:
            assert state.step is not None
            state.step = np.where(state.step < _SHRUNK, 1.0, state.step)
        state.metrics = [metric]
        self._correction = np.ones(state.age.shape)

    def _watch_for_trouble(self, taken: Taken, active: np.ndarray) -> None:
        # Rounding, or a sum's prox that does not settle, can outweigh all that a step shows.
        rough = taken.rough_error()
        frozen = (taken.doubt > taken.residual_norm) & (rough > _SLOW * self._least_rough)
        self._least_rough = np.where(
            frozen, self._least_rough, np.minimum(rough, self._least_rough)
        )
        self._frozen = np.where(frozen & active, self._frozen + 1, 0)
        self._stuck = self._stuck | taken.failed | (self._frozen >= _FROZEN_STEPS)
        self._since_edge = np.where(taken.met_edge, 0, self._since_edge + active)
        if self._steps & (self._steps - 1) == 0:
            self._milestones = (self._milestones[1], self.point.x)

    def _judge(self, taken: Taken, moved: np.ndarray) -> None:
        """A full verdict costs an evaluation or more, so most steps make do with an estimate."""
        rough = taken.rough_error() + taken.prox_error
        with np.errstate(over="ignore"):
            estimate = np.minimum(rough * self._correction, 1.0)
        due = moved & (estimate <= self._tol)
        if self._steps - self._looked_at >= max(_LOOK_EVERY, _LOOK_SHARE * self._steps):
            due |= moved & (rough > _SLOW * self._error_at_look)
            self._looked_at = self._steps
            self._error_at_look = rough
        if not due.any():
            self.error = np.where(moved, estimate, self.error)
            return
        objective = objective_at(self.point, self.state)
        noise = gradient_noise(self._domain, self.point, self._start, self.state)
        if not self._curvatures:
            self._fit(objective)
        verdict = judge(taken, noise, objective, self._curvatures, self.state)
        final = moved & ((verdict.error <= self._tol) | verdict.rounded_out)
        if final.any() and self._stale and self._fitted_at < self._steps:
            self._fit(objective)
            verdict = judge(taken, noise, objective, self._curvatures, self.state)
        error = verdict.error
        rounded_out = verdict.rounded_out & (error > self._tol)
        if (moved & (error <= self._tol)).any():
            cost = self._cost_of_rounding(objective)
            rounded_out = rounded_out | (cost > max(_ROUNDING_COST, self._tol))
            error = np.where(rounded_out, np.maximum(error, cost), error)
        self.error = np.where(moved, error, self.error)
        self.converged = self.converged | (moved & (error <= self._tol))
        with np.errstate(all="ignore"):
            self._correction = np.where(moved & (rough > 0), error / rough, self._correction)
        self._strikes = np.where(moved, (self._strikes + 1) * rounded_out, self._strikes)
        self._stuck = self._stuck | (self._strikes >= _STRIKES)

    def _cost_of_rounding(self, objective: Objective) -> np.ndarray:
        """What the objective gains, relatively, when x is rounded to the user's type."""
        x = self.point.x
        if self._like.dtype == torch.float64:
            return np.zeros(objective.size.shape)
        rounded = [u.to(self._like.dtype).double() for u in x]
        with np.errstate(all="ignore"):
            cost = penalty_value(rounded, self.state) - objective.penalty
            cost = cost + dot(self.point.gradient, minus(rounded, x), objective.size.ndim)
            cost = np.where(objective.penalty == 0, 0.0, cost / objective.size)
        return np.where(np.isfinite(cost), cost, 0.0)  # constraints leave room for rounding

    def causes(self) -> list[str]:
        """Why problems may have failed to converge. An empty cause stands for slow progress."""
        met_edge = (self._since_edge < _RECENT) & ~self.converged
        if (met_edge & self._stuck).any():
            self._domain.raise_if_unexplained()
        causes = diagnose(
            self._domain,
            self.point,
            self.state,
            halfway=self._milestones[0],
            met_edge=met_edge,
            rounded_out=self._strikes > 0,
            stuck=self._stuck,
        )
        return sorted(set(causes[~self.converged].tolist()))


def _range_of_masses(metric: Metric, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    assert metric.masses is not None
    masses = metric.masses.reshape(*shape, -1)
    return on_host(masses.amin(-1)), on_host(masses.amax(-1))


def _check_start(point: Point) -> None:
    bad = ~is_finite(point)
    if not bad.any():
        return
    where = f" for item {np.argwhere(bad)[0].tolist()}" if bad.ndim else ""
    value = point.value[bad][0]
    what = "the loss's gradient" if np.isfinite(value) else f"the loss ({value})"
    raise ValueError(
        f"{what} is not finite at x0{where}: start inside the loss's domain, and replace any "
        "NaN in the data before masking it"
    )
