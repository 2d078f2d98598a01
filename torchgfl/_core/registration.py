"""Registers an operator whose arguments are the fields of a named tuple.

PyTorch passes arguments by position, and leaves out trailing ones that have their default. They get
their names back here, so no rule depends on their order or number.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

Request = TypeVar("Request", bound=tuple[Any, ...])

Size = int | torch.SymInt

_SCHEMA_TYPES = {
    Tensor: "Tensor",
    Tensor | None: "Tensor?",
    bool: "bool",
    float: "float",
    int: "int",
    str: "str",
    Size: "SymInt",
}

# torch.library.custom_op would import dynamo on the first call, which takes seconds.
library = torch.library.Library("torchgfl", "DEF")
kernels: dict[Any, Callable[..., Any]] = {}  # what each operator runs on real tensors


def register(
    name: str,
    *,
    request: type[Request],
    returns: str,
    run: Callable[[Request], Any],
    shapes: Callable[[Request], Any],
) -> Any:
    """Define `torch.ops.torchgfl.<name>`, to be called as `operator(*request)`."""
    library.define(f"{name}({_schema(request)}) -> {returns}", tags=(torch.Tag.pt2_compliant_tag,))
    operator = getattr(torch.ops.torchgfl, name).default
    kernels[operator] = by_name(run, request)
    library.impl(operator, kernels[operator], "CompositeExplicitAutograd")
    torch.library.register_fake(operator, by_name(shapes, request), lib=library)
    torch.library.register_vmap(operator, fold_into_batch(operator), lib=library)
    return operator


def _schema(request: Any) -> str:
    arguments = []
    for name, kind in request.__annotations__.items():
        argument = f"{_SCHEMA_TYPES[kind]} {name}"
        if name in request._field_defaults:
            argument += f"={request._field_defaults[name]!r}"
        arguments.append(argument)
    return ", ".join(arguments)


def by_name(rule: Callable[[Request], Any], request: type[Request]) -> Callable[..., Any]:
    """Make a function of a request callable by PyTorch, which wants plain tuples back."""

    def call(*arguments: Any, **keywords: Any) -> Any:
        result = rule(request(*arguments, **keywords))
        if isinstance(result, tuple):
            return tuple(result)
        return result

    return call


def fold_into_batch(operator: Callable[..., Any]) -> Callable[..., Any]:
    """The vmap rule of an operator whose tensors all have the batch first."""

    def rule(info: Any, dims: tuple[int | None, ...], *arguments: Any) -> Any:
        folded = []
        for argument, dim in zip(arguments, dims, strict=True):
            if isinstance(argument, Tensor):
                argument = _mapped_axis_first(argument, dim, info.batch_size)
                batch_shape = argument.shape[:2]
                argument = argument.flatten(0, 1)
            folded.append(argument)
        results = operator(*folded)
        if isinstance(results, Tensor):
            return results.unflatten(0, batch_shape), 0
        return tuple(result.unflatten(0, batch_shape) for result in results), (0,) * len(results)

    return rule


def _mapped_axis_first(x: Tensor, dim: int | None, size: int) -> Tensor:
    if dim is None:
        return x.expand(size, *x.shape)
    return x.movedim(dim, 0)
