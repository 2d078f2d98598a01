"""The forward pass, item by item: check and summarise it, solve, and write the results."""

import math
from typing import NamedTuple

import numpy as np

from .._status import (
    BAD_LAM,
    BAD_LENGTHS,
    BAD_MASSES,
    BAD_WEIGHTS,
    CONVERGED,
    FREE,
    GAP,
    KKT_ERROR,
    LAM,
    NOT_FINITE,
    STATUS,
    UNFINISHED,
)
from .blocks import Blocks, count_blocks, summarise
from .chain import Chain, fitted
from .item import (
    LARGEST,
    SMALLEST,
    TINY_SQUARED,
    Batch,
    Item,
    Matrices,
    fill_rows,
    largest_value,
    length_of,
    load_item,
    row_distance,
    row_of,
    signal_of,
    squared_limit,
    unit_for,
    with_lam,
)
from .jit import ZERO, entry, inline, spliced, step
from .lanes import Pointer, Signal, total, zeros
from .radius import meet_radius, strength_to_start
from .rounds import NO_ROOM, iterate, start
from .workspace import Scan, Space, carve


class Task(NamedTuple):
    """How to solve, and where the results go. `state` and `report` are described in `_status`."""

    tol: float
    max_iter: int  # 0 only sweeps once over the warm start, and reports on it
    warm: np.ndarray  # (batch, n) or empty
    u: Matrices
    state: np.ndarray  # (batch, n), zeroed, or empty
    report: np.ndarray  # (batch, 5), zeroed


@entry
def solve_items(
    radii: np.ndarray | None, batch: Batch, task: Task, space: Space, first: int, last: int
) -> int:
    """Solve items first..last - 1. Returns `last`, or the first item that needs more room.

    `radii` is the batch's lam again, if that is really a radius.
    """
    chain, blocks, scan = carve(space)
    for b in range(first, last):
        n, report = length_of(batch, b), row_of(task.report, b)
        chain.start[0] = n  # no segments yet
        if not 0 <= n <= batch.y.n:
            mark_failed(task, b, batch.y.n, BAD_LENGTHS)
            continue
        fill_rows(task.u, b, n, batch.y.n, 0.0)
        if n == 0:
            continue
        item, energy = prepare_item(batch, b, blocks, scan, space.shared)
        status = check_options(batch, b, item)
        if not energy < math.inf and (status != BAD_MASSES or math.isnan(largest_value(batch, b))):
            status = NOT_FINITE
        if status != CONVERGED:
            mark_failed(task, b, n, status)
            continue
        k, item = _search(item, blocks, chain, scan, task, b, energy, radii)
        if k == NO_ROOM:
            return b
        report[GAP] = _duality_gap(item, chain, k, energy, report[KKT_ERROR])
        report[STATUS] = (
            CONVERGED if report[KKT_ERROR] <= task.tol and report[GAP] >= 0.0 else UNFINISHED
        )
        report[LAM] = item.lam / item.scale / item.mass_unit
        _write_solution(item, chain, k, signal_of(task.u, b), space.shared)
        if task.state.size:
            state = row_of(task.state, b)
            mark_free_breaks(item, state)
            for j in range(k):
                state[chain.start[j + 1]] = chain.z[j]
    return last


@spliced
def _search(
    item: Item, blocks: Blocks, chain: Chain, scan: Scan, task: Task, b: int, energy: float,
    radii: np.ndarray | None,
) -> tuple[int, Item]:  # fmt: skip
    """Find the working set, and the lam for a radius. Without radii that code is never compiled."""
    tol, report = _working_tolerance(item, task.tol), row_of(task.report, b)
    if radii is not None:
        radius = row_of(radii, b)[0] * item.scale
        item = with_lam(item, strength_to_start(item, radius, energy))
    k = start(item, blocks, chain, scan, task.warm, b)
    if k == NO_ROOM:
        return k, item
    if radii is not None:  # noqa: SIM102 (numba prunes only a plain test)
        if 0.0 < item.lam < math.inf:
            return meet_radius(item, blocks, chain, scan, k, radius, tol, task.max_iter, report)
    target = 0.1 * tol if task.warm.size else 0.1  # a warm support is likely to be right
    return iterate(item, blocks, chain, scan, k, target, tol, tol, task.max_iter, report), item


@entry
def summarise_part(batch: Batch, shared: Space, own: Space, first: int, last: int) -> None:
    """Summarise some blocks of the only item into `shared`, so that threads can split that pass."""
    scan = carve(own)[2]
    summarise(load_item(batch, ZERO, 1.0, scan.centre), carve(shared)[1], scan.norms, first, last)


@step
def prepare_item(
    batch: Batch, b: int, blocks: Blocks, scan: Scan, summarised: bool
) -> tuple[Item, float]:
    """Summarise item b, and return it with its sum of squares. Ordinary data take one pass."""
    scale = 1.0
    while True:
        item = load_item(batch, b, scale, scan.centre)
        count, energy = count_blocks(item.n, blocks.shift), 0.0
        if scale != 1.0 or not summarised:
            summarise(item, blocks, scan.norms, ZERO, count)
        for q in range(count):
            energy += blocks.energy[q]
        if scale != 1.0 or SMALLEST**2 < energy < LARGEST**2:
            return item, energy
        largest = largest_value(batch, b)
        scale = unit_for(largest)
        if math.isnan(largest) or scale == 1.0:
            return item, energy


@inline
def _working_tolerance(item: Item, tol: float) -> float:
    """An error in V moves a row by that over its mass, so light rows call for a tighter solve."""
    lightest, heaviest = math.inf, 0.0
    for i in range(item.n if item.has_masses else 0):
        lightest, heaviest = min(lightest, item.m[i]), max(heaviest, item.m[i])
    return min(tol, max(tol * (lightest / heaviest), 1e-13))


@step
def check_options(batch: Batch, b: int, item: Item) -> int:
    """The status that names item b's bad argument, or CONVERGED if it has none."""
    good_masses = good_weights = True  # with no early exit, these loops are vectorised
    for i in range(item.n if item.has_masses else 0):
        good_masses &= (item.m[i] > 0.0) & (item.m[i] < math.inf)
    for i in range(item.n - 1 if item.has_weights else 0):
        good_weights &= item.weights[i] >= 0.0
    if not (good_masses and good_weights):
        return BAD_WEIGHTS if good_masses else BAD_MASSES
    return CONVERGED if row_of(batch.lam, b)[0] >= 0.0 else BAD_LAM


@step
def mark_failed(task: Task, b: int, n: int, status: int) -> None:
    fill_rows(task.u, b, ZERO, n, math.nan)
    report = row_of(task.report, b)
    report[KKT_ERROR] = report[GAP] = report[LAM] = math.nan
    report[STATUS] = status
    if task.state.size:
        row_of(task.state, b)[0] = math.nan


@step
def _duality_gap(item: Item, chain: Chain, k: int, energy: float, error: float) -> float:
    """Primal minus dual objective in the user's units, with V shrunk until it is feasible."""
    shrink, gap, misfit = 1.0 / (1.0 + error), 0.0, energy
    for j in range(k + 1):
        squares = zeros()
        for c in range(item.groups):
            shift = (chain.V[j, c] - chain.V[j - 1, c]) * chain.r[j]
            squares += shift * shift - chain.a[j, c] * chain.a[j, c]
        misfit += total(squares) / chain.r[j]
        if j < k:
            norm = math.sqrt(chain.square[j])
            gap += chain.z[j] * norm * max(chain.limit[j] - shrink * norm, 0.0)
    gap += 0.5 * (error * shrink) ** 2 * max(misfit, 0.0)
    return gap / item.scale / item.mass_unit / item.scale


@step
def _write_solution(item: Item, chain: Chain, k: int, u: Signal, shared: bool) -> None:
    free = 1
    while free < item.n and (
        squared_limit(item, free) == 0.0 or (item.lam == 0.0 and row_distance(item, free) == 0.0)
    ):
        free += 1
    if free == item.n:  # nothing is penalised, and centring must not round y
        for i in range(item.n):
            for c in range(item.groups):
                u[i, c] = item.y[i, c]
        chain.start[0] = item.n
        return
    for j in range(k):
        if chain.limit[j] ** 2 <= TINY_SQUARED:
            for c in range(item.groups):
                chain.V[j, c] = zeros()
    for j in range(k + 1):
        for c in range(item.groups):
            level = fitted(chain, chain.a, chain.V, j, c) + item.centre[0, c]
            chain.a[j, c] = level * (1.0 / item.scale)
    write_rows(chain, u, ZERO, 0 if shared else item.n)


@step
def write_rows(chain: Chain, out: Signal, first: int, last: int) -> None:
    """Give each of rows first..last - 1 its segment's row of `a`."""
    i, j = max(first, chain.start[0]), 0
    while i < last:
        end = min(chain.start[j + 1], last)
        for row in range(i, end):
            for c in range(chain.groups):
                out[row, c] = chain.a[j, c]
        i, j = max(i, end), j + 1


@entry
def write_part(space: Space, output: Matrices, first: int, last: int) -> None:
    """Write some rows of the only item, from the segments that a shared space holds."""
    write_rows(carve(space)[0], signal_of(output, ZERO), first, last)


@step
def mark_free_breaks(item: Item, state: Pointer) -> None:
    """Begin a state: the scale, and the edges that cost nothing. Jumps are written over them."""
    state[0] = item.scale
    if item.has_weights or item.lam**2 <= TINY_SQUARED:
        for t in range(1, item.n):
            if squared_limit(item, t) <= TINY_SQUARED:
                state[t] = -FREE
