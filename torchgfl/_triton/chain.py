"""The reduced problem, as in `_cpu/chain.py`. Recurrences go edge by edge, the rest in tiles."""

from typing import NamedTuple

import triton
import triton.language as tl

from .item import EPS, Block, Item, real, whole

# An edge's numbers lie side by side, so they share one pointer. Twenty would spill registers.
RECORD = tl.constexpr(20)
MATRICES = tl.constexpr(3)


class Chain(NamedTuple):
    """Pointers into one item's workspace.

    Row j of a matrix is at `+ j * p`, with a lane per channel. Entry j of the rest is at
    `+ j * RECORD`.
    """

    p: Block
    live: Block  # which lanes are channels
    tile: Block
    a: Block  # (k + 1, p)
    V: Block  # (k, p)
    W: Block  # (k + 1, p)
    r: Block  # float64, (k + 1,), down to `new_z`
    size: Block
    z: Block
    limit: Block
    square: Block
    overlap: Block
    inverse_pivot: Block
    e: Block
    moved: Block
    s: Block
    residual: Block
    direction: Block
    product: Block
    slope: Block
    precision: Block
    new_z: Block  # with `new_edges`, the next working set
    start: Block  # int64, (k + 2,), as are the rest
    new_edges: Block
    following: Block  # the next edge that is not held, or k
    preceding: Block  # the one before, or -1


@triton.jit
def carve(item: Item, workspace: Block, slot: Block, n: Block) -> Chain:
    """One item's part of the workspace: n + 2 records, and as many rows of each matrix."""
    rows = n + 2
    v = workspace + slot * rows * (item.p * MATRICES + RECORD)
    m, i = v + rows * RECORD + item.lanes, v.to(tl.pointer_type(tl.int64))
    return Chain(
        item.p, item.lanes < item.p, item.tile, m, m + rows * item.p, m + 2 * rows * item.p,
        v, v + 1, v + 2, v + 3, v + 4, v + 5, v + 6, v + 7, v + 8, v + 9, v + 10, v + 11, v + 12,
        v + 13, v + 14, v + 15, i + 16, i + 17, i + 18, i + 19,
    )  # fmt: skip


@triton.jit
def sweep(c: Chain, k: Block, tie: Block) -> None:
    """Minimise exactly in each z_j in turn. The right filter of edge j goes in W and s."""
    B, sB = tl.load(c.a + k * c.p, c.live, 0.0), tl.load(c.r + k * RECORD)
    for back in range(k):
        j = k - 1 - back
        tl.store(c.W + j * c.p, B, c.live)
        tl.store(c.s + j * RECORD, sB)
        a, r, carried = (
            tl.load(c.a + j * c.p, c.live, 0.0),
            tl.load(c.r + j * RECORD),
            sB + tl.load(c.z + j * RECORD),
        )
        gain = r / (carried + r)
        B, sB = a + (B - a) * gain, carried * gain
    tl.debug_barrier()
    A, sA = tl.load(c.a, c.live, 0.0), tl.load(c.r)
    for j in range(k):
        difference = tl.load(c.W + j * c.p, c.live, 0.0) - A
        distance, variance = (
            tl.sqrt(tl.sum(difference * difference)),
            sA + tl.load(c.s + j * RECORD),
        )
        best = distance / tl.load(c.limit + j * RECORD) - variance
        rounding = (tl.load(c.size + j * RECORD) + tl.load(c.size + (j + 1) * RECORD)) * EPS
        z = tl.where((best > tie * variance) & (distance > rounding), best, 0.0)
        tl.store(c.z + j * RECORD, z)
        a, r = tl.load(c.a + (j + 1) * c.p, c.live, 0.0), tl.load(c.r + (j + 1) * RECORD)
        gain = r / (sA + z + r)
        A, sA = a + (A - a) * gain, (sA + z) * gain
    tl.debug_barrier()


@triton.jit
def merge(c: Chain, k: Block, n: Block) -> Block:
    """Drop the edges with z = 0, joining their segments. Returns the number of edges left."""
    kept, a, r, size = whole(0), tl.load(c.a, c.live, 0.0), tl.load(c.r), tl.load(c.size)
    for j in range(k):
        z, limit, position = (
            tl.load(c.z + j * RECORD),
            tl.load(c.limit + j * RECORD),
            tl.load(c.start + (j + 1) * RECORD),
        )
        next_a, next_r = tl.load(c.a + (j + 1) * c.p, c.live, 0.0), tl.load(c.r + (j + 1) * RECORD)
        next_size = tl.load(c.size + (j + 1) * RECORD)
        tl.debug_barrier()
        if z > 0:
            tl.store(c.z + kept * RECORD, z)
            tl.store(c.limit + kept * RECORD, limit)
            tl.store(c.start + (kept + 1) * RECORD, position)
            _store_segment(c, kept, a, r, size)
            kept, a, r, size = kept + 1, next_a, next_r, next_size
        else:
            share = r / (r + next_r)
            a, r, size = a + (next_a - a) * share, share * next_r, tl.maximum(size, next_size)
    tl.debug_barrier()
    _store_segment(c, kept, a, r, size)
    tl.store(c.start + (kept + 1) * RECORD, n)
    tl.debug_barrier()
    return kept


@triton.jit
def _store_segment(c: Chain, j: Block, a: Block, r: Block, size: Block) -> None:
    tl.store(c.a + j * c.p, a, c.live)
    tl.store(c.r + j * RECORD, r)
    tl.store(c.size + j * RECORD, size)


@triton.jit
def update_dual(c: Chain, k: Block, compare: tl.constexpr) -> Block:
    """Factor T + diag z and set V = M G. To `compare` is to return 2 (f(z) - f(z - moved))."""
    a, s, e = tl.load(c.a, c.live, 0.0), tl.load(c.r), real(0.0)
    w = tl.zeros_like(a)
    for j in range(k):
        next_a, r, z = (
            tl.load(c.a + (j + 1) * c.p, c.live, 0.0),
            tl.load(c.r + (j + 1) * RECORD),
            tl.load(c.z + j * RECORD),
        )
        w, a, inverse_pivot = next_a - a + w * e, next_a, 1.0 / (s + z + r)
        e = r * inverse_pivot
        s = (s + z) * e
        tl.store(c.W + j * c.p, w, c.live)
        tl.store(c.inverse_pivot + j * RECORD, inverse_pivot)
        tl.store(c.e + j * RECORD, e)
    tl.debug_barrier()
    change, after = real(0.0), tl.zeros_like(a)
    for back in range(k):
        j = k - 1 - back
        v = tl.load(c.W + j * c.p, c.live, 0.0) * tl.load(
            c.inverse_pivot + j * RECORD
        ) + after * tl.load(c.e + (j) * RECORD)
        if compare:
            with_old = tl.sum(v * tl.load(c.V + j * c.p, c.live, 0.0))
            limit, moved = tl.load(c.limit + j * RECORD), tl.load(c.moved + j * RECORD)
            change += moved * (limit * limit - with_old) - tl.abs(moved) * limit * limit * (8 * EPS)
            tl.debug_barrier()
        tl.store(c.V + j * c.p, v, c.live)
        tl.store(c.square + j * RECORD, tl.sum(v * v))
        tl.store(c.overlap + j * RECORD, tl.sum(v * after))
        after = v
    tl.debug_barrier()
    return change


@triton.jit
def support_error(c: Chain, k: Block) -> Block:
    """The largest | |V_j| / l_j - 1 | beyond rounding."""
    error = real(0.0)
    for first in range(0, k, c.tile.shape[0]):
        j = first + c.tile
        limit = tl.load(c.limit + j * RECORD, j < k, 1.0)
        neighbours = tl.load(c.limit + tl.maximum(j - 1, 0) * RECORD, j < k, 0.0)
        neighbours += tl.load(c.limit + tl.minimum(j + 1, k - 1) * RECORD, j < k, 0.0)
        excess = tl.abs(tl.sqrt(tl.load(c.square + j * RECORD, j < k, 1.0)) - limit)
        error = tl.maximum(error, tl.max((excess - neighbours * (4 * EPS)) / limit))
    return error


@triton.jit
def solve_rows(c: Chain, k: Block, x: Block, of_means: Block, keep: tl.constexpr) -> None:
    """Set product_j = V_j . X_j, where X = M (diag(x) V + of_means D a). To `keep` puts X in W."""
    w, e = tl.zeros(c.live.shape, tl.float64), real(0.0)
    for j in range(k):
        w = tl.load(c.V + j * c.p, c.live, 0.0) * tl.load(x + j * RECORD) + w * e
        if keep:
            w += (
                tl.load(c.a + (j + 1) * c.p, c.live, 0.0) - tl.load(c.a + j * c.p, c.live, 0.0)
            ) * of_means
        tl.store(c.W + j * c.p, w, c.live)
        e = tl.load(c.e + j * RECORD)
    tl.debug_barrier()
    w = tl.zeros_like(w)
    for back in range(k):
        j = k - 1 - back
        w = tl.load(c.W + j * c.p, c.live, 0.0) * tl.load(
            c.inverse_pivot + j * RECORD
        ) + w * tl.load(c.e + (j) * RECORD)
        tl.store(c.product + j * RECORD, tl.sum(w * tl.load(c.V + j * c.p, c.live, 0.0)))
        if keep:
            tl.debug_barrier()
            tl.store(c.W + j * c.p, w, c.live)
    tl.debug_barrier()
