"""From a row per position to a row per segment, and back."""

import torch
from torch import Tensor

from .._core.edges import (
    has_float64,
    rows_inside,
    segment_index,
    segment_rows,
    segment_sums,
    without_padding,
)
from .._core.problem import flatten_jumps, make_problem

# Older compilers must be told that a number read from a tensor is a size.
_SIZES_NEED_MARKING = torch.__version__ < "2.10"


def pool(
    x: Tensor, jumps: Tensor, *, dim: int = -2, lengths: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The mean of `x` over each segment. It is differentiable in `x`.

    Args:
        x: `(..., n, p)`. It need not be the signal that was segmented.
        jumps: Bool, broadcasting to `(..., n - 1)`, as in `Solution.jumps`.
        dim: The position axis, as in `prox`.
        lengths: As in `prox`. Padding, and any jump in it, is ignored.

    Returns:
        The means, `(..., s, p)` in the layout of `x`, and the int64 counts of rows, `(..., s)`.
        s is the most segments that an item has, and the others are padded with mean 0 and count 0.
        Where that number cannot be read (under `vmap`, or on the meta device), s is n.
    """
    problem = make_problem(x, dim=dim, lengths=lengths, name="x", stay_on_device=True)
    x = problem.y
    n = problem.y.shape[1]
    jumps = flatten_jumps(jumps, problem, edges=torch.sym_max(n - 1, 0))
    index = _index(jumps, problem.lengths, n)
    size = _most_segments(index, n)
    index = torch.where(index < 0, size, index)  # padding goes to a spare row
    counts = segment_sums(torch.ones_like(index)[..., None], index, size + 1)[:, :size]
    wide = x.dtype if not has_float64(x.device) else torch.float64  # long float32 sums lose digits
    means = segment_sums(x.to(wide), index, size + 1)[:, :size] / counts.clamp_min(1)
    means = means * problem.validity(n, wide)[:, None, None]
    return problem.layout.signal(means), problem.layout.per_item(counts[..., 0])


def unpool(means: Tensor, jumps: Tensor, *, dim: int = -2, lengths: Tensor | None = None) -> Tensor:
    """Repeat each segment's row over its positions. It is differentiable in `means`.

    `unpool(pool(y, jumps)[0], jumps)` is the least-squares fit with those change-points, which
    undoes the shrinkage of `prox`.

    Args:
        means: `(..., s, p)`, with a row for each segment.
        jumps: Bool, broadcasting to `(..., n - 1)`, as in `Solution.jumps`.
        dim: The segment axis of `means`, which becomes the position axis.
        lengths: As in `prox`. Padding comes out as 0.
    """
    problem = make_problem(means, dim=dim, lengths=lengths, name="means", stay_on_device=True)
    jumps = flatten_jumps(jumps, problem)
    means = problem.y
    size = problem.y.shape[1]
    n = jumps.shape[1] + 1
    readable = means.is_cpu and _is_readable(jumps) and not torch.compiler.is_compiling()
    if readable and size == 0 and n == 1 and problem.lengths is None:
        return problem.layout.signal(means.clone())  # the jumps of n = 0 look like those of n = 1
    index = _index(jumps, problem.lengths, n)
    if readable and (needed := _most_segments(index, n)) > size:
        raise ValueError(f"means must have a row for each of {needed} segments, got {size}")
    # Where reading would stall a device, a missing row gives NaN.
    missing = means.new_full((means.shape[0], 1, means.shape[2]), torch.nan)
    spare = torch.cat([means, missing], dim=1)  # pad refuses p = 0 in torch 2.6
    rows = without_padding(segment_rows(spare, index.clamp(0, size)), problem.lengths)
    return problem.layout.signal(rows * problem.validity(n, rows.dtype)[:, None, None])


def _index(jumps: Tensor, lengths: Tensor | None, n: int) -> Tensor:
    """(batch, n): the segment of each row, or -1 in the padding."""
    index = segment_index(jumps, n)
    if lengths is None:
        return index
    return torch.where(rows_inside(lengths, n), index, -1)


def _is_readable(x: Tensor) -> bool:
    if torch.compiler.is_compiling():
        return True
    while torch._C._functorch.is_functorch_wrapped_tensor(x):
        if torch._C._functorch.is_batchedtensor(x):
            return False
        x = torch._C._functorch.get_unwrapped(x)
    return not x.is_meta


def _most_segments(index: Tensor, n: int) -> int:
    if index.numel() == 0 or not _is_readable(index):
        return n
    size: int = (index.max() + 1).item()  # type: ignore[assignment]
    torch._check(size >= 0)  # for torch.compile, which cannot see the value
    if _SIZES_NEED_MARKING:
        torch._check_is_size(size)
    return size
