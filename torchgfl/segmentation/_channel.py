"""One channel, put in units of its noise and cleared of what is neither noise nor a step."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._utils.jit import entry, inline

_OUTLIER = 4.0  # standard deviations from the running median
_LONGEST_BURST = 5
_CLIFF = 1000.0  # a step of this many standard deviations is a change whatever its size
_SAMPLE = 2000  # differences for a channel's scale, and for a local one
_BLOCK = 24


class Channel(NamedTuple):
    values: np.ndarray  # centred, in units of the noise
    log_unit: float
    least_variance: float  # in those units
    calm: np.ndarray | None = None  # a weight of at most 1 per value, if some stretches are noisier


def standardise(
    values: np.ndarray, masses: np.ndarray, rows: np.ndarray, robust: bool
) -> Channel | None:
    """None if the channel is flat. To be `robust` is to take out trend, outliers and cliffs too."""
    unit = np.abs(values).max(initial=0.0)
    if unit == 0 or len(values) < 2:
        return None
    values = values / unit
    least = 0.0
    calm = None
    slope, rough, scale = _slope_and_scale(values, masses, rows)
    if robust and abs(slope) > scale / 2:  # the search would follow so steep a trend row by row
        values = values - slope * (rows - rows[len(rows) // 2])
        if np.ptp(values) < 1e-14 * len(values):
            return None
    if scale == 0:  # mostly ties: counts have spikes, and noiseless steps have none
        spikes = values - _despike(values, masses, 0.0, 1)
        scale = math.sqrt(np.mean(masses * spikes**2))
        least = 1.0 if scale else 0.0
    if robust and scale:
        local = _local_scales(values, masses, 1.8 * rough)
        if local.any():
            scale = max(scale, local.max() / _CLIFF)
            calm = (scale / np.maximum(local, scale)) ** 2
            least = 1.0
        values = _without_outliers(
            values, masses if calm is None else masses * calm, scale, least > 0
        )
    spread = values.max() - values.min()
    if robust and spread > _CLIFF * scale > 0:
        cliff = _CLIFF * scale / (1.0 if calm is None else math.sqrt(calm.min()))
        values = np.diff(values, prepend=values[0]).clip(-cliff, cliff).cumsum()
        spread = values.max() - values.min()
    if spread == 0:
        return None
    resolution = spread * math.sqrt(1e-14 * len(values))  # of sums of this many squares
    scale = max(scale, resolution)
    least = max(least, (resolution / scale) ** 2)
    return Channel((values - values.mean()) / scale, math.log(scale) + math.log(unit), least, calm)


def _middle(values: np.ndarray) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


@lru_cache(maxsize=4)
def _sample(count: int) -> np.ndarray:
    """Indices spread over a range, jittered by the golden ratio to miss any period."""
    i = np.arange(min(count, _SAMPLE))
    if count <= _SAMPLE:
        return i
    return ((i + i * 0.6180339887 % 1) * count / _SAMPLE).astype(np.int64)


def _slope_and_scale(
    values: np.ndarray, masses: np.ndarray, rows: np.ndarray
) -> tuple[float, float, float]:
    """The typical rise a row, and the noise's standard deviation by a median and by a mean."""
    first = _sample(len(values) - 1)
    rises = values[first + 1] - values[first]
    runs = 1.0
    slope = 0.0
    if abs(np.sign(rises).sum()) > max(len(rises) / 4, 3 * math.sqrt(len(rises))):
        runs = rows[first + 1] - rows[first]
        slope = _middle(rises / runs)
    sizes = np.abs(rises - slope * runs) / np.sqrt(1 / masses[first + 1] + 1 / masses[first])
    rough = _middle(sizes) / 0.6745
    if rough <= 1e-14 * abs(slope) * rows[-1]:
        return slope, 0.0, 0.0
    return slope, rough, rough * math.sqrt(np.mean((sizes[sizes <= 4 * rough] / rough) ** 2))


@entry
def _local_scales(values: np.ndarray, masses: np.ndarray, least: float) -> np.ndarray:
    """The noise's standard deviation in and beside the blocks where it is above `least`, else 0."""
    n = len(values)
    sizes = np.empty(_BLOCK)
    scales = np.zeros(n)
    for block in range(0, n - 1 if n > 2 * _BLOCK else 0, _BLOCK):
        first = min(block, n - 1 - _BLOCK)
        above = 0
        for j in range(_BLOCK):
            i = first + j
            sizes[j] = (values[i + 1] - values[i]) ** 2 * min(masses[i], masses[i + 1]) / 2
            above += sizes[j] > (0.6745 * least) ** 2
        if above > 2 * _BLOCK // 3:  # too many to be steps
            _sort(sizes)
            scale = math.sqrt(sizes[2 * _BLOCK // 3]) / 0.9674
            for i in range(max(first - _BLOCK, 0), min(first + 2 * _BLOCK + 1, n)):
                scales[i] = max(scales[i], scale)
    return scales


def _without_outliers(
    values: np.ndarray, masses: np.ndarray, scale: float, lumpy: bool
) -> np.ndarray:
    """Replace isolated outliers by the running median, which leaves steps and ramps alone.

    Single ones always go. Longer bursts go only if singles are so common that chance makes them.
    """
    n = len(values)
    allowed = _OUTLIER * scale
    cleaned = _despike(values, masses, allowed, 1)
    spikes = np.flatnonzero(cleaned != values)
    sizes = np.abs(values[spikes] - cleaned[spikes]) * np.sqrt(masses[spikes])
    rate = (
        np.count_nonzero(lumpy | (sizes > 1.25 * allowed)) / n
    )  # normal noise stops short of this
    burst = 1
    while burst < _LONGEST_BURST and n * rate ** (burst + 1) > 0.02:
        burst += 1
    if burst == 1:
        return cleaned
    return _despike(values, masses, allowed, burst)


@entry
def _despike(values: np.ndarray, masses: np.ndarray, allowed: float, burst: int) -> np.ndarray:
    n = len(values)
    width = 2 * burst + 1
    cleaned = values.copy()
    window = np.empty(width)
    for i in range(n if n > width else 0):
        first = min(max(i - burst, 0), n - width)
        above = 0
        below = 0
        step = abs(values[i] - values[i - 1 if i else 1]) / allowed
        if step * step * masses[i] <= 1.0 and burst == 1:
            continue  # the usual case: a single outlier is far from both of its neighbours
        reach = allowed / math.sqrt(masses[i])
        for j in range(first, first + width):
            above += values[j] > values[i] + reach
            below += values[j] < values[i] - reach
        if max(above, below) > burst:
            for j in range(width):
                window[j] = values[first + j]
            _sort(window)
            cleaned[i] = window[burst]
    return cleaned


@inline
def _sort(values: np.ndarray) -> None:
    """An insertion sort, which compiles far sooner than NumPy's."""
    for i in range(1, len(values)):
        value = values[i]
        while i and values[i - 1] > value:
            values[i] = values[i - 1]
            i = i - 1
        values[i] = value
