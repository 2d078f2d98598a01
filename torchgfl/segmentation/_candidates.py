"""Over-segmenting a run with the group fused Lasso. Each function returns bounds."""

import math

import numpy as np

from .._backends.cpu.lars import find_path
from .._core.edges import edge_weights
from .._core.problem import make_options
from . import _noise, _partition
from ._paths import search_count
from ._run import Run


def first_on_path(run: Run, method: str, least: int, most: int | None = None) -> np.ndarray:
    """The first change-points on the path of the weighted group fused Lasso."""
    problem = run.problem("position")
    edges = len(run.y) - 1
    if least >= edges:
        return run.bounds(np.arange(edges + 1))
    if method == "exact":
        return run.bounds(search_count(problem, least, least if most is None else most)[0][0])
    weights = edge_weights(problem.y, None, True, None)[0].numpy()
    return run.bounds(find_path(run.y, weights, least)[0])


def above_the_noise(run: Run) -> np.ndarray:
    """The jumps of a rough prox, at a lam that keeps any three-row segment worth its price.

    Its weights are uniform, because a short segment needs the same evidence wherever it is.
    """
    problem = run.problem("uniform")
    n, p = run.y.shape
    lam = problem.strength(math.sqrt(1.5 * _noise.price_of_a_change(n, p)), "lam")
    state = problem.solve(lam, make_options(tol=0.1)).state
    return run.bounds(np.flatnonzero(state[0].numpy() > 0))


def enough_by_lars(run: Run, sums: _partition.Sums, price: float) -> np.ndarray:
    """Run LARS for longer and longer, until most of what it finds is noise."""
    k = 100
    while True:
        pool = first_on_path(run, "lars", k)
        if len(pool) - 2 < k or 4 * len(_partition.best_at_a_price(sums, pool, price)) < k:
            return pool
        k *= 3
