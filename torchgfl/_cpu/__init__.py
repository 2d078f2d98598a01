"""The CPU back end: numba kernels, threaded over the batch. `_ops` describes its entries."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._status import BAD_LAM, LAM, ROUNDS, STATUS
from . import bcd, scalar
from .item import Batch
from .jacobian import Product, multiply_items
from .memory import compact, integers, matrices, new_output, table, transposed, zeros
from .peak import find_peaks
from .schedule import Kernel, run
from .solver import Task, solve_items
from .threads import Chunks, share

__all__ = ["multiply", "peaks", "solve", "transposed"]

_UNIT = np.ones(1)
_PENALISED = Kernel(partial(solve_items, None), True)


def solve(
    y: Tensor, lam: Tensor, weights: Tensor | None, masses: Tensor | None, lengths: Tensor | None,
    warm: Tensor | None, by_position: bool, tol: float, max_iter: int, method: str,
    constrained: bool, keep_state: bool,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    """Return u, the state and the report."""
    count, n, p = y.shape
    u, y = new_output(y), compact(y)
    state, state_array = zeros(count, n if keep_state else 0)
    report, report_array = zeros(count, 5)
    batch = Batch(
        matrices(y), table(lam), table(weights), by_position, table(masses), integers(lengths)
    )
    task = Task(tol, max_iter, table(warm), matrices(u), state_array, report_array)
    kernel = Kernel(partial(solve_items, batch.lam), True) if constrained else _PENALISED
    if method == "bcd":
        if constrained:  # Algorithm 1 has no search of its own, so it is given the lam
            run(kernel, batch, task._replace(state=table(None)), count)
            lams = np.where(report_array[:, STATUS] == BAD_LAM, -1.0, report_array[:, LAM])
            batch = batch._replace(lam=lams)
        found, rounds = _run_bcd(y.numpy(force=True), batch, count, tol, max_iter)
        run(_PENALISED, batch, task._replace(warm=found, max_iter=0), count)
        report_array[:, ROUNDS] = rounds
    else:
        direct = p == 1 and not constrained
        run(
            kernel._replace(shortcut=scalar.solve_items) if direct else kernel,
            batch,
            task,
            count,
            task.u,
        )
    return u, state, report


def multiply(
    y: Tensor, masses: Tensor | None, lengths: Tensor | None, state: Tensor, g: Tensor,
    t: Tensor | None, with_edges: bool,
) -> tuple[Tensor, Tensor, bool]:  # fmt: skip
    """Return x, s, and whether the linear solver missed its tolerance on some item."""
    count, n, p = y.shape
    x, y, g = new_output(y), compact(y), compact(g)
    s, s_array = zeros(count, max(n - 1, 0) if with_edges else 0)
    batch = Batch(matrices(y), _UNIT, table(None), False, table(masses), integers(lengths))
    stalled = np.zeros(count, bool)
    product = Product(table(state), matrices(g), table(t), matrices(x), s_array, stalled)
    direct = scalar.multiply_items if p == 1 and t is None and not with_edges else None
    run(Kernel(multiply_items, False, direct), batch, product, count, product.x)
    return x, s, bool(stalled.any())


def peaks(y: Tensor, lengths: Tensor | None, by_position: bool) -> Tensor:
    """(batch, 1 + p): where |V| / w is largest for a flat fit, and V / n there."""
    (count, _, p), y = y.shape, compact(y)
    found, array = zeros(count, 1 + p)
    batch = Batch(matrices(y), _UNIT, table(None), by_position, table(None), integers(lengths))
    run(Kernel(find_peaks, True), batch, array, count)
    return found


def _run_bcd(
    y: np.ndarray, batch: Batch, count: int, tol: float, max_iter: int
) -> tuple[np.ndarray, np.ndarray]:
    """Find each item's z by Algorithm 1. Bad items are left for the main kernel to report."""
    found, rounds = np.zeros((count, batch.y.n)), np.zeros(count)

    def solve_item(b: int) -> None:
        n = batch.lengths[b] if batch.lengths.size else batch.y.n
        if not 1 < n <= batch.y.n or not y.size:
            return
        signal, lam = y[b % len(y), :n].astype(np.float64), batch.lam[b % len(batch.lam)]
        t = np.arange(1.0, n)
        w = np.sqrt(t * (n - t) / n) if batch.by_position else np.ones(n - 1)
        w = batch.weights[b % len(batch.weights), : n - 1] if batch.weights.size else w
        m = batch.masses[b % len(batch.masses), :n] if batch.masses.size else np.ones(n)
        largest = np.abs(signal).max()
        if 0 < largest < np.inf and lam >= 0 and (w >= 0).all() and ((m > 0) & (m < np.inf)).all():
            typical = np.median(m[[n // 4, n // 2, 3 * n // 4]])
            unit = 2.0 ** (math.frexp(typical)[1] - 1)  # z is in the main kernel's unit of mass
            with np.errstate(invalid="ignore", over="ignore"):
                limits = np.where((w > 0) & (w < np.inf), w * (lam / largest / unit), w)
            found[b, 1:n], rounds[b] = bcd.find_support(
                signal / largest, limits, m / unit, tol, max_iter
            )

    def work(chunks: Chunks) -> None:
        for first, last in chunks:
            for b in range(first, last):
                solve_item(b)

    share(work, count, 64 * count * batch.y.n * batch.y.p, torch.get_num_threads())
    return found, rounds
