"""Derivative rules, by implicit differentiation on the support. docs/algorithm.md derives them.

The rules are autograd Functions, which have every mode but cannot be compiled or exported. So
callers use the solve operator, and importing this module routes it to them when it must.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

from . import _ops
from ._edges import differences, edge_weights, finite_part, spread, without_padding
from ._status import LAM

Maybe = Tensor | None


@dataclass(frozen=True)
class Settings:
    """The solve operator's arguments that are not tensors."""

    by_position: bool
    tol: float
    max_iter: int
    method: str
    backend: str

    def solve(self, tensors: tuple[Maybe, ...], constrained: bool) -> tuple[Tensor, Tensor, Tensor]:
        options = self.by_position, self.tol, self.max_iter, self.method, self.backend
        return _ops.solve(*tensors, *options, constrained, True)


class _Point(NamedTuple):
    """A solved problem: where derivatives are taken."""

    y: Tensor
    lam: Tensor
    weights: Maybe
    masses: Maybe
    lengths: Maybe
    state: Tensor
    settings: Settings
    u: Maybe = None  # never saved, so that the user may change it in place

    def product(self, g: Tensor, t: Maybe, with_edges: bool) -> tuple[Tensor, Tensor]:
        g = g.to(self.y.dtype)
        return _Product.apply(*self[:6], g, t, with_edges, self.settings)

    def in_float64(self) -> "_Point":
        """The same point in float64, with u. The warm start makes this cheap."""
        y, settings = self.y.double(), replace(self.settings, method="auto")
        u, state, _ = _Solve.apply(y, *self[1:5], self.state, settings)
        return self._replace(y=y, state=state, u=u, settings=settings)

    def finite_weights(self) -> Tensor:
        """An infinite weight never carries a jump, and must not turn 0 into NaN."""
        w = edge_weights(self.y, self.weights, self.settings.by_position, self.lengths)
        return w if self.weights is None else finite_part(w)

    def residual(self) -> Tensor:
        point = self if self.u is not None else self.in_float64()
        assert point.u is not None
        return without_padding(point.y - point.u, self.lengths)

    def weighted(self, x: Tensor) -> Tensor:
        if self.masses is None:
            return x
        return (without_padding(self.masses, self.lengths)[..., None] * x).to(x.dtype)

    def pull_back(self, x: Tensor, s: Tensor, needs: tuple[bool, ...]) -> list[Maybe]:
        """The gradients of y, lam, weights and masses, from a product (x, s)."""
        return [
            self.weighted(x) if needs[0] else None,
            (s * self.finite_weights()).sum(1) if needs[1] else None,
            s * finite_part(self.lam)[:, None] if needs[2] else None,
            (self.residual() * x).sum(2, dtype=torch.float64) if needs[3] else None,
        ]

    def push_forward(self, dy: Maybe, dlam: Maybe, dw: Maybe, dm: Maybe) -> tuple[Tensor, Maybe]:
        """The tangents of u and of l = lam * w."""
        g = torch.zeros_like(self.y) if dy is None else self.weighted(dy.to(self.y.dtype))
        if dm is not None:
            g = g + self.residual() * dm[..., None]
        dl = None if dlam is None else dlam[:, None] * self.finite_weights()
        if dw is not None:
            dl = dw * finite_part(self.lam)[:, None] + (0.0 if dl is None else dl)
        return self.product(g, dl, False)[0], dl


def _save(ctx: Any, settings: Settings, *tensors: Maybe) -> None:
    ctx.settings = settings
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)


def _nestable(rule: Callable[..., Any]) -> Callable[..., Any]:
    """Let an outer `jvp` see a rule's torch operations, which it would otherwise take as constant.

    PyTorch turns forward mode off inside a rule. It is safe to turn on again once this level's
    tangents are stripped from the saved tensors.
    """

    def jvp(ctx: Any, *tangents: Maybe) -> Any:
        with forward_ad._set_fwd_grad_enabled(True):
            saved = [
                x if x is None else forward_ad.unpack_dual(x, level=0).primal
                for x in ctx.saved_tensors
            ]
            return rule(ctx, saved, *tangents)

    return jvp


class _Solve(torch.autograd.Function):
    @staticmethod
    def vmap(*arguments: Any) -> Any:
        return _ops.fold_into_batch(_Solve.apply)(*arguments)

    @staticmethod
    def forward(*inputs: Any) -> Any:
        return inputs[6].solve(inputs[:6], constrained=False)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _, state, report = output
        ctx.mark_non_differentiable(state, report)
        _save(ctx, inputs[6], *inputs[:5], state)

    @staticmethod
    def backward(ctx: Any, g: Maybe, *_: Any) -> Any:
        needs = ctx.needs_input_grad
        if g is None:
            return (None,) * len(needs)
        point = _Point(*ctx.saved_tensors, ctx.settings)  # type: ignore[call-arg]
        x, s = point.product(g, None, needs[1] or needs[2])
        return (*point.pull_back(x, s, needs), *(None,) * (len(needs) - 4))

    @staticmethod
    @_nestable
    def jvp(ctx: Any, saved: list[Any], *tangents: Maybe) -> Any:
        point = _Point(*saved, ctx.settings)  # type: ignore[call-arg]
        return point.push_forward(*tangents[:4])[0], None, None


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(2, keepdim=True)


class _Jumps(NamedTuple):
    """The geometry of the jumps of u, a row per edge and zero off the support."""

    e: Tensor  # unit vectors
    norm: Tensor
    inverse_norm: Tensor
    stiffness: Tensor  # l / |jump|, which is 1 / z

    @classmethod
    def at(cls, point: _Point) -> "_Jumps":
        assert point.u is not None
        jump = differences(point.u) * point.state[:, :1, None]  # in the solver's scale
        on_support = (point.state[:, 1:, None] > 0) & (_dot(jump, jump) > 0)
        inverse_norm = torch.where(on_support, _dot(jump, jump), 1.0).rsqrt() * on_support
        e, inverse_norm = jump * inverse_norm, inverse_norm * point.state[:, :1, None]
        limits = finite_part(point.lam)[:, None] * point.finite_weights()
        return cls(e, _dot(e, differences(point.u)), inverse_norm, limits[..., None] * inverse_norm)

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """D x, as its length along e and its part across e."""
        along = _dot(self.e, differences(x))
        return along, differences(x) - along * self.e


class _Product(torch.autograd.Function):
    """(x, s) from (g, t) at a point. Its own derivatives are the prox's second derivatives.

    They divide by the size of small jumps, so they are always worked out in float64.
    """

    @staticmethod
    def vmap(*arguments: Any) -> Any:
        return _ops.fold_into_batch(_Product.apply)(*arguments)

    @staticmethod
    def forward(*inputs: Any) -> Any:
        y, _, _, masses, lengths, state, g, t, with_edges, settings = inputs
        return _ops.jacobian_product(y, masses, lengths, state, g, t, with_edges, settings.backend)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.with_edges = inputs[8]
        _save(ctx, inputs[9], *inputs[:8])

    @staticmethod
    def backward(ctx: Any, h: Maybe, r: Maybe) -> Any:
        *saved, g, t = ctx.saved_tensors
        point, needs = _Point(*saved, ctx.settings), ctx.needs_input_grad  # type: ignore[call-arg]
        h, r = torch.zeros_like(g) if h is None else h, r if ctx.with_edges else None
        if any(needs[:4]):
            point = point.in_float64()
        x2, s2 = point.product(h, r, needs[7])
        grads: list[Maybe] = [None] * 4
        if any(needs[:4]):
            x, jumps = point.product(g, t, False)[0], _Jumps.at(point)
            (a, a_across), (b, b_across) = jumps.split(x), jumps.split(x2)
            twist = _dot(a_across, b_across)
            force = jumps.stiffness * (twist * jumps.e + a * b_across + b * a_across)
            force = force if r is None else force - r[..., None] * a_across
            force = force if t is None else force - t[..., None] * b_across
            x3, s3 = point.product(spread(force * jumps.inverse_norm), None, True)
            grads = point.pull_back(x3, s3 - (twist * jumps.inverse_norm)[..., 0], needs)
            if grads[3] is not None:
                grads[3] = grads[3] - (x * x2).sum(2)
        return (*grads, None, None, x2 if needs[6] else None, s2 if needs[7] else None, None, None)

    @staticmethod
    @_nestable
    def jvp(ctx: Any, saved: list[Any], *tangents: Maybe) -> Any:
        *saved, g, t = saved
        point = _Point(*saved, ctx.settings).in_float64()  # type: ignore[call-arg]
        dm, dg, dt = tangents[3], tangents[6], tangents[7]
        x, jumps = point.product(g, t, False)[0], _Jumps.at(point)
        du, dl = point.push_forward(*tangents[:4])
        (a, a_across), (growth, turn) = jumps.split(x), jumps.split(du)
        de = turn * jumps.inverse_norm
        force = growth * jumps.inverse_norm * a_across + a * de + _dot(de, a_across) * jumps.e
        force = force * jumps.stiffness
        if dl is not None:
            force = force - dl[..., None] * jumps.inverse_norm * a_across
        rhs = spread(force if t is None else force - t[..., None] * de)
        rhs = rhs if dg is None else rhs + dg
        rhs = rhs if dm is None else rhs - dm[..., None] * x
        dx, ds = point.product(rhs, dt, ctx.with_edges)
        return dx.to(g.dtype), ds - _dot(de, a_across)[..., 0] if ctx.with_edges else ds


class _Strength(torch.autograd.Function):
    """The lam at which the total variation of u is the radius, and the state of that solve."""

    @staticmethod
    def vmap(*arguments: Any) -> Any:
        return _ops.fold_into_batch(_Strength.apply)(*arguments)

    @staticmethod
    def forward(*inputs: Any) -> Any:
        _, state, report = inputs[6].solve(inputs[:6], constrained=True)
        return report[:, LAM].clone(), state

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.mark_non_differentiable(output[1])
        _save(ctx, inputs[6], inputs[0], output[0], *inputs[2:5], output[1])

    @staticmethod
    def _gradients(point: _Point, needs: tuple[bool, ...]) -> list[Maybe]:
        """The gradients of each item's lam in its y, radius, weights and masses."""
        point = point.in_float64() if needs[2] else point
        w = point.finite_weights().expand(point.y.shape[0], -1)
        x, s = point.product(torch.zeros_like(point.y), w, True)  # x is du / dlam
        slope = -(s * w).sum(1)  # of the total variation
        binding = (point.lam > 0) & (slope < 0)
        rate = binding / torch.where(binding, slope, 1.0)
        grads = point.pull_back(x * rate[:, None, None], s * rate[:, None], needs)
        grads[1] = rate
        if grads[2] is not None:
            grads[2] = grads[2] - _Jumps.at(point).norm[..., 0] * rate[:, None]
        return grads

    @staticmethod
    def backward(ctx: Any, g: Maybe, _: Any) -> Any:
        if g is None:
            return (None,) * 7
        point = _Point(*ctx.saved_tensors, ctx.settings)  # type: ignore[call-arg]
        grads = _Strength._gradients(point, ctx.needs_input_grad)
        scaled = (x if x is None else x * g.view(-1, *(1,) * (x.ndim - 1)) for x in grads)
        return (*scaled, None, None, None)

    @staticmethod
    @_nestable
    def jvp(ctx: Any, saved: list[Any], *tangents: Maybe) -> Any:
        point = _Point(*saved, ctx.settings)  # type: ignore[call-arg]
        grads = _Strength._gradients(point, tuple(t is not None for t in tangents))
        dlam = torch.zeros_like(point.lam)
        for grad, tangent in zip(grads, tangents, strict=False):
            if grad is not None and tangent is not None:
                dlam = dlam + (grad * tangent)[..., None].flatten(1).sum(1)
        return dlam, None


def _through_function(y: Tensor, lam: Tensor, *arguments: Any) -> Any:
    *given, warm = arguments[:4]
    settings, (constrained, keep_state) = Settings(*arguments[4:9]), arguments[9:]
    if constrained:
        lam, warm = _Strength.apply(y, lam, *given, warm, replace(settings, method="auto"))
    u, state, report = _Solve.apply(y, lam, *given, warm, settings)
    return u, state if keep_state else state[:, :0], report


def _autograd_kernel(keys: Any, *arguments: Any) -> Any:
    tensors = [x for x in arguments[:4] if x is not None]
    if (torch.is_grad_enabled() and any(x.requires_grad for x in tensors)) or (
        forward_ad._current_level >= 0
        and torch._C._is_fwd_grad_enabled()
        and any(forward_ad.unpack_dual(x).tangent is not None for x in tensors)
    ):
        return _through_function(*arguments)
    with torch._C._AutoDispatchBelowAutograd():
        return _ops.solve.redispatch(keys & torch._C._after_autograd_keyset, *arguments)


# With torch.library.register_autograd, forward mode would give zeros without a word and
# torch.func.grad would raise. The second key is the one that torch.func dispatches on first.
_ops.library.impl("solve", _autograd_kernel, "Autograd", with_keyset=True)
_ops.library.impl("solve", _through_function, "FuncTorchDynamicLayerFrontMode")
