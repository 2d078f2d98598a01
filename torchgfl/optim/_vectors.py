"""The unknown of a run: a list of tensors, whose leading axes index independent problems.

What there is one of per problem, such as a step size, is a NumPy array on the host. A searched
step works in float64, so that it is not lost in the rounding of x.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.implicit import item_dot, per_item

Vector = list[Tensor]


class Point(NamedTuple):
    x: Vector
    value: np.ndarray  # of the loss
    gradient: Vector


Evaluate = Callable[[Vector], Point]


def narrowed(x: Tensor, like: Tensor) -> Tensor:
    """Back in the user's type, and on the user's device."""
    return x.to(like.dtype).to(like.device)


def on_host(values: Tensor) -> np.ndarray:
    if values.ndim == 0:
        return np.array(values.item())
    return values.detach().cpu().numpy()


def per_problem(values: np.ndarray, like: Tensor) -> Tensor:
    """One value a problem, shaped to broadcast against `like`."""
    return per_item(torch.from_numpy(np.asarray(values)), like)


def dot(a: Vector, b: Vector, ndim: int) -> np.ndarray:
    """For each problem. They are indexed by the first `ndim` axes."""
    total: Any = np.float64(0)
    for u, v in zip(a, b, strict=True):
        part = item_dot(u, v, ndim)
        total = total + (on_host(part) if ndim else part.item())
    return total


def norm(a: Vector, ndim: int) -> np.ndarray:
    return np.sqrt(dot(a, a, ndim))


def minus(a: Vector, b: Vector) -> Vector:
    return [u - v for u, v in zip(a, b, strict=True)]


def add_scaled(a: Vector, factor: np.ndarray, b: Vector) -> Vector:
    if factor.ndim == 0:
        return [torch.add(u, v, alpha=float(factor)) for u, v in zip(a, b, strict=True)]
    return [torch.addcmul(u, per_problem(factor, u), v) for u, v in zip(a, b, strict=True)]


def mix(mask: np.ndarray, a: Vector, b: Vector) -> Vector:
    """a's problems where the mask holds, and b's elsewhere."""
    if mask.all():
        return a
    if not mask.any():
        return b
    return [torch.where(per_problem(mask, u), u, v) for u, v in zip(a, b, strict=True)]


def choose(mask: np.ndarray, a: Point, b: Point) -> Point:
    return Point(
        x=mix(mask, a.x, b.x),
        value=np.where(mask, a.value, b.value),
        gradient=mix(mask, a.gradient, b.gradient),
    )


def is_finite(point: Point) -> np.ndarray:
    return np.isfinite(point.value) & np.isfinite(norm(point.gradient, point.value.ndim))


def as_items(x: Tensor, channel_dim: int) -> Tensor:
    """Any tensor as (items, n, p). With fewer than two axes it has one channel."""
    if x.ndim < 2:
        return x.reshape(1, -1, 1)
    if channel_dim == -2:
        x = x.mT
    return x.reshape(x.shape[:-2].numel(), *x.shape[-2:])


def from_items(x: Tensor, shape: torch.Size, channel_dim: int) -> Tensor:
    """Undo `as_items` for a tensor of this shape. The last two axes of x may have size 1."""
    if len(shape) < 2:
        return x.reshape((-1,) * len(shape))
    x = x.reshape(*shape[:-2], *x.shape[1:])
    if channel_dim == -2:
        return x.mT
    return x


def random_signs(like: Tensor, rng: np.random.Generator) -> Tensor:
    """From a generator of our own, so that results repeat and the user's stays untouched."""
    bits = torch.from_numpy(rng.integers(2, size=tuple(like.shape), dtype=np.int8))
    return (2 * bits - 1).to(like.device, torch.float64)
