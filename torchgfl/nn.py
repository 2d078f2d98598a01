"""The prox as a layer."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ._core.edges import has_float64
from ._core.problem import Strength, Weights, make_options, make_problem, named_weights
from ._utils.checks import strength_tensor
from .functional._measures import largest_strength

__all__ = ["GroupFusedLasso"]

_LARGEST_STRENGTH = 1e300  # an infinite lambda_max would turn a fraction of 0 into NaN


class GroupFusedLasso(nn.Module):
    """Makes its input piecewise constant, with change-points that all channels share.

    Args:
        lam: The strength: a number, or a tensor that broadcasts to the batch shape.
        learnable: Learn `lam`. The parameter is its logarithm, `log_lam`, so it stays positive.
        relative: Read `lam` as a fraction of each item's `lambda_max`, so that it follows the
            scale of the activations. Above `lambda_max` the output is flat and `lam` gets no
            gradient; a fraction below 1 cannot be caught there when the activations shrink.
        weights: As in `prox`. A tensor becomes a buffer, and a Parameter a parameter.
        dim: The position axis: -2, or -1 for the layout `(..., p, n)`.
    """

    weights: Weights
    fixed_lam: Tensor

    def __init__(
        self,
        lam: Strength = 1.0,
        *,
        learnable: bool = False,
        relative: bool = False,
        weights: Weights = "position",
        dim: int = -2,
    ) -> None:
        super().__init__()
        if not isinstance(dim, int) or dim < -2:
            raise ValueError(f"dim must be -2 for (..., n, p) or -1 for (..., p, n), got {dim!r}")
        if isinstance(lam, nn.Parameter) and not learnable:
            raise TypeError("lam is a Parameter: pass learnable=True, or give it to forward")
        self.learnable = learnable
        self.relative = relative
        self.dim = dim
        self._initial_lam = strength_tensor(lam, "lam").detach().clone()
        stored = self._stored_form(lam)
        if not isinstance(lam, Tensor):
            default = torch.empty(0)
            exact = not learnable and has_float64(default.device)
            stored = stored.to(default.device, torch.float64 if exact else default.dtype)
        if learnable:
            self.log_lam = nn.Parameter(stored)
        else:
            self.register_buffer("fixed_lam", stored)
        if isinstance(weights, str):
            self.weights = named_weights(weights)
        elif isinstance(weights, nn.Parameter):
            self.weights = weights
        else:
            self.register_buffer("weights", strength_tensor(weights, "weights").detach().clone())

    @property
    def lam(self) -> Tensor:
        """The current strength. It can be assigned to."""
        if not self.learnable:
            return self.fixed_lam
        log_lam: Tensor = self.log_lam
        if log_lam.dtype != torch.float64:
            log_lam = log_lam.float()
        bound = -math.log(torch.finfo(log_lam.dtype).tiny)  # exp must give neither 0 nor inf
        return log_lam.clamp(-bound, bound).exp()

    @lam.setter
    def lam(self, value: Strength) -> None:
        with torch.no_grad():
            held = self.log_lam if self.learnable else self.fixed_lam
            new = self._stored_form(value)
            if new.numel() != 1 and new.shape != held.shape:
                raise ValueError(
                    f"lam must keep its shape {tuple(held.shape)}, got {tuple(new.shape)}"
                )
            held.copy_(new.reshape(()) if new.numel() == 1 else new)

    def reset_parameters(self) -> None:
        """Put `lam` back to the value it was made with."""
        self.lam = self._initial_lam

    def _stored_form(self, lam: Strength) -> Tensor:
        value = strength_tensor(lam, "lam").detach()
        value = value.clone() if value.is_floating_point() else value.to(torch.get_default_dtype())
        if self.learnable and value.is_cpu and not value.log().isfinite().all():
            raise ValueError(f"a learnable lam must be positive and finite, got {lam}")
        if self.learnable:
            return value.log()
        return value

    def forward(
        self,
        y: Tensor,
        lengths: Tensor | None = None,
        *,
        lam: Strength | None = None,
        weights: Weights | None = None,
        cell_weights: Tensor | None = None,
    ) -> Tensor:
        """Apply the prox.

        Args:
            y: `(..., n, p)`, or `(..., p, n)` for a layer with `dim=-1`.
            lengths: The number of real rows in each item of a padded batch.
            lam: Replaces the layer's own strength for this call.
            weights: Replaces the layer's own weights for this call.
            cell_weights: A weight for each value of `y`, as in `prox`. 0 marks a missing one.
        """
        if lam is None:
            lam = self.lam
        if weights is None:
            weights = self.weights
        problem = make_problem(
            y, weights=weights, dim=self.dim, lengths=lengths, cell_weights=cell_weights
        )
        strength = problem.strength(lam, "lam")
        if self.relative:
            largest = largest_strength(problem)
            scalable = (largest > 0) & (strength >= 0) & strength.isfinite()
            strength = strength * torch.where(scalable, largest.clamp_max(_LARGEST_STRENGTH), 1.0)
        return problem.layout.signal(problem.solve(strength, make_options(), keep_state=False).u)

    def extra_repr(self) -> str:
        lam = self.lam
        shown = f"{lam.item():.4g}" if lam.numel() == 1 and not lam.is_meta else _describe(lam)
        return (
            f"lam={shown}, learnable={self.learnable}, relative={self.relative}, "
            f"weights={_describe(self.weights)}, dim={self.dim}"
        )

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        # A fixed lam is a setting: it follows the device, and casts do not round it.
        lam = self._buffers.get("fixed_lam")
        if lam is None or lam.is_meta:
            return super()._apply(fn, *args, **kwargs)
        self.fixed_lam = lam.float()  # Apple's MPS refuses float64
        super()._apply(fn, *args, **kwargs)
        device = self.fixed_lam.device
        self.fixed_lam = (lam.float() if not has_float64(device) else lam).to(device)
        return self


def _describe(value: Weights) -> str:
    if isinstance(value, str):
        return repr(value)
    return f"<tensor of shape {tuple(value.shape)}>"
