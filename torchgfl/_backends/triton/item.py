"""One problem as a Triton program sees it: read in tiles of rows, with channels across lanes.

Two rules hold in every kernel here, because the interpreter cannot show a race. A function that
stores ends with a barrier. And where a loop overwrites what it has just loaded, a barrier stands
between the two, since several threads may load the value that one of them stores.

A constant stands to the right of a tensor in a product: the interpreter of Triton 3.8 needs that.
"""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import triton
import triton.language as tl

from .shared import LEAST_LIMIT

Block: TypeAlias = tl.tensor  # a scalar, a vector or a tile, of numbers or pointers

INF = tl.constexpr(float("inf"))
# The kinds of weights.
UNIFORM = tl.constexpr(0)
POSITION = tl.constexpr(1)
TABLE = tl.constexpr(2)


class Item(NamedTuple):
    """The solver works on `y * scale - centre`, with masses `m * mass_unit`."""

    y: Block
    n: Block  # int64, as is every row number
    p: Block
    lanes: Block  # (LANES,): the channel numbers
    tile: Block  # (TILE,): 0, 1, 2, ...
    centre: Block
    scale: Block
    lam: Block  # in the solver's units
    weights: Block
    kind: Block  # of the weights
    m: Block
    has_masses: Block
    mass_unit: Block


def kernel(function: Callable[..., None]) -> Any:
    """Compile one binary for all values and alignments, so that the one that was checked is run."""
    names = [name for name in inspect.signature(function).parameters if not name.isupper()]
    return triton.jit(function, do_not_specialize=names, do_not_specialize_on_alignment=names)


@triton.jit
def nan() -> Block:
    """Not a global: a launch checks that those still equal themselves."""
    return tl.full((), float("nan"), tl.float64)


@triton.jit
def real(value: tl.constexpr) -> Block:
    """A float64 scalar. A bare literal would be float32, and could not be carried round a loop."""
    return tl.full((), value, tl.float64)


@triton.jit
def whole(value: tl.constexpr) -> Block:
    return tl.full((), value, tl.int64)


@triton.jit
def only_if(mask: Block, condition: Block) -> Block:
    """mask & condition. The interpreter mistypes a scalar comparison that it broadcasts."""
    return mask & (tl.zeros(mask.shape, tl.int32) + tl.where(condition, 1, 0) != 0)


@triton.jit
def unit_for(magnitude: Block) -> Block:
    """The power of two that brings a magnitude into [1, 2), read from its exponent bits."""
    exponent = (magnitude.to(tl.int64, bitcast=True) >> 52) & 2047
    return (tl.minimum(tl.maximum(2046 - exponent, 3), 2043) << 52).to(tl.float64, bitcast=True)


@triton.jit
def _median_of_three(first: Block, stride: Block, n: Block, mask: Block) -> Block:
    a = tl.load(first + n // 4 * stride, mask, 0.0).to(tl.float64)
    b = tl.load(first + n // 2 * stride, mask, 0.0).to(tl.float64)
    c = tl.load(first + 3 * n // 4 * stride, mask, 0.0).to(tl.float64)
    return tl.maximum(tl.minimum(a, b), tl.minimum(tl.maximum(a, b), c))


@triton.jit
def load_item(
    y: Block,
    n: Block,
    p: Block,
    scale: Block,
    lam: Block,
    weights: Block,
    kind: Block,
    m: Block,
    has_masses: Block,
    LANES: tl.constexpr,
    TILE: tl.constexpr,
) -> Item:
    lanes = tl.arange(0, LANES).to(tl.int64)
    tile = tl.arange(0, TILE).to(tl.int64)
    centre = _median_of_three(y + lanes, p, n, only_if(lanes < p, n > 0)) * scale
    typical = _median_of_three(m, whole(1), n, has_masses & (n > 0))
    unit = unit_for(tl.where(has_masses, typical, 1.0))
    lam = lam * scale * unit
    return Item(
        y=y,
        n=n,
        p=p,
        lanes=lanes,
        tile=tile,
        centre=centre,
        scale=scale,
        lam=lam,
        weights=weights,
        kind=kind,
        m=m,
        has_masses=has_masses,
        mass_unit=unit,
    )


@triton.jit
def load_tile(item: Item, signal: Block, rows: Block, inside: Block) -> Block:
    """Rows of an (n, p) signal in float64, with 0 outside."""
    mask = inside[:, None] & (item.lanes < item.p)[None, :]
    return tl.load(signal + rows[:, None] * item.p + item.lanes[None, :], mask, 0.0).to(tl.float64)


@triton.jit
def store_tile(item: Item, signal: Block, rows: Block, inside: Block, values: Block) -> None:
    """The caller adds the barrier, if it needs one."""
    mask = inside[:, None] & (item.lanes < item.p)[None, :]
    cells = signal + rows[:, None] * item.p + item.lanes[None, :]
    tl.store(cells, values.to(signal.dtype.element_ty), mask)


@triton.jit
def repeat_row(item: Item, signal: Block, lo: Block, hi: Block, row: Block) -> None:
    """Write a row to rows lo..hi - 1 of an output, which the kernel never reads back."""
    for first in range(lo, hi, item.tile.shape[0]):
        store_tile(item, signal, first + item.tile, first + item.tile < hi, row[None, :])


@triton.jit
def centred_tile(item: Item, rows: Block, inside: Block) -> Block:
    """Rows outside are not 0, but `masses_at` gives them no mass."""
    return load_tile(item, item.y, rows, inside) * item.scale - item.centre[None, :]


@triton.jit
def masses_at(item: Item, rows: Block, inside: Block) -> Block:
    m = tl.load(item.m + rows, only_if(inside, item.has_masses), 1.0) * item.mass_unit
    return tl.where(inside, m, 0.0)


@triton.jit
def limits_at(item: Item, t: Block, inside: Block) -> Block:
    """l = lam * w at the edges between rows t - 1 and t, and never below LEAST_LIMIT."""
    w = tl.load(item.weights + t - 1, only_if(inside, item.kind == TABLE), 1.0)
    spans = t.to(tl.float64) * (item.n - t).to(tl.float64) / item.n.to(tl.float64)
    w = tl.where(only_if(inside, item.kind == POSITION), tl.sqrt(tl.abs(spans)), w)
    limits = tl.where((w > 0) & (w < INF), w * item.lam, w)  # 0 and inf hold whatever lam is
    return tl.maximum(limits, real(LEAST_LIMIT))
