"""The noise that a segmentation leaves: its size, its memory, and how large a gain it can fake."""

import math
from typing import NamedTuple

import numpy as np

from .._utils.jit import entry

_SAMPLE = 2000  # rows are enough for correlations


class Noise(NamedTuple):
    variance: np.ndarray  # (p,): of a long mean, times its length
    price: float  # the gain, in those units, that a change-point has to beat
    memory: float  # the mean correlation of neighbouring residuals
    surprise: np.ndarray  # (p,): the variance of a residual, given the one before
    coupling: float  # see `price_of_a_change`


def price_of_a_change(n: float, p: int, coupling: float = 0.0, freedom: float = math.inf) -> float:
    """A bound that the gain of cutting pure noise passes with probability under 1 / (2 n) a place.

    It is the tail bound of Laurent & Massart (2000) for a weighted chi-squared. `coupling` is the
    sum of the squared correlations between different channels.
    """
    x = math.log(2 * n)
    price = p + 2 * math.sqrt(x * (p + coupling)) + 2 * x * (1 + math.sqrt(coupling))
    if freedom == math.inf:
        return price
    # The variances are estimates, so widen it as Student's t widens a normal.
    return p * freedom * math.expm1(min(price / p / max(freedom - 1, 0.5), 12))


def fit_noise(
    y: np.ndarray,
    w: np.ndarray,
    t: np.ndarray,
    bounds: np.ndarray,
    sloped: np.ndarray,
    pooled: bool,
) -> Noise:
    """Describe the residuals of a segmentation as first-order autoregressive noise.

    If `pooled`, all channels are given their mean variance.
    """
    n, p = y.shape
    every = max(len(y) // _SAMPLE, 1)
    sample = np.zeros((-(-n // every), p))
    squares, freedom, steps, pairs = _residuals(y, w, t, bounds, sloped, sample, every)
    within = squares / np.maximum(freedom, 1)
    freedom = np.maximum(freedom - (len(bounds) - 2) / p, 1)  # the change-points were fitted too
    variance = squares / freedom
    if p > 1:  # among many channels, one with a few values can look quiet by luck
        variance = np.where(freedom < 6, np.maximum(variance, 1), variance)
    known = (within > 0) & (pairs > 0)
    memory = np.zeros(p)
    if known.any():
        raw = 1 - steps[known] / pairs[known] / (2 * within[known])
        # Short channels borrow strength from each other, as far as they seem alike.
        error = (1 - np.minimum(raw**2, 0.99)) / freedom[known]
        common = raw.mean()
        real = max(raw.var() - error.mean(), 0.0)
        memory[known] = np.clip(common + (raw - common) * real / (real + error), 0, 1 - 1 / n)
    surprise = variance * (1 - memory**2)
    variance = variance * (1 + memory) / (1 - memory)
    coupling = _coupling(sample, memory)
    if pooled and variance.any():  # a loud channel then outweighs the rest, as correlated ones do
        coupling += float(np.square(variance / variance.mean() - 1).sum())
        variance = np.full(p, variance.mean())
        surprise = np.full(p, surprise.mean())
    price = price_of_a_change(n, p, coupling, float(np.median(freedom)))
    return Noise(variance, price, float(memory.mean()), surprise, coupling)


def _coupling(residuals: np.ndarray, memory: np.ndarray) -> float:
    """The sum of squared correlations between different channels, less what chance gives."""
    lengths = np.linalg.norm(residuals, axis=0)
    unit = residuals[:, lengths > 0] / lengths[lengths > 0]
    rows, p = unit.shape
    gram = unit.T @ unit if p <= rows else unit @ unit.T
    chance = p * (p - 1) / max(rows - 1, 1) * (1 + memory.mean() ** 2) / (1 - memory.mean() ** 2)
    return max(float(np.square(gram).sum()) - p - chance, 0.0)


@entry
def _residuals(
    y: np.ndarray,
    w: np.ndarray,
    t: np.ndarray,
    bounds: np.ndarray,
    sloped: np.ndarray,
    sample: np.ndarray,
    every: int,
) -> np.ndarray:
    """Per channel: the squared residuals, their degrees of freedom, their squared steps, and the
    number of those. Every few rows' residuals go into `sample`.
    """
    totals = np.zeros((4, y.shape[1]))
    for j in range(len(sloped)):
        lo = bounds[j]
        hi = bounds[j + 1]
        for c in range(y.shape[1]):
            column = min(c, w.shape[1] - 1)
            mass = level = centre = tilt = spread = 0.0
            for i in range(lo, hi):
                mass += w[i, column]
                level += w[i, column] * y[i, c]
                centre += w[i, column] * t[i]
            if mass == 0.0:
                continue
            level = level / mass
            centre = centre / mass
            for i in range(lo, hi if sloped[j] else lo):
                tilt += w[i, column] * (t[i] - centre) * (y[i, c] - level)
                spread += w[i, column] * (t[i] - centre) ** 2
            slope = tilt / spread if spread > 0.0 else 0.0
            squares = 0.0
            steps = 0.0
            seen = 0
            before = 0.0
            for i in range(lo, hi):
                if w[i, column] > 0.0:
                    residual = (y[i, c] - level - slope * (t[i] - centre)) * math.sqrt(w[i, column])
                    squares += residual * residual
                    steps += (residual - before) ** 2 if seen else 0.0
                    seen = seen + 1
                    before = residual
                    if i % every == 0:
                        sample[i // every, c] = residual
            totals[0, c] += squares
            totals[1, c] += seen - 1 - (spread > 0.0)
            totals[2, c] += steps
            totals[3, c] += seen - 1
    return totals
