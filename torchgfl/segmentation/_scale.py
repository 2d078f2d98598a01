"""Estimates of one channel's noise from neighbouring rows, which ignore steps."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._utils.jit import entry

ROUNDING = 1e-14  # relative, for each term of a sum

_SAMPLE_SIZE = 2000  # differences for a channel's scale
_GOLDEN_RATIO = 0.6180339887
_TRIM = 4  # standard deviations, beyond which a difference is a step and not noise
_NORMAL_MEDIAN = 0.6745  # of the size of a standard normal
# A trend needs rises to outnumber falls, or the reverse, by both of these.
_TREND_SHARE = 0.25
_TREND_STANDARD_ERRORS = 3


class Differences(NamedTuple):
    """What the differences of neighbouring rows say of a channel."""

    slope: float  # the typical rise in a unit of time
    scale: float  # the noise's standard deviation, or 0 if most neighbours tie


def summarise_differences(
    values: np.ndarray, *, masses: np.ndarray, times: np.ndarray
) -> Differences:
    left = spread_indices(len(values) - 1)
    sizes = np.empty(len(left))
    excess = _sizes_of_rises(values, masses, times, left, 0.0, sizes)
    slope = 0.0
    if abs(excess) > max(_TREND_SHARE * len(left), _TREND_STANDARD_ERRORS * math.sqrt(len(left))):
        left = left[times[left + 1] > times[left]]
        if len(left):
            slope = _upper_median(
                (values[left + 1] - values[left]) / (times[left + 1] - times[left])
            )
        _sizes_of_rises(values, masses, times, spread_indices(len(values) - 1), slope, sizes)
    median_scale = _upper_median(sizes) / _NORMAL_MEDIAN
    if median_scale <= ROUNDING * abs(slope) * (times[-1] - times[0]):
        return Differences(slope=slope, scale=0.0)
    scale = median_scale * _trimmed_size(sizes, median_scale)
    return Differences(slope=slope, scale=scale)


@entry
def _sizes_of_rises(
    values: np.ndarray,
    masses: np.ndarray,
    times: np.ndarray,
    left: np.ndarray,
    slope: float,
    sizes: np.ndarray,
) -> int:
    """Fill in those after the rows `left`, less the slope. Returns the rises less the falls."""
    excess = 0
    for k in range(len(left)):
        i = left[k]
        rise = values[i + 1] - values[i] - slope * (times[i + 1] - times[i])
        excess += int(rise > 0) - int(rise < 0)
        sizes[k] = abs(rise) * math.sqrt(masses[i] * masses[i + 1] / (masses[i] + masses[i + 1]))
    return excess


@entry
def _trimmed_size(sizes: np.ndarray, unit: float) -> float:
    """The root mean square of those that are not steps, in that unit."""
    count = 0
    squares = 0.0
    for size in sizes:
        if size <= _TRIM * unit:
            count += 1
            squares += (size / unit) ** 2
    return math.sqrt(squares / count)


def _upper_median(values: np.ndarray) -> float:
    middle = len(values) // 2
    return float(np.partition(values, middle)[middle])


@lru_cache(maxsize=4)
def spread_indices(count: int) -> np.ndarray:
    """Indices spread over a range, jittered by the golden ratio to miss any period."""
    i = np.arange(min(count, _SAMPLE_SIZE))
    if count <= _SAMPLE_SIZE:
        return i
    return ((i + i * _GOLDEN_RATIO % 1) * count / _SAMPLE_SIZE).astype(np.int64)


@entry
def squared_spikes(values: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """A spike is a row's distance from the median of itself and its two neighbours.

    Steps, ramps and bumps of two rows make none.
    """
    squares = np.zeros(len(values))
    for i in range(1, len(values) - 1):
        low = min(values[i - 1], values[i + 1])
        high = max(values[i - 1], values[i + 1])
        spike = max(values[i] - high, low - values[i], 0.0)
        squares[i] = spike * spike * min(masses[i], max(masses[i - 1], masses[i + 1]))
    return squares
