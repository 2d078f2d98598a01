"""A user's loss: its value, its gradient, and products with its Hessian."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.edges import as_float64
from .._utils.checks import type_name
from ._vectors import Evaluate, Point, as_items, narrowed, on_host, per_problem

Loss = Callable[[Tensor], Tensor]

_NOISE_ULPS = 10  # of an exact product's relative error
_RETREATS = 3
_RETREAT = 0.01  # shortens a difference that left the domain


class Hessian(NamedTuple):
    times: Callable[[Tensor], Tensor]  # of float64 tensors
    accuracy: float  # relative


@torch.enable_grad()
def value_and_gradient(loss: Loss, x: Tensor, *, create_graph: bool) -> tuple[Tensor, Tensor]:
    value = loss(x)
    if not isinstance(value, Tensor):
        raise TypeError(f"loss must return a tensor computed from x, got {type_name(value)}")
    if value.shape != x.shape[:-2][: value.ndim]:
        raise ValueError(
            f"loss must return a scalar, or one value per item in the batch shape "
            f"{tuple(x.shape[:-2])}, got shape {tuple(value.shape)}"
        )
    gradient = None
    if value.requires_grad:
        (gradient,) = torch.autograd.grad(
            value, x, torch.ones_like(value), create_graph=create_graph, allow_unused=True
        )
    if gradient is None:
        raise ValueError(
            "loss does not depend on x: compute it from x in torch, without detach, item or NumPy"
        )
    return value, gradient


def evaluator(loss: Loss, like: Tensor) -> Evaluate:
    """Evaluates float64 points in the type, and on the device, of `like`."""

    def evaluate(x: list[Tensor]) -> Point:
        leaf = narrowed(x[0], like).detach().requires_grad_()
        value, gradient = value_and_gradient(loss, leaf, create_graph=False)
        return Point(x, on_host(as_float64(value)), [as_float64(gradient).contiguous()])

    return evaluate


class NoSecondDerivativeError(Exception):
    """Torch cannot differentiate the loss's gradient."""


def exact_hessian(loss: Loss, x: Tensor, like: Tensor) -> Hessian:
    """By differentiating the gradient. It or its products may raise NoSecondDerivativeError."""
    leaf = narrowed(x, like).detach().requires_grad_()
    with _second_derivative():
        _, gradient = value_and_gradient(loss, leaf, create_graph=True)

    def times(v: Tensor) -> Tensor:
        with _second_derivative():
            (product,) = torch.autograd.grad(gradient, leaf, narrowed(v, like), retain_graph=True)
        return as_float64(product).nan_to_num(0.0, 0.0, 0.0)

    return Hessian(times, accuracy=_NOISE_ULPS * torch.finfo(like.dtype).eps)


@contextmanager
def _second_derivative() -> Iterator[None]:
    try:
        yield
    except torch.OutOfMemoryError:
        raise
    except RuntimeError as error:  # the loss and its gradient have been evaluated at this point
        raise NoSecondDerivativeError from error


def hessian_by_differences(
    evaluate: Evaluate, point: Point, index: int, channel_dim: int, *, eps: float
) -> Hessian:
    """Of one tensor of the unknown, from differences of gradients."""
    x = point.x[index]
    length = eps ** (1 / 3)  # relative to the size of x
    sizes = _channel_sizes(point, index, channel_dim)

    def times(v: Tensor) -> Tensor:
        ratios = (
            (sizes / as_items(v, channel_dim).abs().amax(1)).log().reshape(*point.value.shape, -1)
        )
        step = length * np.exp(on_host(ratios.nan_to_num(torch.nan, torch.nan).nanmean(-1)))
        for _ in range(_RETREATS):
            moved = list(point.x)
            moved[index] = x + per_problem(step, x) * v
            there = evaluate(moved)
            outside = ~np.isfinite(there.value)
            if not outside.any():
                break
            step = np.where(outside, -_RETREAT * step, step)
        change = there.gradient[index] - point.gradient[index]
        return (change / per_problem(np.where(outside, np.nan, step), x)).nan_to_num(0.0, 0.0, 0.0)

    return Hessian(times, accuracy=length**2 * _NOISE_ULPS)


def _channel_sizes(point: Point, index: int, channel_dim: int) -> Tensor:
    """(items, p): the size of x or, where it is 0, the move that would use up the loss's value."""
    x = point.x[index]
    sizes = as_items(x, channel_dim).abs().mean(1)
    value = as_items(per_problem(np.abs(point.value), x).expand(x.shape), channel_dim)[:, 0]
    reach = value / as_items(point.gradient[index], channel_dim).abs().sum(1)
    reach = torch.where((reach > 0) & reach.isfinite(), reach, 1.0)
    return torch.where(sizes > 0, sizes, reach)
