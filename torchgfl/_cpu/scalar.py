"""One channel: a direct solver, and a Jacobian that is a segment mean.

The solver is the taut string in its memoryless form (Condat 2013; with weights, Barbero & Sra
2018). From a segment's start it narrows the range of levels that keep |V| <= l. When the range
empties, the segment ends where its binding side was set, and the rows after that are read again.

Each entry stops at the first item that it leaves to the general kernels: one that is invalid, at an
extreme scale, or so smooth that reading rows again would take quadratic time.
"""

import math

import numpy as np

from .._status import CONVERGED, FREE, KKT_ERROR, LAM, ROUNDS
from .item import (
    EPS,
    LARGEST,
    SMALLEST,
    Batch,
    Item,
    Matrices,
    address_of,
    fill_rows,
    length_of,
    load_item,
    mass_at,
    mass_between,
    row_of,
    value_at,
    weight_at,
)
from .jacobian import Product
from .jit import NO, ZERO, entry, inline, step
from .lanes import LANES, rows_at, signal_at, total, zeros
from .solver import Task, check_options, mark_free_breaks

_READS_PER_ROW = 100
_TIE = 1e-13


@entry
def solve_items(batch: Batch, task: Task, first: int, last: int) -> int:
    """Solve items first..last - 1. Returns `last`, or the first item that it leaves."""
    centre = np.empty(LANES)
    for b in range(first, last):
        n = length_of(batch, b)
        if not 0 < n <= batch.y.n:
            return b
        item = load_item(batch, b, 1.0, rows_at(np.int64(centre.ctypes.data), ZERO + 1))
        usual = check_options(batch, b, item) == CONVERGED
        usual &= 0.0 < item.lam < math.inf or not item.has_weights  # so that l is plain lam * w
        if not usual or not _pull_taut_specialised(item, batch.y, task, b, centre[0]):
            for t in range(n if task.state.size else 0):
                row_of(task.state, b)[t] = 0.0
            return b
        fill_rows(task.u, b, n, batch.y.n, 0.0)
    return last


@step
def _pull_taut_specialised(item: Item, y: Matrices, task: Task, b: int, centre: float) -> bool:
    """Each call is inlined with its own constants, so the usual loops have no tests of options."""
    if item.has_masses or (item.by_position and not item.has_weights):
        return _pull_taut(item, y, task, b, centre)
    single = Matrices(y.address, y.stride, y.n, ZERO + 1, ZERO + 4)
    double = Matrices(y.address, y.stride, y.n, ZERO + 1, ZERO + 8)
    if item.has_weights and y.itemsize == 4:
        return _pull_taut(_plain(item, not NO), single, task, b, centre)
    if item.has_weights:
        return _pull_taut(_plain(item, not NO), double, task, b, centre)
    if y.itemsize == 4:
        return _pull_taut(_plain(item, NO), single, task, b, centre)
    return _pull_taut(_plain(item, NO), double, task, b, centre)


@inline
def _plain(item: Item, has_weights: bool) -> Item:
    return Item(
        item.y, item.n, item.groups, item.centre, item.scale, item.lam, item.weights, has_weights,
        NO, item.m, NO, item.mass_unit,
    )  # fmt: skip


@inline
def _limit(item: Item, t: int) -> float:
    return weight_at(item, t) * item.lam


@inline
def _next_segment(
    item: Item, y: Matrices, address: int, lo: int, left: float
) -> tuple[int, float, float, int]:
    """From row lo, with V = `left` before it: the end, level and right V, and the last row read.

    The level is relative to the first row, so that an offset costs no digits.
    """
    origin, excess, mass = value_at(y, address, lo), -left, 0.0
    low, high, low_at, high_at = -math.inf, math.inf, lo, lo
    for t in range(lo + 1, item.n + 1):
        m = mass_at(item, t - 1)
        excess, mass = excess + m * (value_at(y, address, t - 1) - origin), mass + m
        limit, r = _limit(item, t) if t < item.n else 0.0, 1.0 / mass
        lower, upper = (excess - limit) * r, (excess + limit) * r
        if lower > high:
            return high_at, high, _limit(item, high_at), t
        if upper < low:
            return low_at, low, -_limit(item, low_at), t
        # Selections, not branches: which side narrows is a coin toss.
        low_at, high_at = t if lower >= low else low_at, t if upper <= high else high_at
        low, high = max(low, lower), min(high, upper)
    return item.n, excess / mass, 0.0, item.n


@inline
def _pull_taut(item: Item, y: Matrices, task: Task, b: int, centre: float) -> bool:
    """Write item b's results. Returns False if it gives up."""
    address, state, report = address_of(y, b, 0), row_of(task.state, b), row_of(task.report, b)
    u = Matrices(task.u.address, task.u.stride, y.n, y.p, y.itemsize)
    if task.state.size:
        mark_free_breaks(item, state)
    lo, left, before, reads, extent, error = ZERO, 0.0, math.nan, 0, 0.0, 0.0
    while lo < item.n:
        hi, rise, right, last = _next_segment(item, y, address, lo, left)
        level = value_at(y, address, lo) + rise
        reads, extent = reads + last - lo, max(extent, abs(level - centre))
        if not abs(level) < math.inf or hi == lo or reads > _READS_PER_ROW * lo + 16 * item.n:
            return False
        jump, mass = abs(level - before), mass_between(item, lo, hi)
        # An exact tie can end a segment early, and must leave no jump of rounding size.
        excess = (jump - EPS * abs(level)) * mass
        if excess <= _TIE * (abs(rise) * mass + abs(left)) and left != 0.0:
            level, error = before, max(error, excess / abs(left))
        elif task.state.size and jump > 0.0:
            state[lo] = jump / max(abs(left), 1 / FREE)
        fill_rows(u, b, lo, hi, level)
        lo, left, before = hi, right, level
    report[KKT_ERROR], report[ROUNDS], report[LAM] = error, 1, item.lam / item.mass_unit
    return error <= task.tol and SMALLEST < extent < LARGEST


@entry
def multiply_items(batch: Batch, product: Product, first: int, last: int) -> int:
    """Average g over each segment, if there is no t or s. Returns as `solve_items` does."""
    for b in range(first, last):
        n, state, masses = length_of(batch, b), row_of(product.state, b), row_of(batch.masses, b)
        if not 0 < n <= batch.y.n or math.isnan(state[0]):
            return b
        lo = ZERO
        while lo < n:
            hi = lo + 1
            while hi < n and state[hi] == 0.0:
                hi += 1
            mass = 0.0 if batch.masses.size else float(hi - lo)
            for i in range(lo, hi if batch.masses.size else lo):
                mass += masses[i]
            cells, sums = (
                signal_at(address_of(product.g, b, lo), hi - lo, product.g.itemsize),
                zeros(),
            )
            for c in range((hi - lo + LANES - 1) // LANES):
                sums += cells[0, c]
            fill_rows(product.x, b, lo, hi, total(sums) / mass)
            lo = hi
        fill_rows(product.x, b, n, batch.y.n, 0.0)
    return last
