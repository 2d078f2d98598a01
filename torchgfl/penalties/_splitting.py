"""The prox of a sum, by ADMM with a stiffness for every cell.

Each term but the first has a copy u_i of x, a dual q_i, and springs rho_i that tie u_i to x:

    x   = prox_0 of the mean of y and the u_i - q_i / rho_i, with the masses m + sum_i rho_i
    u_i = prox_i(x + q_i / rho_i), with the masses rho_i
    q_i += rho_i (x - u_i)

A spring follows its term's curvature in that cell. So it is stiff where a bound or a zero holds the
cell and slack where the cell is free, and the iteration acts as an active-set method.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.implicit import attach, item_dot, per_item, pullback, solve_adjoint
from .._core.problem import Strength
from .._utils.errors import ConvergenceWarning
from ._metric import Metric
from ._term import Setting, Term

_MAX_STEPS = 20_000
_INNER_SHARE = 0.01  # of the accuracy: that of each term's own prox
_TIGHTEST = 1e-13
_ROUNDING = 64 * 2.0**-52  # of y: errors this small are gone
_SETTLED = 1e-5  # from this accuracy on, the other terms' zeros are made exact
# A spring's stiffness, over its cell's mass.
_SLACKEST = 0.3
_STIFFEST = 1e12
_ALWAYS_ALLOWED = 1e3
_FASTEST_CHANGE = 4.0  # as a factor, in one step. A spring may ease by its square.
_CALMING = 50  # steps, over which the changes die down so that ADMM's own proof holds


class _Copy(NamedTuple):
    u: Tensor
    force: Tensor  # q over the masses
    stiffness: Tensor  # rho over the masses


class _Limits(NamedTuple):
    accuracy: float  # of a term's own prox
    change: float  # in a spring's stiffness, as a factor
    stiffest: Tensor


class Splitting:
    """One prox of a sum, of a float64 y, in a metric with no rotation."""

    def __init__(self, terms: Sequence[Term], y: Tensor, step: Strength, setting: Setting) -> None:
        self.terms = terms
        self.first, *self.others = terms
        self.y = y
        self.step = step
        self.setting = setting
        self.metric = setting.metric
        self.memories = [setting.memory.setdefault(str(i), {}) for i in range(len(terms))]
        self.batch_ndim = max(y.ndim - 2, 0)
        self.copies: list[_Copy] = []

    def _square(self, x: Tensor) -> Tensor:
        x = self.metric.whiten(x)
        return item_dot(x, x, self.batch_ndim)

    def _prox(self, i: int, x: Tensor, stiffness: Tensor, accuracy: float) -> Tensor:
        """Of term i, with the masses multiplied by a stiffness."""
        setting = self.setting._replace(memory=self.memories[i], accuracy=accuracy)
        if stiffness.ndim == 0:
            return self.terms[i]._prox(x, self.step / stiffness.item(), setting)
        metric = Metric(self.metric.times(stiffness))
        return self.terms[i]._prox(x, self.step, setting._replace(metric=metric))

    def solve(self) -> Tensor:
        """The prox, with every constraint holding."""
        self.copies = self._recall()
        real = self.first._real_rows(self.y)
        x, error = self._iterate(real)
        self._remember()
        u = self._with_exact_zeros(x)
        for term in self.others:
            u = term._feasible(u, self.metric)
        slack = error + self._square(_masked(u - x, real)) + self._slack_of_the_terms()
        self.setting.memory["slack"] = slack
        return u

    def _step_of_each_cell(self) -> Tensor:
        step = torch.as_tensor(self.step, dtype=self.y.dtype, device=self.y.device)
        return step.reshape((*step.shape, *(1,) * (self.y.ndim - self.batch_ndim)))

    def _recall(self) -> list[_Copy]:
        memory = self.setting.memory
        one = self.y.new_ones(())
        if "copies" not in memory:
            return [_Copy(self.y, torch.zeros_like(self.y), one)] * len(self.others)
        forces = self.metric.solve(memory["duals"] * self._step_of_each_cell())
        return list(map(_Copy, memory["copies"], forces, memory["stiffness"]))

    def _remember(self) -> None:
        """The duals are kept free of the step and the masses, which may change."""
        forces = torch.stack([copy.force for copy in self.copies])
        duals = self.metric.times(forces) / self._step_of_each_cell()
        self.setting.memory.update(
            duals=duals.nan_to_num(0.0, 0.0, 0.0),
            copies=[copy.u.nan_to_num(0.0, 0.0, 0.0) for copy in self.copies],
            stiffness=[copy.stiffness for copy in self.copies],
        )

    def _iterate(self, real: Tensor | None) -> tuple[Tensor, Tensor]:
        """Returns x, and its squared error."""
        accuracy = self.setting.accuracy
        inner = max(_INNER_SHARE * accuracy, _TIGHTEST)
        rounding = _ROUNDING**2 * self._square(self.y).nan_to_num()
        for done in range(self.setting.patience or _MAX_STEPS):
            stiffness = 1 + _total([copy.stiffness for copy in self.copies])
            pulls = [copy.stiffness * (copy.u - self.y) - copy.force for copy in self.copies]
            x = self._prox(0, torch.addcdiv(self.y, _total(pulls), stiffness), stiffness, inner)
            allowed = accuracy**2 * self._square(self.y - x) + rounding + self._slack_of_the_terms()
            if not done:
                stiffest = self._stiffest(x, allowed)
            change = _FASTEST_CHANGE ** (1 / (1 + done / _CALMING) ** 2)
            limits = _Limits(accuracy=inner, change=change, stiffest=stiffest)
            error = _total([self._update_copy(i, x, real, limits) for i in range(len(self.others))])
            if not (error > allowed).any():
                return x, error
        if self.setting.patience is None:
            self._warn()
        return x, error

    def _update_copy(self, i: int, x: Tensor, real: Tensor | None, limits: _Limits) -> Tensor:
        """Move one term's copy, dual and springs. Returns the squared error that it shows in x."""
        u, force, stiffness = self.copies[i]
        new = self._prox(i + 1, torch.addcdiv(x, force, stiffness), stiffness, limits.accuracy)
        gap = _masked(x - new, real)
        move = _masked(new - u, real)
        # The change in the dual over that in the copy is the term's curvature.
        curvature = (gap / move).abs().nan_to_num(1.0)  # over the stiffness
        # The spring's last pull is a force that is not yet balanced. That curvature resists it too.
        unbalanced = stiffness * move * (1 + stiffness * curvature.clamp_max(1.0)).rsqrt()
        force = torch.addcmul(force, stiffness, gap)
        if self.first._takes_masses and self.others[i]._takes_masses:
            stiffness = stiffness * curvature.clamp(limits.change**-2, limits.change)
            stiffness = torch.minimum(stiffness, limits.stiffest).clamp_min(_SLACKEST)
        self.copies[i] = _Copy(u=new, force=force, stiffness=stiffness)
        return self._square(torch.hypot(gap, unbalanced))

    def _stiffest(self, x: Tensor, allowed: Tensor) -> Tensor:
        """For each cell. A stiffer spring would turn the rounding of x into too large a force."""
        cells = max(x.shape[self.batch_ndim :].numel(), 1)
        rounding = torch.finfo(x.dtype).eps * self.metric.whiten(x).abs()
        stiffest = per_item((allowed / cells).sqrt(), x) / rounding
        return stiffest.nan_to_num(_STIFFEST).clamp(_ALWAYS_ALLOWED, _STIFFEST)

    def _slack_of_the_terms(self) -> Tensor | float:
        """The squared error of terms that work in float32, or whose own solve fell short."""
        return sum(memory.get("slack", 0.0) for memory in self.memories)

    def _warn(self) -> None:
        warnings.warn(
            f"torchgfl: the prox of {' + '.join(map(repr, self.terms))} did not converge, so the "
            "last iterate is returned. Its strengths may differ by too much, or its constraints "
            "may have no point in common.",
            ConvergenceWarning,
            stacklevel=2,
        )

    def _with_exact_zeros(self, x: Tensor) -> Tensor:
        """The other terms' zeros are only as exact as the gaps. One bar a channel keeps x flat."""
        pairs = zip(self.others, self.copies, strict=True)
        zeros = [copy.u == 0 for term, copy in pairs if term._makes_zeros]
        is_a_ball = self.first._rank == 0  # which zeroing could leave
        if not zeros or is_a_ball or self.setting.accuracy > _SETTLED or not x.numel():
            return x
        position_dim = self.first._position_dim(x.ndim)
        bar = (x.abs() * torch.stack(zeros).any(0)).amax(position_dim, keepdim=True)
        return x * (x.abs() > bar)

    def with_gradients(self, u: Tensor) -> Tensor:
        """u, differentiable through x = prox_0(y - sum f_i) = prox_i(x + s f_i, s step).

        The f_i are the forces, and s is their number. The unknowns of the adjoint system are their
        whitened cotangents, stacked on a last axis.
        """
        s = len(self.others)
        metric = self.metric
        one = self.y.new_ones(())
        source = (self.y - _total([copy.force for copy in self.copies])).requires_grad_()
        sources = [(u + s * copy.force).requires_grad_() for copy in self.copies]
        output = self._prox(0, source, one, _TIGHTEST)
        outputs = [self._prox(i + 1, x, one / s, _TIGHTEST) for i, x in enumerate(sources)]
        first_jacobian = pullback(output, source)
        jacobians = list(map(pullback, outputs, sources))

        def unstacked(b: Tensor) -> list[Tensor]:
            return list(map(metric.unwhiten_gradient, b.unbind(-1)))

        def response(g: Tensor) -> Tensor:
            return metric.whiten_gradient(first_jacobian(g))[..., None].expand(*g.shape, s)

        def resistance(b: Tensor) -> Tensor:
            pairs = zip(jacobians, unstacked(b), strict=True)
            return b - torch.stack([metric.whiten_gradient(K(g)) for K, g in pairs], -1)

        def coupling(b: Tensor) -> Tensor:
            return response(_total(unstacked(b)) / s)

        def adjoint(g: Tensor) -> list[Tensor]:
            b = solve_adjoint(resistance, coupling, response(g), self.batch_ndim) / s
            rest = g - _total(unstacked(b))
            return [rest, *unstacked(response(rest) / s + b)]

        return attach(u, [output, *outputs], adjoint)


def _total(parts: list[Tensor]) -> Tensor:
    return sum(parts[1:], parts[0])


def _masked(x: Tensor, real: Tensor | None) -> Tensor:
    """The first term holds padding at 0, which a constraint may forbid: it is left out."""
    if real is None:
        return x
    return x * real
