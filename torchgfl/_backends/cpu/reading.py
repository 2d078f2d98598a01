"""Reading a signal with one mass a row, after its summary: segment means, and V along the rows."""

import math

from ..._utils.jit import inline, step
from .blocks import Blocks, add_rows, whole_blocks
from .chain import Chain
from .item import Item, mass_at
from .lanes import total, zeros
from .workspace import Scan


@inline
def block_mass(blocks: Blocks, q: int, c: int) -> float:
    return blocks.mass[q]


@inline
def reach_of(blocks: Blocks, scan: Scan, q: int, groups: int) -> float:
    """How far V can be from its chord inside block q, once `scan.walk` holds its ends."""
    return blocks.reach[q]


@inline
def read_rows(item: Item, scan: Scan, q: int, lo: int, hi: int) -> None:
    """Carry V from `walk[q]` over rows lo..hi - 1 into `walk[q + 1]`, leaving |V|^2 in `norms`."""
    for i in range(hi - lo):
        scan.norms[i, 0] = zeros()
    for c in range(item.groups):
        centre = item.centre[0, c]
        u = scan.level[0, c]
        v = scan.walk[q, c]
        for i in range(lo, hi):
            v += (u - (item.y[i, c] * item.scale - centre)) * mass_at(item, i)
            scan.norms[i - lo, 0] += v * v
        scan.walk[q + 1, c] = v


@step
def measure_segment(item: Item, blocks: Blocks, chain: Chain, j: int, lo: int, hi: int) -> None:
    """Make rows lo..hi - 1 segment j. Summing afresh keeps the digits that prefix sums lose."""
    a = chain.a
    first, last = whole_blocks(blocks, lo, hi)
    for c in range(item.groups):
        a[j, c] = zeros()
    mass = add_rows(item, lo, first, a, j, streaming=False)
    if first < last:
        mass += add_rows(item, last, hi, a, j, streaming=False)
        for q in range(first >> blocks.shift, last >> blocks.shift):
            mass += blocks.mass[q]
            for c in range(item.groups):
                a[j, c] += blocks.sums[q, c]
    r = 1.0 / mass
    squares = zeros()
    for c in range(item.groups):
        a[j, c] = a[j, c] * r
        squares += a[j, c] * a[j, c]
    chain.r[j] = r
    chain.size[j] = math.sqrt(total(squares))
