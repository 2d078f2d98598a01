"""The registered operators, with their shape and vmap rules.

Every tensor has the batch first: y is (batch, n, p) in a floating-point type, and lam (batch,),
weights (batch, n - 1) and masses (batch, n) are float64. Exported programs name these operators,
so a schema may only gain trailing arguments with defaults.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import _cpu
from ._backends import kernels_for
from ._edges import rows_inside
from ._status import (
    BAD_LAM,
    BAD_LENGTHS,
    BAD_MASSES,
    BAD_WEIGHTS,
    KKT_ERROR,
    LAM,
    STATUS,
    UNFINISHED,
    ConvergenceWarning,
)

# torch.library.custom_op would import dynamo on the first call, which takes seconds.
library = torch.library.Library("torchgfl", "DEF")
library.define(
    "solve(Tensor y, Tensor lam, Tensor? weights, Tensor? masses, Tensor? lengths, Tensor? warm,"
    " bool by_position, float tol, int max_iter, str method, str backend, bool constrained,"
    " bool keep_state) -> (Tensor, Tensor, Tensor)",
    tags=(torch.Tag.pt2_compliant_tag,),
)
library.define(
    "jacobian_product(Tensor y, Tensor? masses, Tensor? lengths, Tensor state, Tensor g,"
    " Tensor? t, bool with_edges, str backend) -> (Tensor, Tensor)",
    tags=(torch.Tag.pt2_compliant_tag,),
)
library.define(
    "check(Tensor ones, Tensor? weights, Tensor? masses, Tensor? lengths, SymInt n) -> Tensor",
    tags=(torch.Tag.pt2_compliant_tag,),
)
library.define(
    "peaks(Tensor y, Tensor? lengths, bool by_position) -> Tensor",
    tags=(torch.Tag.pt2_compliant_tag,),
)
peaks = torch.ops.torchgfl.peaks.default
solve = torch.ops.torchgfl.solve.default
jacobian_product = torch.ops.torchgfl.jacobian_product.default
check = torch.ops.torchgfl.check.default


def _solve(
    y: Tensor, lam: Tensor, weights: Tensor | None, masses: Tensor | None, lengths: Tensor | None,
    warm: Tensor | None, by_position: bool, tol: float, max_iter: int, method: str, backend: str,
    constrained: bool, keep_state: bool,
) -> tuple[Tensor, ...]:  # fmt: skip
    """Solve a batch. Returns u, the state (empty unless kept) and the report of `_status`.

    If `constrained`, `lam` holds radii, and each item's own lam is found from its radius.
    """
    count, n, _ = y.shape
    _require_shapes(
        (lam, (count,)),
        (weights, (count, max(n - 1, 0))),
        (masses, (count, n)),
        (lengths, (count,)),
        (warm, (count, n)),
    )
    given, y = y, _widened(y)
    tensors, options = (y, lam, weights, masses, lengths, warm), (by_position, tol, max_iter)
    host_only = method == "bcd" or (constrained and backend == "auto")
    kernels = None if host_only else kernels_for(y, backend)
    if kernels is None or constrained:  # only the host searches for the lam of a radius
        u, state, report = _solve_on_host(
            tensors, options, method, constrained, keep_state or kernels is not None
        )
        tensors = (y, report[:, LAM], weights, masses, lengths, state) if kernels else tensors
    if kernels is not None:
        u, state, report = kernels.solve(*tensors, *options, keep_state)
    return _like(given, u), state, report


def _solve_on_host(
    tensors: tuple[Any, ...], options: tuple[bool, float, int], method: str, constrained: bool,
    keep_state: bool,
) -> tuple[Tensor, ...]:  # fmt: skip
    y, lam, weights, masses, lengths, _ = tensors
    results = _cpu.solve(*_on_host(*tensors, *options, method, constrained, keep_state))
    report = results[2].numpy()
    if (status := report[:, STATUS]).any():
        if y.is_cpu and (status >= BAD_LAM).any():
            b = int((status >= BAD_LAM).argmax())
            if status[b] == BAD_LAM:
                name = "radius" if constrained else "lam"
                raise ValueError(f"{name} must be >= 0, got {lam[b].item()} for item {b}")
            raise _bad_value(int(status[b]), b, y.shape[1], weights, masses, lengths)
        if (late := status == UNFINISHED).any():
            _warn_unfinished(int(late.sum()), report[late, KKT_ERROR].max(), *options[1:])
    return results if y.is_cpu else tuple(result.to(y.device) for result in results)


def _jacobian_product(
    y: Tensor, masses: Tensor | None, lengths: Tensor | None, state: Tensor, g: Tensor,
    t: Tensor | None, with_edges: bool, backend: str,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """Return x = J (g - D'(e t)) and, if asked, s = -e . D x: see docs/algorithm.md."""
    count, n, _ = y.shape
    _require_shapes(
        (masses, (count, n)),
        (lengths, (count,)),
        (state, (count, n)),
        (g, y.shape),
        (t, (count, max(n - 1, 0))),
    )
    given, y, g = y, _widened(y), _widened(g)
    if (kernels := kernels_for(y, backend)) is not None:
        x, s = kernels.multiply(y, masses, lengths, state, g, t, with_edges)
        return _like(given, x), s
    x, s, stalled = _cpu.multiply(*_on_host(y, masses, lengths, state, g, t, with_edges))
    if stalled:
        warnings.warn(
            "torchgfl: a derivative did not reach full accuracy. Narrow the range of the weights "
            "and sample weights.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return _like(given, x.to(y.device)), s.to(y.device)


def _peaks(y: Tensor, lengths: Tensor | None, by_position: bool) -> Tensor:
    """Return a row per item: the position that sets `lambda_max`, then V / n there."""
    _require_shapes((lengths, y.shape[:1]))
    return _cpu.peaks(*_on_host(_widened(y), lengths, by_position)).to(y.device)


def _check(
    ones: Tensor, weights: Tensor | None, masses: Tensor | None, lengths: Tensor | None, n: int
) -> Tensor:
    """Return 1 per item. Bad values raise on the CPU, and give NaN elsewhere.

    As an operator it can look at values under vmap and torch.compile, for the functions that are
    written in torch operations.
    """
    inside = rows_inside(
        torch.full_like(ones, n, dtype=torch.int64) if lengths is None else lengths, n
    )
    bad = {}
    if lengths is not None:
        bad[BAD_LENGTHS] = (lengths < 0) | (lengths > n)
    if weights is not None:
        bad[BAD_WEIGHTS] = (~(weights >= 0) & inside[..., 1:]).any(1)
    if masses is not None:
        bad[BAD_MASSES] = (~((masses > 0) & masses.isfinite()) & inside).any(1)
    result = ones.clone(memory_format=torch.contiguous_format)
    for status, items in bad.items():
        if ones.is_cpu and items.any():
            raise _bad_value(status, int(items.byte().argmax()), n, weights, masses, lengths)
        result.masked_fill_(items, torch.nan)
    return result


def _require_shapes(*pairs: tuple[Tensor | None, tuple[int, ...]]) -> None:
    """Exported programs skip the public checks, and the kernels trust their pointers."""
    for tensor, shape in pairs:
        if tensor is not None and tensor.shape != shape:
            raise ValueError(f"torchgfl: expected a tensor of shape {shape}, got {tensor.shape}")


def _widened(x: Tensor) -> Tensor:
    if x.dtype in (torch.float32, torch.float64):
        return x
    if not x.is_floating_point():
        raise TypeError(f"torchgfl: expected a floating-point signal, got {x.dtype}")
    return x.float()


def _is_channels_first(y: Tensor) -> bool:
    return bool(
        y.shape[1] > 1 and y.shape[2] > 1 and y.stride(1) == 1 and y.stride(2) == y.shape[1]
    )


def _like(y: Tensor, result: Tensor) -> Tensor:
    """A contiguous result in the type of y, and with its channels first in memory if y's are."""
    if _is_channels_first(y):
        result = (_cpu.transposed(result) if result.is_cpu else result.mT.contiguous()).mT
    return result if result.dtype == y.dtype else result.to(y.dtype)


def _empty_like(y: Tensor) -> Tensor:
    count, n, p = y.shape
    return (
        y.new_empty_strided(y.shape, (n * p, 1, n))
        if _is_channels_first(y)
        else y.new_empty((count, n, p))
    )


def _on_host(*arguments: Any) -> Any:
    if arguments[0].is_cpu:
        return arguments
    if arguments[0].is_cuda and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            "torchgfl solves this problem on the host, which a CUDA graph cannot capture: "
            "see docs/devices.md for what the Triton kernels take"
        )
    return [a.cpu() if isinstance(a, Tensor) else a for a in arguments]


def _bad_value(status: int, b: int, n: int, w: Any, m: Any, lengths: Any) -> ValueError:
    if status == BAD_LENGTHS:
        return ValueError(f"lengths must be from 0 to {n}, got {lengths[b].item()} for item {b}")
    if status == BAD_WEIGHTS:
        rule, row, good = "weights must be >= 0", w[b], w[b] >= 0
    else:
        rule, row = "sample_weights must be positive and finite", m[b]
        good = (row > 0) & row.isfinite()
    i = int(good.byte().argmin())
    return ValueError(f"{rule}, got {row[i].item()} at index {i} of item {b}")


def _warn_unfinished(count: int, error: float, tol: float, max_iter: int) -> None:
    warnings.warn(
        f"torchgfl: {count} item(s) did not reach tol={tol:g} in max_iter={max_iter} iterations "
        f"(worst KKT error {error:.2g}), so the best iterate is returned. Raise max_iter or tol.",
        ConvergenceWarning,
        stacklevel=2,
    )


def _solve_shapes(y: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    count, n, keep_state = y.shape[0], y.shape[1], rest[-1]
    state = y.new_empty((count, n if keep_state else 0), dtype=torch.float64)
    return _empty_like(y), state, state.new_empty((count, 5))


def _product_shapes(y: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    edges = torch.sym_max(y.shape[1] - 1, 0) if rest[-2] else 0
    return _empty_like(y), y.new_empty((y.shape[0], edges), dtype=torch.float64)


def _peak_shapes(y: Tensor, *rest: Any) -> Tensor:
    return y.new_empty((y.shape[0], 1 + y.shape[2]), dtype=torch.float64)


def _check_shapes(ones: Tensor, *rest: Any) -> Tensor:
    return ones.new_empty(ones.shape)


def fold_into_batch(operator: Callable[..., Any]) -> Callable[..., Any]:
    """The vmap rule of an operator whose tensors all have the batch first."""

    def rule(info: Any, dims: tuple[int | None, ...], *arguments: Any) -> Any:
        size = info.batch_size
        stacked = [
            (a.expand(size, *a.shape) if dim is None else a.movedim(dim, 0))
            if isinstance(a, Tensor)
            else a
            for a, dim in zip(arguments, dims, strict=True)
        ]
        shape = stacked[0].shape[:2]
        results = operator(*(a.flatten(0, 1) if isinstance(a, Tensor) else a for a in stacked))
        if isinstance(results, Tensor):
            return results.unflatten(0, shape), 0
        return tuple(result.unflatten(0, shape) for result in results), (0,) * len(results)

    return rule


_RULES: list[tuple[Any, Callable[..., Any], Callable[..., Any]]] = [
    (solve, _solve, _solve_shapes),
    (jacobian_product, _jacobian_product, _product_shapes),
    (peaks, _peaks, _peak_shapes),
    (check, _check, _check_shapes),
]
for _operator, _run, _shapes in _RULES:
    library.impl(_operator, _run, "CompositeExplicitAutograd")
    torch.library.register_fake(_operator, _shapes, lib=library)
    torch.library.register_vmap(_operator, fold_into_batch(_operator), lib=library)
