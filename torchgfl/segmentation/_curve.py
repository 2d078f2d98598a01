"""A run's squared error against its number of change-points, for the selection plot."""

from typing import Any, NamedTuple

import numpy as np

from ._candidates import first_on_path
from ._moves import thin
from ._partition import best_of_each_size
from ._run import Rule, Run
from ._sums import count_change_points

_LEAST_REACH = 10  # sizes beyond twice the chosen one
_MOST_REACH = 100  # sizes on either side of the chosen one
_SPARE_CANDIDATES = 100


class Curve(NamedTuple):
    label: Any  # of the group
    sizes: np.ndarray
    errors: np.ndarray
    chosen: int


def error_curve(run: Run, rule: Rule, *, bounds: np.ndarray, label: Any) -> Curve:
    """The error of the best subset of each size around that of `bounds`."""
    k = count_change_points(bounds)
    least = max(k - _MOST_REACH, 0)
    most = min(2 * k + _LEAST_REACH, k + _MOST_REACH, len(run.y) - 1)
    sums = run.sums(min_length=rule.min_length)
    on_path = first_on_path(run, method=rule.method, least=most, most=2 * most)
    thinned = thin(sums, run.bounds(on_path, bounds), size=most + _SPARE_CANDIDATES)
    candidates = run.bounds(thinned, bounds)
    most = min(most, count_change_points(candidates))
    scores = best_of_each_size(sums, candidates, least=least, most=most).scores
    sizes = np.flatnonzero(np.isfinite(scores))
    errors = np.maximum(run.sum_of_squares() - scores[sizes], 0)
    return Curve(label=label, sizes=sizes, errors=errors, chosen=k)
