"""Operators with a fused first derivative. Every other derivative comes from a plain formula.

So a training step is fast, and forward mode, `torch.func` and second derivatives still work.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .registration import below_autograd, by_name, in_forward_mode, library
from .saving import Named, in_order, restore, save, wanted


class Shortcut(NamedTuple):
    """Only the operator's first output is differentiable."""

    operator: Any
    request: Any  # its named tuple
    differentiable: tuple[str, ...]
    formula: Callable[[Any], Any]  # the same outputs, from differentiable operations
    gradients: Callable[[Any, tuple[Tensor, ...], Tensor], Named]  # of request, outputs, cotangent
    linear: bool = False  # `gradients` reads no differentiable input, and is differentiable itself
    keeps_output: bool = False  # `gradients` reads the first output, not only the others


def has_tangents(request: Any, names: tuple[str, ...]) -> bool:
    if not in_forward_mode():
        return False
    tensors = (getattr(request, name) for name in names)
    return any(x is not None and forward_ad.unpack_dual(x).tangent is not None for x in tensors)


def needs_gradients(request: Any, names: tuple[str, ...]) -> bool:
    if not torch.is_grad_enabled():
        return False
    for name in names:
        x = getattr(request, name)
        if x is not None and x.requires_grad:
            return True
    return False


class FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, shortcut: Shortcut, *arguments: Any) -> Any:
        result = shortcut.operator(*arguments)
        first, *others = _as_tuple(result)
        ctx.mark_non_differentiable(*others)
        values = shortcut.request(*arguments)._asdict()
        if shortcut.linear:
            values.update({name: values[name].shape for name in shortcut.differentiable})
        outputs = [first if shortcut.keeps_output else None, *others]
        values.update({f"output {i}": output for i, output in enumerate(outputs)})
        save(ctx, ("shortcut", *shortcut.request._fields), dict(values, shortcut=shortcut))
        return result

    @staticmethod
    def backward(ctx: Any, g: Tensor | None, *_: Any) -> Any:
        if g is None:
            return in_order(ctx, {})
        saved = restore(ctx)
        shortcut = saved["shortcut"]
        request = shortcut.request._make(map(saved.get, shortcut.request._fields))
        names = wanted(ctx)
        if not shortcut.linear and (torch.is_grad_enabled() or in_forward_mode()):
            return in_order(ctx, _by_the_formula(shortcut, request, names, g))
        outputs = tuple(saved[name] for name in sorted(saved) if name.startswith("output "))
        gradients = shortcut.gradients(request, outputs, g)
        return in_order(ctx, {name: gradients[name] for name in names})


def _as_tuple(result: Any) -> tuple[Tensor, ...]:
    if isinstance(result, Tensor):
        return (result,)
    return tuple(result)


def _by_the_formula(shortcut: Shortcut, request: Any, names: set[str], g: Tensor) -> Named:
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Fresh views keep an input that was computed from another from counting twice.
        inputs = {name: getattr(request, name).view_as(getattr(request, name)) for name in names}
        output, *_ = _as_tuple(shortcut.formula(request._replace(**inputs)))
        gradients = torch.autograd.grad(
            output, list(inputs.values()), g, create_graph=create_graph, materialize_grads=True
        )
    return dict(zip(inputs, gradients, strict=True))


def register_shortcut(shortcut: Shortcut) -> None:
    def autograd_kernel(keys: Any, *arguments: Any) -> Any:
        request = shortcut.request(*arguments)
        if has_tangents(request, shortcut.differentiable):
            return shortcut.formula(request)
        if needs_gradients(request, shortcut.differentiable):
            return FirstOrder.apply(shortcut, *request)
        return below_autograd(shortcut.operator, keys, arguments)

    formula = by_name(shortcut.formula, shortcut.request)
    library.impl(shortcut.operator, autograd_kernel, "Autograd", with_keyset=True)
    library.impl(shortcut.operator, formula, "FuncTorchDynamicLayerFrontMode")
