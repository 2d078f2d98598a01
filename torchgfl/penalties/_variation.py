"""Penalties on the jumps between positions."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._core.problem import (
    Options,
    Problem,
    Strength,
    Weights,
    make_options,
    make_problem,
    named_weights,
)
from .._utils.checks import strength_tensor
from ..functional._measures import variation_of
from ._base import Memory, Penalty


class _Variation(Penalty):
    def __init__(self, weights: Weights, dim: int, lengths: Tensor | None) -> None:
        self.weights = named_weights(weights) if isinstance(weights, str) else weights
        self.dim = dim
        self.lengths = lengths

    def _problem(self, x: Tensor) -> Problem:
        return make_problem(x, weights=self.weights, dim=self.dim, lengths=self.lengths, name="x")


def _options(accuracy: float) -> Options:
    return make_options(tol=min(max(0.3 * accuracy, 1e-12), 1e-3))


def _solve(
    problem: Problem, strength: Tensor, memory: Memory, accuracy: float, constrained: bool = False
) -> Tensor:
    u, memory["state"], _ = problem.solve(
        strength, _options(accuracy), warm=memory.get("state"), constrained=constrained
    )
    return u


def scaled_strength(problem: Problem, lam: Strength, step: Strength) -> Tensor:
    """(batch,): lam * step."""
    if isinstance(lam, float | int) and isinstance(step, float | int):
        return problem.strength(lam * step if step else 0.0, "lam")
    return problem.strength(lam, "lam") * problem.strength(step, "step")


def times(lam: Tensor, amount: Tensor) -> Tensor:
    """lam * amount, in which an infinite factor times 0 is 0, or stays infinite if it is a ban."""
    product = torch.where(lam.isinf() & (amount == 0), 0.0, lam) * amount
    return torch.where(amount.isinf(), amount, product)


class GroupTV(_Variation):
    """`lam * sum_i w_i |x_{i+1} - x_i|`: all channels jump together. Arguments are as in `prox`."""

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

    def _prox(self, x: Tensor, step: Strength, memory: Memory, accuracy: float) -> Tensor:
        problem = self._problem(x)
        lam = scaled_strength(problem, self.lam, step)
        return problem.layout.signal(self._smooth(problem, lam, memory, accuracy))

    def _smooth(self, problem: Problem, lam: Tensor, memory: Memory, accuracy: float) -> Tensor:
        return _solve(problem, lam, memory, accuracy)

    def _arguments(self) -> Sequence[Any]:
        return self.lam, self.weights


class ChannelTV(GroupTV):
    """`lam * sum_c sum_i w_i |x_{i+1,c} - x_{i,c}|`: each channel has its own jumps."""

    _rank = 2

    def _variation(self, problem: Problem) -> Tensor:
        return variation_of(_one_channel_each(problem)).view(problem.y.shape[::2]).sum(1)

    def _smooth(self, problem: Problem, lam: Tensor, memory: Memory, accuracy: float) -> Tensor:
        count, n, p = problem.y.shape
        u = _solve(_one_channel_each(problem), lam.repeat_interleave(p), memory, accuracy)
        return u.view(count, p, n).transpose(1, 2).contiguous()


def _one_channel_each(problem: Problem) -> Problem:
    count, n, p = problem.y.shape
    weights, lengths = (
        x if x is None else x.repeat_interleave(p, 0) for x in (problem.weights, problem.lengths)
    )
    y = problem.y.transpose(1, 2).reshape(count * p, n, 1)
    return problem._replace(y=y, weights=weights, lengths=lengths)


class GroupTVBall(_Variation):
    """The constraint `total_variation(x) <= radius`. Arguments are as in `project`.

    Its value is 0 inside the ball, with room for rounding, and inf outside.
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
        variation = variation_of(problem, 2 * torch.finfo(problem.layout.dtype).eps).detach()
        outside = variation > problem.strength(self.radius, "radius") * (1 + 1e-6)
        value = torch.where(variation.isnan(), variation, torch.where(outside, torch.inf, 0.0))
        return problem.layout.per_item(value, problem.layout.dtype)

    def _prox(self, x: Tensor, step: Strength, memory: Memory, accuracy: float) -> Tensor:
        problem = self._problem(x)
        radius = problem.strength(self.radius, "radius")
        return problem.layout.signal(_solve(problem, radius, memory, accuracy, constrained=True))

    def _arguments(self) -> Sequence[Any]:
        return self.radius, self.weights
