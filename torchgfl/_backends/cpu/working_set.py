"""Growing the working set: find the edges that break |V| <= l, and cut the segments there."""

import math

from ..._utils.jit import inline, step
from ..constants import SCAN_ROUNDING
from .blocks import Blocks, count_blocks, whole_blocks
from .chain import Chain, move_edge
from .item import TINY_SQUARED, Item, squared_limit
from .lanes import total, zeros
from .variants import (
    block_mass,
    measure_segment,
    move_segment,
    reach_of,
    read_rows,
    shift_at,
    sum_size,
    update_shifts,
)
from .workspace import Scan

_BUSY_ROWS = 16  # a block is seeded if noise like its own reaches l in this many rows, or in itself
_DENSE_ROWS = 8  # in this few, every edge is seeded


@step
def find_violators(
    item: Item, blocks: Blocks, chain: Chain, scan: Scan, k: int, tol: float, flood: bool
) -> tuple[int, float]:
    """List in `scan.found` each segment's worst violator or, to `flood` it, all of its edges.

    Returns how many there are, which may be more than fit, and the worst relative violation.
    """
    count = 0
    worst = 1.0
    update_shifts(chain, k)
    for j in range(k + 1):
        lo = chain.start[j]
        hi = chain.start[j + 1]
        if hi - lo == 1:
            continue
        ends = 0.0
        if j > 0:
            ends += chain.limit[j - 1]
        if j < k:
            ends += chain.limit[j]
        rounding = SCAN_ROUNDING * (ends + sum_size(chain, j))
        for c in range(item.groups):
            scan.level[0, c] = chain.a[j, c] + shift_at(chain, j, c)
            scan.walk[lo >> blocks.shift, c] = chain.V[j - 1, c]
        ratio, where = _worst_edge(item, blocks, scan, lo, hi, rounding)
        worst = max(worst, ratio)
        if ratio > 1.0 + tol and flood:
            for t in range(lo + 1, hi):
                count = propose(item, chain, scan, count, t)
        elif ratio > 1.0 + tol:
            count = propose(item, chain, scan, count, where)
    return count, worst - 1.0


@step
def seed_edges(item: Item, blocks: Blocks, chain: Chain, scan: Scan) -> int:
    """List a grid of edges in the blocks that wander about as far as l, and return their number.

    Such blocks hold change-points anyway, so this skips the rounds that would halve down to them.
    """
    count = 0
    size = 1 << blocks.shift
    for q in range(count_blocks(item.n, blocks.shift)):
        # Noise wanders as the square root of its rows, so it takes about this many to reach l.
        rows = size * (item.lam * blocks.least[q] / blocks.reach[q]) ** 2
        if rows < max(size, _BUSY_ROWS) and item.named_weights:
            stride = 1 + int((rows / _DENSE_ROWS) ** 3)
            for t in range(q * size + 1, min(q * size + size + 1, item.n), stride):
                count = propose(item, chain, scan, count, t)
    return count


@inline
def propose(item: Item, chain: Chain, scan: Scan, count: int, t: int) -> int:
    if count < chain.capacity:
        scan.found[count] = t
    return count + (squared_limit(item, t) < math.inf)


@inline
def _worst_edge(
    item: Item, blocks: Blocks, scan: Scan, lo: int, hi: int, rounding: float
) -> tuple[float, int]:
    """The largest |V| / l inside a segment, if it is above 1, and its position."""
    first, last = whole_blocks(blocks, lo, hi)
    best = 1.0
    where = 0
    reached = 1.0
    row = lo
    while row < hi - 1:
        q = row >> blocks.shift
        end = min((q + 1) << blocks.shift, hi - 1)
        if row == first:
            reached = _walk_blocks(item, blocks, scan, first, last, hi, rounding)
        # V is its chord plus at most `reach`, so most blocks cannot matter, and stay unread.
        if first <= row < last:
            highest = max(scan.walk_norm[q], scan.walk_norm[q + 1])
            highest += reach_of(blocks, scan, q, item.groups)
            if highest < max(best, reached) * item.lam * blocks.least[q]:
                row = end
                continue
        read_rows(item, scan, q, row, end)
        for t in range(row + 1, end + 1):
            square = total(scan.norms[t - row - 1, 0])
            bound = squared_limit(item, t)
            if square > best * best * bound:
                ratio = (math.sqrt(square) - rounding) / math.sqrt(max(bound, TINY_SQUARED))
                if ratio > best:
                    best = ratio
                    where = t
        row = end
    return best, where


@inline
def _walk_blocks(
    item: Item, blocks: Blocks, scan: Scan, first: int, last: int, hi: int, rounding: float
) -> float:
    """Find V at the ends of the whole blocks. Returns a ratio |V| / l that one of them reaches."""
    walk = scan.walk
    reached = 1.0
    squares = zeros()
    for c in range(item.groups):
        squares += walk[first >> blocks.shift, c] * walk[first >> blocks.shift, c]
    scan.walk_norm[first >> blocks.shift] = math.sqrt(total(squares))
    for q in range(first >> blocks.shift, last >> blocks.shift):
        squares = zeros()
        for c in range(item.groups):
            v = walk[q, c] + (scan.level[0, c] * block_mass(blocks, q, c) - blocks.sums[q, c])
            walk[q + 1, c] = v
            squares += v * v
        square = total(squares)
        scan.walk_norm[q + 1] = math.sqrt(square)
        t = (q + 1) << blocks.shift
        if t < hi and square > reached * reached * squared_limit(item, t):
            limit = math.sqrt(max(squared_limit(item, t), TINY_SQUARED))
            reached = max(reached, (scan.walk_norm[q + 1] - 2.0 * rounding) / limit)
    return reached


@inline
def set_edge(item: Item, chain: Chain, j: int, position: int, z: float) -> None:
    chain.start[j + 1] = position
    chain.z[j] = z
    chain.limit[j] = math.sqrt(max(squared_limit(item, position), TINY_SQUARED))


@step
def insert(item: Item, blocks: Blocks, chain: Chain, scan: Scan, k: int, count: int) -> None:
    """Add the edges in `scan.found` with z = 0. Going from the right lets it work in place."""
    j = k
    hi = item.n
    chain.start[k + count + 1] = hi
    while count:
        lo = chain.start[j]
        if scan.found[count - 1] < lo:
            move_segment(chain, j, j + count)
        else:
            while True:
                cut = lo
                if count:
                    cut = max(scan.found[count - 1], lo)
                measure_segment(item, blocks, chain, j + count, cut, hi)
                if cut == lo:
                    break
                count = count - 1
                hi = cut
                set_edge(item, chain, j + count, position=cut, z=0.0)
        if count:
            move_edge(chain, j - 1, j - 1 + count)
        j = j - 1
        hi = lo
