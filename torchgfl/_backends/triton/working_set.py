"""Setting up the working set, and growing it."""

import triton.language as tl

from .calls import call
from .item import Item, limits_of, load_rows, store_rows, weights_at
from .language import INF, Block, inlined, only_if, real, whole
from .pieces import list_pieces, measure_segments
from .shared import LEAST_LIMIT
from .workspace import (
    LIMIT,
    NO_ROOM,
    OFFSET,
    PLACE,
    SIZE,
    SLACK,
    START,
    WANTED,
    WORST,
    R,
    Space,
    Z,
    get,
    get_index,
    put,
    put_index,
    search,
)


@inlined
def list_support(
    item: Item, c: Space, lam: Block, state: Block, present: Block, solved: tl.constexpr = False
) -> Block:
    """Take the free breaks, and the jumps of a state if one is `present`. Returns k or NO_ROOM.

    The state of a problem that is `solved` has its free breaks too.
    """
    k = whole(0)
    for first in range(1, item.n, c.wide.shape[0]):
        t = first + c.wide
        z = tl.load(state + t, only_if(t < item.n, present), 0.0)
        if solved:
            z = tl.abs(z)
        z = tl.where((z > 0) & (z < INF), z, 0.0)
        chosen = z > 0
        if not solved:
            limits = limits_of(weights_at(item, t, t < item.n), lam)
            chosen = chosen | ((t < item.n) & (limits <= LEAST_LIMIT))
        j = k + tl.cumsum(chosen.to(tl.int32), 0) - 1
        put_index(c, START, j + 1, t, chosen & (j < c.capacity))
        put(c, Z, j, z, chosen & (j < c.capacity))
        put_index(c, WANTED, j + 1, whole(1), chosen & (j < c.capacity))
        k += tl.sum(chosen.to(tl.int32))
    put_index(c, START, whole(0), whole(0))
    put_index(c, WANTED, whole(0), whole(1))
    put_index(c, START, k + 1, item.n, k <= c.capacity)
    tl.debug_barrier()
    return tl.where(k <= c.capacity, k, NO_ROOM)


@inlined
def set_limits(item: Item, c: Space, lam: Block, k: Block) -> None:
    tl.debug_barrier()
    for first in range(0, k, c.wide.shape[0]):
        j = first + c.wide
        w = weights_at(item, get_index(c, START, j + 1, j < k), j < k)
        put(c, LIMIT, j, limits_of(w, lam), j < k)
    tl.debug_barrier()


@inlined
def plan_cuts(c: Space, k: Block, least: Block, flood: Block) -> Block:
    """Plan to cut each segment whose worst |V| / l is above `least` there or, to `flood`, all over.

    Returns the number of edges that this makes, and the worst ratio.
    """
    segments = whole(0)
    worst = real(0.0)
    for first in range(0, k + 1, c.wide.shape[0]):
        j = first + c.wide
        squares = get(c, WORST, j, j <= k)
        cut = squares > least * least
        flooded = only_if(cut, flood)
        lo = get_index(c, START, j, flooded)
        parts = tl.where(flooded, get_index(c, START, j + 1, flooded) - lo, 2)
        parts = tl.where(cut, parts, (j <= k).to(tl.int32))
        put_index(c, PLACE, j, lo + 1, flooded)
        put_index(c, OFFSET, j, segments + tl.cumsum(parts, 0) - parts, j <= k)
        segments += tl.sum(parts)
        worst = tl.maximum(worst, tl.max(squares))
    put_index(c, OFFSET, k + 1, segments)
    tl.debug_barrier()
    return segments - 1, tl.sqrt(worst)


@inlined
def make_cuts(item: Item, c: Space, k: Block, planned: Block) -> None:
    """Add the planned edges with z = 0."""
    call(_spread_out, item, c, (k, planned))
    call(measure_wanted, item, c, (planned,))


@inlined
def _spread_out(item: Item, c: Space, k: Block, planned: Block) -> None:
    """Move each segment to its new number. Going from the right lets it work in place."""
    for first in range(0, planned + 1, c.tile.shape[0]):
        new = planned - first - c.tile
        inside = new >= 0
        old = search(c, OFFSET, k, new, inside)
        part = new - get_index(c, OFFSET, old, inside)
        last = inside & (new + 1 == get_index(c, OFFSET, old + 1, inside))
        end = tl.where(
            last,
            get_index(c, START, old + 1, last),
            get_index(c, PLACE, old, inside & ~last) + part,
        )
        z = get(c, Z, old, last & (old < k))
        uncut = last & (part == 0)
        moved = uncut & (new != old)
        a = load_rows(item, c.a, old, moved)
        r = get(c, R, old, moved)
        size = get(c, SIZE, old, moved)
        slack = get(c, SLACK, old, uncut)
        shifted = last & (new != old) & (old < k)
        seen = load_rows(item, c.seen, old, shifted)
        tl.debug_barrier()
        put_index(c, START, new + 1, end, inside)
        put(c, Z, new, z, inside)
        store_rows(item, c.a, new, moved, a)
        put(c, R, new, r, moved)
        put(c, SIZE, new, size, moved)
        put(c, SLACK, new, slack, inside)
        store_rows(item, c.seen, new, shifted, seen)
        put_index(c, WANTED, new, (~uncut).to(tl.int32), inside)
    tl.debug_barrier()


@inlined
def measure_wanted(item: Item, c: Space, k: Block) -> None:
    measure_segments(item, c, list_pieces(c, k, every=False), summarised=True)
