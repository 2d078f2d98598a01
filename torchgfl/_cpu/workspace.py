"""The layout of a thread's scratch memory: one buffer, reused for every item of a batch."""

import math
from typing import NamedTuple

import numpy as np

from .blocks import Blocks, count_blocks
from .chain import Chain
from .jit import inline, step
from .lanes import LANES, Pointer, Rows, floats_at, integers_at, rows_at

_LANE_BYTES = 8 * LANES
_CHAIN_VECTORS, _CHAIN_MATRICES = 18, 3


class Space(NamedTuple):
    """A buffer and the sizes it was made for."""

    buffer: np.ndarray  # uint8
    n: int
    groups: int
    shift: int  # a block has 2^shift rows
    capacity: int  # segments
    shared: bool = False  # other threads summarise the only item, and write its output


class Scan(NamedTuple):
    """Scratch for the search for violators."""

    centre: Rows  # one row
    level: Rows  # one row: u on the segment being scanned
    walk: Rows  # (blocks + 1, p): V at the start of each block
    walk_norm: Pointer  # (blocks + 1,)
    norms: Rows  # (rows of a block, one group): |V|^2, lane by lane
    found: Pointer  # (capacity,): positions of the new edges


def make_space(n: int, p: int, capacity: int, with_blocks: bool = True) -> Space:
    """Room for `capacity` segments of an (n, p) signal. Pages never touched cost nothing."""
    groups = -(-p // LANES)
    # A scan costs a step per block and a block's rows per change-point, so blocks grow as sqrt(n).
    shift = min(max(n.bit_length() // 2 - 2, 3), 6)
    blocks = (n >> shift) + 2 if with_blocks else 0
    rows = 2 + 2 * blocks + _CHAIN_MATRICES * (capacity + 2)
    lanes = rows * groups + (1 << shift) + 1
    lanes += 5 * (blocks // LANES + 1) + _CHAIN_VECTORS * ((capacity + 1) // LANES + 1)
    return Space(
        np.empty(lanes * _LANE_BYTES, np.uint8), n if with_blocks else 0, groups, shift, capacity
    )


def capacity_for(n: int, p: int, budget: int) -> int:
    """How many segments fit in about `budget` bytes."""
    per_segment = _CHAIN_MATRICES * math.ceil(p / LANES) * _LANE_BYTES + 8 * _CHAIN_VECTORS
    return min(n, max(budget // per_segment, 16))


@inline
def _vector_bytes(count: int) -> int:
    return (count // LANES + 1) * _LANE_BYTES


@step
def carve(space: Space) -> tuple[Chain, Blocks, Scan]:
    """Cut the buffer into arrays, each aligned to a cache line."""
    groups, row = space.groups, space.groups * _LANE_BYTES
    at = (np.int64(space.buffer.ctypes.data) + _LANE_BYTES - 1) & -_LANE_BYTES

    count = count_blocks(space.n, space.shift) + 1 if space.n else 0
    gap = _vector_bytes(count)
    blocks = Blocks(
        space.shift, rows_at(at + 5 * gap, groups), floats_at(at), floats_at(at + gap),
        floats_at(at + 2 * gap), floats_at(at + 3 * gap),
    )  # fmt: skip
    walk_norm = floats_at(at + 4 * gap)
    at += 5 * gap + count * row
    walk = rows_at(at, groups)
    at += count * row
    centre, level, norms = rows_at(at, groups), rows_at(at + row, groups), rows_at(at + 2 * row, 1)
    at += 2 * row + (_LANE_BYTES << space.shift)

    matrix, gap = (space.capacity + 2) * row, _vector_bytes(space.capacity + 1)
    a, V = rows_at(at, groups), rows_at(at + matrix + row, groups)
    W = rows_at(at + 2 * matrix + row, groups)
    at += _CHAIN_MATRICES * matrix
    chain = Chain(
        space.capacity, groups, integers_at(at), floats_at(at + gap), floats_at(at + 2 * gap), a,
        floats_at(at + 3 * gap), floats_at(at + 4 * gap), V, floats_at(at + 5 * gap),
        floats_at(at + 6 * gap), floats_at(at + 7 * gap), floats_at(at + 8 * gap), W,
        floats_at(at + 9 * gap), floats_at(at + 10 * gap), floats_at(at + 11 * gap),
        floats_at(at + 12 * gap), floats_at(at + 13 * gap), floats_at(at + 14 * gap),
        floats_at(at + 15 * gap), floats_at(at + 17 * gap),
    )  # fmt: skip
    return chain, blocks, Scan(centre, level, walk, walk_norm, norms, integers_at(at + 16 * gap))
