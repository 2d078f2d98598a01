"""The layout of a thread's scratch memory: one buffer, reused for every item of a batch."""

import math
from collections import namedtuple
from typing import Any, NamedTuple

import numpy as np

from ..._utils.jit import either, inline, step
from .blocks import Blocks, CellBlocks, count_blocks
from .chain import CellChain, Chain
from .item import Matrices
from .lanes import LANE_BYTES, LANES
from .pointers import Pointer, Rows, column_at, floats_at, integers_at, rows_at

_LEAST_SHIFT = 3
_MOST_SHIFT = 6
_LEAST_CAPACITY = 16
LEAST_TILE_ROWS = 5  # four channels and the limits
_MOST_TABLE_BYTES = 1 << 21  # a scan by the table is quick only from the cache
_MOST_TABLE_CHANNELS = 64


def _slots(names: str) -> Any:
    """Number some arrays of one size, which lie one after the other."""
    fields = names.split()
    return namedtuple("_Slots", fields)(*range(len(fields)))


# The buffer's parts, in order.
_BLOCK_VECTORS = _slots("mass reach least last energy walk_norm")
_BLOCK_MATRICES = _slots("sums walk")
_SINGLE_ROWS = _slots("centre level")  # `norms` follows them
_EDGE_MATRICES = _slots("a V W seen")
_EDGE_VECTORS = _slots(
    "start r size z limit square overlap inverse_pivot e "
    "moved s residual direction product slope precision found before seen_start slack spread"
)
_TABLE_VECTORS = _slots("top first segment")  # `ratios` and the tiles follow them
# With cell weights, these take the table's place.
_CELL_BLOCK_MATRICES = _slots("mass skew")
_CELL_ROW_VECTORS = _slots("row_mass weights")
_CELL_EDGE_MATRICES = _slots("r inverse_pivot e S")
_CELL_EDGE_VECTORS = _slots("diagonal band")


class Space(NamedTuple):
    """A buffer and the sizes it was made for."""

    buffer: np.ndarray  # uint8
    n: int
    groups: int
    shift: int  # a block has 2^shift rows
    capacity: int  # segments
    cells: Any  # True with cell weights, or else None: the two are compiled apart
    tile_rows: int  # of the table, or 0 if there is none
    pieces: int  # the most that the table holds
    staging: int  # the offset of room for one item by rows, if that was asked for
    shared: bool = False  # other threads summarise the only item, and write its output


class Table(NamedTuple):
    """The running sums of y, turned so that the lanes are eight edges of one channel."""

    address: int
    tile_rows: int  # a tile is for eight edges: a row for each channel, then one of 1 / l^2
    tiles: Rows  # of one group
    ratios: Rows  # (pieces, one group): (|V| / l)^2. A piece is a segment's part of a tile.
    top: Pointer  # (pieces,): the largest of each
    first: Pointer  # (pieces,): the position of its tile's first edge
    segment: Pointer  # (pieces,)


class Scan(NamedTuple):
    """Scratch for the search for violators."""

    centre: Rows  # one row
    level: Rows  # one row: u on the segment being scanned
    walk: Rows  # (blocks + 1, p): V at the start of each block
    walk_norm: Pointer  # (blocks + 1,)
    norms: Rows  # (rows of two blocks, one group): |V|^2, lane by lane
    found: Pointer  # (capacity,): positions of the new edges
    seen: Rows  # (k, p): V at the last scan, with rows -1 and k zero
    seen_start: Pointer  # (k + 2,): the segments then
    slack: Pointer  # (k + 1,): how far V could then move in each, and stay within l
    table: Table


class Workspace(NamedTuple):
    chain: Chain
    blocks: Blocks
    scan: Scan


def make_space(
    n: int,
    p: int,
    *,
    capacity: int,
    with_blocks: bool,
    with_cells: bool = False,
    staging_bytes: int = 0,
) -> Space:
    """Room for `capacity` segments of an (n, p) signal. Pages never touched cost nothing."""
    groups = -(-p // LANES)
    # A scan costs a step per block and a block's rows per change-point, so blocks grow as sqrt(n).
    least = _LEAST_SHIFT + (groups == 1)  # a block must hold enough to repay its summary
    shift = min(max(n.bit_length() // 2 - 2, least), _MOST_SHIFT)
    if not with_blocks:
        n = 0
    blocks = (n >> shift) + 2
    rows = len(_BLOCK_MATRICES) * blocks + len(_SINGLE_ROWS) + len(_EDGE_MATRICES) * (capacity + 2)
    lanes = rows * groups + (2 << shift) + 1  # with `norms`, and room to align
    lanes += len(_BLOCK_VECTORS) * (blocks // LANES + 1)
    lanes += len(_EDGE_VECTORS) * ((capacity + 2) // LANES + 1)
    tile_rows = 0 if with_cells else _tile_rows_for(n, p)
    pieces = n // 2 + n // LANES + 2 * LANES  # segments of several rows, and tiles that cut them
    if tile_rows:
        lanes += len(_TABLE_VECTORS) * (pieces // LANES + 1) + pieces
        lanes += tile_rows * (n // LANES + 1) + LANES  # the last group is written whole
    if with_cells:
        lanes += (
            len(_CELL_BLOCK_MATRICES) * blocks + len(_CELL_EDGE_MATRICES) * (capacity + 2)
        ) * groups
        lanes += len(_CELL_ROW_VECTORS) * (n // LANES + 1)
        lanes += len(_CELL_EDGE_VECTORS) * ((capacity + 2) // LANES + 1)
    buffer = np.empty((lanes + 1) * LANE_BYTES + staging_bytes, np.uint8)
    return Space(
        buffer=buffer,
        n=n,
        groups=groups,
        shift=shift,
        capacity=capacity,
        cells=with_cells or None,
        tile_rows=tile_rows,
        pieces=pieces,
        staging=lanes * LANE_BYTES,
    )


def _tile_rows_for(n: int, p: int) -> int:
    rows = max(p + p % 2 + 1, LEAST_TILE_ROWS)  # channels are taken in pairs
    return rows if p <= _MOST_TABLE_CHANNELS and 0 < 8 * n * rows <= _MOST_TABLE_BYTES else 0


def capacity_for(n: int, p: int, *, budget: int) -> int:
    """How many segments fit in about `budget` bytes."""
    per_segment = len(_EDGE_MATRICES) * math.ceil(p / LANES) * LANE_BYTES + 8 * len(_EDGE_VECTORS)
    return min(n, max(budget // per_segment, _LEAST_CAPACITY))


class _Part(NamedTuple):
    """Arrays of one size."""

    address: int
    stride: int  # bytes from one array to the next
    groups: int


@inline
def _address(part: _Part, slot: int) -> int:
    return part.address + slot * part.stride


@inline
def _floats(part: _Part, slot: int) -> Pointer:
    return floats_at(_address(part, slot))


@inline
def _rows(part: _Part, slot: int, spare: int) -> Rows:
    """A matrix, whose first `spare` rows have negative numbers."""
    return rows_at(_address(part, slot) + spare * part.groups * LANE_BYTES, part.groups)


@inline
def _vectors(address: int, count: int) -> _Part:
    return _Part(address=address, stride=(count // LANES + 1) * LANE_BYTES, groups=0)


@inline
def _matrices(address: int, rows: int, groups: int) -> _Part:
    return _Part(address=address, stride=rows * groups * LANE_BYTES, groups=groups)


@inline
def _no_cells(space: Space, address: int, count: int) -> tuple[Any, Any]:
    return None, None


@inline
def _cells(space: Space, address: int, count: int) -> tuple[CellChain, CellBlocks]:
    block_matrices = _matrices(address, count, space.groups)
    row_vectors = _vectors(_address(block_matrices, len(_CELL_BLOCK_MATRICES)), space.n)
    address = _address(row_vectors, len(_CELL_ROW_VECTORS))
    matrices = _matrices(address, space.capacity + 2, space.groups)
    vectors = _vectors(_address(matrices, len(_CELL_EDGE_MATRICES)), space.capacity + 2)
    chain = CellChain(
        r=_rows(matrices, _CELL_EDGE_MATRICES.r, spare=0),
        inverse_pivot=_rows(matrices, _CELL_EDGE_MATRICES.inverse_pivot, spare=0),
        e=_rows(matrices, _CELL_EDGE_MATRICES.e, spare=1),
        S=_rows(matrices, _CELL_EDGE_MATRICES.S, spare=0),
        diagonal=_floats(vectors, _CELL_EDGE_VECTORS.diagonal),
        band=_floats(vectors, _CELL_EDGE_VECTORS.band),
    )
    blocks = CellBlocks(
        mass=_rows(block_matrices, _CELL_BLOCK_MATRICES.mass, spare=0),
        skew=_rows(block_matrices, _CELL_BLOCK_MATRICES.skew, spare=0),
        row_mass=_floats(row_vectors, _CELL_ROW_VECTORS.row_mass),
        weights=_floats(row_vectors, _CELL_ROW_VECTORS.weights),
    )
    return chain, blocks


_carve_cells = either(_no_cells, _cells)


@inline
def _table(space: Space, address: int) -> Table:
    vectors = _vectors(address, space.pieces)
    ratios = _matrices(_address(vectors, len(_TABLE_VECTORS)), space.pieces, 1)
    address = _address(ratios, 1)
    return Table(
        address=address,
        tile_rows=space.tile_rows,
        tiles=column_at(address),
        ratios=column_at(ratios.address),
        top=_floats(vectors, _TABLE_VECTORS.top),
        first=integers_at(_address(vectors, _TABLE_VECTORS.first)),
        segment=integers_at(_address(vectors, _TABLE_VECTORS.segment)),
    )


@inline
def by_rows(y: Matrices, space: Space) -> Matrices:
    """Where the items of y are read: in place, or one at a time in the staging room."""
    if not y.by_columns:
        return y
    address = (int(np.int64(space.buffer.ctypes.data)) + space.staging + LANE_BYTES) & -LANE_BYTES
    return Matrices(address=address, stride=0, n=y.n, p=y.p, itemsize=y.itemsize, by_columns=False)


@step
def carve(space: Space) -> Workspace:
    """Cut the buffer into arrays, each aligned to a cache line."""
    groups = space.groups
    count = count_blocks(space.n, space.shift) + 1
    address = (int(np.int64(space.buffer.ctypes.data)) + LANE_BYTES - 1) & -LANE_BYTES
    block_vectors = _vectors(address, count)
    block_matrices = _matrices(_address(block_vectors, len(_BLOCK_VECTORS)), count, groups)
    single_rows = _matrices(_address(block_matrices, len(_BLOCK_MATRICES)), 1, groups)
    norms = _matrices(_address(single_rows, len(_SINGLE_ROWS)), 2 << space.shift, 1)
    matrices = _matrices(_address(norms, 1), space.capacity + 2, groups)
    vectors = _vectors(_address(matrices, len(_EDGE_MATRICES)), space.capacity + 2)
    rest = _address(vectors, len(_EDGE_VECTORS))
    cell_chain, cell_blocks = _carve_cells(space, rest, count)
    chain = Chain(
        capacity=space.capacity,
        groups=groups,
        start=integers_at(_address(vectors, _EDGE_VECTORS.start)),
        r=_floats(vectors, _EDGE_VECTORS.r),
        size=_floats(vectors, _EDGE_VECTORS.size),
        a=_rows(matrices, _EDGE_MATRICES.a, spare=0),
        z=_floats(vectors, _EDGE_VECTORS.z),
        limit=floats_at(_address(vectors, _EDGE_VECTORS.limit) + 8),
        V=_rows(matrices, _EDGE_MATRICES.V, spare=1),
        square=_floats(vectors, _EDGE_VECTORS.square),
        overlap=_floats(vectors, _EDGE_VECTORS.overlap),
        inverse_pivot=_floats(vectors, _EDGE_VECTORS.inverse_pivot),
        e=floats_at(_address(vectors, _EDGE_VECTORS.e) + 8),
        W=_rows(matrices, _EDGE_MATRICES.W, spare=1),
        moved=_floats(vectors, _EDGE_VECTORS.moved),
        s=_floats(vectors, _EDGE_VECTORS.s),
        residual=_floats(vectors, _EDGE_VECTORS.residual),
        direction=_floats(vectors, _EDGE_VECTORS.direction),
        product=_floats(vectors, _EDGE_VECTORS.product),
        slope=_floats(vectors, _EDGE_VECTORS.slope),
        precision=_floats(vectors, _EDGE_VECTORS.precision),
        before=_floats(vectors, _EDGE_VECTORS.before),
        spread=_floats(vectors, _EDGE_VECTORS.spread),
        cells=cell_chain,
    )
    blocks = Blocks(
        shift=space.shift,
        sums=_rows(block_matrices, _BLOCK_MATRICES.sums, spare=0),
        mass=_floats(block_vectors, _BLOCK_VECTORS.mass),
        reach=_floats(block_vectors, _BLOCK_VECTORS.reach),
        least=_floats(block_vectors, _BLOCK_VECTORS.least),
        last=_floats(block_vectors, _BLOCK_VECTORS.last),
        energy=_floats(block_vectors, _BLOCK_VECTORS.energy),
        cells=cell_blocks,
    )
    scan = Scan(
        centre=_rows(single_rows, _SINGLE_ROWS.centre, spare=0),
        level=_rows(single_rows, _SINGLE_ROWS.level, spare=0),
        walk=_rows(block_matrices, _BLOCK_MATRICES.walk, spare=0),
        walk_norm=_floats(block_vectors, _BLOCK_VECTORS.walk_norm),
        norms=column_at(norms.address),
        found=integers_at(_address(vectors, _EDGE_VECTORS.found)),
        seen=_rows(matrices, _EDGE_MATRICES.seen, spare=1),
        seen_start=integers_at(_address(vectors, _EDGE_VECTORS.seen_start)),
        slack=_floats(vectors, _EDGE_VECTORS.slack),
        table=_table(space, rest),  # with cell weights there is none
    )
    return Workspace(chain=chain, blocks=blocks, scan=scan)
