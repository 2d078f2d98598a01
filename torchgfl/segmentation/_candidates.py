"""Over-segmenting a run with the group fused Lasso. Each function returns bounds."""

import numpy as np

from .._backends.cpu.lars import find_path
from .._core.edges import edge_weights
from ._bisection import search_count
from ._run import Run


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


def evenly_spaced(run: Run, k: int) -> np.ndarray:
    """With these among the candidates, some k of them fit any `min_length` that is possible."""
    return run.bounds(np.arange(1, k + 1) * len(run.y) // (k + 1))
