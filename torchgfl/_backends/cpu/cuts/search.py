"""Merge rows upwards into candidates, choose the best k, move them, and try new candidates."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._utils.jit import entry, inline, step
from ...._utils.threads import Chunks, share
from ...constants import EPS, spare_candidates
from ...protocol import JumpsRequest
from ..item import (
    LARGEST_ENERGY,
    SMALLEST_ENERGY,
    Batch,
    largest_value,
    length_of,
    load_item,
    unit_for,
)
from ..lanes import LANES, total, zeros
from ..memory import compact, integers, matrices, table
from ..pointers import Pointer, Rows, floats_at, integers_at, rows_at
from .moves import RING, SPAN, WINDOW, Search, best_cut, choose, merge, relocate, score_of

_PASSES = 8
_STRETCH = 4096  # rows whose merging stays in the processor's cache
_ROWS_A_CANDIDATE = 8  # a shorter stretch would drop too little
_PRUNINGS = 100
_NEGLIGIBLE = 1e-14  # of the sum of squares: a gain in score that may be rounding
_SUM_ROUNDING = 4 * EPS  # of a prefix sum, for each row


class Job(NamedTuple):
    counts: np.ndarray  # (batch,): the cuts wanted
    spares: np.ndarray  # (batch,): candidates beyond those
    min_gain: float
    min_length: int
    choose: bool  # or else the candidates are the answer
    jumps: np.ndarray  # (batch, n - 1), zeroed


class Scratch(NamedTuple):
    sums: np.ndarray  # (n + 2, p rounded up), whose last row is the centre
    before: np.ndarray  # (n + 2,) integers, as are the next four
    after: np.ndarray
    candidates: np.ndarray
    bounds: np.ndarray
    marks: np.ndarray
    tree: np.ndarray
    table: np.ndarray
    best: np.ndarray
    back: np.ndarray  # (k + 2, 2 WINDOW + 1) uint8


def find_jumps(request: JumpsRequest) -> Tensor:
    """For CPU tensors whose counts and lengths are valid."""
    count, n, _ = request.y.shape
    wanted = np.full(count, min(int(request.k), n))
    if request.counts is not None:
        wanted = integers(request.counts).clip(0, n)
    job = Job(
        counts=wanted,
        spares=spare_candidates(wanted),
        min_gain=request.min_gain,
        min_length=request.min_length,
        choose=True,
        jumps=np.zeros((count, max(n - 1, 0)), bool),
    )
    _run(request.y, request.lengths, job)
    return torch.from_numpy(job.jumps)


def merged_candidates(y: np.ndarray, size: int) -> np.ndarray:
    """The `size` cuts of one (n, p) signal that are left when its rows are merged upwards."""
    job = Job(
        counts=np.ones(1, np.int64),
        spares=np.full(1, size - 1, np.int64),
        min_gain=0.0,
        min_length=1,
        choose=False,
        jumps=np.zeros((1, len(y) - 1), bool),
    )
    _run(torch.from_numpy(y)[None], None, job)
    return np.flatnonzero(job.jumps) + 1


def _run(y: Tensor, lengths: Tensor | None, job: Job) -> None:
    count, n, p = y.shape
    if not y.numel():
        return
    signals = compact(y)
    batch = Batch(
        y=matrices(signals),
        lam=np.ones(1),
        weights=table(None),
        by_position=False,
        masses=table(None),
        lengths=integers(lengths),
    )

    def work(chunks: Chunks) -> None:
        scratch = _make_scratch(n, p, most=int(job.counts.max()))
        for first, last in chunks:
            _search_items(batch, job, scratch, first, last)

    share(work, count=count, values=y.numel(), threads=torch.get_num_threads())


def _make_scratch(n: int, p: int, *, most: int) -> Scratch:
    before, after, candidates, bounds, marks = np.zeros((5, n + 2), np.int64)
    return Scratch(
        sums=np.empty((n + 2, -(-p // LANES) * LANES)),
        before=before,
        after=after,
        candidates=candidates,
        bounds=bounds,
        marks=marks,
        tree=np.empty(4 * n + 8, np.int64),
        table=np.empty(RING * SPAN),
        best=np.empty(2 * (2 * WINDOW + 1)),
        back=np.empty((most + 2, 2 * WINDOW + 1), np.uint8),
    )


@inline
def _integers(array: np.ndarray) -> Pointer:
    return integers_at(np.int64(array.ctypes.data))


@entry
def _search_items(batch: Batch, job: Job, scratch: Scratch, first: int, last: int) -> None:
    groups = scratch.sums.shape[1] // LANES
    address = np.int64(scratch.sums.ctypes.data)
    search = Search(
        sums=rows_at(address, groups),
        groups=groups,
        min_length=job.min_length,
        before=_integers(scratch.before),
        after=_integers(scratch.after),
        tree=_integers(scratch.tree),
        table=floats_at(np.int64(scratch.table.ctypes.data)),
        best=floats_at(np.int64(scratch.best.ctypes.data)),
    )
    centre = rows_at(address + (len(scratch.sums) - 1) * scratch.sums.strides[0], groups)
    for b in range(first, last):
        n = length_of(batch, b)
        k = min(job.counts[b], n // job.min_length - 1)
        if k < 1 or n > batch.y.n:
            continue
        energy, scale = _accumulate(batch, b, search.sums, centre)
        if not 0.0 < energy < math.inf:
            continue
        cuts = _integers(scratch.candidates)
        count = _merge_rows(search, scratch, n, size=k + job.spares[b])
        if job.choose:
            cuts = _integers(scratch.bounds)
            _best_cuts(search, scratch, count, k, _NEGLIGIBLE * energy)
            floor = max(job.min_gain * scale * scale, (_SUM_ROUNDING * n) ** 2 * energy)
            count = _keep_the_useful(search, scratch, k, floor)
        for j in range(1, count + 1):
            job.jumps[b, cuts[j] - 1] = True


@step
def _accumulate(batch: Batch, b: int, sums: Rows, centre: Rows) -> tuple[float, float]:
    """Fill the prefix sums of the centred item. Returns its sum of squares, and its scale."""
    scale = 1.0
    while True:
        item = load_item(batch, b, scale, centre)
        squares = zeros()
        for c in range(item.groups):
            sums[0, c] = zeros()
        for i in range(item.n):
            for c in range(item.groups):
                y = item.y[i, c] * scale - centre[0, c]
                sums[i + 1, c] = sums[i, c] + y
                squares += y * y
        energy = total(squares)
        if scale != 1.0 or SMALLEST_ENERGY < energy < LARGEST_ENERGY:
            return energy, scale
        largest = largest_value(batch, b)
        scale = unit_for(largest)
        if math.isnan(largest) or scale == 1.0:
            return energy, scale


@step
def _merge_rows(search: Search, scratch: Scratch, n: int, size: int) -> int:
    """Leave `size` candidates in each stretch, since one may need them all, and then overall."""
    candidates = _integers(scratch.candidates)
    local = _integers(scratch.bounds)
    stretch = max(_STRETCH, _ROWS_A_CANDIDATE * size)
    candidates[0] = listed = 0
    for lo in range(0, n, stretch):
        rows = min(stretch, n - lo)
        for t in range(rows + 1):
            local[t] = lo + t
        for j in range(1, merge(search, local, rows - 1, most=size, floor=-1.0) + 2):
            listed += 1
            candidates[listed] = local[j]
    return merge(search, candidates, listed - 1, most=size, floor=-1.0)


@step
def _best_cuts(search: Search, scratch: Scratch, size: int, k: int, negligible: float) -> None:
    """From `size` candidates, put k cuts in `scratch.bounds`."""
    candidates = _integers(scratch.candidates)
    bounds = _integers(scratch.bounds)
    marks = _integers(scratch.marks)
    n = candidates[size + 1]
    for j in range(size + 2):
        bounds[j] = candidates[j]
        marks[candidates[j]] = 1
    merge(search, bounds, size, most=k, floor=-1.0)
    _space_out(bounds, k, search.min_length)
    previous = search.after
    for done in range(_PASSES):
        best = _total_score(search, bounds, k)
        for j in range(k + 2):
            previous[j] = bounds[j]
        choose(
            search, candidates, _list_marked(marks, bounds, k, candidates), bounds, k, scratch.back
        )
        if _total_score(search, bounds, k) <= best + negligible:
            # Beside a huge step, total scores are blind to cuts that merging still tells apart.
            for j in range(k + 2):
                bounds[j] = previous[j]
            if done:
                return
        relocate(search, bounds, k)
        if done == _PASSES - 1:
            return
        for j in range(k + 1):
            marks[best_cut(search, bounds[j], bounds[j + 1])[0]] = 1
            if search.min_length > 1:  # cuts that hold each other in place can then move together
                marks[min(bounds[j] + search.min_length, n)] = 1
                marks[max(bounds[j] - search.min_length, 0)] = 1


@inline
def _space_out(bounds: Pointer, k: int, min_length: int) -> None:
    for j in range(1, k + 1):
        bounds[j] = max(bounds[j], bounds[j - 1] + min_length)
    for j in range(k, 0, -1):
        bounds[j] = min(bounds[j], bounds[j + 1] - min_length)


@inline
def _list_marked(marks: Pointer, bounds: Pointer, count: int, out: Pointer) -> int:
    """List the bounds with the marked places, clear the marks, and return the number of cuts."""
    n = bounds[count + 1]
    for j in range(count + 2):
        marks[bounds[j]] = 1
    listed = 0
    for t in range(n + 1):
        out[listed] = t
        listed += marks[t]
        marks[t] = 0
    return listed - 2


@inline
def _total_score(search: Search, bounds: Pointer, count: int) -> float:
    score = 0.0
    for j in range(count + 1):
        score += score_of(search, bounds[j], bounds[j + 1])
    return score


@step
def _keep_the_useful(search: Search, scratch: Scratch, k: int, floor: float) -> int:
    """Drop the cuts that gain no more than `floor`, until no further cut would gain more."""
    bounds = _integers(scratch.bounds)
    marks = _integers(scratch.marks)
    count = merge(search, bounds, k, most=k, floor=floor)
    for _ in range(_PRUNINGS):
        if count == k:
            break
        relocate(search, bounds, count)
        added = 0
        for j in range(count + 1):
            t, gain = best_cut(search, bounds[j], bounds[j + 1])
            if gain > floor and count + added < k:
                marks[t] = 1
                added += 1
        listed = _list_marked(marks, bounds, count, bounds) if added else count
        count = merge(search, bounds, listed, most=listed, floor=floor)
        if not added and count == listed:
            break
    return count
