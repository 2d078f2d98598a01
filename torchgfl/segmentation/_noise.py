"""What the noise is like: its size, its outliers, its memory, and how large a gain it can fake."""

import math
from typing import NamedTuple

import numpy as np

from .._cpu.jit import entry

_OUTLIER = 4.0  # standard deviations from the running median
_LONGEST_BURST = 5
_SAMPLE = 2000  # rows are enough for a first scale, and for correlations


def resolution(n: int) -> float:
    """The smallest noise, as a share of a channel's spread, that sums of n squares can resolve."""
    return math.sqrt(1e-14 * n)


def noise_scale(values: np.ndarray, masses: np.ndarray) -> float:
    """The standard deviation of a channel's noise, from differences of neighbouring values."""
    first, stride = np.arange(min(len(values) - 1, _SAMPLE)), (len(values) - 1) / _SAMPLE
    if stride > 1:  # golden-ratio jitter keeps the sample out of step with any period
        first = ((first + first * 0.6180339887 % 1) * stride).astype(np.int64)
    sizes = np.abs(values[first + 1] - values[first]) / np.sqrt(
        1 / masses[first + 1] + 1 / masses[first]
    )
    if not sizes.size:
        return 0.0
    rough = np.partition(sizes, len(sizes) // 2)[len(sizes) // 2] / 0.6745
    if rough == 0:  # mostly ties: counts have spikes, and noiseless steps have none
        spikes = values - _despike(values, masses, 0.0, 1)
        return math.sqrt(np.mean(masses * spikes**2))
    return math.sqrt(np.mean(sizes[sizes <= 4 * rough] ** 2))


def without_outliers(values: np.ndarray, masses: np.ndarray, scale: float) -> np.ndarray:
    """Replace isolated outliers by the running median, which leaves steps and ramps alone.

    Single ones always go. Longer bursts go only if singles are so common that chance makes them.
    """
    n, allowed = len(values), _OUTLIER * scale
    cleaned = _despike(values, masses, allowed, 1)
    spikes = np.flatnonzero(cleaned != values)
    sizes = np.abs(values[spikes] - cleaned[spikes]) * np.sqrt(masses[spikes])
    rate = np.count_nonzero(sizes > 1.25 * allowed) / n  # normal noise hardly ever gets this far
    burst = 1
    while burst < _LONGEST_BURST and n * rate ** (burst + 1) > 0.02:
        burst += 1
    return cleaned if burst == 1 else _despike(values, masses, allowed, burst)


@entry
def _despike(values: np.ndarray, masses: np.ndarray, allowed: float, burst: int) -> np.ndarray:
    n, width = len(values), 2 * burst + 1
    cleaned, window = values.copy(), np.empty(width)
    for i in range(n if n > width else 0):
        first, above, below = min(max(i - burst, 0), n - width), 0, 0
        if (values[i] - values[i - 1 if i else 1]) ** 2 * masses[i] <= allowed**2 and burst == 1:
            continue  # the usual case: a single outlier is far from both of its neighbours
        reach = allowed / math.sqrt(masses[i])
        for j in range(first, first + width):
            above += values[j] > values[i] + reach
            below += values[j] < values[i] - reach
        if max(above, below) > burst:
            for j in range(width):  # an insertion sort
                place = j
                while place and window[place - 1] > values[first + j]:
                    window[place] = window[place - 1]
                    place -= 1
                window[place] = values[first + j]
            cleaned[i] = window[burst]
    return cleaned


class Noise(NamedTuple):
    variance: np.ndarray  # (p,): of a long mean, times its length
    price: float  # the gain, in those units, that a change-point has to beat


def price_of_a_change(n: int, p: int, coupling: float = 0.0, freedom: float = math.inf) -> float:
    """A bound that the gain of cutting pure noise passes with probability under 1 / (2 n) a place.

    It is the tail bound of Laurent & Massart (2000) for a weighted chi-squared. `coupling` is the
    sum of the squared correlations between different channels.
    """
    x = math.log(2 * n)
    price = p + 2 * math.sqrt(x * (p + coupling)) + 2 * x * (1 + math.sqrt(coupling))
    if freedom == math.inf:
        return price
    # The variances are estimates, so widen it as Student's t widens a normal.
    return p * freedom * math.expm1(min(price / p / max(freedom - 2, 0.5), 12))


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
    (n, p), every = y.shape, max(len(y) // _SAMPLE, 1)
    sample = np.zeros((-(-n // every), p))
    squares, freedom, steps, pairs = _residuals(y, w, t, bounds, sloped, sample, every)
    freedom = np.maximum(freedom - (len(bounds) - 2) / p, 1)  # the change-points were fitted too
    variance = squares / freedom
    known = (variance > 0) & (pairs > 0)
    memory = np.zeros(p)
    if known.any():
        raw = 1 - steps[known] / pairs[known] / (2 * variance[known])
        # Short channels borrow strength from each other, as far as they seem alike.
        error, common = (1 - np.minimum(raw**2, 0.99)) / freedom[known], raw.mean()
        real = max(raw.var() - error.mean(), 0.0)
        memory[known] = np.clip(common + (raw - common) * real / (real + error), 0, 1 - 1 / n)
    variance, coupling = variance * (1 + memory) / (1 - memory), _coupling(sample, memory)
    if pooled and variance.any():  # a loud channel then outweighs the rest, as correlated ones do
        coupling += float(np.square(variance / variance.mean() - 1).sum())
        variance = np.full(p, variance.mean())
    return Noise(variance, price_of_a_change(n, p, coupling, float(np.median(freedom))))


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
    y: np.ndarray, w: np.ndarray, t: np.ndarray, bounds: np.ndarray, sloped: np.ndarray,
    sample: np.ndarray, every: int,
) -> np.ndarray:  # fmt: skip
    """Per channel: the squared residuals, their degrees of freedom, their squared steps, and the
    number of those. Every few rows' residuals go into `sample`.
    """
    totals = np.zeros((4, y.shape[1]))
    for j in range(len(sloped)):
        lo, hi = bounds[j], bounds[j + 1]
        for c in range(y.shape[1]):
            column = min(c, w.shape[1] - 1)
            mass = level = centre = tilt = spread = 0.0
            for i in range(lo, hi):
                mass += w[i, column]
                level += w[i, column] * y[i, c]
                centre += w[i, column] * t[i]
            if mass == 0.0:
                continue
            level, centre = level / mass, centre / mass
            for i in range(lo, hi if sloped[j] else lo):
                tilt += w[i, column] * (t[i] - centre) * (y[i, c] - level)
                spread += w[i, column] * (t[i] - centre) ** 2
            slope = tilt / spread if spread > 0.0 else 0.0
            squares, steps, seen, before = 0.0, 0.0, 0, 0.0
            for i in range(lo, hi):
                if w[i, column] > 0.0:
                    residual = (y[i, c] - level - slope * (t[i] - centre)) * math.sqrt(w[i, column])
                    squares += residual * residual
                    steps += (residual - before) ** 2 if seen else 0.0
                    seen, before = seen + 1, residual
                    if i % every == 0:
                        sample[i // every, c] = residual
            totals[0, c] += squares
            totals[1, c] += seen - 1 - (spread > 0.0)
            totals[2, c] += steps
            totals[3, c] += seen - 1
    return totals
