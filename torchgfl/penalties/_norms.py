"""Penalties on the values themselves, which set groups of them to zero."""

import torch
from torch import Tensor

from .._core.edges import magnitudes, norms
from .._core.problem import Problem, Strength
from .._utils.checks import real_tensor, strength_tensor
from ._term import Setting, Term, problem_for, scaled_strength, times

_NEWTON_STEPS = 60
_SETTLED = 1e-8  # one more Newton step from here leaves only rounding


class _GroupNorm(Term):
    _makes_zeros = True
    _axis: int | None  # of (batch, n, p), along which a group runs
    weights: Tensor | None = None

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

    def _strengths(self, problem: Problem, step: Strength) -> Tensor:
        """step * lam, and times the weights if there are any. It broadcasts to (batch, n, p)."""
        strength = scaled_strength(problem, self.lam, step)[:, None, None]
        if self.weights is None:
            return strength
        weights = real_tensor(self.weights, "weights", problem.y.device)
        strength_tensor(weights, "weights")
        return times(strength, problem.layout.cellwise(weights, "weights", problem.y.shape[1]))

    def value(self, x: Tensor) -> Tensor:
        problem = problem_for(x, dim=self.dim)
        value = times(self._strengths(problem, 1.0), self._norms(problem.y)).sum((1, 2))
        return problem.layout.per_item(value, problem.layout.dtype)

    def _prox(self, x: Tensor, step: Strength, setting: Setting) -> Tensor:
        metric = setting.metric
        problem = problem_for(metric.rotate(x), dim=self.dim, cell_weights=metric.masses)
        if isinstance(self.lam, Tensor):
            strength_tensor(self.lam, "lam")  # an optimiser may have moved it
        threshold = self._strengths(problem, step)
        masses = problem.cells
        if masses is None:
            u = self._shrink(problem.y, threshold)
        elif self._axis is None:
            u = self._shrink(problem.y, threshold / masses)
        elif masses.stride(self._axis) == 0:  # equal within each group
            u = self._shrink(problem.y, threshold / masses.narrow(self._axis, 0, 1))
        else:
            u = _shrink_unevenly(problem.y, masses, threshold, self._axis)
        return metric.rotate_back(problem.layout.signal(u))

    def _shrink(self, x: Tensor, threshold: Tensor) -> Tensor:
        sizes = self._norms(x)
        kept = (sizes > threshold) | (threshold == 0)
        share = 1 - torch.where(kept, threshold, 1.0) / torch.where(kept & (sizes > 0), sizes, 1.0)
        return x * share


def _shrink_unevenly(x: Tensor, masses: Tensor, threshold: Tensor, axis: int) -> Tensor:
    """The prox of a group's norm with a mass for each entry.

    It is `m x size / (m size + threshold)`, where `size` is its own norm. Newton's method on the
    inverse of that norm finds the size from below.
    """
    pull = masses * x
    kept = norms(pull, axis).unsqueeze(axis) > threshold
    safe_pull = torch.where(kept, pull, 1.0)  # the other groups must only stay finite
    safe_threshold = torch.where(kept, threshold, 0.5)

    def newton_step(size: Tensor) -> tuple[Tensor, Tensor]:
        inverse = 1 / (masses * size + safe_threshold)
        squares = (safe_pull * inverse).square()
        square = squares.sum(axis, keepdim=True)
        excess = square.sqrt() - 1
        return size + excess * square / (squares * masses * inverse).sum(axis, keepdim=True), excess

    with torch.no_grad():
        size = ((safe_pull.abs() - safe_threshold) / masses).amax(axis, keepdim=True).relu()
        for _ in range(_NEWTON_STEPS):
            size, excess = newton_step(size)
            if not (excess.abs() > _SETTLED).any():
                break
    size, _ = newton_step(size)  # taken at the root, it carries the root's derivatives
    shrunk = torch.where(kept, pull * size / (masses * size + safe_threshold), 0.0)
    return torch.where(kept | (threshold > 0), shrunk, x)


class ChannelNorm(_GroupNorm):
    """`lam * sum_c |x[:, c]|`, in the Euclidean norm: whole channels become zero.

    Args:
        lam: The strength: a number, or a tensor with one for each item.
        dim: The position axis: -2, or -1 for the layout `(..., p, n)`.

    Examples:
        >>> import torch
        >>> from torchgfl.penalties import ChannelNorm
        >>> ChannelNorm(2.5).prox(torch.tensor([[3.0, 1.0], [4.0, 1.0]])).tolist()
        [[1.5, 0.0], [2.0, 0.0]]
    """

    _axis = 1


class PositionNorm(_GroupNorm):
    """`lam * sum_i |x[i, :]|`, in the Euclidean norm: whole positions become zero.

    Args:
        lam: The strength: a number, or a tensor with one for each item.
        dim: The position axis: -2, or -1 for the layout `(..., p, n)`.

    Examples:
        >>> import torch
        >>> from torchgfl.penalties import PositionNorm
        >>> PositionNorm(2.5).prox(torch.tensor([[3.0, 4.0], [1.0, 1.0]])).tolist()
        [[1.5, 2.0], [0.0, 0.0]]
    """

    _axis = 2
    _takes_rotations = True


class L1(_GroupNorm):
    """`lam * sum_{i,c} w[i, c] |x[i, c]|`: single values become zero.

    Args:
        lam: The strength: a number, or a tensor with one for each item.
        weights: w >= 0, broadcasting to the shape of x. A weight of 0 exempts an entry, such as
            an intercept, and one of inf holds it at zero.
        dim: The position axis: -2, or -1 for the layout `(..., p, n)`.

    Examples:
        >>> import torch
        >>> from torchgfl.penalties import L1
        >>> L1(1.0).prox(torch.tensor([[3.0, 0.5], [-2.0, 1.0]])).tolist()
        [[2.0, 0.0], [-1.0, 0.0]]
    """

    _axis = None

    def __init__(self, lam: Strength, *, weights: Tensor | None = None, dim: int = -2) -> None:
        super().__init__(lam, dim=dim)
        if weights is not None:
            self.weights = strength_tensor(weights, "weights")
