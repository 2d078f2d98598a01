"""Newton's step on the reduced problem, and the conjugate gradients that the Jacobian shares."""

import triton
import triton.language as tl

from .chain import RECORD, Chain, solve_rows, update_dual
from .item import Block, only_if, real, whole
from .shared import CLOSINGS, HALVINGS, LEAST_INNOVATION, NEWTON_CG_STEPS


@triton.jit
def newton_step(c: Chain, k: Block, tolerance: Block) -> None:
    """Aim at 1 / |V_j| = 1 / l_j, close the edges that overshoot, aim again, search the line."""
    fill(c, c.s, k, real(0.0))
    aims = whole(0)
    overshoot = whole(1)
    while (overshoot > 0) & (aims <= CLOSINGS):
        for first in range(0, k, c.tile.shape[0]):
            j = first + c.tile
            z = tl.load(c.z + j * RECORD, j < k, 0.0)
            s = tl.load(c.s + j * RECORD, j < k, 0.0)
            tl.debug_barrier()
            tl.store(c.s + j * RECORD, tl.where(s <= -z, -z, 0.0), j < k)
        tl.debug_barrier()
        if aims > 0:
            solve_rows(c, k, c.s, of_means=real(0.0), keep=False)
        for first in range(0, k, c.tile.shape[0]):
            j = first + c.tile
            square = tl.load(c.square + j * RECORD, j < k, 1.0)
            limit = tl.load(c.limit + j * RECORD, j < k, 1.0)
            held = tl.load(c.product + j * RECORD, only_if(j < k, aims > 0), 0.0)
            tl.store(
                c.residual + j * RECORD, square * (tl.sqrt(square) / limit - 1.0) - held, j < k
            )
        tl.debug_barrier()
        solve_hessian(c, k, tolerance, whole(NEWTON_CG_STEPS))
        aims = aims + 1
        overshoot = whole(0)
        for first in range(0, k, c.tile.shape[0]):
            j = first + c.tile
            beyond = tl.load(c.s + j * RECORD, j < k, 0.0) < -tl.load(c.z + j * RECORD, j < k, 0.0)
            overshoot += tl.sum(beyond.to(tl.int64))
    _search_line(c, k)


@triton.jit
def _search_line(c: Chain, k: Block) -> None:
    """Halve the step until f does not rise. The last try is no step at all."""
    before = c.direction
    change = real(0.0)
    length = real(1.0)
    tries = whole(0)
    while ((tries == 0) | ~(change <= 0)) & (tries <= HALVINGS):
        for first in range(0, k, c.tile.shape[0]):
            j = first + c.tile
            z = tl.load(c.z + j * RECORD, j < k, 0.0)
            origin = tl.where(tries == 0, z, tl.load(before + j * RECORD, j < k, 0.0))
            trial = tl.maximum(origin + length * tl.load(c.s + j * RECORD, j < k, 0.0), 0.0)
            trial = tl.where(tries < HALVINGS, trial, origin)
            tl.debug_barrier()
            tl.store(before + j * RECORD, origin, j < k)
            tl.store(c.moved + j * RECORD, trial - z, j < k)
            tl.store(c.z + j * RECORD, trial, j < k)
        tl.debug_barrier()
        change += update_dual(c, k, compare=True)
        length = length * 0.5
        tries = tries + 1


@triton.jit
def fill(c: Chain, vector: Block, k: Block, value: Block) -> None:
    """Set k entries. The first barrier lets earlier readers finish."""
    tl.debug_barrier()
    for first in range(0, k, c.tile.shape[0]):
        tl.store(vector + (first + c.tile) * RECORD, value, first + c.tile < k)
    tl.debug_barrier()


@triton.jit
def combine(c: Chain, k: Block, x: Block, of_x: Block, y: Block, of_y: Block) -> None:
    """Set x to of_x x + of_y y."""
    for first in range(0, k, c.tile.shape[0]):
        j = first + c.tile
        value = of_x * tl.load(x + j * RECORD, j < k, 0.0) + of_y * tl.load(
            y + j * RECORD, j < k, 0.0
        )
        tl.debug_barrier()
        tl.store(x + j * RECORD, value, j < k)
    tl.debug_barrier()


@triton.jit
def solve_hessian(c: Chain, k: Block, tolerance: Block, max_steps: Block) -> Block:
    """Solve H s = residual, holding the entries of s that are not 0. Returns its success."""
    _fit_preconditioner(c, k)
    fill(c, c.direction, k, real(0.0))
    energy = _precondition(c, k)
    previous = real(1.0)
    steps = whole(0)
    one = real(1.0)
    goal = energy * tolerance * tolerance
    while (energy > goal) & (steps < max_steps):
        combine(c, k, c.direction, energy / previous, c.product, one)
        solve_rows(c, k, c.direction, of_means=real(0.0), keep=False)
        curvature = real(0.0)
        for first in range(0, k, c.tile.shape[0]):
            j = first + c.tile
            curvature += tl.sum(
                tl.load(c.direction + j * RECORD, j < k, 0.0)
                * tl.load(c.product + j * RECORD, j < k, 0.0)
            )
        length = tl.where(curvature > 0, energy / curvature, 0.0)
        combine(c, k, c.s, one, c.direction, length)
        combine(c, k, c.residual, one, c.product, -length)
        previous = energy
        steps = tl.where(curvature > 0, steps + 1, max_steps)
        energy = _precondition(c, k)
    return energy <= goal


@triton.jit
def _fit_preconditioner(c: Chain, k: Block) -> None:
    """The Markov matrix with H's two bands, on the edges that are not held."""
    M = real(0.0)
    h_next = real(1.0)
    link = real(1.0)
    following = k
    for back in range(k):
        j = k - 1 - back
        e = tl.load(c.e + j * RECORD)
        square = tl.load(c.square + j * RECORD)
        held = tl.load(c.s + j * RECORD) != 0
        beside = e * M * tl.load(c.overlap + j * RECORD) * link
        M = tl.load(c.inverse_pivot + j * RECORD) + e * e * M
        h = tl.where(square > 0, M * square, 1.0)
        slope = beside / h_next
        tl.store(c.slope + j * RECORD, slope)
        tl.store(
            c.precision + j * RECORD,
            tl.where(held, 0.0, 1.0 / tl.maximum(h - slope * beside, h * LEAST_INNOVATION)),
        )
        tl.store(c.following + j * RECORD, following)
        tl.store(c.preceding + following * RECORD, j, ~held)
        link = tl.where(held, beside / h, 1.0)
        h_next = tl.where(held, h_next, h)
        following = tl.where(held, following, j)
    tl.store(c.preceding + following * RECORD, whole(-1))
    tl.debug_barrier()


@triton.jit
def _precondition(c: Chain, k: Block) -> Block:
    """Set product = P^-1 residual, and return residual . product."""
    energy = real(0.0)
    for first in range(0, k, c.tile.shape[0]):
        j = first + c.tile
        precision = tl.load(c.precision + j * RECORD, j < k, 0.0)
        free = precision != 0
        after = tl.load(c.following + j * RECORD, free, k)
        before = tl.load(c.preceding + j * RECORD, free, -1)
        residual = tl.load(c.residual + j * RECORD, free, 0.0)
        slope = tl.load(c.slope + j * RECORD, free, 0.0)
        innovation = residual - slope * tl.load(c.residual + after * RECORD, after < k, 0.0)
        slope = tl.load(c.slope + before * RECORD, before >= 0, 0.0)
        earlier = tl.load(c.residual + before * RECORD, before >= 0, 0.0) - slope * residual
        carried = earlier * slope * tl.load(c.precision + before * RECORD, before >= 0, 0.0)
        tl.store(c.product + j * RECORD, innovation * precision - carried, j < k)
        energy += tl.sum(innovation * innovation * precision)
    tl.debug_barrier()
    return energy
