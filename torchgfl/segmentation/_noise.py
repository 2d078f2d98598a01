"""The noise that a segmentation leaves: its size, its correlations, and the gain it can fake."""

import math
from typing import NamedTuple

import numpy as np

from ._residuals import Residuals, sum_residuals
from ._run import Run

_FEW_DEGREES_OF_FREEDOM = 6
_LARGEST_SQUARED_CORRELATION = 0.99  # so that no estimate counts as exact
# These two keep the penalty finite when almost no degrees of freedom are left.
_LEAST_DIVISOR = 0.5
_LARGEST_EXPONENT = 12


class Noise(NamedTuple):
    """First-order autoregressive noise."""

    long_run_variance: np.ndarray  # (p,): of a long mean, times its length
    innovation_variance: np.ndarray  # (p,): of a residual, given the one before
    autocorrelation: float  # of neighbouring residuals, averaged over the channels
    cross_correlation: float  # the sum of the squared correlations between different channels
    penalty: float  # the gain, in long-run variances, that a change-point has to beat


def change_penalty(
    *, n: float, p: int, cross_correlation: float = 0.0, degrees_of_freedom: float = math.inf
) -> float:
    """A bound that the gain of cutting pure noise passes with probability under 1 / (2 n) a place.

    It is the tail bound of Laurent & Massart (2000) for a weighted chi-squared.
    """
    x = math.log(2 * n)
    penalty = (
        p + 2 * math.sqrt(x * (p + cross_correlation)) + 2 * x * (1 + math.sqrt(cross_correlation))
    )
    if degrees_of_freedom == math.inf:
        return penalty
    # The variances are estimates, so widen it as Student's t widens a normal.
    exponent = penalty / p / max(degrees_of_freedom - 1, _LEAST_DIVISOR)
    return p * degrees_of_freedom * math.expm1(min(exponent, _LARGEST_EXPONENT))


def fit_noise(run: Run, *, bounds: np.ndarray, sloped: np.ndarray, pooled: bool) -> Noise:
    """Describe the residuals of a segmentation as first-order autoregressive noise.

    If `pooled`, all channels are given their mean variance.
    """
    n, p = run.y.shape
    residuals = sum_residuals(run, bounds=bounds, sloped=sloped)
    k = len(sloped) - 1  # the change-points were fitted too
    degrees_of_freedom = np.maximum(residuals.degrees_of_freedom - k / p, 1)
    variance = _variance(residuals, degrees_of_freedom)
    autocorrelation = _autocorrelation(residuals, degrees_of_freedom, largest=1 - 1 / n)
    innovation_variance = variance * (1 - autocorrelation**2)
    long_run_variance = variance * (1 + autocorrelation) / (1 - autocorrelation)
    mean_autocorrelation = autocorrelation.mean()
    cross_correlation = _cross_correlation(residuals.sample, mean_autocorrelation)
    if pooled and long_run_variance.any():
        # A loud channel then outweighs the rest, as correlated ones do.
        mean_variance = long_run_variance.mean()
        cross_correlation += float(np.square(long_run_variance / mean_variance - 1).sum())
        long_run_variance = np.full(p, mean_variance)
        innovation_variance = np.full(p, innovation_variance.mean())
    return Noise(
        long_run_variance=long_run_variance,
        innovation_variance=innovation_variance,
        autocorrelation=float(mean_autocorrelation),
        cross_correlation=cross_correlation,
        penalty=change_penalty(
            n=n,
            p=p,
            cross_correlation=cross_correlation,
            degrees_of_freedom=float(np.median(degrees_of_freedom)),
        ),
    )


def _variance(residuals: Residuals, degrees_of_freedom: np.ndarray) -> np.ndarray:
    variance = residuals.squares / degrees_of_freedom
    if len(variance) == 1:
        return variance
    # Among many channels, one with a few values can look quiet by luck.
    few = degrees_of_freedom < _FEW_DEGREES_OF_FREEDOM
    return np.where(few, np.maximum(variance, 1), variance)


def _autocorrelation(
    residuals: Residuals, degrees_of_freedom: np.ndarray, *, largest: float
) -> np.ndarray:
    """(p,): at lag one, between 0 and `largest`."""
    within = residuals.squares / np.maximum(residuals.degrees_of_freedom, 1)
    known = (within > 0) & (residuals.steps > 0)
    autocorrelation = np.zeros(len(within))
    if known.any():
        raw = 1 - residuals.squared_steps[known] / residuals.steps[known] / (2 * within[known])
        autocorrelation[known] = np.clip(_shrunk(raw, degrees_of_freedom[known]), 0, largest)
    return autocorrelation


def _shrunk(correlations: np.ndarray, degrees_of_freedom: np.ndarray) -> np.ndarray:
    """Short channels borrow strength from each other, as far as they seem alike."""
    squared = np.minimum(correlations**2, _LARGEST_SQUARED_CORRELATION)
    sampling_variance = (1 - squared) / degrees_of_freedom
    true_variance = max(correlations.var() - sampling_variance.mean(), 0.0)
    common = correlations.mean()
    return common + (correlations - common) * true_variance / (true_variance + sampling_variance)


def _cross_correlation(sample: np.ndarray, autocorrelation: float) -> float:
    """The sum of squared correlations between different channels, less what chance gives."""
    lengths = np.linalg.norm(sample, axis=0)
    unit = sample[:, lengths > 0] / lengths[lengths > 0]
    rows, p = unit.shape
    if p <= rows:  # both products have the same sum of squares, so take the smaller
        gram = unit.T @ unit
    else:
        gram = unit @ unit.T
    chance = p * (p - 1) / max(rows - 1, 1) * (1 + autocorrelation**2) / (1 - autocorrelation**2)
    return max(float(np.square(gram).sum()) - p - chance, 0.0)
