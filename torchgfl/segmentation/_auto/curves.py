"""A smooth curve through a column's variances at each scale, where few contrasts measure them.

White noise has a flat curve. Any other is 1 + A (x / (1 + x))^power with x = window / memory: it
rises as a power of the window, and levels off beyond the memory. A random walk has the power 2
and no limit to its memory. Curves are averaged by their likelihood, and columns share a prior.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

_WHITE_PRIOR = 0.7
_POWER_PRIORS = {1: 0.15, 2: 0.6, 3: 0.15, 5: 0.1}
_ENDLESS_PRIOR = 0.3  # of a memory without limit
_FIRST_ONSET = -3  # log2 of the window at which a curve has doubled
_ONSETS_AN_OCTAVE = 2
_MOST_COUNT = 300  # no curve fits real noise better than this many contrasts can tell
_PRIOR_COLUMNS = 4  # what the prior counts for, beside the columns that revise it
_PRIOR_REVISIONS = 8
_CURVE_COUNT = 30  # what the curve counts for, beside the contrasts at a scale
_MISFIT = 2.5  # standard errors, beyond which the contrasts overrule it
_MARGIN = 0.5  # standard deviations of the log variance. In a sum over columns, errors cancel.
_TINY = 1e-100


class _Family(NamedTuple):
    logs: np.ndarray  # (curves, scales), 0 at the first scale
    inverses: np.ndarray  # of the curves themselves
    prior: np.ndarray  # (curves,)


@cache
def _family(scales: int, measured: int) -> _Family:
    """The curves that begin to rise within the measured scales."""
    windows = 2.0 ** np.arange(scales)
    onsets = 2 ** np.arange(_FIRST_ONSET, measured - 0.9, 1 / _ONSETS_AN_OCTAVE)
    memories = 2.0 ** np.arange(-1, measured)
    curves = [np.ones((1, scales))]
    priors = [np.array([_WHITE_PRIOR])]
    for power, power_prior in _POWER_PRIORS.items():
        for memory in (*memories, np.inf):
            early = onsets[onsets <= 2 * memory, None]
            rise = windows / (1 + windows / memory) * (1 / early + 1 / memory)
            curves.append(1 + rise**power)
            memory_prior = (1 - _ENDLESS_PRIOR) / len(memories)
            if memory == np.inf:
                memory_prior = _ENDLESS_PRIOR
            prior = (1 - _WHITE_PRIOR) * power_prior * memory_prior
            priors.append(np.full(len(early), prior / len(early)))
    stacked = np.concatenate(curves)
    stacked /= stacked[:, :1]
    return _Family(logs=np.log(stacked), inverses=1 / stacked, prior=np.concatenate(priors))


def fit_curves(variances: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(scales, q) variances, from those measured and the degrees of freedom of each."""
    family = _family(len(counts), int(counts.any(1).cumsum().argmax()) + 1)
    trusted = counts / (1 + counts / _MOST_COUNT) + _TINY
    total = trusted.sum(0)
    log_levels = np.log(family.inverses @ (trusted * variances) / total + _TINY)  # (curves, q)
    posterior = _posterior(family.logs @ trusted + total * log_levels, family.prior)
    shape = family.logs.T @ posterior
    level = (posterior * log_levels).sum(0)
    doubt = np.sqrt(np.maximum(np.square(family.logs.T) @ posterior - shape**2, 0))
    curve = np.exp(shape + level)
    return curve * np.exp(_MARGIN * doubt / len(total) ** 0.25) * _misfit(variances / curve, counts)


def _posterior(deviances: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """(curves, q). Columns that are alike lend each other weight."""
    likelihood = np.exp((deviances.min(0) - deviances) / 2)
    q = likelihood.shape[1]
    revised = prior
    for _ in range(_PRIOR_REVISIONS if q > 1 else 0):
        votes = revised * (likelihood @ (1 / (revised @ likelihood)))
        revised = (votes + _PRIOR_COLUMNS * prior) / (q + _PRIOR_COLUMNS)
    likelihood *= revised[:, None]
    return likelihood / likelihood.sum(0)


def _misfit(ratios: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """What is left of each measured ratio to the curve, once chance is allowed for."""
    logs = np.log(np.maximum(ratios, _TINY))
    deviances = counts * (ratios - 1 - logs)
    kept = np.maximum(1 - _MISFIT**2 / np.maximum(deviances, _TINY), 0)
    return 1 + (ratios - 1) * kept * counts / (counts + _CURVE_COUNT * (ratios < 1) + _TINY)
