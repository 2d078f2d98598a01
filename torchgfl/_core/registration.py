"""Registers an operator whose arguments are the fields of a named tuple.

PyTorch passes arguments by position, and leaves out trailing ones that have their default. They get
their names back here, so no rule depends on their order or number.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._subclasses.functional_tensor import FunctionalTensorMode
from torch.autograd import forward_ad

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
    may_take_the_host: Callable[[Request], bool] | None = None,
) -> Any:
    """Define `torch.ops.torchgfl.<name>`, to be called as `operator(*request)`.

    The requests for which `may_take_the_host` holds are kept out of CUDA graphs.
    """

    def define(name: str, *tags: torch.Tag) -> Any:
        schema = f"{name}({_schema(request)}) -> {returns}"
        library.define(schema, tags=(torch.Tag.pt2_compliant_tag, *tags))
        operator = getattr(torch.ops.torchgfl, name).default
        kernels[operator] = by_name(run, request)
        library.impl(operator, kernels[operator], "CompositeExplicitAutograd")
        torch.library.register_fake(operator, by_name(shapes, request), lib=library)
        torch.library.register_vmap(operator, fold_into_batch(operator), lib=library)
        return operator

    operator = define(name)
    if may_take_the_host is not None and hasattr(torch.Tag, "cudagraph_unsafe"):
        twin = define(f"{name}_uncaptured", torch.Tag.cudagraph_unsafe)
        _swap_when_traced(operator, twin, by_name(may_take_the_host, request))
    return operator


def _swap_when_traced(operator: Any, twin: Any, is_wanted: Callable[..., bool]) -> None:
    """Inductor reads tags, which cannot depend on the arguments. So it is shown a tagged twin.

    That happens below autograd, which serves the backward pass too.
    """

    def swap(mode: Any, _: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        chosen = twin if is_wanted(*arguments, **keywords) else operator
        return mode.__torch_dispatch__(chosen, types, arguments, keywords)

    def differentiate(keys: Any, *arguments: Any) -> Any:
        """A stored graph that names the twin gets the operator's derivatives."""
        recorded = any(isinstance(x, Tensor) and x.requires_grad for x in arguments)
        if (recorded and torch.is_grad_enabled()) or in_forward_mode():
            return operator(*arguments)
        return below_autograd(twin, keys, arguments)

    torch.library.register_torch_dispatch(operator, FunctionalTensorMode, swap, lib=library)
    library.impl(twin, differentiate, "Autograd", with_keyset=True)
    library.impl(twin, operator, "FuncTorchDynamicLayerFrontMode")


def in_forward_mode() -> bool:
    return forward_ad._current_level >= 0 and torch._C._is_fwd_grad_enabled()


def below_autograd(operator: Any, keys: Any, arguments: tuple[Any, ...]) -> Any:
    with torch._C._AutoDispatchBelowAutograd():
        return operator.redispatch(keys & torch._C._after_autograd_keyset, *arguments)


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
