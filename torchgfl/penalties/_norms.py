"""Penalties on the values themselves, which set groups of them to zero."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._core.edges import magnitudes, norms
from .._core.problem import Strength, make_problem
from .._utils.checks import strength_tensor
from ._base import Memory, Penalty
from ._variation import scaled_strength, times


class _GroupNorm(Penalty):
    _makes_zeros = True
    _axis: int | None  # of (batch, n, p), along which a group runs

    def __init__(self, lam: Strength, *, dim: int = -2) -> None:
        strength_tensor(lam, "lam")
        self.lam = lam
        self.dim = dim

    def _norms(self, x: Tensor) -> Tensor:
        x = x.double()
        if self._axis is None:
            return x.abs()
        unit = magnitudes(x)
        return norms(x / unit, self._axis).unsqueeze(self._axis) * unit

    def value(self, x: Tensor) -> Tensor:
        problem = make_problem(x, dim=self.dim, name="x")
        value = times(problem.strength(self.lam, "lam"), self._norms(problem.y).sum((1, 2)))
        return problem.layout.per_item(value, problem.layout.dtype)

    def _prox(self, x: Tensor, step: Strength, memory: Memory, accuracy: float) -> Tensor:
        problem = make_problem(x, dim=self.dim, name="x")
        if isinstance(self.lam, Tensor):
            strength_tensor(self.lam, "lam")  # an optimiser may have moved it
        threshold = scaled_strength(problem, self.lam, step)[:, None, None]
        sizes = self._norms(problem.y)
        kept = (sizes > threshold) | (threshold == 0)
        share = 1 - torch.where(kept, threshold, 1.0) / torch.where(kept & (sizes > 0), sizes, 1.0)
        return problem.layout.signal(problem.y * share)

    def _arguments(self) -> Sequence[Any]:
        return (self.lam,)


class ChannelNorm(_GroupNorm):
    """`lam * sum_c |x[:, c]|`, in the Euclidean norm: whole channels become zero."""

    _axis = 1


class PositionNorm(_GroupNorm):
    """`lam * sum_i |x[i, :]|`, in the Euclidean norm: whole positions become zero."""

    _axis = 2


class L1(_GroupNorm):
    """`lam * sum_{i,c} |x[i, c]|`: single values become zero."""

    _axis = None
