"""Choosing the working set. Each new one is listed in `new_edges` and `new_z`, then measured."""

import triton
import triton.language as tl

from .chain import RECORD, Chain
from .item import INF, Block, Item, centred_tile, limits_at, masses_at, only_if, real, whole
from .shared import SCAN_ROUNDING


@triton.jit
def list_support(
    item: Item, c: Chain, state: Block, present: Block, free_too: tl.constexpr
) -> Block:
    """List the edges of a state, if one is `present`, and return their number."""
    k = whole(0)
    for first in range(1, tl.where(present, item.n, 0), c.tile.shape[0]):
        t = first + c.tile
        z = tl.load(state + t, t < item.n, 0.0)
        if free_too:
            z = tl.abs(z)
        chosen = (z > 0) & (z < INF)
        place = k + tl.cumsum(chosen.to(tl.int64), 0) - 1
        tl.store(c.new_edges + place * RECORD, t, chosen)
        tl.store(c.new_z + place * RECORD, z, chosen)
        k += tl.sum(chosen.to(tl.int64))
    tl.debug_barrier()
    return k


@triton.jit
def measure_segments(item: Item, c: Chain, k: Block) -> None:
    """Make the listed edges the working set, summing each segment afresh."""
    lo = whole(0)
    tl.store(c.start, lo)
    for j in range(k + 1):
        hi = tl.load(c.new_edges + j * RECORD, j < k, item.n)
        total = tl.zeros_like(item.centre)
        mass = real(0.0)
        for first in range(lo, hi, c.tile.shape[0]):
            rows = first + c.tile
            m = masses_at(item, rows, rows < hi)
            total += tl.sum(centred_tile(item, rows, rows < hi) * m[:, None], 0)
            mass += tl.sum(m)
        a = total / mass
        tl.store(c.a + j * c.p, a, c.live)
        tl.store(c.r + j * RECORD, 1.0 / mass)
        tl.store(c.size + j * RECORD, tl.sqrt(tl.sum(a * a)))
        tl.store(c.start + (j + 1) * RECORD, hi)
        lo = hi
    for first in range(0, k, c.tile.shape[0]):
        edges = first + c.tile
        t = tl.load(c.new_edges + edges * RECORD, edges < k, 1)
        tl.store(c.limit + edges * RECORD, limits_at(item, t, edges < k), edges < k)
        tl.store(c.z + edges * RECORD, tl.load(c.new_z + edges * RECORD, edges < k, 0.0), edges < k)
    tl.debug_barrier()


@triton.jit
def find_violators(item: Item, c: Chain, k: Block, tol: Block, flood: Block) -> Block:
    """List the present edges, with each segment's worst violator or, to `flood` it, all its edges.

    Returns the length of the list, and the worst relative violation.
    """
    count = whole(0)
    worst = real(1.0)
    left = tl.zeros_like(item.centre)
    left_limit = real(0.0)
    for j in range(k + 1):
        lo = tl.load(c.start + j * RECORD)
        hi = tl.load(c.start + (j + 1) * RECORD)
        r = tl.load(c.r + j * RECORD)
        right = tl.load(c.V + j * c.p, only_if(c.live, j < k), 0.0)
        right_limit = tl.load(c.limit + j * RECORD, j < k, 0.0)
        u = tl.load(c.a + j * c.p, c.live, 0.0) + (right - left) * r
        rounding = (left_limit + right_limit + tl.load(c.size + j * RECORD) / r) * SCAN_ROUNDING
        v = left
        best = real(1.0)
        position = lo
        for first in range(lo, hi - 1, c.tile.shape[0]):
            rows = first + c.tile
            inside = rows < hi - 1
            m = masses_at(item, rows, inside)
            steps = (u[None, :] - centred_tile(item, rows, inside)) * m[:, None]
            V = v[None, :] + tl.cumsum(steps, 0)
            v += tl.sum(steps, 0)
            ratio = (tl.sqrt(tl.sum(V * V, 1)) - rounding) / limits_at(item, rows + 1, inside)
            ratio = tl.where(inside, ratio, 0.0)
            top = tl.max(ratio)
            position = tl.where(top > best, tl.min(tl.where(ratio == top, rows + 1, hi)), position)
            best = tl.maximum(best, top)
        if best > 1.0 + tol:
            added = tl.where(flood, hi - lo - 1, 1)
            begin = tl.where(flood, lo + 1, position)
            for first in range(0, added, c.tile.shape[0]):
                i = first + c.tile
                tl.store(c.new_edges + (count + i) * RECORD, begin + i, i < added)
                tl.store(c.new_z + (count + i) * RECORD, real(0.0), i < added)
            count += added
        if j < k:
            tl.store(c.new_edges + count * RECORD, hi)
            tl.store(c.new_z + count * RECORD, tl.load(c.z + j * RECORD))
            count += 1
        worst = tl.maximum(worst, best)
        left = right
        left_limit = right_limit
    tl.debug_barrier()
    return count, worst - 1.0
