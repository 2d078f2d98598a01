"""Searching for a lam at which the exact solution has a given number of change-points."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.edges import differences, magnitudes, norms
from .._core.largest import largest_strength
from .._core.problem import Problem, make_options

_SMALLEST_SHARE = 1e-13  # of lambda_max, below which jumps are rounding
_TIE = 1e-8  # change-points whose lams are this close, relatively, enter together
# The factors by which lam may fall in a step, until there are too many change-points.
_FASTEST_FALL = 0.3
_SLOWEST_FALL = 0.8


class CountSearch(NamedTuple):
    """An entry for each item."""

    change_points: list[np.ndarray]
    not_finite: list[bool]


@torch.no_grad()
def search_count(problem: Problem, *, least: int, most: int) -> CountSearch:
    """For each item, a solution's `least` to `most` change-points."""
    problem = problem._replace(y=problem.y.double())
    lambda_max = largest_strength(problem).cpu().numpy()
    u, jumps = _bisect(problem, lambda_max=np.nan_to_num(lambda_max), least=least, most=most)
    return CountSearch(
        change_points=_largest_jumps(u, jumps, most=most), not_finite=np.isnan(lambda_max).tolist()
    )


def _bisect(
    problem: Problem, *, lambda_max: np.ndarray, least: int, most: int
) -> tuple[Tensor, np.ndarray]:
    """The last solution and its jumps, of which there are too many where several tie."""
    options = make_options()
    # Shares of lambda_max: `high` has too few change-points, and `low` too many.
    low = np.zeros_like(lambda_max)
    high = np.ones_like(lambda_max)
    current = np.ones_like(lambda_max)
    settled = lambda_max == 0
    state = None
    while True:
        lam = torch.from_numpy(current * lambda_max).to(problem.y.device)
        result = problem.solve(lam, options, warm=state)
        state = result.state
        jumps = (state[:, 1:] > 0).cpu().numpy()  # (batch, n - 1)
        found = jumps.sum(1)
        settled |= (least <= found) & (found <= most)
        settled |= (found < least) & (current < _SMALLEST_SHARE)
        if settled.all():
            return result.u, jumps
        low = np.where(found > most, current, low)
        high = np.where(found < least, current, high)
        fall = np.clip(np.sqrt((found + 1) / (least + 1)), _FASTEST_FALL, _SLOWEST_FALL)
        between = np.where(low > 0, np.sqrt(low * high), high * fall)
        tied = high <= low * (1 + _TIE)
        current = np.where(settled, current, np.where(tied, low, between))
        settled |= tied


def _largest_jumps(u: Tensor, jumps: np.ndarray, *, most: int) -> list[np.ndarray]:
    """For each item, the sorted change-points of its `most` largest jumps."""
    sizes = norms(differences(u / magnitudes(u))).cpu().numpy()
    change_points = []
    for item_jumps, item_sizes in zip(jumps, sizes, strict=True):
        edges = np.flatnonzero(item_jumps)
        largest = np.argsort(-item_sizes[edges], kind="stable")[:most]
        change_points.append(np.sort(edges[largest]) + 1)
    return change_points
