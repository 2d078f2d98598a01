"""Gradients for the answer of an iteration, from the graph of one step taken at that answer."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._utils.errors import ConvergenceWarning
from .edges import has_float64

Linear = Callable[[Tensor], Tensor]
Adjoint = Callable[[Tensor], Sequence[Tensor]]

_MAX_STEPS = 5000
_SLACK = 1e-9
_ROUNDING = 1e-4  # of the right-hand side: a part this small that cannot be solved for is noise


class NotUniqueError(RuntimeError):
    """The linear system has a direction with no curvature, along which its answer runs away."""


def item_dot(a: Tensor, b: Tensor, batch_ndim: int) -> Tensor:
    """The inner product of each item, in float64 where the device has it."""
    if a.dtype != torch.float64 and has_float64(a.device):
        a = a.double()
        b = b.double()
    if batch_ndim == 0:
        return torch.dot(flat := a.ravel(), flat if a is b else b.ravel())
    return (a * b).flatten(batch_ndim).sum(-1)


def per_item(values: Tensor, like: Tensor) -> Tensor:
    """Shape one value an item so that it broadcasts against `like`."""
    values = values.reshape((*values.shape, *(1,) * (like.ndim - values.ndim)))
    return values.to(like.dtype if values.is_floating_point() else values.dtype).to(like.device)


def pullback(output: Tensor, source: Tensor) -> Linear:
    """The transposed Jacobian of a recorded step, which can be applied many times."""

    def apply(x: Tensor) -> Tensor:
        if not output.requires_grad:
            return torch.zeros_like(source)
        return torch.autograd.grad(output, source, x, retain_graph=True, materialize_grads=True)[0]

    return apply


def solve_adjoint(
    Q: Linear,
    B: Linear,
    rhs: Tensor,
    batch_ndim: int,
    *,
    flat: float | None = None,
    noise: float = 0.0,
) -> Tensor:
    """Solve (Q^-1 - I + B) x = rhs for each item, by conjugate gradients preconditioned with Q.

    Q and B are symmetric with eigenvalues from 0 to about 1. Q may be singular, and is never
    inverted: each search direction is kept along with its preimage. If one has a curvature
    below `flat`, it raises NotUniqueError. It is solved down to the relative `noise` of rhs.
    """
    x, preimage, direction = (torch.zeros_like(rhs) for _ in range(3))
    residual = rhs
    whole = item_dot(rhs, rhs, batch_ndim)
    floor = max(_SLACK, noise) ** 2 * whole
    previous = torch.ones_like(floor)
    for _ in range(_MAX_STEPS):
        # Without the slack, the part of the residual that Q removes would grow unseen.
        filtered = torch.lerp(Q(residual), residual, _SLACK)
        size, energy = (item_dot(a, filtered, batch_ndim) for a in (filtered, residual))
        active = size > floor
        if not active.any():
            return x + 0 * filtered  # a NaN must not be lost
        momentum = per_item(torch.where(active, energy / previous, 0), x)
        preimage = residual + momentum * preimage
        direction = filtered + momentum * direction
        product = preimage - direction + B(direction)
        curvature = item_dot(direction, product, batch_ndim)
        if flat is not None:
            runs_away = active & (curvature < flat * item_dot(direction, direction, batch_ndim))
            if (runs_away & (size > _ROUNDING**2 * whole)).any():
                raise NotUniqueError
            active = active & ~runs_away
            residual = residual * per_item(~runs_away, x)
        if (active & ~((curvature > 0) & (energy > 0))).any():
            break
        length = per_item(torch.where(active, energy / curvature, 0), x)
        x = x + length * direction
        residual = residual - length * product
        previous = torch.where(active, energy, 1)
    warnings.warn(
        "torchgfl: the gradient of a minimiser is not accurate. Solve in float64 with a smaller "
        "tol, or add a small ridge term to the loss.",
        ConvergenceWarning,
        stacklevel=2,
    )
    return x


def attach(value: Tensor, steps: Sequence[Tensor], adjoint: Adjoint) -> Tensor:
    """`value`, whose gradient g flows on to the recorded `steps` as `adjoint(g)`."""
    return _Attach.apply(value.detach(), adjoint, *steps)


class _Attach(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, adjoint: Adjoint, *steps: Tensor) -> Tensor:
        ctx.adjoint = adjoint
        return value.clone()

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> Any:
        if torch.is_grad_enabled():
            raise NotImplementedError(
                "fista and the prox of a sum of penalties have first derivatives only: "
                "do not pass create_graph=True"
            )
        return None, None, *ctx.adjoint(g)
