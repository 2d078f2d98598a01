"""The likely reason why a run did not converge, with its remedy."""

import traceback

import numpy as np
import torch

from ._domain import Domain
from ._step import State
from ._vectors import Point, Vector, as_items, from_items, is_finite, minus, norm, random_signs
from ._verdict import channel_dims

_RUNAWAY = 1e3  # times the size that x had halfway through
_NEAR = {True: 1e-5, False: 1e-9}  # relative to x, by whether the type is narrow
_HUGE = {True: 1e19, False: 1e150}  # a number whose square overflows
_FURTHER = 100.0
_LEVELS = {True: 1, False: 3}  # of going further, up to a thousandth of x
_KINKED = 0.3  # of the growth that a smooth gradient's change would have

EDGE = (
    "the minimum seems to lie on the edge of the loss's domain{refusal}. Add a constraint that "
    "keeps x where the loss and its gradient are finite, such as NonNegative() or Box(low, high)"
)
UNBOUNDED = (
    "x keeps growing, so the objective may be unbounded below or have no minimiser. Check the "
    "loss's sign, or add a constraint or a ridge term"
)
KINKED = (
    "the loss does not seem to be smooth at this scale. Use a Huber loss for absolute values, with "
    "a quadratic part that is wide enough, or start nearer"
)
NARROW = (
    "float32 has too few digits for this problem. Use float64, or centre the data. If that fails "
    "too, check that a minimiser exists"
)
ROUNDED = "even float64 has too few digits for this problem. Centre the data, or raise tol"
UNSETTLED = (
    "the penalty's prox did not settle. Check that its constraints have a point in "
    "common, or centre and rescale the features"
)
STUCK = (
    "no step lowered the objective. Check that the loss is smooth and convex, and gives the same "
    "value each time"
)


def diagnose(
    domain: Domain,
    point: Point,
    state: State,
    *,
    halfway: Vector,
    met_edge: np.ndarray,
    rounded_out: np.ndarray,
    stuck: np.ndarray,
) -> np.ndarray:
    """A sentence for each problem, which is empty where nothing seems wrong but slow progress."""
    ndim = state.age.ndim
    narrow = state.narrow
    refusal = _refusal(domain)
    near, inside = _change_nearby(domain, point, state, _NEAR[narrow])
    kinked = np.zeros_like(inside)
    for level in range(1, _LEVELS[narrow] + 1):  # x may have stopped a little way from a kink
        far, _ = _change_nearby(domain, point, state, _FURTHER**level * _NEAR[narrow])
        with np.errstate(all="ignore"):
            kinked = kinked | (inside & (far < _KINKED * _FURTHER * near))
        near = far
    with np.errstate(all="ignore"):
        size = norm(point.x, ndim)
        overflowing = ~(np.maximum(size, -point.value) < _HUGE[narrow])
        grown = (size > _RUNAWAY * norm(halfway, ndim)) & (norm(halfway, ndim) > 0)
    causes = [
        (overflowing & (point.value < 0) | grown, UNBOUNDED),
        (met_edge & (stuck | ~inside), EDGE.format(refusal=refusal)),
        (kinked, KINKED),
        (stuck & ~rounded_out & (state.slack() > 0), UNSETTLED),
        (rounded_out | stuck & narrow, NARROW if narrow else ROUNDED),
        (stuck, STUCK),
    ]
    return np.select([found for found, _ in causes], [cause for _, cause in causes], "")


def _refusal(domain: Domain) -> str:
    if domain.error is None:
        return ""
    frames = traceback.extract_tb(domain.error.__traceback__)
    first_line = str(domain.error).partition("\n")[0]
    return f" (beyond it, {frames[-1].name} raises {type(domain.error).__name__}: {first_line})"


def _change_nearby(
    domain: Domain, point: Point, state: State, distance: float
) -> tuple[np.ndarray, np.ndarray]:
    """How much the gradient differs on either side of x, and whether both are in the domain."""
    rng = np.random.default_rng(0)
    moves = []
    for x, dim in zip(point.x, channel_dims(state), strict=True):
        sizes = from_items(as_items(x, dim).abs().mean(1, keepdim=True), x.shape, dim)
        moves.append(distance * sizes * random_signs(x, rng))
    ahead = domain(list(map(torch.add, point.x, moves)))
    behind = domain(minus(point.x, moves))
    change = norm(minus(ahead.gradient, behind.gradient), state.age.ndim)
    return change, is_finite(ahead) & is_finite(behind)
