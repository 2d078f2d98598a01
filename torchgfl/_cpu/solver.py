"""The forward pass: rounds of working-set growth and block coordinate descent, item by item."""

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
    NOT_FINITE,
    UNFINISHED,
)
from .blocks import Blocks, count_blocks, summarise
from .chain import Chain, fitted, merge, newton_step, support_error, sweep, update_dual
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
    row_of,
    signal_of,
    squared_limit,
    unit_for,
)
from .jit import ZERO, entry, inline, step
from .lanes import Pointer, Rows, Signal, total, zeros
from .working_set import find_violators, insert, measure_segment, propose, seed_edges, set_edge
from .workspace import Scan, Space, carve

_INNER_STEPS = 30
_PATIENT_ROUNDS = 24
_NO_ROOM = -1


class Task(NamedTuple):
    """How to solve, and where the results go. `state` and `report` are described in `_status`."""

    tol: float
    max_iter: int  # 0 only sweeps once over the warm start, and reports on it
    warm: np.ndarray  # (batch, n) or empty
    u: Matrices
    state: np.ndarray  # (batch, n), zeroed, or empty
    report: np.ndarray  # (batch, 4), zeroed


@entry
def solve_items(batch: Batch, task: Task, space: Space, first: int, last: int) -> int:
    """Solve items first..last - 1. Returns `last`, or the first item that needs more room."""
    chain, blocks, scan = carve(space)
    for b in range(first, last):
        n, report = length_of(batch, b), row_of(task.report, b)
        if not 0 <= n <= batch.y.n:
            mark_failed(task, b, batch.y.n, BAD_LENGTHS)
            continue
        fill_rows(task.u, b, n, batch.y.n, 0.0)
        if n == 0:
            continue
        item, energy = _prepare(batch, b, blocks, scan)
        status = check_options(batch, b, item)
        if not energy < math.inf and (status != BAD_MASSES or math.isnan(largest_value(batch, b))):
            status = NOT_FINITE
        if status != CONVERGED:
            mark_failed(task, b, n, status)
            continue
        k = _start(item, blocks, chain, scan, task.warm, b)
        if k != _NO_ROOM:
            k = _iterate(item, blocks, chain, scan, k, task.tol, task.max_iter, report)
        if k == _NO_ROOM:
            return b
        report[1] = _duality_gap(item, chain, k, energy, report[0])
        _write_solution(item, chain, k, signal_of(task.u, b))
        if task.state.size:
            _write_state(item, chain, k, row_of(task.state, b))
    return last


@step
def _prepare(batch: Batch, b: int, blocks: Blocks, scan: Scan) -> tuple[Item, float]:
    """Summarise item b, and return it with its sum of squares. Ordinary data take one pass."""
    scale = 1.0
    while True:
        item = load_item(batch, b, scale, scan.centre)
        count, energy = count_blocks(item.n, blocks.shift), 0.0
        summarise(item, blocks, scan.norms, ZERO, count)
        for q in range(count):
            energy += blocks.energy[q]
        if scale != 1.0 or SMALLEST**2 < energy < LARGEST**2:
            return item, energy
        largest = largest_value(batch, b)
        scale = unit_for(largest)
        if math.isnan(largest) or scale == 1.0:
            return item, energy


@step
def check_options(batch: Batch, b: int, item: Item) -> int:
    """The status that names item b's bad argument, or CONVERGED if it has none."""
    if item.has_masses:
        for i in range(item.n):
            if not 0.0 < item.m[i] < math.inf:
                return BAD_MASSES
    if item.has_weights:
        for i in range(item.n - 1):
            if not item.weights[i] >= 0.0:
                return BAD_WEIGHTS
    return CONVERGED if row_of(batch.lam, b)[0] >= 0.0 else BAD_LAM


@step
def mark_failed(task: Task, b: int, n: int, status: int) -> None:
    fill_rows(task.u, b, ZERO, n, math.nan)
    report = row_of(task.report, b)
    report[0], report[1], report[3] = math.nan, math.nan, status
    if task.state.size:
        row_of(task.state, b)[0] = math.nan


@step
def _start(item: Item, blocks: Blocks, chain: Chain, scan: Scan, warm: np.ndarray, b: int) -> int:
    """Set up the first working set: the warm start's support, or edges where the signal is busy."""
    if warm.size:
        k, z = ZERO, row_of(warm, b)
        for t in range(1, item.n):
            if 0.0 < z[t] < math.inf:
                k = propose(item, chain, scan, k, t)
    else:
        k = seed_edges(item, blocks, chain, scan)
    if k >= chain.capacity:
        return _NO_ROOM
    for j in range(k):
        set_edge(
            item, chain, j, scan.found[j], row_of(warm, b)[scan.found[j]] if warm.size else 0.0
        )
    chain.start[0], chain.start[k + 1] = 0, item.n
    for j in range(k + 1):
        measure_segment(item, blocks, chain, j, chain.start[j], chain.start[j + 1])
    for c in range(item.groups):
        chain.V[-1, c] = zeros()
    return k


@step
def _iterate(
    item: Item, blocks: Blocks, chain: Chain, scan: Scan, k: int, tol: float, max_iter: int,
    report: Pointer,
) -> int:  # fmt: skip
    """Alternate between the reduced problem and the search for violators. Returns the final k."""
    target = 0.1
    for done in range(1, max(max_iter, 1) + 1):
        k, error, settled = _descend(chain, k, target if max_iter else math.inf, tol)
        # Periodic signals gain one edge a round, unless their segments are cut everywhere at once.
        flood = done >= _PATIENT_ROUNDS and done % 8 == 0
        count, violation = find_violators(item, blocks, chain, scan, k, tol, flood)
        report[0], report[2] = max(error, violation), done
        if (count == 0 and error <= tol and settled) or done >= max_iter:
            break
        if k + count >= chain.capacity:
            return _NO_ROOM
        insert(item, blocks, chain, scan, k, count)
        k += count
        target = max(0.1 * min(violation, 1.0), 0.1 * tol) if count else 0.1 * tol
    report[3] = CONVERGED if report[0] <= tol else UNFINISHED
    if not settled:  # edges that Newton's step closed must not leave jumps of rounding size
        k = merge(chain, k)
        update_dual(chain, k)
    return k


@step
def _descend(chain: Chain, k: int, target: float, tol: float) -> tuple[int, float, bool]:
    """Solve the reduced problem to `target`. Returns k, the error, and whether no tie is left."""
    error, smooth = 0.0, False
    for _ in range(_INNER_STEPS):
        if not smooth:
            if k:
                sweep(chain, k, 0.5 * tol)
            k = merge(chain, k)
            update_dual(chain, k)
            error = support_error(chain, k)
            if error <= target:
                return k, error, True
        before = error
        full = newton_step(chain, k, min(0.1, max(math.sqrt(error), 0.1 * target / error)))
        error, clear = support_error(chain, k), _clear_of_ties(chain, k, tol)
        if error <= target and (clear or target > tol):
            return k, error, clear
        smooth = full and clear and error < 0.3 * before
    return k, error, False


@inline
def _clear_of_ties(chain: Chain, k: int, tol: float) -> bool:
    """Whether every edge is well above the size at which a sweep would drop it."""
    clear = True
    for j in range(k):
        clear &= chain.z[j] * chain.inverse_pivot[j] > 2.0 * tol
    return clear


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
def _write_solution(item: Item, chain: Chain, k: int, u: Signal) -> None:
    free = 1
    while free < item.n and squared_limit(item, free) == 0.0:
        free += 1
    if free == item.n:  # nothing is penalised, and centring must not round y
        for i in range(item.n):
            for c in range(item.groups):
                u[i, c] = item.y[i, c]
        return
    for j in range(k):
        if chain.limit[j] ** 2 <= TINY_SQUARED:
            for c in range(item.groups):
                chain.V[j, c] = zeros()
    for j in range(k + 1):
        for c in range(item.groups):
            level = fitted(chain, chain.a, chain.V, j, c) + item.centre[0, c]
            chain.W[0, c] = level * (1.0 / item.scale)
        repeat_row(chain.W, item.groups, u, chain.start[j], chain.start[j + 1])


@inline
def repeat_row(row: Rows, groups: int, out: Signal, lo: int, hi: int) -> None:
    for i in range(lo, hi):
        for c in range(groups):
            out[i, c] = row[0, c]


@step
def _write_state(item: Item, chain: Chain, k: int, state: Pointer) -> None:
    state[0] = item.scale
    if item.has_weights or item.lam**2 <= TINY_SQUARED:
        for t in range(1, item.n):
            if squared_limit(item, t) <= TINY_SQUARED:
                state[t] = -FREE
    for j in range(k):
        state[chain.start[j + 1]] = chain.z[j]
