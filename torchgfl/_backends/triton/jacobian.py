"""The Jacobian kernel, as in `cpu/jacobian.py`: one program per item."""

import triton
import triton.language as tl

from .chain import RECORD, Chain, carve, solve_rows, update_dual
from .failures import STALLED_PRODUCTS
from .item import (
    INF,
    UNIFORM,
    Block,
    Item,
    kernel,
    load_item,
    load_tile,
    nan,
    only_if,
    real,
    repeat_row,
    unit_for,
    whole,
)
from .newton import combine, fill, solve_hessian
from .shared import (
    PRODUCT_SPARE_STEPS,
    PRODUCT_STEPS_AN_EDGE,
    PRODUCT_TOL_FLOAT32,
    PRODUCT_TOL_FLOAT64,
    SCALE,
)
from .working_set import list_support, measure_segments


@kernel
def product_kernel(
    y: Block,
    masses: Block,
    lengths: Block,
    state: Block,
    g: Block,
    t: Block,
    x: Block,
    s: Block,
    workspace: Block,
    failures: Block,
    offset: tl.int64,
    size: tl.int64,
    p: tl.int64,
    y_stride: tl.int64,
    masses_stride: tl.int64,
    lengths_stride: tl.int64,
    state_stride: tl.int64,
    g_stride: tl.int64,
    t_stride: tl.int64,
    has_masses: tl.int64,
    has_lengths: tl.int64,
    has_t: tl.int64,
    with_edges: tl.int64,
    LANES: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """Write x, and into a zeroed s if `with_edges`. `size` is the padded n."""
    slot = tl.program_id(0).to(tl.int64)
    size = size.to(tl.int64)
    p = p.to(tl.int64)
    b = slot + offset
    y = y + b * y_stride
    masses = masses + b * masses_stride
    state = state + b * state_stride
    x = x + b * size * p
    s = s + b * (size - 1)
    n = tl.load(lengths + b * lengths_stride, has_lengths != 0, size)
    scale = tl.load(state + SCALE)
    n = tl.where((n < 0) | (n > size), size, n)  # such an item failed, and is all NaN
    item = load_item(
        y=y,
        n=n,
        p=p,
        scale=scale,
        lam=real(1.0),
        weights=masses,
        kind=whole(UNIFORM),
        m=masses,
        has_masses=has_masses != 0,
        LANES=LANES,
        TILE=TILE,
    )
    c = carve(item, workspace, slot, size)
    repeat_row(item, x, n, size, tl.zeros_like(item.centre))
    if n > 0:
        k = list_support(item, c, state, present=scale == scale, free_too=True)
        measure_segments(item, c, k)
        _find_unit_jumps(c, k, state)
        largest = _average(item, c, k, g + b * g_stride, t + b * t_stride, has_t != 0)
        if (scale == scale) & (largest < INF):
            unit = unit_for(largest)
            tolerance = real(
                PRODUCT_TOL_FLOAT64 if y.dtype.element_ty == tl.float64 else PRODUCT_TOL_FLOAT32
            )
            tl.atomic_add(failures + STALLED_PRODUCTS, 1, ~_turn_jumps(c, k, unit, tolerance))
            _write_product(item, c, k, unit, x, s, with_edges != 0)
        else:
            repeat_row(item, x, whole(0), n, tl.zeros_like(item.centre) + nan())
            for first in range(0, tl.where(with_edges != 0, n - 1, 0), TILE):
                tl.store(s + first + c.tile, nan(), first + c.tile < n - 1)


@triton.jit
def _find_unit_jumps(c: Chain, k: Block, state: Block) -> None:
    """Set V to the unit jumps, or to 0 at a free break that the signal does not use."""
    update_dual(c, k, compare=False)
    after = real(0.0)
    for back in range(k):
        j = k - 1 - back
        v = tl.load(c.V + j * c.p, c.live, 0.0)
        square = tl.load(c.square + j * RECORD)
        overlap = tl.load(c.overlap + j * RECORD)
        used = (tl.load(state + tl.load(c.start + (j + 1) * RECORD)) > 0) & (square > 0)
        unit = tl.where(used, 1.0 / tl.sqrt(square), 0.0)
        tl.debug_barrier()
        tl.store(c.V + j * c.p, v * unit, c.live)
        tl.store(c.square + j * RECORD, used.to(tl.float64))
        tl.store(c.overlap + j * RECORD, overlap * unit * after)
        after = unit
    tl.debug_barrier()


@triton.jit
def _average(item: Item, c: Chain, k: Block, g: Block, t: Block, has_t: Block) -> Block:
    """Set a to the segment sums of g - D'(e t), over their masses. Returns their size, or inf."""
    largest = real(0.0)
    left = tl.zeros_like(item.centre)
    for j in range(k + 1):
        hi = tl.load(c.start + (j + 1) * RECORD)
        right = tl.load(c.V + j * c.p, only_if(c.live, j < k), 0.0) * tl.load(
            t + hi - 1, has_t & (j < k), 0.0
        )
        total = right - left
        for first in range(tl.load(c.start + j * RECORD), hi, c.tile.shape[0]):
            total += tl.sum(load_tile(item, g, first + c.tile, first + c.tile < hi), 0)
        a = total * (tl.load(c.r + j * RECORD) * item.mass_unit)
        tl.store(c.a + j * c.p, a, c.live)
        size = tl.sum(tl.abs(a))
        largest = tl.maximum(largest, tl.where(size < INF, size, real(INF)))
        left = right
    tl.debug_barrier()
    return largest


@triton.jit
def _turn_jumps(c: Chain, k: Block, unit: Block, tolerance: Block) -> Block:
    """Set W to -unit X, where X = M (D a - diag(s) V) is orthogonal to V at every edge."""
    fill(c, c.s, k, real(0.0))
    fill(c, c.residual, k, real(0.0))
    solve_rows(c, k, c.s, unit, keep=True)
    combine(c, k, c.residual, real(0.0), c.product, real(1.0))
    reached = solve_hessian(c, k, tolerance, k * PRODUCT_STEPS_AN_EDGE + PRODUCT_SPARE_STEPS)
    solve_rows(c, k, c.s, -unit, keep=True)
    return reached


@triton.jit
def _write_product(
    item: Item, c: Chain, k: Block, unit: Block, x: Block, s: Block, with_edges: Block
) -> None:
    left = tl.zeros_like(item.centre)
    before = tl.zeros_like(item.centre)
    e = tl.zeros_like(item.centre)
    for j in range(k + 1):
        lo = tl.load(c.start + j * RECORD)
        right = tl.load(c.W + j * c.p, only_if(c.live, j < k), 0.0) / -unit
        row = tl.load(c.a + j * c.p, c.live, 0.0) + (right - left) * tl.load(c.r + j * RECORD)
        repeat_row(item, x, lo, tl.load(c.start + (j + 1) * RECORD), row)
        tl.store(s + lo - 1, tl.sum((before - row) * e), with_edges & (j > 0))
        left = right
        before = row
        e = tl.load(c.V + j * c.p, only_if(c.live, j < k), 0.0)
