"""Replacing one channel's outliers by the running median, which leaves steps and ramps alone."""

import math

import numpy as np

from ..._utils.jit import entry, inline

_OUTLIER = 3.2  # standard deviations from the running median
_CLEAR_OUTLIER = 1.25  # times that: normal noise seldom gets there
_LONGEST_BURST = 5
_NEGLIGIBLE_BURSTS = 0.01  # expected by chance in the whole channel


def without_outliers(
    values: np.ndarray, masses: np.ndarray, *, scale: float, heavy_tailed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The values, and the rows that were replaced.

    Single outliers always go. Bursts go only if singles are so common that chance makes them.
    """
    allowed = _OUTLIER * scale
    cleaned = despike(values, masses, allowed=allowed, burst=1)
    spikes = np.flatnonzero(cleaned != values)
    if heavy_tailed:
        singles = len(spikes)
    else:
        sizes = np.abs(values[spikes] - cleaned[spikes]) * np.sqrt(masses[spikes])
        singles = int(np.count_nonzero(sizes > _CLEAR_OUTLIER * allowed))
    burst = _longest_chance_burst(n=len(values), singles=singles)
    if burst == 1:
        return cleaned, spikes
    cleaned = despike(values, masses, allowed=allowed, burst=burst)
    return cleaned, np.flatnonzero(cleaned != values)


def _longest_chance_burst(*, n: int, singles: int) -> int:
    rate = singles / n
    burst = 1
    while burst < _LONGEST_BURST and n * rate ** (burst + 1) > _NEGLIGIBLE_BURSTS:
        burst += 1
    return burst


@entry
def despike(values: np.ndarray, masses: np.ndarray, allowed: float, burst: int) -> np.ndarray:
    """Put the median of 2 `burst` + 1 rows for each value that is over `allowed` from it."""
    n = len(values)
    width = 2 * burst + 1
    cleaned = values.copy()
    if n <= width:
        return cleaned
    window = np.empty(width)
    unit = 1 / allowed
    for i in range(n):
        neighbour = abs(i - 1)  # the row before, or for row 0 the row after
        step = abs(values[i] - values[neighbour]) * unit
        if step * step * masses[i] <= 1.0 and burst == 1:
            continue  # the usual case: a single outlier is far from both of its neighbours
        first = min(max(i - burst, 0), n - width)
        reach = allowed / math.sqrt(masses[i])
        above = 0
        below = 0
        for j in range(first, first + width):
            above += values[j] > values[i] + reach
            below += values[j] < values[i] - reach
        if max(above, below) > burst:
            for j in range(width):
                window[j] = values[first + j]
            insertion_sort(window)
            cleaned[i] = window[burst]
    return cleaned


@inline
def insertion_sort(values: np.ndarray) -> None:
    """It compiles far sooner than NumPy's sort."""
    for i in range(1, len(values)):
        value = values[i]
        j = i
        while j and values[j - 1] > value:
            values[j] = values[j - 1]
            j -= 1
        values[j] = value
