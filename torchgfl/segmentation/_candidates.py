"""Over-segmenting a run with the group fused Lasso. Each function returns bounds."""

import math

import numpy as np

from .._backends.cpu.lars import find_path
from .._core.edges import edge_weights
from .._core.problem import make_options
from ._bisection import search_count
from ._noise import change_penalty
from ._partition import best_with_penalty
from ._run import Run
from ._sums import Sums, count_change_points

_SQUARED_LAM = 1.5  # as a multiple of the penalty
_ROUGH_TOL = 0.1
_FIRST_LARS_COUNT = 100
_LARS_GROWTH = 3
_LARS_SURPLUS = 4  # candidates for each bound that is worth its penalty


def first_on_path(run: Run, *, method: str, least: int, most: int | None = None) -> np.ndarray:
    """The first change-points on the path of the weighted group fused Lasso."""
    problem = run.problem(weights="position")
    edges = len(run.y) - 1
    if least >= edges:
        return run.bounds(np.arange(edges + 1))
    if method == "exact":
        if most is None:
            most = least
        (cuts,) = search_count(problem, least=least, most=most).change_points
        return run.bounds(cuts)
    (weights,) = edge_weights(problem.y, weights=None, by_position=True, lengths=None).numpy()
    cuts, _ = find_path(run.y, weights, least)
    return run.bounds(cuts)


def above_the_noise(run: Run) -> np.ndarray:
    """The jumps of a rough prox, at a lam that keeps any three-row segment worth its penalty.

    Its weights are uniform, because a short segment needs the same evidence wherever it is.
    """
    problem = run.problem(weights="uniform")
    n, p = run.y.shape
    lam = problem.strength(math.sqrt(_SQUARED_LAM * change_penalty(n=n, p=p)), "lam")
    (state,) = problem.solve(lam, make_options(tol=_ROUGH_TOL)).state.numpy()
    return run.bounds(np.flatnonzero(state > 0))


def enough_by_lars(run: Run, sums: Sums, *, penalty: float) -> np.ndarray:
    """Run LARS for longer and longer, until most of what it finds is noise."""
    k = _FIRST_LARS_COUNT
    while True:
        candidates = first_on_path(run, method="lars", least=k)
        if count_change_points(candidates) < k:
            return candidates
        if _LARS_SURPLUS * len(best_with_penalty(sums, candidates, penalty)) < k:
            return candidates
        k *= _LARS_GROWTH


def evenly_spaced(run: Run, k: int) -> np.ndarray:
    """With these among the candidates, some k of them fit any `min_length` that is possible."""
    return run.bounds(np.arange(1, k + 1) * len(run.y) // (k + 1))
