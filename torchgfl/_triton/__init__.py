"""The Triton back end: a solve and a Jacobian product. Importing it imports Triton.

Nothing here reads from the device, and every allocation's size follows from the shapes alone.
"""

import contextlib
import struct
from typing import Any

import numpy as np
import torch
import triton
from torch import Tensor

from .chain import MATRICES, RECORD
from .failures import watch
from .item import POSITION, TABLE, UNIFORM
from .jacobian import product_kernel
from .solver import solve_kernel

WORKSPACE_LIMIT = 256 << 20  # bytes
MOST_CHANNELS = 1024
OPTIONS = {
    "num_stages": 1,  # no load is moved ahead by pipelining
    "maxnreg": 255,  # use every register before spilling
    # Fused into a sum's shuffles, a product rounds differently in each thread. Threads could then
    # disagree on a loop's condition, and part ways at a barrier.
    "enable_fp_fusion": False,
}

INTERPRETED = not isinstance(solve_kernel, triton.JITFunction)


def workspace_bytes(n: int, p: int) -> int:
    """For one item."""
    return 8 * (n + 2) * (MATRICES.value * p + RECORD.value)


def tiling(p: int) -> dict[str, int]:
    """One warp if it can hold a row, so that sums over channels are shuffles, and small tiles."""
    lanes = max(triton.next_power_of_2(p), 2)
    warps = max(lanes // 128, 1)
    return {"LANES": lanes, "TILE": min(max(128 * warps // lanes, 2), 32), "num_warps": warps}


def solve(
    y: Tensor, lam: Tensor, weights: Tensor | None, masses: Tensor | None, lengths: Tensor | None,
    warm: Tensor | None, by_position: bool, tol: float, max_iter: int, keep_state: bool,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    """Return u, the state and the report."""
    count, n, _ = y.shape
    u, state = y.new_empty(y.shape), y.new_zeros((count, n), dtype=torch.float64)
    report, spare = state.new_empty((count, 5)), state
    kind = TABLE if weights is not None else POSITION if by_position else UNIFORM
    inputs = [_packed(y), *(_table(x, spare) for x in (lam, weights, masses)), _lengths(lengths, y)]
    flags = (int(x is not None) for x in (masses, lengths, warm))
    (tol_bits,) = struct.unpack("q", struct.pack("d", tol))
    warm = spare if warm is None else warm.double().contiguous()
    integers = (*(x.stride(0) for x in inputs), kind.value, *flags, tol_bits, max_iter)
    _launch(solve_kernel, y, (*inputs, warm, u, state, report), integers)
    return u, state if keep_state else state.new_empty((count, 0)), report


def multiply(
    y: Tensor, masses: Tensor | None, lengths: Tensor | None, state: Tensor, g: Tensor,
    t: Tensor | None, with_edges: bool,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """Return x and s."""
    count, n, _ = y.shape
    x, s = (
        y.new_empty(y.shape),
        y.new_zeros((count, n - 1 if with_edges else 0), dtype=torch.float64),
    )
    state = _packed(state.double())
    inputs = [
        _packed(y),
        _table(masses, state),
        _lengths(lengths, y),
        state,
        _packed(g.to(y.dtype)),
        _table(t, state),
    ]
    flags = (int(value is not None) for value in (masses, lengths, t))
    integers = (*(value.stride(0) for value in inputs), *flags, int(with_edges))
    _launch(product_kernel, y, (*inputs, x, s if s.numel() else state), integers)
    return x, s


def _packed(x: Tensor) -> Tensor:
    """Each item contiguous. The kernels take any stride between items, 0 too."""
    return x if x[0].is_contiguous() else x.contiguous()


def _table(x: Tensor | None, spare: Tensor) -> Tensor:
    """The kernels mask every load from an absent table, but need a pointer of its type."""
    return spare if x is None or not x.numel() else _packed(x.double())


def _lengths(lengths: Tensor | None, y: Tensor) -> Tensor:
    return y.new_empty(1, dtype=torch.int64) if lengths is None else lengths.long()


def _launch(kernel: Any, y: Tensor, tensors: tuple[Tensor, ...], integers: tuple[int, ...]) -> None:
    """One launch for each chunk of the batch that fits in the workspace."""
    count, n, p = y.shape
    chunk = min(max(WORKSPACE_LIMIT // workspace_bytes(n, p), 1), count)
    workspace = y.new_empty(chunk * workspace_bytes(n, p) // 8, dtype=torch.float64)
    # Triton launches on the current device. Its interpreter computes masked lanes in NumPy.
    context = torch.cuda.device(y.device) if y.is_cuda else contextlib.nullcontext()
    with context, np.errstate(all="ignore"), watch(y.device) as failures:
        for first in range(0, count, chunk):
            kernel[(min(chunk, count - first),)](
                *tensors, workspace, failures, first, n, p, *integers, **tiling(p), **OPTIONS
            )
