"""The registered operators: what each runs, and the shapes of its results."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._backends import choice, cpu
from .._backends.bad_values import bad_value_error
from .._backends.protocol import ProductRequest, ProductResult, SolveRequest, SolveResult
from .._backends.status import BAD_CELLS, BAD_LENGTHS, BAD_MASSES, BAD_WEIGHTS, REPORT_COLUMNS
from .edges import rows_inside
from .registration import Size, register


class PeakRequest(NamedTuple):
    """The answer has a row per item: the position that sets `lambda_max`, then V / n there."""

    y: Tensor
    lengths: Tensor | None
    by_position: bool


class CheckRequest(NamedTuple):
    """The answer is 1 per item. Bad values raise on the CPU, and give NaN elsewhere.

    As an operator it can look at values under vmap and torch.compile, for the functions that are
    written in torch operations.
    """

    ones: Tensor  # (batch,)
    weights: Tensor | None
    masses: Tensor | None
    lengths: Tensor | None
    n: Size
    cells: Tensor | None = None


def _solve(request: SolveRequest) -> SolveResult:
    y = request.y
    count, n, p = y.shape
    _require_shape(request.lam, count)
    _require_shape(request.weights, count, max(n - 1, 0))
    _require_shape(request.masses, count, n)
    _require_shape(request.lengths, count)
    _require_shape(request.warm, count, n)
    if not _is_wide(y):
        request = request._replace(y=_widened(y))
    if request.cells is not None:
        _require_shape(request.cells, count, n, p)
        request = request._replace(cells=_widened(request.cells))
    u, state, report = choice.solve(request)
    return SolveResult(_like(y, u), state, report)


def _solve_shapes(request: SolveRequest) -> SolveResult:
    y = request.y
    count, n, _ = y.shape
    return SolveResult(
        u=_empty_like(y),
        state=y.new_empty((count, n if request.keep_state else 0), dtype=torch.float64),
        report=y.new_empty((count, REPORT_COLUMNS), dtype=torch.float64),
    )


def _multiply(request: ProductRequest) -> ProductResult:
    y = request.y
    count, n, p = y.shape
    _require_shape(request.masses, count, n)
    _require_shape(request.lengths, count)
    _require_shape(request.state, count, n)
    _require_shape(request.g, count, n, p)
    _require_shape(request.t, count, max(n - 1, 0))
    if not (_is_wide(y) and _is_wide(request.g)):
        request = request._replace(y=_widened(y), g=_widened(request.g))
    if request.cells is not None:
        _require_shape(request.cells, count, n, p)
        request = request._replace(cells=_widened(request.cells))
    x, s = choice.multiply(request)
    return ProductResult(_like(y, x), s)


def _product_shapes(request: ProductRequest) -> ProductResult:
    y = request.y
    count, n, _ = y.shape
    edges = torch.sym_max(n - 1, 0) if request.with_edges else 0
    return ProductResult(x=_empty_like(y), s=y.new_empty((count, edges), dtype=torch.float64))


def _peaks(request: PeakRequest) -> Tensor:
    _require_shape(request.lengths, len(request.y))
    return cpu.peaks(_widened(request.y), lengths=request.lengths, by_position=request.by_position)


def _peak_shapes(request: PeakRequest) -> Tensor:
    count, _, p = request.y.shape
    return request.y.new_empty((count, 1 + p), dtype=torch.float64)


def _check(request: CheckRequest) -> Tensor:
    result = request.ones.clone(memory_format=torch.contiguous_format)
    for status, items in _bad_items(request).items():
        if result.is_cpu and items.any():
            raise bad_value_error(
                status,
                item=int(items.byte().argmax()),
                n=int(request.n),
                weights=request.weights,
                masses=request.masses,
                lengths=request.lengths,
                cells=request.cells,
            )
        result.masked_fill_(items, torch.nan)
    return result


def _bad_items(request: CheckRequest) -> dict[int, Tensor]:
    """For each status that can occur, which items have it."""
    n = int(request.n)
    bad = {}
    lengths = request.lengths
    if lengths is None:
        lengths = torch.full_like(request.ones, n, dtype=torch.int64)
    else:
        bad[BAD_LENGTHS] = (lengths < 0) | (lengths > n)
    inside = rows_inside(lengths, n)
    if request.weights is not None:
        bad[BAD_WEIGHTS] = (~(request.weights >= 0) & inside[..., 1:]).any(1)
    if request.masses is not None:
        bad[BAD_MASSES] = (~((request.masses > 0) & request.masses.isfinite()) & inside).any(1)
    if request.cells is not None:
        good = (request.cells >= 0) & request.cells.isfinite()
        bad[BAD_CELLS] = (~good.all(2) & inside).any(1)
    return bad


def _check_shapes(request: CheckRequest) -> Tensor:
    return request.ones.new_empty(request.ones.shape)


def _require_shape(tensor: Tensor | None, *shape: int) -> None:
    """Exported programs skip the public checks, and the kernels trust their pointers."""
    if tensor is not None and tensor.shape != shape:
        raise ValueError(f"torchgfl: expected a tensor of shape {shape}, got {tensor.shape}")


def _is_wide(x: Tensor) -> bool:
    return x.dtype in (torch.float32, torch.float64)


def _widened(x: Tensor) -> Tensor:
    if _is_wide(x):
        return x
    if not x.is_floating_point():
        raise TypeError(f"torchgfl: expected a floating-point signal, got {x.dtype}")
    return x.float()


def _is_channels_first(y: Tensor) -> bool:
    _, n, p = y.shape
    return bool(n > 1 and p > 1 and y.stride(1) == 1 and y.stride(2) == n)


def _like(y: Tensor, result: Tensor) -> Tensor:
    """A contiguous result in the type of y, and with its channels first in memory if y's are."""
    if _is_channels_first(y):
        if result.is_cpu:
            result = cpu.transposed(result).mT
        else:
            result = result.mT.contiguous().mT
    if result.dtype != y.dtype:
        result = result.to(y.dtype)
    return result


def _empty_like(y: Tensor) -> Tensor:
    count, n, p = y.shape
    if _is_channels_first(y):
        return y.new_empty_strided(y.shape, (n * p, 1, n))
    return y.new_empty((count, n, p))


solve = register(
    "solve",
    request=SolveRequest,
    returns="(Tensor, Tensor, Tensor)",
    run=_solve,
    shapes=_solve_shapes,
)
jacobian_product = register(
    "jacobian_product",
    request=ProductRequest,
    returns="(Tensor, Tensor)",
    run=_multiply,
    shapes=_product_shapes,
)
peaks = register("peaks", request=PeakRequest, returns="Tensor", run=_peaks, shapes=_peak_shapes)
check = register("check", request=CheckRequest, returns="Tensor", run=_check, shapes=_check_shapes)
