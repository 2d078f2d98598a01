"""The reduced problem, as in `cpu/chain.py`. Recurrences go edge by edge, the rest in tiles."""

from typing import NamedTuple

import triton
import triton.language as tl

from .item import Block, Item, real, whole
from .shared import CHANGE_ROUNDING, EPS, SUPPORT_ROUNDING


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


_MATRIX_NAMES = ("a", "V", "W")
# An edge's numbers lie side by side, so they share one pointer. One each would spill registers.
_RECORD_NAMES = [
    name for name in Chain._fields if name not in ("p", "live", "tile", *_MATRIX_NAMES)
]
MATRICES = tl.constexpr(len(_MATRIX_NAMES))
RECORD = tl.constexpr(len(_RECORD_NAMES))
_A = tl.constexpr(_MATRIX_NAMES.index("a"))
_V = tl.constexpr(_MATRIX_NAMES.index("V"))
_W = tl.constexpr(_MATRIX_NAMES.index("W"))
_R = tl.constexpr(_RECORD_NAMES.index("r"))
_SIZE = tl.constexpr(_RECORD_NAMES.index("size"))
_Z = tl.constexpr(_RECORD_NAMES.index("z"))
_LIMIT = tl.constexpr(_RECORD_NAMES.index("limit"))
_SQUARE = tl.constexpr(_RECORD_NAMES.index("square"))
_OVERLAP = tl.constexpr(_RECORD_NAMES.index("overlap"))
_INVERSE_PIVOT = tl.constexpr(_RECORD_NAMES.index("inverse_pivot"))
_E = tl.constexpr(_RECORD_NAMES.index("e"))
_MOVED = tl.constexpr(_RECORD_NAMES.index("moved"))
_S = tl.constexpr(_RECORD_NAMES.index("s"))
_RESIDUAL = tl.constexpr(_RECORD_NAMES.index("residual"))
_DIRECTION = tl.constexpr(_RECORD_NAMES.index("direction"))
_PRODUCT = tl.constexpr(_RECORD_NAMES.index("product"))
_SLOPE = tl.constexpr(_RECORD_NAMES.index("slope"))
_PRECISION = tl.constexpr(_RECORD_NAMES.index("precision"))
_NEW_Z = tl.constexpr(_RECORD_NAMES.index("new_z"))
_START = tl.constexpr(_RECORD_NAMES.index("start"))
_NEW_EDGES = tl.constexpr(_RECORD_NAMES.index("new_edges"))
_FOLLOWING = tl.constexpr(_RECORD_NAMES.index("following"))
_PRECEDING = tl.constexpr(_RECORD_NAMES.index("preceding"))


@triton.jit
def carve(item: Item, workspace: Block, slot: Block, n: Block) -> Chain:
    """One item's part of the workspace: n + 2 records, and as many rows of each matrix."""
    rows = n + 2
    floats = workspace + slot * rows * (item.p * MATRICES + RECORD)
    integers = floats.to(tl.pointer_type(tl.int64))
    matrices = floats + rows * RECORD + item.lanes
    return Chain(
        p=item.p,
        live=item.lanes < item.p,
        tile=item.tile,
        a=matrices + rows * item.p * _A,
        V=matrices + rows * item.p * _V,
        W=matrices + rows * item.p * _W,
        r=floats + _R,
        size=floats + _SIZE,
        z=floats + _Z,
        limit=floats + _LIMIT,
        square=floats + _SQUARE,
        overlap=floats + _OVERLAP,
        inverse_pivot=floats + _INVERSE_PIVOT,
        e=floats + _E,
        moved=floats + _MOVED,
        s=floats + _S,
        residual=floats + _RESIDUAL,
        direction=floats + _DIRECTION,
        product=floats + _PRODUCT,
        slope=floats + _SLOPE,
        precision=floats + _PRECISION,
        new_z=floats + _NEW_Z,
        start=integers + _START,
        new_edges=integers + _NEW_EDGES,
        following=integers + _FOLLOWING,
        preceding=integers + _PRECEDING,
    )


@triton.jit
def sweep(c: Chain, k: Block, tie: Block) -> None:
    """Minimise exactly in each z_j in turn. The right filter of edge j goes in W and s."""
    B = tl.load(c.a + k * c.p, c.live, 0.0)
    sB = tl.load(c.r + k * RECORD)
    for back in range(k):
        j = k - 1 - back
        tl.store(c.W + j * c.p, B, c.live)
        tl.store(c.s + j * RECORD, sB)
        a = tl.load(c.a + j * c.p, c.live, 0.0)
        r = tl.load(c.r + j * RECORD)
        carried = sB + tl.load(c.z + j * RECORD)
        gain = r / (carried + r)
        B = a + (B - a) * gain
        sB = carried * gain
    tl.debug_barrier()
    A = tl.load(c.a, c.live, 0.0)
    sA = tl.load(c.r)
    for j in range(k):
        difference = tl.load(c.W + j * c.p, c.live, 0.0) - A
        distance = tl.sqrt(tl.sum(difference * difference))
        variance = sA + tl.load(c.s + j * RECORD)
        best = distance / tl.load(c.limit + j * RECORD) - variance
        rounding = (tl.load(c.size + j * RECORD) + tl.load(c.size + (j + 1) * RECORD)) * EPS
        z = tl.where((best > tie * variance) & (distance > rounding), best, 0.0)
        tl.store(c.z + j * RECORD, z)
        a = tl.load(c.a + (j + 1) * c.p, c.live, 0.0)
        r = tl.load(c.r + (j + 1) * RECORD)
        gain = r / (sA + z + r)
        A = a + (A - a) * gain
        sA = (sA + z) * gain
    tl.debug_barrier()


@triton.jit
def merge(c: Chain, k: Block, n: Block) -> Block:
    """Drop the edges with z = 0, joining their segments. Returns the number of edges left."""
    kept = whole(0)
    a = tl.load(c.a, c.live, 0.0)
    r = tl.load(c.r)
    size = tl.load(c.size)
    for j in range(k):
        z = tl.load(c.z + j * RECORD)
        limit = tl.load(c.limit + j * RECORD)
        position = tl.load(c.start + (j + 1) * RECORD)
        next_a = tl.load(c.a + (j + 1) * c.p, c.live, 0.0)
        next_r = tl.load(c.r + (j + 1) * RECORD)
        next_size = tl.load(c.size + (j + 1) * RECORD)
        tl.debug_barrier()
        if z > 0:
            tl.store(c.z + kept * RECORD, z)
            tl.store(c.limit + kept * RECORD, limit)
            tl.store(c.start + (kept + 1) * RECORD, position)
            _store_segment(c, kept, a, r, size)
            kept = kept + 1
            a = next_a
            r = next_r
            size = next_size
        else:
            share = r / (r + next_r)
            a = a + (next_a - a) * share
            r = share * next_r
            size = tl.maximum(size, next_size)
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
def _back_substituted(c: Chain, j: Block, following: Block) -> Block:
    """Row j of a solve with T + diag z, from row j of W and the solve's next row."""
    eliminated = tl.load(c.W + j * c.p, c.live, 0.0)
    return eliminated * tl.load(c.inverse_pivot + j * RECORD) + following * tl.load(
        c.e + j * RECORD
    )


@triton.jit
def update_dual(c: Chain, k: Block, compare: tl.constexpr) -> Block:
    """Factor T + diag z and set V = M G. To `compare` is to return 2 (f(z) - f(z - moved))."""
    a = tl.load(c.a, c.live, 0.0)
    s = tl.load(c.r)
    e = real(0.0)
    w = tl.zeros_like(a)
    for j in range(k):
        next_a = tl.load(c.a + (j + 1) * c.p, c.live, 0.0)
        r = tl.load(c.r + (j + 1) * RECORD)
        z = tl.load(c.z + j * RECORD)
        w = next_a - a + w * e
        a = next_a
        inverse_pivot = 1.0 / (s + z + r)
        e = r * inverse_pivot
        s = (s + z) * e
        tl.store(c.W + j * c.p, w, c.live)
        tl.store(c.inverse_pivot + j * RECORD, inverse_pivot)
        tl.store(c.e + j * RECORD, e)
    tl.debug_barrier()
    change = real(0.0)
    after = tl.zeros_like(a)
    for back in range(k):
        j = k - 1 - back
        v = _back_substituted(c, j, after)
        if compare:
            with_old = tl.sum(v * tl.load(c.V + j * c.p, c.live, 0.0))
            limit = tl.load(c.limit + j * RECORD)
            moved = tl.load(c.moved + j * RECORD)
            change += (
                moved * (limit * limit - with_old) - tl.abs(moved) * limit * limit * CHANGE_ROUNDING
            )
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
        error = tl.maximum(error, tl.max((excess - neighbours * SUPPORT_ROUNDING) / limit))
    return error


@triton.jit
def solve_rows(c: Chain, k: Block, x: Block, of_means: Block, keep: tl.constexpr) -> None:
    """Set product_j = V_j . X_j, where X = M (diag(x) V + of_means D a). To `keep` puts X in W."""
    w = tl.zeros(c.live.shape, tl.float64)
    e = real(0.0)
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
        w = _back_substituted(c, j, w)
        tl.store(c.product + j * RECORD, tl.sum(w * tl.load(c.V + j * c.p, c.live, 0.0)))
        if keep:
            tl.debug_barrier()
            tl.store(c.W + j * c.p, w, c.live)
    tl.debug_barrier()
