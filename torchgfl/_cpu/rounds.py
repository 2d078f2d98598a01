"""The solver's outer loop: grow the working set, solve the reduced problem, and repeat."""

import math

import numpy as np

from .._status import CONVERGED, KKT_ERROR, ROUNDS, STATUS, UNFINISHED
from .blocks import Blocks
from .chain import Chain, merge, newton_step, support_error, sweep, update_dual
from .item import Item, row_of
from .jit import ZERO, inline, spliced, step
from .lanes import Pointer, zeros
from .working_set import find_violators, insert, measure_segment, propose, seed_edges, set_edge
from .workspace import Scan

NO_ROOM = -1
_ROUGH = 1e-7  # a caller with a looser tol has no use for polishing
_INNER_STEPS, _POLISHES, _MARGIN = 30, 2, 1000.0
_PATIENT_ROUNDS = 24


@step
def start(item: Item, blocks: Blocks, chain: Chain, scan: Scan, warm: np.ndarray, b: int) -> int:
    """Set up the first working set: the warm start's support, or edges where the signal is busy."""
    if warm.size:
        k, z = ZERO, row_of(warm, b)
        for t in range(1, item.n):
            if 0.0 < z[t] < math.inf:
                k = propose(item, chain, scan, k, t)
    else:
        k = seed_edges(item, blocks, chain, scan)
    if k >= chain.capacity:
        return NO_ROOM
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
def iterate(
    item: Item, blocks: Blocks, chain: Chain, scan: Scan, k: int, target: float, enough: float,
    tol: float, max_iter: int, report: Pointer,
) -> int:  # fmt: skip
    """Alternate between the reduced problem and the search for violators.

    `target` is the accuracy of the first reduced solve. An error within `enough` ends it early,
    as unfinished. Returns the final k.
    """
    for done in range(1, max(max_iter, 1) + 1):
        k, error, settled = _descend(chain, k, target if max_iter else math.inf, tol)
        # Periodic signals gain one edge a round, unless their segments are cut everywhere at once.
        flood = done >= _PATIENT_ROUNDS and done % 8 == 0
        count, violation = find_violators(item, blocks, chain, scan, k, tol, flood)
        report[KKT_ERROR], report[ROUNDS] = max(error, violation), done
        if (
            (count == 0 and error <= tol and settled)
            or tol < report[KKT_ERROR] <= enough
            or done >= max_iter
        ):
            break
        if k + count >= chain.capacity:
            return NO_ROOM
        insert(item, blocks, chain, scan, k, count)
        k += count
        target = max(0.5 * min(violation, 1.0) ** 1.25, 0.1 * tol) if count else 0.1 * tol
    report[STATUS] = CONVERGED if report[KKT_ERROR] <= tol else UNFINISHED
    if not settled:  # edges that Newton's step closed must not leave jumps of rounding size
        k = merge(chain, k)
        update_dual(chain, k)
    return k


@spliced
def _descend(chain: Chain, k: int, target: float, tol: float) -> tuple[int, float, bool]:
    """Solve the reduced problem to `target`. Returns k, the error, and whether no tie is left."""
    error, smooth, polishes = 0.0, False, 0
    for _ in range(_INNER_STEPS):
        if not smooth:
            if k:
                sweep(chain, k, 0.5 * tol)
            k = merge(chain, k)
            update_dual(chain, k)
            error = support_error(chain, k)
            if error <= target:
                # An edge not far above the error may be a tie, which more accuracy will drop.
                clear = _edges_exceed(chain, k, _MARGIN * error) or polishes == _POLISHES
                if clear or target > tol or tol > _ROUGH:
                    return k, error, clear or tol > _ROUGH
                polishes += 1
        before, goal = error, target / error if error > target else 0.0
        full = newton_step(chain, k, min(0.3, max(math.sqrt(error), 0.1 * goal)))
        error = support_error(chain, k)
        clear = _edges_exceed(chain, k, 2.0 * tol + _MARGIN * min(error, tol))
        if error <= target and (clear or target > tol):
            return k, error, clear
        smooth = full and clear and error < 0.3 * before
    return k, error, False


@inline
def _edges_exceed(chain: Chain, k: int, size: float) -> bool:
    """Whether dropping any edge would raise its |V| / l by more than `size`."""
    clear = True
    for j in range(k):
        clear &= chain.z[j] * chain.inverse_pivot[j] > size
    return clear
