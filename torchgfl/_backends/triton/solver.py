"""The forward kernel: one program runs the whole iteration for one item."""

import triton
import triton.language as tl

from .chain import RECORD, Chain, carve, merge, support_error, sweep, update_dual
from .failures import UNFINISHED_SOLVES
from .item import (
    INF,
    TABLE,
    Block,
    Item,
    kernel,
    limits_at,
    load_item,
    load_tile,
    masses_at,
    nan,
    only_if,
    real,
    repeat_row,
    store_tile,
    unit_for,
    whole,
)
from .newton import newton_step
from .shared import (
    BAD_LAM,
    BAD_LENGTHS,
    BAD_MASSES,
    BAD_WEIGHTS,
    CONVERGED,
    FIRST_FLOOD,
    FIRST_TARGET,
    FLOOD_EVERY,
    FREE,
    GAP,
    INNER_STEPS,
    KKT_ERROR,
    LAM,
    LEAST_LIMIT,
    NOT_FINITE,
    OVERSOLVE,
    REPORT_COLUMNS,
    ROUNDS,
    SCALE,
    STATUS,
    TARGET_SHARE,
    TIE_SHARE,
    TIGHTEST_TOL,
    UNFINISHED,
)
from .working_set import find_violators, list_support, measure_segments

_LOOSEST_NEWTON = tl.constexpr(0.1)  # the tolerance of a Newton step's linear solve


@kernel
def solve_kernel(
    y: Block,
    lam: Block,
    weights: Block,
    masses: Block,
    lengths: Block,
    warm: Block,
    u: Block,
    state: Block,
    report: Block,
    workspace: Block,
    failures: Block,
    offset: tl.int64,
    size: tl.int64,
    p: tl.int64,
    y_stride: tl.int64,
    lam_stride: tl.int64,
    weights_stride: tl.int64,
    masses_stride: tl.int64,
    lengths_stride: tl.int64,
    warm_stride: tl.int64,
    kind: tl.int64,
    has_masses: tl.int64,
    has_lengths: tl.int64,
    has_warm: tl.int64,
    tol_bits: tl.int64,
    max_iter: tl.int64,
    LANES: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """`size` is the padded n. A float argument would be rounded to float32, so tol is bits."""
    slot = tl.program_id(0).to(tl.int64)
    size = size.to(tl.int64)
    p = p.to(tl.int64)
    b = slot + offset
    tol = tol_bits.to(tl.int64).to(tl.float64, bitcast=True)
    y = y + b * y_stride
    u = u + b * size * p
    state = state + b * size
    report = report + b * REPORT_COLUMNS
    weights = weights + b * weights_stride
    masses = masses + b * masses_stride
    n = tl.load(lengths + b * lengths_stride, has_lengths != 0, size)
    lam = tl.load(lam + b * lam_stride)
    bad_length = (n < 0) | (n > size)
    n = tl.where(bad_length, size, n)

    raw = load_item(
        y=y,
        n=n,
        p=p,
        scale=real(1.0),
        lam=lam,
        weights=weights,
        kind=kind,
        m=masses,
        has_masses=has_masses != 0,
        LANES=LANES,
        TILE=TILE,
    )
    status, largest, mass_ratio = _inspect(raw, lam)
    status = tl.where(bad_length, BAD_LENGTHS, status)
    item = load_item(
        y=y,
        n=n,
        p=p,
        scale=unit_for(largest),
        lam=lam,
        weights=weights,
        kind=kind,
        m=masses,
        has_masses=has_masses != 0,
        LANES=LANES,
        TILE=TILE,
    )
    c = carve(item, workspace, slot, size)
    error = real(0.0)
    gap = real(0.0)
    rounds = whole(0)
    repeat_row(item, u, n, size, tl.zeros_like(item.centre))
    if status != CONVERGED:
        error = nan()
        gap = nan()
        repeat_row(item, u, whole(0), n, tl.zeros_like(item.centre) + error)
        tl.store(state + SCALE, error)
    elif n > 0:
        k = list_support(item, c, warm + b * warm_stride, present=has_warm != 0, free_too=False)
        # Light rows call for a tighter solve, as on the CPU.
        working_tol = tl.minimum(tol, tl.maximum(tol * mass_ratio, TIGHTEST_TOL))
        k, error, rounds = _iterate(item, c, k, working_tol, max_iter)
        gap = _write_solution(item, c, k, error, _write_state(item, c, k, state), u)
        status = tl.where((error <= tol) & (gap >= 0), status, UNFINISHED)
        tl.atomic_add(failures + UNFINISHED_SOLVES, 1, status == UNFINISHED)
    tl.store(report + KKT_ERROR, error)
    tl.store(report + GAP, gap)
    tl.store(report + ROUNDS, rounds.to(tl.float64))
    tl.store(report + STATUS, status.to(tl.float64))
    tl.store(report + LAM, lam)


@triton.jit
def _inspect(item: Item, lam: Block) -> Block:
    """The status of the input, its largest size, and its lightest mass over its heaviest."""
    status = tl.where(lam >= 0, whole(CONVERGED), BAD_LAM)
    largest = real(0.0)
    lightest = real(INF)
    heaviest = real(0.0)
    for first in range(0, item.n, item.tile.shape[0]):
        rows = first + item.tile
        sizes = tl.abs(load_tile(item, item.y, rows, rows < item.n))
        sizes = tl.where(sizes < INF, sizes, real(INF))  # max drops NaN
        largest = tl.maximum(largest, tl.max(sizes))
        w = tl.load(item.weights + rows, only_if(rows < item.n - 1, item.kind == TABLE), 1.0)
        m = tl.load(item.m + tl.minimum(rows, item.n - 1), only_if(rows >= 0, item.has_masses), 1.0)
        codes = tl.where((m > 0) & (m < INF), tl.where(w >= 0, status, BAD_WEIGHTS), BAD_MASSES)
        status = tl.max(codes)
        lightest = tl.minimum(lightest, tl.min(m))
        heaviest = tl.maximum(heaviest, tl.max(m))
    return tl.where(largest < INF, status, NOT_FINITE), largest, lightest / heaviest


@triton.jit
def _iterate(item: Item, c: Chain, listed: Block, tol: Block, max_iter: Block) -> Block:
    """Alternate between the reduced problem and the scan. Returns k, the error and the rounds."""
    k = listed
    error = real(INF)
    rounds = whole(0)
    target = tl.where(listed > 0, tol * TARGET_SHARE, real(FIRST_TARGET))
    while (error > tol) & (rounds < max_iter):
        rounds += 1
        measure_segments(item, c, listed)
        k, error = _solve_reduced(c, listed, item.n, target, tol)
        flood = (rounds >= FIRST_FLOOD) & (rounds % FLOOD_EVERY == 0)
        listed, violation = find_violators(item, c, k, tol, flood)
        error = tl.maximum(error, violation)
        target = tl.where(listed > k, tl.maximum(tl.minimum(violation, 1.0), tol), tol)
        target = target * TARGET_SHARE
    return k, error, rounds


@triton.jit
def _solve_reduced(c: Chain, k: Block, n: Block, target: Block, tol: Block) -> Block:
    """Solve the reduced problem to `target`. It ends on a sweep, which leaves no tie."""
    error = real(INF)
    steps = whole(0)
    while (error > target) & (steps < INNER_STEPS):
        if steps > 0:
            tolerance = tl.maximum(tl.sqrt(error), target * OVERSOLVE / error)
            newton_step(c, k, tl.minimum(tolerance, _LOOSEST_NEWTON))
        sweep(c, k, tol * TIE_SHARE)
        k = merge(c, k, n)
        update_dual(c, k, compare=False)
        error = support_error(c, k)
        steps = steps + 1
    return k, error


@triton.jit
def _write_state(item: Item, c: Chain, k: Block, state: Block) -> Block:
    """Fill in the zeroed state. Returns whether every edge is a free break."""
    tl.store(state + SCALE, item.scale)
    penalised = whole(0)
    for first in range(1, item.n, c.tile.shape[0]):
        t = first + c.tile
        free = limits_at(item, t, t < item.n) <= LEAST_LIMIT
        tl.store(state + t, real(-FREE), (t < item.n) & free)
        penalised += tl.sum(((t < item.n) & ~free).to(tl.int64))
    tl.debug_barrier()
    for first in range(0, k, c.tile.shape[0]):
        j = first + c.tile
        tl.store(
            state + tl.load(c.start + (j + 1) * RECORD, j < k, 0),
            tl.load(c.z + j * RECORD, j < k, 0.0),
            j < k,
        )
    return penalised == 0


@triton.jit
def _write_solution(item: Item, c: Chain, k: Block, error: Block, copy: Block, u: Block) -> Block:
    """Write u, or `copy` y so that centring does not round it. Returns the duality gap."""
    shrink = 1.0 / (1.0 + error)
    gap = real(0.0)
    misfit = real(0.0)
    left = tl.zeros_like(item.centre)
    for j in range(k + 1):
        limit = tl.load(c.limit + j * RECORD, j < k, 0.0)
        hi = tl.load(c.start + (j + 1) * RECORD)
        right = tl.load(c.V + j * c.p, only_if(c.live, limit > LEAST_LIMIT), 0.0)
        level = tl.load(c.a + j * c.p, c.live, 0.0) + (right - left) * tl.load(c.r + j * RECORD)
        norm = tl.sqrt(tl.load(c.square + j * RECORD, j < k, 0.0))
        gap += tl.load(c.z + j * RECORD, j < k, 0.0) * norm * tl.maximum(limit - shrink * norm, 0.0)
        row = (level + item.centre) * (1.0 / item.scale)
        for first in range(tl.load(c.start + j * RECORD), hi, c.tile.shape[0]):
            rows = first + c.tile
            y = load_tile(item, item.y, rows, rows < hi)
            residual = y * item.scale - item.centre[None, :] - level[None, :]
            misfit += tl.sum(tl.sum(residual * residual, 1) * masses_at(item, rows, rows < hi))
            store_tile(item, u, rows, rows < hi, tl.where(copy, y, row[None, :]))
        left = right
    gap += 0.5 * (error * shrink) * (error * shrink) * misfit
    return gap / item.scale / item.mass_unit / item.scale
