"""From a request to the kernels.

Nothing here reads from the device, and every allocation's size follows from the shapes alone.
"""

import contextlib
import struct
from typing import Any, NamedTuple

import numpy as np
import torch
import triton
from torch import Tensor

from ..protocol import ProductRequest, ProductResult, SolveRequest, SolveResult
from ..status import REPORT_COLUMNS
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

_VALUES_A_WARP = 128
_MOST_ROWS = 32


class Tiling(NamedTuple):
    lanes: int
    rows: int
    warps: int


def tiling(p: int) -> Tiling:
    """One warp if it can hold a row, so that sums over channels are shuffles, and small tiles."""
    lanes = max(triton.next_power_of_2(p), 2)
    warps = max(lanes // _VALUES_A_WARP, 1)
    rows = min(max(_VALUES_A_WARP * warps // lanes, 2), _MOST_ROWS)
    return Tiling(lanes=lanes, rows=rows, warps=warps)


def workspace_bytes(n: int, p: int) -> int:
    """For one item."""
    return 8 * (n + 2) * (MATRICES.value * p + RECORD.value)


def obstacle(y: Tensor) -> str | None:
    """Why the kernels cannot take a signal, if they cannot."""
    _, n, p = y.shape
    if not (y.is_cuda or (y.is_cpu and INTERPRETED)):
        return f"needs CUDA tensors, or TRITON_INTERPRET=1 set before the start, got {y.device}"
    if p > MOST_CHANNELS:
        return f"takes at most {MOST_CHANNELS} channels, got {p}"
    if workspace_bytes(n, p) > WORKSPACE_LIMIT:
        return f"cannot fit an item of n={n} and p={p} in its workspace"
    return None


def solve(request: SolveRequest) -> SolveResult:
    """The request must have a lam, not a radius."""
    y = request.y
    count, n, _ = y.shape
    u = y.new_empty(y.shape)
    state = y.new_zeros((count, n), dtype=torch.float64)
    report = state.new_empty((count, REPORT_COLUMNS))
    (tol_bits,) = struct.unpack("q", struct.pack("d", request.tol))
    _launch(
        solve_kernel,
        y.shape,
        y.device,
        **_with_strides(
            y=_packed(y),
            lam=_table(request.lam, spare=state),
            weights=_table(request.weights, spare=state),
            masses=_table(request.masses, spare=state),
            lengths=_lengths(request.lengths, y),
            warm=_table(request.warm, spare=state),
        ),
        **_presence(masses=request.masses, lengths=request.lengths, warm=request.warm),
        kind=_kind_of_weights(request),
        tol_bits=tol_bits,
        max_iter=request.max_iter,
        u=u,
        state=state,
        report=report,
    )
    if not request.keep_state:
        state = state.new_empty((count, 0))
    return SolveResult(u=u, state=state, report=report)


def multiply(request: ProductRequest) -> ProductResult:
    y = request.y
    count, n, _ = y.shape
    x = y.new_empty(y.shape)
    s = y.new_zeros((count, n - 1 if request.with_edges else 0), dtype=torch.float64)
    state = _packed(request.state.double())
    _launch(
        product_kernel,
        y.shape,
        y.device,
        **_with_strides(
            y=_packed(y),
            masses=_table(request.masses, spare=state),
            lengths=_lengths(request.lengths, y),
            state=state,
            g=_packed(request.g.to(y.dtype)),
            t=_table(request.t, spare=state),
        ),
        **_presence(masses=request.masses, lengths=request.lengths, t=request.t),
        with_edges=int(request.with_edges),
        x=x,
        s=_table(s, spare=state),
    )
    return ProductResult(x=x, s=s)


def _kind_of_weights(request: SolveRequest) -> int:
    if request.weights is not None:
        return TABLE.value
    if request.by_position:
        return POSITION.value
    return UNIFORM.value


def _with_strides(**tensors: Tensor) -> dict[str, Any]:
    """Each tensor, and as `<name>_stride` the distance between its items."""
    return tensors | {f"{name}_stride": x.stride(0) for name, x in tensors.items()}


def _presence(**tensors: Tensor | None) -> dict[str, int]:
    """As `has_<name>`, whether each tensor was given."""
    return {f"has_{name}": int(x is not None) for name, x in tensors.items()}


def _packed(x: Tensor) -> Tensor:
    """Each item contiguous. The kernels take any stride between items, 0 too."""
    if x[0].is_contiguous():
        return x
    return x.contiguous()


def _table(x: Tensor | None, *, spare: Tensor) -> Tensor:
    """The kernels mask every access to an absent table, but need a pointer of its type."""
    if x is None or not x.numel():
        return spare
    return _packed(x.double())


def _lengths(lengths: Tensor | None, y: Tensor) -> Tensor:
    if lengths is None:
        return y.new_empty(1, dtype=torch.int64)
    return lengths.long()


def _launch(kernel: Any, shape: torch.Size, device: torch.device, **arguments: Any) -> None:
    """One launch for each chunk of the batch that fits in the workspace."""
    count, n, p = shape
    tiles = tiling(p)
    chunk = min(max(WORKSPACE_LIMIT // workspace_bytes(n, p), 1), count)
    workspace = torch.empty(chunk * workspace_bytes(n, p) // 8, dtype=torch.float64, device=device)
    context: Any = contextlib.nullcontext()
    if device.type == "cuda":  # Triton launches on the current device
        context = torch.cuda.device(device)
    # The interpreter computes masked lanes in NumPy.
    with context, np.errstate(all="ignore"), watch(device) as failures:
        for first in range(0, count, chunk):
            kernel[(min(chunk, count - first),)](
                **arguments,
                workspace=workspace,
                failures=failures,
                offset=first,
                size=n,
                p=p,
                LANES=tiles.lanes,
                TILE=tiles.rows,
                num_warps=tiles.warps,
                **OPTIONS,
            )
