"""Constraints on the values: bounds, and rows that sum to 1."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.problem import Problem, Strength
from .._utils.checks import real_tensor
from ._metric import EUCLIDEAN, Metric
from ._term import Setting, Term, problem_for

Bound = float | Tensor

_ROOM = 1e-6  # a row's sum may be this far from 1, or its type's rounding if that is more
_SUM_ROUNDING = 4  # units in the last place
_HAIR = 1e-10  # of a channel's size. binary_cross_entropy's gradient is wrong within 1e-12 of 0
_LEAST_HAIR = 0.45  # as a power of the least number, so that its square is still one
_CPU = torch.device("cpu")


class _Limits(NamedTuple):
    """The bounds of every cell, in float64. They broadcast to (batch, n, p)."""

    low: Tensor
    high: Tensor


class Constraint(Term):
    """Its value is 0 where it holds and inf elsewhere, and its prox is the nearest such point."""

    _rank = 4

    @abstractmethod
    def _bounds(self) -> list[tuple[Bound, Bound]]:
        """Pairs of a lower and an upper bound, all of which must hold."""

    def _simplex_dim(self) -> int | None:
        """The position axis, if the rows must sum to 1."""
        return None

    def _prepare(self, x: Tensor, masses: Tensor | None = None) -> tuple[Problem, _Limits]:
        dim = self._simplex_dim()
        problem = problem_for(x, dim=-2 if dim is None else dim, cell_weights=masses)
        lows = [_bound(problem, low, "low") for low, _ in self._bounds()]
        highs = [_bound(problem, high, "high") for _, high in self._bounds()]
        return problem, _Limits(low=reduce(torch.maximum, lows), high=reduce(torch.minimum, highs))

    def value(self, x: Tensor) -> Tensor:
        problem, limits = self._prepare(x)
        x = problem.y.detach()
        dtype = problem.layout.dtype  # a bound counts as the nearest number of x's own type
        outside = ((x < limits.low.to(dtype)) | (x > limits.high.to(dtype))).any(2)
        if self._simplex_dim() is not None:
            room = max(_ROOM, _SUM_ROUNDING * torch.finfo(dtype).eps)
            outside = outside | ((x.sum(2, dtype=torch.float64) - 1).abs() > room)
        value = torch.where(outside.any(1), torch.inf, 0.0)
        return problem.layout.per_item(
            torch.where(x.isnan().any(2).any(1), torch.nan, value), dtype
        )

    def _prox(self, x: Tensor, step: Strength, setting: Setting) -> Tensor:
        problem, limits = self._prepare(x, setting.metric.masses)
        if self._simplex_dim() is not None:
            _require_room_for_a_sum_of_one(limits, problem.y.shape[2])
            u = _onto_simplex(problem.y.double(), problem.cells, limits)
        else:
            _require_order(limits)
            u = problem.y
        return problem.layout.signal(_clamped(u, limits, problem.layout.dtype))

    def _off_the_bounds(self, x: Tensor) -> Tensor:
        with torch.no_grad():
            problem, limits = self._prepare(x)
            y = problem.y
            info = torch.finfo(x.dtype)
            sizes = y.abs().mean(1, keepdim=True)
            sizes = torch.where(sizes > 0, sizes, sizes.amax(2, keepdim=True))
            least = info.tiny**_LEAST_HAIR
            hair = torch.maximum(_HAIR * sizes, info.eps * y.abs()).clamp_min(least)
            above, below = y - limits.low.to(y.dtype), limits.high.to(y.dtype) - y
            up = torch.where((above >= 0) & (below > 2 * hair), (hair - above).clamp_min(0), 0)
            down = torch.where((below >= 0) & (above > 2 * hair), (hair - below).clamp_min(0), 0)
        return x + problem.layout.signal(up - down)

    def _feasible(self, x: Tensor, metric: Metric = EUCLIDEAN) -> Tensor:
        if x.dtype == torch.float64:
            if metric.masses is not None and x.ndim > 1:  # one mass a channel keeps rows equal
                metric = Metric(metric.masses.mean(self._position_dim(x.ndim), keepdim=True))
            return self._prox(x, 1.0, Setting(memory={}, metric=metric))
        problem, limits = self._prepare(x)  # x has been rounded, and projecting would round again
        return problem.layout.signal(_clamped(problem.y, limits, x.dtype))


def _bound(problem: Problem, bound: Bound, name: str) -> Tensor:
    tensor = real_tensor(bound, name, problem.y.device)
    if tensor.ndim == 0:
        return tensor
    return problem.layout.cellwise(tensor, name, problem.y.shape[1])


def _require_order(limits: _Limits) -> None:
    low, high = limits
    if not ((low <= high) & (low < math.inf) & (high > -math.inf)).all():
        raise ValueError("the bounds leave no value: low must be <= high, and neither may be NaN")


def _require_room_for_a_sum_of_one(limits: _Limits, p: int) -> None:
    _require_order(limits)
    low, high = (bound.expand(*bound.shape[:-1], p).sum(-1) for bound in limits)
    if (low > 1 + _ROOM).any() or (high < 1 - _ROOM).any():
        raise ValueError("no row within the bounds sums to 1: widen the Box, or drop the Simplex")


def _clamped(x: Tensor, limits: _Limits, dtype: torch.dtype) -> Tensor:
    """x in a type, within the bounds even where that type cannot hold them exactly."""
    low = _rounded(limits.low, dtype, towards=math.inf)
    high = _rounded(limits.high, dtype, towards=-math.inf)
    if dtype != torch.float64:  # there may be no such number between them
        crossed = low > high
        low = torch.where(crossed, limits.low.to(dtype), low)
        high = torch.where(crossed, limits.high.to(dtype), high)
    x = x.to(dtype)
    return torch.where(x <= low, low, torch.where(x >= high, high, x))


def _rounded(bound: Tensor, dtype: torch.dtype, *, towards: float) -> Tensor:
    nearest = bound.to(dtype)
    if dtype == torch.float64:
        return nearest
    fixed = nearest.detach()
    outside = (fixed < bound) if towards > 0 else (fixed > bound)
    inside = torch.nextafter(fixed, torch.full_like(fixed, towards))
    return nearest + torch.where(outside, inside - fixed, 0.0)


def _onto_simplex(x: Tensor, masses: Tensor | None, limits: _Limits) -> Tensor:
    """`clamp(x - shift / masses)`, with the shift for each row that makes it sum to 1.

    The sum is piecewise linear in the shift. Bisection over its corners finds which cells are
    free, and the shift then has a closed form.
    """
    if masses is None:
        masses = x.new_ones(())
    low = limits.low.expand_as(x)
    high = limits.high.clamp_max(2.0).expand_as(x)  # never reached, and it keeps the corners finite
    with torch.no_grad():
        corners = torch.cat([(x - high) * masses, (x - low) * masses], 2).sort(2).values
        above = torch.zeros_like(x[..., :1], dtype=torch.int64)  # a corner whose sum is >= 1
        below = torch.full_like(above, corners.shape[2] - 1)
        for _ in range(corners.shape[2].bit_length()):
            middle = (above + below) // 2
            sums = (x - corners.gather(2, middle) / masses).clamp(low, high).sum(2, keepdim=True)
            above = torch.where(sums >= 1, middle, above)
            below = torch.where(sums >= 1, below, middle)
        trial = x - (corners.gather(2, above) + corners.gather(2, below)) / 2 / masses
        free = (trial > low) & (trial < high)
    held = torch.where(free, x, torch.where(trial <= low, low, high))
    shares = free / masses
    shares = shares / shares.sum(2, keepdim=True).clamp_min(torch.finfo(x.dtype).tiny)
    for _ in range(2):  # a far x leaves its rounding error in the sum, and the second pass ends it
        held = held - shares * (held.sum(2, keepdim=True) - 1)
    return held + 0 * x.sum(2, keepdim=True).detach()  # a NaN must not be lost


class Box(Constraint):
    """The constraint `low <= x <= high`.

    Args:
        low: A number, or a tensor that broadcasts to the shape of x. It may be -inf.
        high: A number, or a tensor that broadcasts to the shape of x. It may be inf.

    Examples:
        >>> import torch
        >>> from torchgfl.penalties import Box
        >>> Box(0.0, 1.0).prox(torch.tensor([[-2.0, 0.5, 3.0]])).tolist()
        [[0.0, 0.5, 1.0]]
    """

    def __init__(self, low: Bound, high: Bound) -> None:
        limits = _Limits(low=real_tensor(low, "low", _CPU), high=real_tensor(high, "high", _CPU))
        try:
            torch.broadcast_shapes(limits.low.shape, limits.high.shape)
        except RuntimeError:
            shapes = f"{tuple(limits.low.shape)} and {tuple(limits.high.shape)}"
            raise ValueError(f"low and high must broadcast together, got {shapes}") from None
        _require_order(limits)
        self.low = low
        self.high = high

    def _bounds(self) -> list[tuple[Bound, Bound]]:
        return [(self.low, self.high)]


class NonNegative(Constraint):
    """The constraint `x >= 0`.

    Examples:
        >>> import torch
        >>> from torchgfl.penalties import NonNegative
        >>> NonNegative().prox(torch.tensor([[-2.0, 0.5]])).tolist()
        [[0.0, 0.5]]
    """

    def _bounds(self) -> list[tuple[Bound, Bound]]:
        return [(0.0, math.inf)]


class Simplex(Constraint):
    """The constraint that each row is >= 0 and sums to 1, as proportions do.

    Args:
        dim: The position axis: -2, or -1 for the layout `(..., p, n)`.

    Examples:
        >>> import torch
        >>> from torchgfl.penalties import Simplex
        >>> Simplex().prox(torch.tensor([[1.0, 0.5, -1.0]])).tolist()
        [[0.75, 0.25, 0.0]]
    """

    def __init__(self, *, dim: int = -2) -> None:
        self.dim = dim

    def _bounds(self) -> list[tuple[Bound, Bound]]:
        return [(0.0, math.inf)]

    def _simplex_dim(self) -> int | None:
        return self.dim


class Intersection(Constraint):
    """Several constraints with one projection, so that all of them hold exactly."""

    def __init__(self, parts: Sequence[Constraint]) -> None:
        self.parts = parts
        self.dim = self._simplex_dim()
        if len({part._simplex_dim() for part in parts} - {None}) > 1:
            raise ValueError("a sum can hold Simplex along one axis only: give them the same dim")

    def _bounds(self) -> list[tuple[Bound, Bound]]:
        return [bounds for part in self.parts for bounds in part._bounds()]

    def _simplex_dim(self) -> int | None:
        dims = (part._simplex_dim() for part in self.parts)
        return next((dim for dim in dims if dim is not None), None)
