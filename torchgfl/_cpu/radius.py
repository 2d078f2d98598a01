"""Projection: find the lam at which the solution's total variation equals a radius.

The total variation falls as lam grows. Newton's method starts on rough solves, and
ends as a bracketed search on exact ones.
"""

import math

from .._status import CONVERGED, KKT_ERROR, ROUNDS, STATUS, UNFINISHED
from .blocks import Blocks
from .chain import Chain, back_substitute, merge, solve_hessian, update_dual
from .item import Item, row_distance, weight_at, with_lam
from .jit import NO, ZERO, inline, spliced, step
from .lanes import Pointer, zeros
from .rounds import NO_ROOM, iterate
from .working_set import set_edge
from .workspace import Scan

_ROUGH_STEPS = 12
_LONGEST_STEP = 8.0  # as a factor on lam


@step
def strength_to_start(item: Item, radius: float, energy: float) -> float:
    """0 if the signal is inside the ball, inf for radius 0, and otherwise a first guess at lam."""
    variation, weights, squares, count = 0.0, 0.0, 0.0, 0
    for t in range(1, item.n):
        w = weight_at(item, t)
        if 0.0 < w < math.inf:
            variation += w * row_distance(item, t)
            weights, squares, count = weights + w, squares + w * w, count + 1
            if variation > 2.0 * radius and not item.has_weights:
                weights, count = weight_at(item, item.n // 2), 1
                break
    if variation <= radius and not (item.has_weights and count and _breaks_a_ban(item, radius)):
        return 0.0
    if radius < variation <= 2.0 * radius:  # near lam = 0, a rough signal loses about 2 w^2 an edge
        return (variation - radius) / (2.0 * squares)
    return math.sqrt(energy) * count / weights if radius > 0.0 else math.inf  # noise's lambda_max


@inline
def _breaks_a_ban(item: Item, radius: float) -> bool:
    """Whether y jumps where a weight forbids it. Closing that jump can widen the others."""
    banned = False
    for t in range(1, item.n):
        banned |= item.weights[t - 1] == math.inf and row_distance(item, t) > 0.0
    return banned and radius < math.inf


@spliced
def meet_radius(
    item: Item, blocks: Blocks, chain: Chain, scan: Scan, k: int, radius: float, tol: float,
    max_iter: int, report: Pointer,
) -> tuple[int, Item]:  # fmt: skip
    """Solve at the lam that meets the radius. Returns k, and the item with that lam."""
    lowest = item.lam * 2.0**-80
    if k and chain.z[0] > 0.0:  # a warm start's z tells its lam
        update_dual(chain, k)
        item = _set_strength(item, chain, k, _implied_strength(item, chain, k))
    low, high, move = 0.0, math.inf, 1.0
    for done in range(1, max_iter + 1):
        rough = done <= _ROUGH_STEPS and abs(move) > 1e-4 and done < max_iter
        enough = 0.2 * min(move * move, 1.0) if rough else tol
        k = iterate(
            item,
            blocks,
            chain,
            scan,
            k,
            max(0.1 * min(move * move, 1.0), 0.1 * tol),
            enough,
            tol,
            max_iter,
            report,
        )
        if k == NO_ROOM:
            break
        exact, report[ROUNDS] = report[STATUS] == CONVERGED, done
        variation, slope = _variation_and_slope(item, chain, k, 1e-2 if rough else 1e-6)
        if exact:
            low, high = (item.lam, high) if variation > radius else (low, item.lam)
        move = (radius - variation) / slope if slope < 0.0 else -_LONGEST_STEP
        if exact and (abs(move) <= tol or high <= low * (1.0 + tol) or high < lowest):
            if abs(move) <= tol:  # the last step is short enough to need no solve after it
                item = _predict(item, chain, k, item.lam * (1.0 + move))
                k = merge(chain, k)
                update_dual(chain, k)
            return k, with_lam(item, 0.0) if high < lowest else item
        if done == max_iter or not (exact or rough):
            break
        # A step linear in lam would overshoot far on the way down, where the variation bends up.
        factor = 1.0 + move if variation > 0.8 * radius else math.exp(move)
        lam = item.lam * max(1.0 / _LONGEST_STEP, min(factor, _LONGEST_STEP))
        if not low < lam < high:
            lam = math.sqrt(item.lam) * math.sqrt(high if lam >= high else low)
        item = _predict(item, chain, k, lam)
    report[KKT_ERROR], report[STATUS] = max(report[KKT_ERROR], abs(move)), UNFINISHED
    return k, item


@inline
def _implied_strength(item: Item, chain: Chain, k: int) -> float:
    """The mean of |V_j| / w_j over the jumps, weighted by their part in the total variation."""
    work = variation = 0.0
    for j in range(k):
        w = weight_at(item, chain.start[j + 1])
        work += chain.z[j] * chain.square[j] if w > 0.0 else 0.0
        variation += chain.z[j] * math.sqrt(chain.square[j]) * w
    lam = work / variation
    return lam if item.lam * 2.0**-30 < lam < math.inf else item.lam


@step
def _variation_and_slope(item: Item, chain: Chain, k: int, tolerance: float) -> tuple[float, float]:
    """The total variation, and its derivative in log(lam).

    Jump j has size z_j l_j, and its derivative is -s_j l_j, where H s = rowdot(V, M T V).
    """
    V, W, r = chain.V, chain.W, chain.r
    for c in range(chain.groups):
        W[-1, c] = W[k, c] = zeros()
    e = 0.0
    for j in range(k):
        for c in range(chain.groups):
            bend = (V[j, c] - V[j - 1, c]) * r[j] - (V[j + 1, c] - V[j, c]) * r[j + 1]
            W[j, c] = bend + W[j - 1, c] * e
        e = chain.e[j]
    back_substitute(chain, k)
    for j in range(k):
        chain.residual[j] = chain.product[j]
    solve_hessian(chain, k, tolerance, ZERO + 100, NO)
    variation = slope = 0.0
    for j in range(k):
        scale = weight_at(item, chain.start[j + 1]) * math.sqrt(chain.square[j])
        variation += scale * chain.z[j]
        slope -= scale * chain.s[j]
    return variation, slope


@step
def _predict(item: Item, chain: Chain, k: int, lam: float) -> Item:
    """Move to another lam, taking the size of each jump to be linear in it."""
    ratio = lam / item.lam
    for j in range(k):
        if weight_at(item, chain.start[j + 1]) > 0.0:
            chain.z[j] = max(chain.z[j] - chain.s[j] * (ratio - 1.0), 0.0) / ratio
    return _set_strength(item, chain, k, lam)


@step
def _set_strength(item: Item, chain: Chain, k: int, lam: float) -> Item:
    item = with_lam(item, lam)
    for j in range(k):
        set_edge(item, chain, j, chain.start[j + 1], chain.z[j])
    return item
