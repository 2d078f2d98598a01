"""`select="kink"`: the procedure of Bleakley & Vert, which picks among the first on the path."""

import numpy as np

from ._candidates import evenly_spaced, first_on_path
from ._partition import best_of_each_size, best_of_size, check_table
from ._run import Rule, Run
from ._sums import count_change_points

_MOST_CANDIDATES = 100
_ROWS_PER_CANDIDATE = 4
_KINK = 0.5  # a second difference of the normalised error curve
_SHORTEST_CURVE = 3  # that has a second difference
_SCORE_ROUNDING = 1e-12  # relative


def at_the_kink(run: Run, rule: Rule) -> np.ndarray:
    """The best subset of the last size at which the error curve still bends."""
    count = _candidate_count(run, rule)
    check_table(candidates=count + 2, slack=count, most=count)  # before the long search for them
    candidates = first_on_path(run, method=rule.method, least=count)
    sums = run.sums(min_length=rule.min_length)
    subsets = best_of_each_size(sums, candidates, least=0, most=count_change_points(candidates))
    scores = subsets.scores[np.isfinite(subsets.scores)][1:]
    return subsets.bounds(_last_kink(scores, perfect_score=run.sum_of_squares()))


def on_path_with_count(run: Run, rule: Rule, *, k: int) -> np.ndarray:
    """The best k of the same candidates."""
    candidates = first_on_path(run, method=rule.method, least=max(k, _candidate_count(run, rule)))
    if count_change_points(candidates) < k or rule.min_length > 1:
        candidates = run.bounds(candidates, evenly_spaced(run, k))
    return best_of_size(run.sums(min_length=rule.min_length), candidates, k)


def _candidate_count(run: Run, rule: Rule) -> int:
    n = len(run.y)
    if rule.most is None:
        return min(_MOST_CANDIDATES, max(n // _ROWS_PER_CANDIDATE, 1))
    return min(rule.most, n - 1)


def _last_kink(scores: np.ndarray, *, perfect_score: float) -> int:
    """A number of change-points, from the best scores with 1, 2, ... of them."""
    if len(scores) < _SHORTEST_CURVE or scores[-1] <= scores[0]:
        return min(len(scores), 1)
    # With no error left the curve would go on flat, and the last size is a kink too.
    perfect = scores >= perfect_score * (1 - _SCORE_ROUNDING)
    if perfect[-1]:
        return int(perfect.argmax()) + 1
    errors = (scores[-1] - scores) / (scores[-1] - scores[0]) * (len(scores) - 1) + 1
    bends = np.flatnonzero(np.diff(errors, 2) > _KINK)
    if len(bends) == 0:
        return 1
    return int(bends[-1]) + 2  # the first second difference is centred on two change-points
