"""The reduced problem: one number z per edge of the working set. Symbols as in docs/algorithm.md.

With k edges there are segments 0..k, and edge j joins segments j and j + 1.
"""

import math
from typing import NamedTuple

from .item import EPS
from .jit import NO, ZERO, inline, spliced, step
from .lanes import Lanes, Pointer, Rows, total, zeros

_HALVINGS, _CLOSINGS = 12, 6


class Chain(NamedTuple):
    """The working set and its scratch space, with room for `capacity` segments."""

    capacity: int
    groups: int
    start: Pointer  # (k + 2,): segment j is rows start[j] to start[j + 1] - 1
    r: Pointer  # (k + 1,): 1 / mass
    size: Pointer  # (k + 1,): about |a|, which sets the rounding error
    a: Rows  # (k + 1, p): means
    z: Pointer  # (k,)
    limit: Pointer  # (k,): l
    V: Rows  # (k, p): the dual, with rows -1 and k zero
    square: Pointer  # (k,): |V_j|^2
    overlap: Pointer  # (k,): V_j . V_{j+1}
    inverse_pivot: Pointer  # (k,): with e, the factors of T + diag z
    e: Pointer  # (k,)
    W: Rows  # (k + 1, p): scratch, as are the rest, of shape (k + 1,)
    moved: Pointer
    s: Pointer
    residual: Pointer
    direction: Pointer
    product: Pointer
    slope: Pointer
    precision: Pointer
    before: Pointer


@inline
def fitted(chain: Chain, means: Rows, dual: Rows, j: int, c: int) -> Lanes:
    """The value on segment j that goes with these means and this dual."""
    return means[j, c] + (dual[j, c] - dual[j - 1, c]) * chain.r[j]


@step
def sweep(chain: Chain, k: int, tie: float) -> None:
    """Minimise exactly in each z_j in turn. An edge whose pull is within `tie` of l gets z = 0."""
    a, r, z, B, right_variance = chain.a, chain.r, chain.z, chain.W, chain.s
    sB = r[k]
    for c in range(chain.groups):
        B[k, c] = a[k, c]
    for j in range(k - 1, 0, -1):
        right_variance[j] = sB
        gain = r[j] / (sB + z[j] + r[j])
        sB = (sB + z[j]) * gain
        for c in range(chain.groups):
            B[j, c] = a[j, c] + (B[j + 1, c] - a[j, c]) * gain
    right_variance[0] = sB

    A, sA, gain = chain.W, r[0], 0.0  # A takes row 0, which B leaves free
    for c in range(chain.groups):
        A[0, c] = zeros()
    for j in range(k):
        squares = zeros()
        for c in range(chain.groups):
            left = a[j, c] + (A[0, c] - a[j, c]) * gain
            A[0, c] = left
            difference = B[j + 1, c] - left
            squares += difference * difference
        distance, variance = math.sqrt(total(squares)), sA + right_variance[j]
        best = distance * (1.0 / chain.limit[j]) - variance
        rounding = EPS * (chain.size[j] + chain.size[j + 1])
        z[j] = best if best > tie * variance and distance > rounding else 0.0
        gain = r[j + 1] / (sA + r[j + 1] + z[j])
        sA = (sA + z[j]) * gain


@step
def merge(chain: Chain, k: int) -> int:
    """Drop the edges with z = 0, joining their segments. Returns the number of edges left."""
    a, r = chain.a, chain.r
    kept = 0
    for j in range(k):
        if chain.z[j] == 0.0:
            share = r[kept] / (r[kept] + r[j + 1])
            for c in range(chain.groups):
                a[kept, c] += (a[j + 1, c] - a[kept, c]) * share
            r[kept] = share * r[j + 1]
            chain.size[kept] = max(chain.size[kept], chain.size[j + 1])
        else:
            if kept < j:
                move_edge(chain, j, kept)
                move_segment(chain, j + 1, kept + 1)
            kept += 1
    chain.start[kept + 1] = chain.start[k + 1]
    return kept


@inline
def move_edge(chain: Chain, source: int, target: int) -> None:
    chain.z[target], chain.limit[target] = chain.z[source], chain.limit[source]
    chain.start[target + 1] = chain.start[source + 1]


@inline
def move_segment(chain: Chain, source: int, target: int) -> None:
    chain.r[target], chain.size[target] = chain.r[source], chain.size[source]
    for c in range(chain.groups):
        chain.a[target, c] = chain.a[source, c]


@step
def update_dual(chain: Chain, k: int) -> float:
    """Factor T + diag z and set V = M G.

    If z has just moved by `chain.moved`, the result is 2 (f(z) - f(z - moved)), less its
    rounding error. It comes from an identity: subtracting two values of f would lose every digit.
    """
    a, r, V, W = chain.a, chain.r, chain.V, chain.W
    for c in range(chain.groups):
        W[-1, c] = V[k, c] = zeros()
    s, e = r[0], 0.0
    for j in range(k):
        for c in range(chain.groups):
            W[j, c] = a[j + 1, c] - a[j, c] + W[j - 1, c] * e
        inverse_pivot = 1.0 / (s + (chain.z[j] + r[j + 1]))
        e = r[j + 1] * inverse_pivot
        s = ((s + chain.z[j]) * r[j + 1]) * inverse_pivot
        chain.inverse_pivot[j], chain.e[j] = inverse_pivot, e
    change = 0.0
    for j in range(k - 1, -1, -1):
        inverse_pivot, e = chain.inverse_pivot[j], chain.e[j]
        squares = with_next = with_old = zeros()
        for c in range(chain.groups):
            v = W[j, c] * inverse_pivot + V[j + 1, c] * e
            squares += v * v
            with_next += v * V[j + 1, c]
            with_old += v * V[j, c]
            V[j, c] = v
        chain.square[j], chain.overlap[j] = total(squares), total(with_next)
        bound, moved = chain.limit[j] * chain.limit[j], chain.moved[j]
        change += moved * (bound - total(with_old)) - 8.0 * EPS * abs(moved) * bound
    return change


@step
def support_error(chain: Chain, k: int) -> float:
    """The largest | |V_j| / l_j - 1 | beyond rounding. Where z_j = 0 only an excess counts."""
    error = 0.0
    for j in range(k):
        bound = chain.limit[j] * chain.limit[j]
        if abs(chain.square[j] - bound) <= error * bound:  # spares most square roots
            continue
        excess = math.sqrt(chain.square[j]) - chain.limit[j]
        excess = abs(excess) if chain.z[j] > 0.0 else excess
        neighbours = chain.limit[max(j - 1, 0)] + chain.limit[min(j + 1, k - 1)]
        error = max(error, (excess - 4.0 * EPS * neighbours) / chain.limit[j])
    return error


@spliced
def newton_step(chain: Chain, k: int, tolerance: float) -> bool:
    """Take a projected Newton step on 1 / |V_j| = 1 / l_j. Returns whether it was a plain one."""
    z, s, before = chain.z, chain.s, chain.before
    for j in range(k):
        before[j], s[j] = z[j], 0.0
    _aim(chain, k, tolerance, NO)
    change = _move(chain, k, 1.0)
    if change <= 0.0:
        return True
    # Two nearly equal edges trade z in a huge step, of which clipping undoes only one side. So
    # close the edges that overshot, and aim again with the others.
    _move(chain, k, 0.0)
    for _ in range(_CLOSINGS):
        if not _close_overshooting(chain, k):
            break
        _aim(chain, k, tolerance, not NO)
    change, length = 0.0, 1.0
    for _ in range(_HALVINGS):
        change += _move(chain, k, length)
        if change <= 0.0:
            return False
        length *= 0.5
    _move(chain, k, 0.0)
    return False


@step
def _aim(chain: Chain, k: int, tolerance: float, closing: bool) -> None:
    """Solve for Newton's direction s. If `closing`, the entries already in s are held."""
    for j in range(k):
        chain.residual[j] = chain.square[j] * (math.sqrt(chain.square[j]) / chain.limit[j] - 1.0)
    solve_hessian(chain, k, tolerance, ZERO + 100, closing)


@inline
def _close_overshooting(chain: Chain, k: int) -> bool:
    """Keep in s only the steps to z = 0. Returns False, and changes nothing, if none is new."""
    found = False
    for j in range(k):
        found |= chain.s[j] < -chain.before[j]
    for j in range(k if found else 0):
        chain.s[j] = -chain.before[j] if chain.s[j] <= -chain.before[j] else 0.0
    return found


@step
def _move(chain: Chain, k: int, length: float) -> float:
    """Go `length` along s from `before`, clipped at 0. Returns twice the change in f."""
    for j in range(k):
        trial = max(chain.before[j] + length * chain.s[j], 0.0) if length else chain.before[j]
        chain.moved[j], chain.z[j] = trial - chain.z[j], trial
    return update_dual(chain, k)


@step
def solve_hessian(chain: Chain, k: int, tolerance: float, max_steps: int, holding: bool) -> bool:
    """Solve H s = residual by conjugate gradients. Returns whether the tolerance was reached.

    If `holding`, the entries of s that are not 0 keep their value, and lose their equations.
    """
    s, residual, direction, product = chain.s, chain.residual, chain.direction, chain.product
    for j in range(k):
        s[j] = direction[j] = s[j] if holding else 0.0
    if holding:
        _apply_hessian(chain, k)
        for j in range(k):
            residual[j] -= product[j]
            direction[j] = 0.0
    _fit_preconditioner(chain, k)
    goal, previous = 0.0, 1.0
    for done in range(max_steps + 1):
        energy = _precondition(chain, k)
        if done == 0:
            goal = energy * tolerance * tolerance
        if energy <= goal or done == max_steps:
            return energy <= goal
        momentum, previous = energy / previous, energy
        for j in range(k):
            direction[j] = product[j] + momentum * direction[j]
        curvature = _apply_hessian(chain, k)
        if not curvature > 0.0:
            break
        length = energy / curvature
        for j in range(k):
            s[j] += length * direction[j]
            residual[j] -= length * product[j]
    return False


@inline
def _fit_preconditioner(chain: Chain, k: int) -> None:
    """Fit the Markov matrix with H's two bands: its inverse is L' diag(precision) L.

    L has ones on its diagonal, and -slope_j between edge j and the next edge that is not held.
    """
    M_next, h_next, link = 0.0, 1.0, 1.0
    for j in range(k - 1, -1, -1):
        M_beside = chain.e[j] * M_next
        M_next = chain.inverse_pivot[j] + chain.e[j] * M_beside
        h = M_next * chain.square[j] if chain.square[j] > 0.0 else 1.0
        beside = M_beside * chain.overlap[j] * link
        if chain.s[j] != 0.0:
            chain.precision[j], link = 0.0, beside / h
        else:
            chain.slope[j] = beside / h_next
            chain.precision[j] = 1.0 / max(h - chain.slope[j] * beside, 16.0 * EPS * h)
            h_next, link = h, 1.0


@inline
def _precondition(chain: Chain, k: int) -> float:
    """Set product = P^-1 residual, and return residual . product."""
    energy, following, residual_next, scaled_next = 0.0, k, 0.0, 0.0
    for j in range(k - 1, -1, -1):
        chain.product[j] = 0.0
        if chain.precision[j] != 0.0:
            innovation = chain.residual[j] - chain.slope[j] * residual_next
            scaled = innovation * chain.precision[j]
            chain.product[following] = scaled_next - scaled * chain.slope[j]
            energy += scaled * innovation
            following, residual_next, scaled_next = j, chain.residual[j], scaled
    chain.product[following] = scaled_next
    return energy


@step
def _apply_hessian(chain: Chain, k: int) -> float:
    """Set product = H direction with one tridiagonal solve, and return direction . product."""
    V, W = chain.V, chain.W
    for c in range(chain.groups):
        W[-1, c] = W[k, c] = zeros()
    e = 0.0
    for j in range(k):
        x = chain.direction[j]
        for c in range(chain.groups):
            W[j, c] = V[j, c] * x + W[j - 1, c] * e
        e = chain.e[j]
    back_substitute(chain, k)
    curvature = 0.0
    for j in range(k):
        curvature += chain.direction[j] * chain.product[j]
    return curvature


@inline
def back_substitute(chain: Chain, k: int) -> None:
    """Finish a solve with T + diag z in W, and set product_j = V_j . W_j."""
    W = chain.W
    for j in range(k - 1, -1, -1):
        inverse_pivot, e, products = chain.inverse_pivot[j], chain.e[j], zeros()
        for c in range(chain.groups):
            w = W[j, c] * inverse_pivot + W[j + 1, c] * e
            W[j, c] = w
            products += w * chain.V[j, c]
        chain.product[j] = total(products)
