"""FISTA behind torch's optimiser interface."""

import copy
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT
from torch.utils._pytree import tree_map_only

from .._core.edges import has_float64
from .._utils.errors import ConvergenceWarning
from ..penalties._base import Penalty, require_penalty
from ._step import Point, State, Vector, extrapolate, fixed_step, minus, searched_step

_SHARED = ("age", "step", "error", "blind", "start_norm")


class FISTA(torch.optim.Optimizer):
    """Proximal gradient steps on a smooth loss, plus a penalty for each parameter group.

    The loss must leave the penalties out. After a step the parameters hold the output of the prox,
    so they are exactly piecewise constant or sparse.

    Args:
        params: Parameters or parameter groups. A group may set its own `lr` and `penalty`.
        lr: A fixed step size. With None, backtracking finds one for all groups: `step` then needs
            a closure, and calls it two or more times.
        penalty: One of `torchgfl.penalties`, applied to each parameter of a group, or None.
            `state_dict` leaves it out, as it does the loss, so pass it again when resuming.
        momentum: Set it to False for minibatches, whose noise momentum would pile up.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | None = None,
        *,
        penalty: Penalty | None = None,
        momentum: bool = True,
    ) -> None:
        super().__init__(params, {"lr": lr, "penalty": penalty, "momentum": momentum})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group of parameters."""
        options = {**self.defaults, **param_group}
        lr = options["lr"]
        penalty = options["penalty"]
        if lr is not None and not 0 <= lr < math.inf:
            raise ValueError(f"lr must be None, or finite and >= 0, got {lr}")
        if penalty is not None:
            require_penalty(penalty)
        for other in self.param_groups:
            if (other["lr"] is None) != (lr is None):
                raise ValueError("lr must be None in every parameter group or in none")
            if other["momentum"] != options["momentum"]:
                raise ValueError("momentum must be the same in every parameter group")
        super().add_param_group(param_group)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take a step, and return the first loss that the closure gave.

        The closure zeroes the gradients, computes the loss, calls `backward` and returns the loss.
        With a fixed `lr` it may be left out, and the gradients already in the parameters are used.
        """
        searching = self.param_groups[0]["lr"] is None
        if searching and closure is None:
            raise TypeError(
                "FISTA with lr=None needs a closure to search for its step: pass one, or set lr"
            )
        pairs = [
            (param, group)
            for group in self.param_groups
            for param in group["params"]
            if param.requires_grad and (closure is not None or param.grad is not None)
        ]
        if not pairs:
            return None
        params = [param for param, _ in pairs]
        losses = []
        x = [param.detach().clone() for param in params]
        state = self._load(pairs, x)

        def evaluate(point: Vector) -> Point:
            assert closure is not None
            for param, value in zip(params, point, strict=True):
                param.copy_(value)
                if searching:  # otherwise Lightning may have accumulated some
                    param.grad = None
            with torch.enable_grad():
                losses.append(closure())
            if searching and (losses[-1] is None or all(param.grad is None for param in params)):
                raise ValueError("the closure must call backward on the loss, and return it")
            grads = [torch.zeros_like(p) if p.grad is None else p.grad.clone() for p in params]
            return Point(
                point,
                np.array(
                    losses[-1].item() if isinstance(losses[-1], Tensor) else losses[-1] or 0.0
                ),
                grads,
            )

        new = x
        try:
            if searching:
                if state.step is None:
                    _require_repeatable(evaluate(x), evaluate(x), state)
                point, failed = searched_step(evaluate, x, None, state, np.ones((), bool))
                self._report(point, failed, state)
                new = point.x
            else:
                y = extrapolate(x, state)
                gradient = evaluate(y).gradient if closure else self._gradient_ahead(params, state)
                new = fixed_step(x, y, gradient, [float(group["lr"]) for _, group in pairs], state)
        finally:  # an error must not leave the parameters at a trial point
            for param, value in zip(params, new, strict=True):
                param.copy_(value)
        self._store(params, state)
        if losses:
            return losses[0]
        return None

    def _gradient_ahead(self, params: list[Tensor], state: State) -> Vector:
        """Without a closure, momentum goes to the gradient, which is exact for least squares."""
        ahead = []
        for param in params:
            assert param.grad is not None
            before = self.state[param].get("gradient", param.grad)
            ahead.append(param.grad + float(state.momentum()) * (param.grad - before))
            if self.param_groups[0]["momentum"]:
                self.state[param]["gradient"] = param.grad.clone()
        return ahead

    def _report(self, point: Point, failed: np.ndarray, state: State) -> None:
        if failed and not np.isfinite(point.value):
            raise ValueError(f"the loss ({point.value}) is not finite at the current parameters")
        if failed:
            state.step = None
            warnings.warn(
                "torchgfl: FISTA found no step that lowers the objective. Check that the closure "
                "is smooth and gives the same loss each time, or set lr.",
                ConvergenceWarning,
                stacklevel=2,
            )

    def _load(self, pairs: list[tuple[Tensor, dict[str, Any]]], x: Vector) -> State:
        saved = [self.state[param] for param, _ in pairs]
        for entry, (_, group) in zip(saved, pairs, strict=True):
            terms = [] if group["penalty"] is None else group["penalty"]._terms()
            kinds = " + ".join(type(term).__name__ for term in terms)
            if entry.setdefault("memory", {}).setdefault("kinds", kinds) != kinds:
                entry["memory"] = {"kinds": kinds}  # another penalty cannot use these warm starts
        state = State(
            penalties=[group["penalty"] for _, group in pairs],
            memories=[entry["memory"] for entry in saved],
            previous=[entry.get("previous", value) for entry, value in zip(saved, x, strict=True)],
            age=np.zeros(()),
        )
        for name, value in saved[0].get("shared", {}).items():
            setattr(state, name, np.array(value))
        if not self.param_groups[0]["momentum"]:
            state.age = np.zeros(())
        return state

    def _store(self, params: list[Tensor], state: State) -> None:
        shared = {
            name: float(value) for name in _SHARED if (value := getattr(state, name)) is not None
        }
        for param, previous in zip(params, state.previous, strict=True):
            self.state[param].update(previous=previous, shared=shared)

    def state_dict(self) -> dict[str, Any]:
        """The state, as plain tensors and numbers that load with `weights_only=True`."""
        packed = super().state_dict()
        packed["state"] = copy.deepcopy(packed["state"])
        for group in packed["param_groups"]:
            del group["penalty"]
        return packed

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume exactly where `state_dict` was taken. The penalties stay as they are."""
        penalties = [group["penalty"] for group in self.param_groups]
        super().load_state_dict(state_dict)
        for group, saved, penalty in zip(
            self.param_groups, state_dict["param_groups"], penalties, strict=True
        ):
            group["penalty"] = penalty
            for param, key in zip(group["params"], saved["params"], strict=True):
                # torch has rounded the warm starts to the parameter's type.
                if key in state_dict["state"]:
                    device = "cpu" if not has_float64(param.device) else param.device
                    self.state[param]["memory"] = tree_map_only(
                        Tensor,
                        partial(Tensor.to, device=device),
                        state_dict["state"][key]["memory"],
                    )


def _require_repeatable(first: Point, second: Point, state: State) -> None:
    if state.norm(minus(first.gradient, second.gradient)) > 1e-3 * state.norm(first.gradient):
        raise ValueError(
            "FISTA with lr=None needs a closure that gives the same gradient each time: "
            "for a random loss, set lr and momentum=False"
        )
