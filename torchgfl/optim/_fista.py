"""Minimise a smooth loss plus a penalty, and differentiate the minimiser."""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._core.implicit import attach, per_item, pullback, solve_adjoint
from .._utils.checks import count, tolerance
from .._utils.errors import ConvergenceWarning
from .._utils.progress import progress_bar
from ..penalties._base import Penalty, require_penalty
from ._step import Evaluate, Point, State, Vector, add_scaled, as_strength, is_finite, searched_step

Loss = Callable[[Tensor], Tensor]

_PROBE_EVERY = 25


@dataclass(frozen=True, eq=False)
class FistaResult:
    """What `fista` returns. All but `x` have the shape of the loss: one entry per problem.

    Attributes:
        x: The minimiser.
        objective: The loss plus the penalty at `x`.
        converged: Whether `error` is within `tol`.
        iterations: The steps taken.
        error: The optimality measure that `tol` bounds.
    """

    x: Tensor
    objective: Tensor
    converged: Tensor
    iterations: Tensor
    error: Tensor


def fista(
    loss: Loss,
    x0: Tensor,
    penalty: Penalty,
    *,
    tol: float | None = None,
    max_iter: int = 5000,
    step: float | None = None,
    params: Iterable[Tensor] | Tensor = (),
    callback: Callable[[FistaResult], object] | None = None,
    progress: bool = False,
) -> FistaResult:
    """Minimise `loss(x) + penalty.value(x)` by FISTA, with backtracking and adaptive restart.

    Args:
        loss: A smooth convex function of x, written in torch. It returns a scalar, or one value
            per item to solve a batch of independent problems. It may be inf or NaN outside its
            domain.
        x0: The start, `(..., n, p)`, where the loss is finite. It sets the type and the device.
        penalty: One of `torchgfl.penalties`, or a sum of them.
        tol: Stop when a subgradient of the objective is this small beside the loss's gradient, or
            is down to rounding. The default is 1e-8, or 1e-5 in float32 with no gradients wanted.
        max_iter: The most steps to take before warning.
        step: The first step size to try. It is guessed if not given, and adapted either way.
        params: The tensors in `loss` that the result should be differentiable in. The penalty's
            own tensors need not be listed.
        callback: Called with a `FistaResult` after each step. It may return True to stop.
        progress: Show a progress bar.
    """
    x0, params = _check_arguments(loss, x0, penalty, step, params)
    max_iter = count(max_iter, "max_iter", least=1)
    differentiate = torch.is_grad_enabled() and (
        penalty._needs_gradients() or any(param.requires_grad for param in params)
    )

    if tol is None:  # a gradient needs the change-points to have settled
        tol = 1e-8 if x0.dtype == torch.float64 or differentiate else 1e-5
    tol = tolerance(tol)

    def evaluate(x: Vector) -> Point:
        leaf = x[0].detach().requires_grad_()
        value, gradient = _value_and_gradient(loss, leaf, create_graph=False)
        return Point(x, value.detach().cpu().double().numpy(), [gradient.contiguous()])

    def result(x: Tensor, value: Tensor) -> FistaResult:
        amount = penalty.value(x)
        amount = amount.reshape(*value.shape, math.prod(amount.shape[value.ndim :])).sum(-1)
        reports = (converged, iterations, state.error.astype(np.float32))
        return FistaResult(x, value + amount, *(torch.tensor(a, device=x.device) for a in reports))

    with torch.inference_mode(False), torch.no_grad(), progress_bar("fista", show=progress) as bar:
        point = evaluate([x0.detach().clone(memory_format=torch.contiguous_format)])
        shape = point.value.shape
        state = State([penalty], [{}], point.x, np.zeros(shape), error=np.ones(shape))
        state.step = None if step is None else np.full(shape, float(step))
        _check_start(point, state)
        converged = np.zeros(shape, bool)
        stuck = np.zeros(shape, bool)
        iterations = np.zeros(shape, np.int64)
        stopped = False
        for _ in range(max_iter):
            active = ~converged & ~stuck
            if stopped or not active.any():
                break
            point, failed = searched_step(evaluate, point.x, point, state, active)
            stuck = stuck | failed
            iterations = iterations + active
            done, stalled = _verdict(evaluate, point, state, tol, active & ~stuck, iterations)
            converged = converged | done
            stuck = stuck | stalled
            if progress:
                bar.set_postfix_str(f"error {state.error.max():.1e}", refresh=False)
                bar.update()
            if callback is not None:
                value = torch.tensor(point.value, dtype=x0.dtype, device=x0.device)
                answer = callback(result(point.x[0].clone(), value))
                stopped = answer is True or (
                    isinstance(answer, Tensor) and answer.dtype == torch.bool and bool(answer.all())
                )
    if not stopped and not converged.all():
        _warn(converged, stuck, state, tol, max_iter)
    with torch.set_grad_enabled(differentiate):
        x = _with_gradients(loss, point.x[0], penalty, state) if differentiate else point.x[0]
        return result(x, loss(x))


def _verdict(
    evaluate: Evaluate,
    point: Point,
    state: State,
    tol: float,
    active: np.ndarray,
    iterations: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Which problems have converged, and which have stalled short of that in this precision."""
    small = (state.error <= tol) & (state.accuracy <= max(tol, 1e-12))
    done = active & small & (state.noise <= np.where(state.trusts_its_step(), 0.01, tol))
    # Either the loss's gradient vanishes too, or a stiff direction keeps the step too short for
    # the others. Only in the first case is the gradient small beside that of a slight nudge.
    waiting = active & ~done & state.trusts_its_step()
    unsure = waiting & (small | (iterations % _PROBE_EVERY == 0))
    if not unsure.any():
        return done, unsure
    x = point.x[0]
    gradient = point.gradient[0]
    batch_ndim = active.ndim
    size = np.maximum(state.norm([x]), np.sqrt(np.finfo(float).eps) * state.start_norm)
    size = size * math.sqrt(torch.finfo(x.dtype).eps / max(math.prod(x.shape[batch_ndim:]), 1))
    pattern = torch.arange(x.numel(), device=x.device).mul(2.4).sin().view(x.shape).to(x.dtype)
    nudged = evaluate(add_scaled([x], size, [pattern])).gradient[0]
    unexplained = (gradient.abs() > (nudged - gradient).abs()) | nudged.isnan()
    shares = [
        mask.flatten(batch_ndim).sum(-1).cpu().numpy() for mask in (unexplained, gradient != 0)
    ]
    vanished = unsure & (shares[0] <= 0.1 * shares[1]) & (state.noise > 1e-4)
    return done | vanished, unsure & small & ~vanished


def _check_arguments(
    loss: Loss, x0: Tensor, penalty: Penalty, step: float | None, params: Iterable[Tensor] | Tensor
) -> tuple[Tensor, list[Tensor]]:
    if not callable(loss):
        raise TypeError(f"loss must be a function of x, got {type(loss).__name__}")
    require_penalty(penalty)
    if not isinstance(x0, Tensor) or x0.is_complex():
        got = x0.dtype if isinstance(x0, Tensor) else type(x0).__name__
        raise TypeError(f"x0 must be a real torch.Tensor, got {got}")
    if x0.dtype in (torch.float16, torch.bfloat16):
        raise TypeError(f"x0 must be float32 or float64, got {x0.dtype}: it has too few digits")
    if step is not None and not 0 < step < math.inf:
        raise ValueError(f"step must be positive and finite, got {step}")
    params = [params] if isinstance(params, Tensor) else list(params)
    if not all(isinstance(param, Tensor) for param in params):
        raise TypeError(f"params must hold tensors, got {[type(p).__name__ for p in params]}")
    return x0 if x0.is_floating_point() else x0.to(torch.get_default_dtype()), params


@torch.enable_grad()
def _value_and_gradient(loss: Loss, x: Tensor, create_graph: bool) -> tuple[Tensor, Tensor]:
    value = loss(x)
    if not isinstance(value, Tensor):
        raise TypeError(f"loss must return a tensor computed from x, got {type(value).__name__}")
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


def _check_start(point: Point, state: State) -> None:
    bad = ~is_finite(point, state)
    if bad.any():
        where = f" for item {np.argwhere(bad)[0].tolist()}" if bad.ndim else ""
        value = point.value[bad][0]
        what = "the loss's gradient" if np.isfinite(value) else f"the loss ({value})"
        raise ValueError(
            f"{what} is not finite at x0{where}: start inside the loss's domain, and replace any "
            "NaN in the data before masking it"
        )


def _warn(
    converged: np.ndarray, stuck: np.ndarray, state: State, tol: float, max_iter: int
) -> None:
    if stuck.any():
        cause = (
            "no step lowered the objective. Check that the loss is smooth and bounded below, and "
            "use float64 or rescale if its parts differ greatly in curvature"
        )
    else:
        cause = f"max_iter={max_iter} ran out. Raise max_iter or tol, or rescale the loss's data"
    warnings.warn(
        f"torchgfl: fista did not reach tol={tol:g} on {np.sum(~converged)} problem(s) "
        f"(error {state.error.max():.2g}): {cause}. The last iterate is returned.",
        ConvergenceWarning,
        stacklevel=3,
    )


def _with_gradients(loss: Loss, x: Tensor, penalty: Penalty, state: State) -> Tensor:
    """Differentiate the fixed point x = prox(x - t grad(x), t), which holds for any t."""
    assert state.step is not None
    leaf = x.detach().requires_grad_()
    pull = per_item(torch.from_numpy(state.step), x) * _value_and_gradient(loss, leaf, True)[1]
    v = leaf - pull
    again = penalty._prox(v, as_strength(state.step, x), state.memories[0], 1e-11)
    J = pullback(again, v)
    hessian = pullback(pull, leaf)
    batch_ndim = state.step.ndim

    def adjoint(g: Tensor) -> list[Tensor]:
        a = solve_adjoint(J, hessian, g, batch_ndim)
        return [g + a - hessian(a)]

    return attach(x, [again], adjoint)
