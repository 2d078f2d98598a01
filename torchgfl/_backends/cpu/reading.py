"""Reading a signal with one mass a row, after its summary: segment means, and V along the rows."""

import math

from ..._utils.jit import inline
from .blocks import Blocks, whole_blocks
from .cases import by_type
from .chain import Chain
from .item import Item, mass_at, mass_between
from .lanes import total, zeros
from .workspace import Scan


@inline
def block_mass(blocks: Blocks, q: int, c: int) -> float:
    return blocks.mass[q]


@inline
def reach_of(blocks: Blocks, scan: Scan, q: int, groups: int) -> float:
    """How far V can be from its chord inside block q, once `scan.walk` holds its ends."""
    return blocks.reach[q]


@by_type
def read_rows(item: Item, scan: Scan, q: int, lo: int, hi: int) -> None:
    """Carry V from `walk[q]` over rows lo..hi - 1 into `walk[q + 1]`, leaving |V|^2 in `norms`."""
    for c in range(item.groups):
        centre = item.centre[0, c]
        u = scan.level[0, c]
        v = scan.walk[q, c]
        for i in range(lo, hi):
            v += (u - (item.y[i, c] * item.scale - centre)) * mass_at(item, i)
            scan.norms[i - lo, 0] = v * v + scan.norms[i - lo, 0] if c else v * v
        scan.walk[q + 1, c] = v


@by_type
def measure_segment(item: Item, blocks: Blocks, chain: Chain, j: int, lo: int, hi: int) -> None:
    """Make rows lo..hi - 1 segment j. Summing afresh keeps the digits that prefix sums lose."""
    a = chain.a
    first, last = whole_blocks(blocks, lo, hi)
    mass = mass_between(item, lo, first) + mass_between(item, last, hi)
    for q in range(first >> blocks.shift, last >> blocks.shift):
        mass += blocks.mass[q]
        for c in range(item.groups):
            a[j, c] = (
                blocks.sums[q, c] + a[j, c] if q << blocks.shift > first else blocks.sums[q, c]
            )
    r = 1.0 / mass
    squares = zeros()
    for c in range(item.groups):
        centre = item.centre[0, c]
        partial = zeros()
        for i in range(lo, first):
            partial += (item.y[i, c] * item.scale - centre) * mass_at(item, i)
        if first < last:
            for i in range(last, hi):
                partial += (item.y[i, c] * item.scale - centre) * mass_at(item, i)
            partial += a[j, c]
        mean = a[j, c] = partial * r
        squares += mean * mean
    chain.r[j] = r
    chain.size[j] = math.sqrt(total(squares))
