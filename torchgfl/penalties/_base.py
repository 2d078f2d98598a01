"""What every penalty offers, and sums of penalties."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._core.edges import has_float64
from .._core.implicit import attach, item_dot, per_item, pullback, solve_adjoint
from .._core.problem import Strength
from .._utils.checks import strength_tensor
from .._utils.errors import ConvergenceWarning

Memory = dict[str, Any]  # tensors and further Memory: what one prox leaves for the next

FULL_ACCURACY = 1e-10
_MAX_SPLITTING_STEPS = 20_000


class Penalty(ABC):
    """A convex function of a signal `(..., n, p)`, with one value per item."""

    # In a sum, the term of lowest rank is applied last, so its structure holds exactly.
    _rank = 3
    _makes_zeros = False

    @abstractmethod
    def value(self, x: Tensor) -> Tensor:
        """The penalty of each item."""

    def prox(self, x: Tensor, step: Strength = 1.0) -> Tensor:
        """Minimise `|u - x|^2 / 2 + step * value(u)` over u. It is differentiable.

        `step` is a number, or a tensor that broadcasts to the batch shape.
        """
        strength_tensor(step, "step")
        return self._prox(x, step, {}, FULL_ACCURACY)

    @abstractmethod
    def _prox(self, x: Tensor, step: Strength, memory: Memory, accuracy: float) -> Tensor:
        """`prox` to a relative accuracy, warm-started from `memory`, which it updates."""

    @abstractmethod
    def _arguments(self) -> Sequence[Any]:
        """The arguments that may need gradients."""

    def _needs_gradients(self) -> bool:
        return any(isinstance(x, Tensor) and x.requires_grad for x in self._arguments())

    def _terms(self) -> list["Penalty"]:
        return [self]

    def __add__(self, other: "Penalty") -> "Penalty":
        if not isinstance(other, Penalty):
            return NotImplemented
        return Sum(self._terms() + other._terms())

    def __radd__(self, other: int) -> "Penalty":
        if other == 0:  # for sum()
            return self
        return NotImplemented

    def __repr__(self) -> str:
        shown = (
            f"{name}=<tensor of shape {tuple(x.shape)}>"
            if isinstance(x, Tensor)
            else f"{name}={x!r}"
            for name, x in vars(self).items()
            if x is not None
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def require_penalty(penalty: object) -> None:
    if not isinstance(penalty, Penalty):
        raise TypeError(f"penalty must come from torchgfl.penalties, got {type(penalty).__name__}")


class Sum(Penalty):
    """Penalties added together.

    Its prox is accelerated ascent on the duals q_i of all terms but the first. With s their
    number, it converges to the point where x = prox_0(y - sum q_i) = prox_i(x + s q_i, s).
    """

    def __init__(self, terms: list[Penalty]) -> None:
        self.terms = sorted(terms, key=lambda term: term._rank)

    def value(self, x: Tensor) -> Tensor:
        return torch.stack([term.value(x) for term in self.terms]).sum(0)

    def _arguments(self) -> Sequence[Any]:
        return [x for term in self.terms for x in term._arguments()]

    def _terms(self) -> list[Penalty]:
        return self.terms

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def _prox(self, x: Tensor, step: Strength, memory: Memory, accuracy: float) -> Tensor:
        if isinstance(x, Tensor) and x.dtype != torch.float64 and has_float64(x.device):
            dtype = x.dtype if x.is_floating_point() else torch.get_default_dtype()
            if not x.is_complex():  # rounding in a narrower type would stall the ascent
                return self._prox(x.double(), step, memory, accuracy).to(dtype)
        for i in range(len(self.terms)):
            memory.setdefault(str(i), {})
        with torch.no_grad():
            u, duals = self._split(x, step, memory, accuracy)
        inputs = (x, step)
        if torch.is_grad_enabled() and (
            self._needs_gradients()
            or any(isinstance(t, Tensor) and t.requires_grad for t in inputs)
        ):
            return self._with_gradients(x, step, memory, u, duals)
        return u

    def _split(
        self, y: Tensor, step: Strength, memory: Memory, accuracy: float
    ) -> tuple[Tensor, Tensor]:
        """Return the prox and the duals, which are stacked on a new first axis."""
        first, *others = self.terms
        s = len(self.terms) - 1
        inner = max(0.01 * accuracy, 1e-13)
        x = first._prox(y, step, memory["0"], inner) if "duals" not in memory else y  # checks y
        batch_ndim = max(y.ndim - 2, 0)
        eps = torch.finfo(y.dtype).eps
        unit = per_item(
            torch.as_tensor(step, dtype=y.dtype, device=y.device),
            y[..., :0, :0] if y.ndim > 1 else y,
        )
        duals = memory["duals"] * unit if "duals" in memory else x.new_zeros((s, *x.shape))
        ahead = duals
        age = y.new_zeros(y.shape[:batch_ndim])
        rounding = (64 * eps) ** 2 * item_dot(y, y, batch_ndim).nan_to_num()

        def dot(a: Tensor, b: Tensor) -> Tensor:
            return item_dot(a.movedim(0, -1), b.movedim(0, -1), batch_ndim)

        for done in range(1, _MAX_SPLITTING_STEPS + 1):
            x = first._prox(y - ahead.sum(0), step, memory["0"], inner)
            copies = [
                term._prox(x + s * ahead[i], s * step, memory[str(i + 1)], inner)
                for i, term in enumerate(others)
            ]
            gaps = x - torch.stack(copies)
            before = duals
            duals = ahead + gaps / s
            moved = (y - x).nan_to_num()
            if not (
                dot(gaps, gaps) > accuracy**2 * item_dot(moved, moved, batch_ndim) + rounding
            ).any():
                break
            if done == _MAX_SPLITTING_STEPS:
                warnings.warn(
                    f"torchgfl: the prox of {self} did not converge, so the last iterate is "
                    "returned. Its strengths may differ by too much.",
                    ConvergenceWarning,
                    stacklevel=2,
                )
            age = torch.where(dot(gaps, duals - before) < 0, 0, age + 1)  # adaptive restart
            ahead = duals + per_item(age / (age + 3), y) * (duals - before)
        memory["duals"] = (duals / unit).nan_to_num(0.0, 0.0, 0.0)
        if (
            accuracy <= math.sqrt(FULL_ACCURACY)
            and first._rank > 0  # zeroing could break a constraint
            and any(term._makes_zeros for term in others)
            and x.numel()
        ):
            # The other terms' zeros are only as exact as the gaps.
            x = x * (x.abs() > per_item(gaps.abs().movedim(0, -1).flatten(batch_ndim).amax(-1), x))
        return x, ahead

    def _with_gradients(
        self, y: Tensor, step: Strength, memory: Memory, u: Tensor, duals: Tensor
    ) -> Tensor:
        s = len(duals)
        batch_ndim = max(y.ndim - 2, 0)
        sources = [
            (y - duals.sum(0)).requires_grad_(),
            *((u + s * q).requires_grad_() for q in duals),
        ]
        steps = [
            term._prox(source, s * step if i else step, memory[str(i)], 1e-13)
            for i, (term, source) in enumerate(zip(self.terms, sources, strict=True))
        ]
        J, *others = map(pullback, steps, sources)

        # The unknowns are the duals' cotangents, stacked on the last axis.
        def Q(b: Tensor) -> Tensor:
            return b - torch.stack([K(b[..., i]) for i, K in enumerate(others)], -1)

        def stacked(a: Tensor) -> Tensor:
            return a[..., None].expand(*a.shape, s)

        def adjoint(g: Tensor) -> list[Tensor]:
            b = solve_adjoint(Q, lambda b: stacked(J(b.sum(-1) / s)), stacked(J(g)), batch_ndim) / s
            first = g - b.sum(-1)
            return [first, *(stacked(J(first)) / s + b).unbind(-1)]

        return attach(u, steps, adjoint)
