"""Estimates of one channel's noise from differences of neighbouring rows, which ignore steps."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._utils.jit import entry
from ._outliers import despike, insertion_sort

ROUNDING = 1e-14  # relative, for each term of a sum

_SAMPLE_SIZE = 2000  # differences for a channel's scale
_GOLDEN_RATIO = 0.6180339887
_TRIM = 4  # standard deviations, beyond which a difference is a step and not noise
# A trend needs rises to outnumber falls, or the reverse, by both of these.
_TREND_SHARE = 0.25
_TREND_STANDARD_ERRORS = 3

_BLOCK = 24  # differences for a local scale
_TWO_THIRDS = 2 * _BLOCK // 3
# Quantiles of the size of a standard normal.
_NORMAL_MEDIAN = 0.6745
_NORMAL_TWO_THIRDS = 0.9674


class Differences(NamedTuple):
    """What the differences of neighbouring rows say of a channel."""

    slope: float  # the typical rise a row
    median_scale: float  # the noise's standard deviation, by a median
    scale: float  # and by a trimmed mean


def summarise_differences(
    values: np.ndarray, *, masses: np.ndarray, rows: np.ndarray
) -> Differences:
    left = _spread_indices(len(values) - 1)
    right = left + 1
    rises = values[right] - values[left]
    slope = 0.0
    if _has_trend(rises):
        distances = rows[right] - rows[left]
        slope = _upper_median(rises / distances)
        rises = rises - slope * distances
    sizes = np.abs(rises) / np.sqrt(1 / masses[right] + 1 / masses[left])
    median_scale = _upper_median(sizes) / _NORMAL_MEDIAN
    if median_scale <= ROUNDING * abs(slope) * rows[-1]:
        return Differences(slope=slope, median_scale=0.0, scale=0.0)
    trimmed = sizes[sizes <= _TRIM * median_scale]
    scale = median_scale * math.sqrt(np.mean((trimmed / median_scale) ** 2))
    return Differences(slope=slope, median_scale=median_scale, scale=scale)


def _has_trend(rises: np.ndarray) -> bool:
    """A sign test."""
    count = len(rises)
    excess = abs(np.sign(rises).sum())
    return excess > max(_TREND_SHARE * count, _TREND_STANDARD_ERRORS * math.sqrt(count))


def _upper_median(values: np.ndarray) -> float:
    middle = len(values) // 2
    return float(np.partition(values, middle)[middle])


@lru_cache(maxsize=4)
def _spread_indices(count: int) -> np.ndarray:
    """Indices spread over a range, jittered by the golden ratio to miss any period."""
    i = np.arange(min(count, _SAMPLE_SIZE))
    if count <= _SAMPLE_SIZE:
        return i
    return ((i + i * _GOLDEN_RATIO % 1) * count / _SAMPLE_SIZE).astype(np.int64)


def spike_scale(values: np.ndarray, masses: np.ndarray) -> float:
    """The scale of values that mostly tie: counts have spikes, and noiseless steps have none."""
    spikes = values - despike(values, masses, allowed=0.0, burst=1)
    return math.sqrt(np.mean(masses * spikes**2))


@entry
def local_scales(values: np.ndarray, masses: np.ndarray, least: float) -> np.ndarray:
    """The noise's standard deviation in and beside the blocks where it is above `least`, else 0."""
    n = len(values)
    scales = np.zeros(n)
    if n <= 2 * _BLOCK:
        return scales
    squares = np.empty(_BLOCK)
    for block in range(0, n - 1, _BLOCK):
        first = min(block, n - 1 - _BLOCK)
        above = 0
        for j in range(_BLOCK):
            i = first + j
            squares[j] = (values[i + 1] - values[i]) ** 2 * min(masses[i], masses[i + 1]) / 2
            above += squares[j] > (_NORMAL_MEDIAN * least) ** 2
        if above > _TWO_THIRDS:  # too many to be steps
            insertion_sort(squares)
            scale = math.sqrt(squares[_TWO_THIRDS]) / _NORMAL_TWO_THIRDS
            for i in range(max(first - _BLOCK, 0), min(first + 2 * _BLOCK + 1, n)):
                scales[i] = max(scales[i], scale)
    return scales
