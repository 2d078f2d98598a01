"""Differentiates the minimiser, through x = prox(x - t M^-1 grad(x), t), which holds for any t."""

import torch
from torch import Tensor

from .._core.edges import as_float64
from .._core.implicit import NotUniqueError, attach, pullback, solve_adjoint
from ..penalties._term import Setting
from ._loss import Loss, value_and_gradient
from ._step import State, as_strength
from ._vectors import narrowed, per_problem

_PROX_ACCURACY = 1e-11
_NOISE_ULPS = 100  # of the gradient that comes in
_FLAT = 1e-6  # of the curvature that the step allows: a direction with less has none

_NOT_UNIQUE = (
    "fista's minimiser is not unique, so it has no gradient. A jump can sit anywhere among rows "
    "that the loss leaves out: give the edge before each such row a weight of inf. Or add a small "
    "ridge term to the loss. See 'Cross-validation' in docs/objectives.md."
)


def with_gradients(loss: Loss, x: Tensor, answer: Tensor, state: State) -> Tensor:
    """The answer, which is the float64 x in the user's type, joined to what it depends on."""
    (penalty,) = state.penalties
    (metric,) = state.metrics
    (memory,) = state.memories
    assert state.step is not None and penalty is not None
    leaf = x.detach().requires_grad_()
    _, gradient = value_and_gradient(loss, narrowed(leaf, answer), create_graph=True)
    pull = per_problem(state.step, x) * as_float64(gradient)
    target = leaf - metric.solve(pull)
    setting = Setting(memory, _PROX_ACCURACY, metric)
    again = penalty._prox(target, as_strength(state.step, x), setting)
    jacobian = pullback(again, target)
    hessian = pullback(pull, leaf)
    noise = _NOISE_ULPS * torch.finfo(answer.dtype).eps

    # In whitened coordinates both are symmetric.
    def whitened_jacobian(g: Tensor) -> Tensor:
        return metric.whiten_gradient(jacobian(metric.unwhiten_gradient(g)))

    def whitened_hessian(v: Tensor) -> Tensor:
        return metric.whiten_gradient(hessian(metric.unwhiten(v)))

    def adjoint(upstream: Tensor) -> list[Tensor]:
        g = metric.whiten_gradient(as_float64(upstream))
        try:
            a = solve_adjoint(
                whitened_jacobian, whitened_hessian, g, state.age.ndim, flat=_FLAT, noise=noise
            )
        except NotUniqueError:
            raise RuntimeError(_NOT_UNIQUE) from None
        return [metric.unwhiten_gradient(g + a - whitened_hessian(a))]

    return attach(answer, [again], adjoint)
