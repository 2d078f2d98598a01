"""Penalties on the jumps between positions."""

from abc import abstractmethod

import torch
from torch import Tensor

from .._core.edges import rows_inside, segment_rows
from .._core.problem import Problem, Strength, Weights, make_options, make_problem, named_weights
from .._utils.checks import strength_tensor
from ..functional._measures import variation_of
from ._metric import EUCLIDEAN, Metric
from ._term import Memory, Setting, Term, scaled_strength, times

_TOL_SHARE = 0.3  # of the accuracy asked for
_TIGHTEST_TOL = 1e-12
_LOOSEST_TOL = 1e-3
_ACCEPTABLE = 1e-8  # rounding can keep the tightest tol out of reach, which the user cannot mend
_ROOM = 1e-6  # relative to the radius: a variation this far above it is still inside


class _Variation(Term):
    _takes_rotations = True

    def __init__(self, weights: Weights, dim: int, lengths: Tensor | None) -> None:
        self.weights = named_weights(weights) if isinstance(weights, str) else weights
        self.dim = dim
        self.lengths = lengths

    def _problem(self, x: Tensor, masses: Tensor | None = None) -> Problem:
        return make_problem(
            x,
            weights=self.weights,
            dim=self.dim,
            lengths=self.lengths,
            cell_weights=masses,
            name="x",
        )

    def _prox(self, x: Tensor, step: Strength, setting: Setting) -> Tensor:
        metric = setting.metric
        problem = self._problem(metric.rotate(x), metric.masses)
        u = self._smooth(problem, step, setting)
        if metric.rotation is None:
            return problem.layout.signal(u)
        return self._tidied(metric.rotate_back(problem.layout.signal(u)), setting.memory)

    def _tidied(self, x: Tensor, memory: Memory) -> Tensor:
        """Repeat each segment's first row, since a matrix product can round equal rows apart."""
        if x.requires_grad:
            return x
        problem = self._problem(x)
        rows = torch.arange(problem.y.shape[1], device=x.device)
        starts = memory["state"] != 0
        if problem.lengths is not None:
            starts = starts | (rows >= problem.lengths[:, None])
        return problem.layout.signal(segment_rows(problem.y, (rows * starts).cummax(1).values))

    @abstractmethod
    def _smooth(self, problem: Problem, step: Strength, setting: Setting) -> Tensor:
        """The prox, as (batch, n, p)."""

    def _real_rows(self, x: Tensor) -> Tensor | None:
        problem = self._problem(x)
        if problem.lengths is None:
            return None
        inside = rows_inside(problem.lengths, problem.y.shape[1])
        return problem.layout.signal(inside[..., None].to(problem.y.dtype))


def _solve(
    problem: Problem, strength: Tensor, setting: Setting, *, constrained: bool = False
) -> Tensor:
    tol = min(max(_TOL_SHARE * setting.accuracy, _TIGHTEST_TOL), _LOOSEST_TOL)
    warm = setting.memory.get("state")
    options = make_options(tol=tol)._replace(acceptable=_ACCEPTABLE)
    result = problem.solve(strength, options, warm=warm, constrained=constrained)
    setting.memory["state"] = result.state
    return result.u


class GroupTV(_Variation):
    """`lam * sum_i w_i |x_{i+1} - x_i|`: all channels jump together.

    Args:
        lam: The strength: a number, or a tensor with one for each item.
        weights: `"position"`, `"uniform"`, or a tensor that broadcasts to `(..., n - 1)`.
        dim: The position axis: -2, or -1 for the layout `(..., p, n)`.
        lengths: The number of real rows in each item of a padded batch.
    """

    _rank = 1

    def __init__(
        self,
        lam: Strength,
        *,
        weights: Weights = "position",
        dim: int = -2,
        lengths: Tensor | None = None,
    ) -> None:
        strength_tensor(lam, "lam")
        self.lam = lam
        super().__init__(weights, dim, lengths)

    def value(self, x: Tensor) -> Tensor:
        problem = self._problem(x)
        value = times(problem.strength(self.lam, "lam"), self._variation(problem))
        return problem.layout.per_item(value, problem.layout.dtype)

    def _variation(self, problem: Problem) -> Tensor:
        return variation_of(problem)

    def _smooth(self, problem: Problem, step: Strength, setting: Setting) -> Tensor:
        return _solve(problem, scaled_strength(problem, self.lam, step), setting)


class ChannelTV(GroupTV):
    """`lam * sum_c sum_i w_i |x_{i+1,c} - x_{i,c}|`: each channel has its own jumps.

    Args:
        lam: The strength: a number, or a tensor with one for each item.
        weights: `"position"`, `"uniform"`, or a tensor that broadcasts to `(..., n - 1)`.
        dim: The position axis: -2, or -1 for the layout `(..., p, n)`.
        lengths: The number of real rows in each item of a padded batch.
    """

    _rank = 2
    _takes_rotations = False

    def _variation(self, problem: Problem) -> Tensor:
        count, _, p = problem.y.shape
        return variation_of(_one_channel_each(problem)).view(count, p).sum(1)

    def _smooth(self, problem: Problem, step: Strength, setting: Setting) -> Tensor:
        count, n, p = problem.y.shape
        lam = scaled_strength(problem, self.lam, step).repeat_interleave(p)
        u = _solve(_one_channel_each(problem), lam, setting)
        return u.view(count, p, n).transpose(1, 2).contiguous()


def _one_channel_each(problem: Problem) -> Problem:
    count, n, p = problem.y.shape
    split = problem._replace(y=problem.y.transpose(1, 2).reshape(count * p, n, 1), cells=None)
    if problem.weights is not None:
        split = split._replace(weights=problem.weights.repeat_interleave(p, 0))
    if problem.lengths is not None:
        split = split._replace(lengths=problem.lengths.repeat_interleave(p, 0))
    if problem.cells is not None:  # as sample weights, they suit the direct solver
        split = split._replace(masses=problem.cells.transpose(1, 2).reshape(count * p, n))
    return split


class GroupTVBall(_Variation):
    """The constraint `total_variation(x) <= radius`. Its prox is `project`.

    Its value is 0 inside the ball, with room for rounding, and inf outside.

    Args:
        radius: A number, or a tensor with one for each item.
        weights: `"position"`, `"uniform"`, or a tensor that broadcasts to `(..., n - 1)`.
        dim: The position axis: -2, or -1 for the layout `(..., p, n)`.
        lengths: The number of real rows in each item of a padded batch.
    """

    _rank = 0

    def __init__(
        self,
        radius: Strength,
        *,
        weights: Weights = "position",
        dim: int = -2,
        lengths: Tensor | None = None,
    ) -> None:
        strength_tensor(radius, "radius")
        self.radius = radius
        super().__init__(weights, dim, lengths)

    def value(self, x: Tensor) -> Tensor:
        problem = self._problem(x)
        rounding = 2 * torch.finfo(problem.layout.dtype).eps
        variation = variation_of(problem, rounding=rounding).detach()
        outside = variation > problem.strength(self.radius, "radius") * (1 + _ROOM)
        value = torch.where(variation.isnan(), variation, torch.where(outside, torch.inf, 0.0))
        return problem.layout.per_item(value, problem.layout.dtype)

    def _smooth(self, problem: Problem, step: Strength, setting: Setting) -> Tensor:
        return _solve(problem, problem.strength(self.radius, "radius"), setting, constrained=True)

    def _feasible(self, x: Tensor, metric: Metric = EUCLIDEAN) -> Tensor:
        if not self.value(x).isinf().any():
            return x
        return self.prox(x)
