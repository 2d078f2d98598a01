"""Minimise a smooth loss plus a penalty, and differentiate the minimiser."""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._utils.checks import count, tolerance, type_name
from .._utils.errors import ConvergenceWarning
from .._utils.progress import progress_bar
from ..penalties._base import Penalty, require_penalty
from ..penalties._term import as_term
from ._gradients import with_gradients
from ._loss import Loss
from ._run import Run
from ._verdict import per_problem_sum

_TOL = 1e-8
_FLOAT32_TOL = 1e-5


@dataclass(frozen=True, eq=False)
class FistaResult:
    """What `fista` returns. All but `x` have the shape of the loss: one entry per problem.

    Attributes:
        x: The minimiser.
        objective: The loss plus the penalty at `x`.
        converged: Whether `x` is optimal to within `tol`.
        iterations: The steps taken.
        error: What `tol` bounds: a subgradient of the objective over the gradient of the loss.
            No choice of units changes it.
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
    precondition: bool = True,
) -> FistaResult:
    """Minimise `loss(x) + penalty.value(x)` by FISTA, with backtracking and adaptive restart.

    Args:
        loss: A smooth convex function of x, written in torch. It returns a scalar, or one value
            per item to solve a batch of independent problems. Outside its domain it may be inf
            or NaN, or raise.
        x0: The start, `(..., n, p)`, where the loss is finite. It sets the type and the device.
        penalty: One of `torchgfl.penalties`, your own `Penalty`, or a sum of them.
        tol: Stop when the result's `error` is this small. The default is 1e-8, or 1e-5 in float32
            with no gradients wanted.
        max_iter: The most steps to take before warning.
        step: The first step size to try. It is guessed if not given, and adapted either way.
        params: The tensors in `loss` that the result should be differentiable in. The penalty's
            own tensors need not be listed.
        callback: Called with a `FistaResult` after each step. It may return True to stop.
        progress: Show a progress bar.
        precondition: Step in a metric fitted to the loss's curvature, so that the scales and
            correlations of features cost little. A penalty of your own turns it off.

    Returns:
        A `FistaResult`. If it has not converged, a `ConvergenceWarning` names the likely cause.

    Examples:
        >>> import torch, torchgfl
        >>> counts = torch.tensor([[1.0], [1.0], [9.0], [9.0]], dtype=torch.float64)
        >>> def poisson(x):
        ...     return (x.exp() - counts * x).sum()
        >>> penalty = torchgfl.penalties.GroupTV(2.0, weights="uniform")
        >>> result = torchgfl.fista(poisson, torch.zeros_like(counts), penalty)
        >>> result.x.exp().round(decimals=3).tolist(), bool(result.converged)
        ([[2.0], [2.0], [8.0], [8.0]], True)
    """
    x0, params = _check_arguments(loss, x0, penalty, step, params)
    max_iter = count(max_iter, "max_iter", least=1)
    term = as_term(penalty)
    differentiate = torch.is_grad_enabled() and (
        term._needs_gradients(x0) or any(param.requires_grad for param in params)
    )
    if tol is None:  # a gradient needs the change-points to have settled
        tol = _TOL if x0.dtype == torch.float64 or differentiate else _FLOAT32_TOL
    tol = tolerance(tol)

    def inside(x: Tensor) -> Tensor:
        """On a bound a loss such as `x - k log(x)` has a limit, but often no value or gradient."""
        return loss(term._off_the_bounds(x) if x.numel() else x)

    def result(x: Tensor, value: Tensor) -> FistaResult:
        return FistaResult(
            x=x,
            objective=value + per_problem_sum(term.value(x), value.shape),
            converged=torch.tensor(run.converged, device=x.device),
            iterations=torch.tensor(run.iterations, device=x.device),
            error=torch.tensor(run.error.astype(np.float32), device=x.device),
        )

    with torch.inference_mode(False), torch.no_grad(), progress_bar("fista", show=progress) as bar:
        run = Run(inside, x0, term, tol=tol, step=step, precondition=precondition)
        stopped = False
        for _ in range(max_iter):
            if stopped or not run.active.any():
                break
            run.advance()
            if progress:
                bar.set_postfix_str(f"error {run.error.max():.1e}", refresh=False)
                bar.update()
            if callback is not None:
                value = torch.tensor(run.point.value, dtype=x0.dtype, device=x0.device)
                stopped = _says_stop(callback(result(run.answer().clone(), value)))
        if not stopped and not run.converged.all():
            _warn(run, tol=tol, max_iter=max_iter)
        x = run.answer()
        if x.numel() and not torch.equal(off := term._off_the_bounds(x), x):
            x = x if _is_defined(loss, x) else off
    with torch.set_grad_enabled(differentiate):
        if differentiate and x.numel():
            x = with_gradients(inside, run.point.x[0], x, run.state)
        return result(x, loss(x))


def _is_defined(loss: Loss, x: Tensor) -> bool:
    try:
        return bool(loss(x).isfinite().all())
    except (ValueError, RuntimeError):  # a hair away, it has just been evaluated
        return False


def _says_stop(answer: object) -> bool:
    if isinstance(answer, Tensor):
        return answer.dtype == torch.bool and bool(answer.all())
    return answer is True


def _check_arguments(
    loss: Loss, x0: Tensor, penalty: Penalty, step: float | None, params: Iterable[Tensor] | Tensor
) -> tuple[Tensor, list[Tensor]]:
    if not callable(loss):
        raise TypeError(f"loss must be a function of x, got {type_name(loss)}")
    require_penalty(penalty)
    if not isinstance(x0, Tensor) or x0.is_complex():
        got = x0.dtype if isinstance(x0, Tensor) else type_name(x0)
        raise TypeError(f"x0 must be a real torch.Tensor, got {got}")
    if x0.dtype in (torch.float16, torch.bfloat16):
        raise TypeError(f"x0 must be float32 or float64, got {x0.dtype}: it has too few digits")
    if step is not None and not 0 < step < math.inf:
        raise ValueError(f"step must be positive and finite, got {step}")
    params = [params] if isinstance(params, Tensor) else list(params)
    if not all(isinstance(param, Tensor) for param in params):
        raise TypeError(f"params must hold tensors, got {list(map(type_name, params))}")
    return x0 if x0.is_floating_point() else x0.to(torch.get_default_dtype()), params


def _warn(run: Run, *, tol: float, max_iter: int) -> None:
    slow = (
        f"max_iter={max_iter} ran out. Raise max_iter or tol, use float64, or centre and rescale "
        "the loss's data"
    )
    causes = ". Also, ".join(cause or slow for cause in run.causes())
    warnings.warn(
        f"torchgfl: fista did not reach tol={tol:g} on {np.sum(~run.converged)} problem(s) "
        f"(error {run.error.max():.2g}): {causes}. The last iterate is returned.",
        ConvergenceWarning,
        stacklevel=3,
    )
