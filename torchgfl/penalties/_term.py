"""What the optimisers need of a penalty, and how a user's own is given it."""

from abc import abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.implicit import per_item
from .._core.problem import Problem, Strength, make_problem
from .._utils.checks import strength_tensor, type_name
from ._base import Penalty
from ._metric import EUCLIDEAN, Metric

Memory = dict[str, Any]  # tensors and further Memory: what one prox leaves for the next

FULL_ACCURACY = 1e-10
_NUDGE = 1e-30  # a step at which a prox only enforces its constraints


class Setting(NamedTuple):
    """How to take a prox. One that is inexact leaves its squared error as `memory["slack"]`."""

    memory: Memory  # its warm start, which it updates
    accuracy: float = FULL_ACCURACY  # relative to how far it moves
    metric: Metric = EUCLIDEAN
    patience: int | None = None  # a limit on inner steps that passes without a warning


class Term(Penalty):
    """A penalty whose prox takes a metric, an accuracy and a warm start."""

    # In a sum, the term of lowest rank is applied last, so its structure holds exactly.
    _rank = 3
    _makes_zeros = False
    _takes_masses = True
    _takes_rotations = False  # which leave its value as it is

    def prox(self, x: Tensor, step: Strength = 1.0) -> Tensor:
        strength_tensor(step, "step")
        return self._prox(x, step, Setting(memory={}))

    @abstractmethod
    def _prox(self, x: Tensor, step: Strength, setting: Setting) -> Tensor:
        """Minimise `|u - x|^2 / 2 + step * value(u)` in the setting's metric."""

    def _needs_gradients(self, x: Tensor) -> bool:
        return any(isinstance(t, Tensor) and t.requires_grad for t in vars(self).values())

    def _channel_dim(self, ndim: int) -> int | None:
        """The axis that it takes for the channels, if it cares."""
        dim = getattr(self, "dim", None)
        if dim is None:
            return None
        if ndim > 1 and dim in (-1, ndim - 1):
            return -2
        return -1

    def _position_dim(self, ndim: int) -> int:
        if ndim > 1 and self._channel_dim(ndim) != -2:
            return -2
        return -1

    def _takes(self, metric: Metric, ndim: int) -> bool:
        if metric.rotation is None:
            return True
        return self._takes_rotations and self._channel_dim(ndim) == metric.channel_dim

    def _off_the_bounds(self, x: Tensor) -> Tensor:
        """x, with any value at a bound moved a hair inside. Its derivative is 1."""
        return x

    def _real_rows(self, x: Tensor) -> Tensor | None:
        """Which rows of x are not padding, if it knows of any padding."""
        return None

    def _tidied(self, x: Tensor, memory: Memory) -> Tensor:
        """Its last prox, rotated back, with the exact structure that this blurred."""
        return x

    def _feasible(self, x: Tensor, metric: Metric = EUCLIDEAN) -> Tensor:
        """x, moved onto its constraints from just outside, by a short move in the metric."""
        return x


class _UsersTerm(Term):
    """A user's penalty. Its prox is given one number for a step, so a batch needs no care."""

    _takes_masses = False

    def __init__(self, penalty: Penalty) -> None:
        self.penalty = penalty

    def __repr__(self) -> str:
        return repr(self.penalty)

    def value(self, x: Tensor) -> Tensor:
        value = _in_either_type(self.penalty.value, x)
        if not isinstance(value, Tensor):
            value = x.new_tensor(value)
        if value.shape != x.shape[:-2][: value.ndim]:
            raise ValueError(
                f"{type_name(self.penalty)}.value must return one value per item, in the batch "
                f"shape {tuple(x.shape[:-2])}, got shape {tuple(value.shape)}"
            )
        return value

    def _prox(self, x: Tensor, step: Strength, setting: Setting) -> Tensor:
        if not isinstance(step, Tensor) or step.ndim == 0:
            u = self._prox_at(x, step)
        else:
            u = self._prox_of_each(x, step.to(x.device).expand(x.shape[:-2]))
        if u.dtype != x.dtype:
            rounding = torch.finfo(u.dtype).eps * x.detach()
            setting.memory["slack"] = rounding.square().flatten(max(x.ndim - 2, 0)).sum(-1)
        return u.to(x.dtype)

    def _prox_of_each(self, x: Tensor, steps: Tensor) -> Tensor:
        if steps.requires_grad:
            raise ValueError(
                f"a sum with {type_name(self.penalty)} is differentiable in one step for the whole "
                "batch, not in a step for each item"
            )
        first, *others = steps.unique().tolist() or [1.0]
        u = self._prox_at(x, first)
        for step in others:
            u = torch.where(per_item(steps == step, x), self._prox_at(x, step), u)
        return u

    def _prox_at(self, x: Tensor, step: Strength) -> Tensor:
        u = _in_either_type(self.penalty.prox, x, step)
        if not isinstance(u, Tensor) or u.shape != x.shape:
            got = f"shape {tuple(u.shape)}" if isinstance(u, Tensor) else type_name(u)
            raise ValueError(
                f"{type_name(self.penalty)}.prox must return a tensor with the shape of x, "
                f"{tuple(x.shape)}, got {got}"
            )
        return u

    def _needs_gradients(self, x: Tensor) -> bool:
        x = x.detach()
        with torch.enable_grad():
            return self._prox_at(x, 1.0).requires_grad or self.value(x).requires_grad

    def _feasible(self, x: Tensor, metric: Metric = EUCLIDEAN) -> Tensor:
        outside = self.value(x).isinf()
        if not outside.any():
            return x
        return torch.where(per_item(outside, x), self._prox_at(x, _NUDGE).to(x.dtype), x)


def _in_either_type(method: Any, x: Tensor, *arguments: Any) -> Any:
    """The optimisers iterate in float64, but a user's penalty may hold float32 matrices.

    It gets a copy, so that changing it in place does no harm.
    """
    try:
        return method(x.clone(), *arguments)
    except RuntimeError:
        if x.dtype != torch.float64:
            raise
        return method(x.float(), *arguments)  # any other fault is raised again here


def as_term(penalty: Penalty) -> Term:
    """A subclass of a built-in penalty is the user's own if it has its own prox."""
    if isinstance(penalty, Term) and type(penalty).prox is Term.prox:
        return penalty
    return _UsersTerm(penalty)


def problem_for(x: Tensor, *, dim: int, **options: Any) -> Problem:
    """The optimisers take the leading axes for the batch, so dim must be one of the last two."""
    if isinstance(x, Tensor) and dim not in (-2, -1, max(x.ndim - 2, 0), x.ndim - 1):
        raise ValueError(
            f"a penalty's dim must be -2 for (..., n, p) or -1 for (..., p, n), got {dim!r} "
            f"with x of shape {tuple(x.shape)}"
        )
    return make_problem(x, dim=dim, name="x", **options)


def scaled_strength(problem: Problem, lam: Strength, step: Strength) -> Tensor:
    """(batch,): lam * step."""
    if isinstance(lam, float | int) and isinstance(step, float | int):
        return problem.strength(lam * step if step else 0.0, "lam")
    return problem.strength(lam, "lam") * problem.strength(step, "step")


def times(lam: Tensor, amount: Tensor) -> Tensor:
    """lam * amount, in which an infinite factor times 0 is 0, or stays infinite if it is a ban."""
    product = torch.where(lam.isinf() & (amount == 0), 0.0, lam) * amount
    return torch.where(amount.isinf(), amount, product)
