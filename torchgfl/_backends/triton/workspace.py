"""An item's scratch memory, and how a group of programs shares one region of it.

A region has room for one item with a jump at every row. Each program of its group first tries its
own item in an equal part. The last to finish has the region to itself, and redoes the items that
overflowed. So one launch serves any number of jumps, and no program waits for another.
"""

from typing import NamedTuple

import triton.language as tl

from .language import Block, inlined, whole

BLOCK = tl.constexpr(8)  # rows
NO_ROOM = tl.constexpr(-1)  # in place of a number of edges

# The table's columns. Entry j is segment j, or the edge after it. Symbols as in docs/algorithm.md.
(
    START,  # the segment's first row. It is an index, as are the others marked so.
    R,
    SIZE,  # about |a|, which sets the rounding error
    Z,
    LIMIT,
    SQUARE,  # |V|^2
    VARIANCE,  # with the next two, the factors of T + diag z: s, 1 / pivot and e
    INVERSE_PIVOT,
    GAIN,
    S,  # from here, Newton's step
    BEFORE,
    MOVED,
    RESIDUAL,
    DIRECTION,
    PRODUCT,
    OVERLAP,  # V_j . V_(j+1)
    DIAGONAL,
    BAND,
    SLOPE,
    PRECISION,
    FOLLOWING,  # index: the next edge that is not held, or k
    PRECEDING,  # index: the one before, or -1
    WANTED,  # index: 1 if the segment's pieces are to be listed
    OFFSET,  # index: of its first piece, or of the first segment that it is cut into
    ROUNDING,  # of |V| inside it
    WORST,  # its largest (|V| / l)^2
    PLACE,  # index: where that is
    SLACK,  # how far V may move at its ends before it needs a scan, or 0 if it has changed
    DRIFT,  # the square of how far V has moved at the edge since the last scan
    OWNER,  # index. From here, entry i is a piece, and this is its segment.
    PIECE_START,  # index
    PIECE_END,  # index
    READ,  # index: how many of its rows the scan has read
    MARGIN,  # at most the least l - |V| in it, if it was not read
    MASS,  # from here, entry q is a block
    BOW,  # after a share s of its mass, V is within sqrt(BOW s (1 - s)) of its chord
    LEAST,  # the smallest w after one of its rows
    LAST,  # w after its last row
    SQUARES,  # and BLOCK - 1 more: |V|^2 after each row of a piece
) = map(tl.constexpr, range(39))

_COLUMNS = tl.constexpr(SQUARES.value + BLOCK.value)
# A column has this many entries side by side, so that loads coalesce from one shared pointer.
_RUN_BITS = tl.constexpr(4)
_RUN = tl.constexpr(1 << _RUN_BITS.value)
_MATRICES = tl.constexpr(4)
_SPARE = tl.constexpr(2)  # entries beyond the edges
MOST_MEMBERS = tl.constexpr(8)  # of a group


class Place(NamedTuple):
    """Where a space lies."""

    table: Block
    a: Block
    capacity: Block


class Space(NamedTuple):
    table: Block
    a: Block  # (k + 1, p)
    V: Block  # (k, p)
    W: Block  # (k, p): scratch
    seen: Block  # (k, p): V at the last scan
    sums: Block  # (blocks, p): of m y
    capacity: Block  # edges
    tile: Block  # 0, 1, 2, ...: a step over rows of a matrix
    wide: Block  # the same with an entry for each thread: a step over the table


class Pool(NamedTuple):
    """The workspace of one launch."""

    memory: Block
    arrivals: Block  # (groups,) int32, zeroed: a bit for each member that overflowed, then a count
    members: Block  # of a group
    part_words: Block
    part_capacity: Block
    size: Block  # the padded n
    p: Block


def words_for(n: int, p: int, capacity: int) -> int:
    """The float64 values that `carve` lays out, at most."""
    blocks = -(-n // BLOCK.value)
    rows = capacity + _SPARE.value
    entries = rows + blocks + _RUN.value
    return entries * _COLUMNS.value + (rows * _MATRICES.value + blocks) * p


@inlined
def count_blocks(n: Block) -> Block:
    return (n + (BLOCK - 1)) // BLOCK


@inlined
def member_for(pool: Pool, turn: Block) -> Block:
    """Turn 0 is for the program's own item, and the others are for each member's in order."""
    return tl.where(turn == 0, tl.program_id(0) % pool.members, turn - 1)


@inlined
def item_for(pool: Pool, turn: Block) -> Block:
    return (tl.program_id(0) // pool.members * pool.members + member_for(pool, turn)).to(tl.int64)


@inlined
def carve(pool: Pool, turn: Block, TILE: tl.constexpr, WIDE: tl.constexpr) -> Space:
    """The program's own part in turn 0, and afterwards its group's whole region."""
    table = pool.memory + item_for(pool, tl.minimum(turn, 1)) * pool.part_words
    capacity = tl.where(turn == 0, pool.part_capacity, pool.size)
    a = table + (capacity + _SPARE + count_blocks(pool.size) + _RUN) * _COLUMNS
    return open_space(Place(table=table, a=a, capacity=capacity), pool.p, TILE, WIDE)


@inlined
def open_space(place: Place, p: Block, TILE: tl.constexpr, WIDE: tl.constexpr) -> Space:
    words = (place.capacity + _SPARE) * p
    return Space(
        table=place.table,
        a=place.a,
        V=place.a + words,
        W=place.a + words * 2,
        seen=place.a + words * 3,
        sums=place.a + words * _MATRICES,
        capacity=place.capacity,
        tile=tl.arange(0, TILE),
        wide=tl.arange(0, WIDE),
    )


@inlined
def turns_after(pool: Pool, turn: Block, turns: Block, fitted: Block) -> Block:
    """The turns left once this one is over, as bits counted from the next."""
    tl.debug_barrier()  # no thread still uses the space that is given up
    turns = turns >> 1
    if (turn == 0) & (pool.members > 1):
        group = tl.program_id(0) // pool.members
        present = tl.minimum(pool.members, tl.num_programs(0) - group * pool.members)
        news = (whole(1) << MOST_MEMBERS) + (tl.where(fitted, 0, 1) << member_for(pool, turn))
        seen = tl.atomic_add(pool.arrivals + group, news, sem="acq_rel") + news
        turns = tl.where((seen >> MOST_MEMBERS) == present, seen - (present << MOST_MEMBERS), 0)
        tl.debug_barrier()
    return turns


@inlined
def _cell(c: Space, column: Block, j: Block) -> Block:
    return c.table + (j + (j >> _RUN_BITS) * (_RUN * (_COLUMNS - 1))) + column * _RUN


@inlined
def get(c: Space, column: Block, j: Block, mask: Block = None, other: Block = 0.0) -> Block:
    if mask is None:
        values = tl.load(_cell(c, column, j))
    else:
        values = tl.load(_cell(c, column, j), mask, other)
    return values


@inlined
def put(c: Space, column: Block, j: Block, values: Block, mask: Block = None) -> None:
    """The caller adds the barrier."""
    tl.store(_cell(c, column, j), values, mask)


@inlined
def get_index(c: Space, column: Block, j: Block, mask: Block, other: Block = 0) -> Block:
    return tl.load(_cell(c, column, j).to(tl.pointer_type(tl.int32)), mask, other)


@inlined
def put_index(c: Space, column: Block, j: Block, values: Block, mask: Block = None) -> None:
    tl.store(_cell(c, column, j).to(tl.pointer_type(tl.int32)), values, mask)


@inlined
def search(c: Space, column: Block, k: Block, targets: Block, mask: Block) -> Block:
    """For each target, the last of entries 0..k that is at most it. The column must not fall."""
    found = targets * 0
    span = k + 1
    while span > 1:
        half = span >> 1
        found = tl.where(get_index(c, column, found + half, mask) <= targets, found + half, found)
        span = span - half
    return found
