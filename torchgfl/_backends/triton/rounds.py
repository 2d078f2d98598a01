"""The solver's outer loop: grow the working set, solve the reduced problem, and repeat."""

from typing import NamedTuple

import triton.language as tl

from .calls import call
from .chain import merge, support_error, sweep, update_dual
from .item import Item
from .language import INF, Block, inlined, real, whole
from .newton import newton_step
from .shared import (
    FAST,
    FIRST_FLOOD,
    FLOOD_EVERY,
    INNER_STEPS,
    LOOSEST_NEWTON,
    NEXT_SHARE,
    OVERSOLVE,
    TARGET_SHARE,
    TIE_SHARE,
)
from .violators import find_violators
from .working_set import make_cuts, plan_cuts, set_limits
from .workspace import NO_ROOM, Space


class Goal(NamedTuple):
    """When the rounds stop."""

    tol: Block
    enough: Block  # at least tol: an error within this ends them
    first_target: Block  # the accuracy of the first reduced solve
    max_iter: Block


@inlined
def iterate(item: Item, c: Space, lam: Block, k: Block, goal: Goal) -> Block:
    """Go on from measured segments. Returns k or NO_ROOM, the error and the rounds."""
    planned = k
    error = real(INF)
    rounds = whole(0)
    target = goal.first_target
    while (error > goal.enough) & (rounds < goal.max_iter) & (planned <= c.capacity):
        rounds += 1
        if planned > k:
            make_cuts(item, c, k, planned)
        call(set_limits, item, c, (lam, planned))
        k, error = call(_solve_reduced, item, c, (planned, target, goal.tol))
        call(find_violators, item, c, (lam, k, real(1.0), rounds > 1))
        flood = (rounds >= FIRST_FLOOD) & (rounds % FLOOD_EVERY == 0)
        planned, ratio = plan_cuts(c, k, goal.tol + 1.0, flood)
        error = tl.maximum(error, ratio - 1.0)
        violation = tl.where(planned > k, tl.minimum(ratio - 1.0, 1.0), 0.0)
        target = violation * tl.sqrt(tl.sqrt(violation)) * NEXT_SHARE
        target = tl.maximum(target, goal.tol * TARGET_SHARE)
    cut_short = (error > goal.enough) & (rounds < goal.max_iter)
    return tl.where(cut_short, NO_ROOM, k), error, rounds


@inlined
def _solve_reduced(item: Item, c: Space, k: Block, target: Block, tol: Block) -> Block:
    """Solve the reduced problem to `target`. It ends on a sweep, which leaves no tie."""
    error = real(INF)
    steps = whole(0)
    while (error > target) & (steps < INNER_STEPS):
        steps += 1
        sweeps = whole(1)
        if steps > 1:
            before = error
            tolerance = tl.maximum(tl.sqrt(error), target * OVERSOLVE / error)
            newton_step(item, c, k, tl.minimum(tolerance, real(LOOSEST_NEWTON)))
            error, closed = support_error(c, k)
            goes_on = (error > target) & (steps < INNER_STEPS)
            sweeps = tl.where(goes_on & (closed == 0) & (error < before * FAST), 0, 1)
        if sweeps != 0:
            if sweep(item, c, k, tol * TIE_SHARE) > 0:
                k = merge(item, c, k)
            update_dual(item, c, k, compare=False)
            error, _ = support_error(c, k)
    return k, error
