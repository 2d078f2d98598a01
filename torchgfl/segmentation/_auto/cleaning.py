"""One channel, cleared of what is neither noise nor a change, and put in units of its noise."""

import math
from typing import NamedTuple

import numpy as np

from .._scale import ROUNDING, squared_spikes, summarise_differences
from .outliers import without_outliers
from .period import find_cycles
from .spikes import noise_level, spike_kurtosis

# These are in standard deviations of the channel's noise.
_STEEP_TREND = 0.5  # a row: a steeper one would cost the small steps their digits
_HUGE_STEP = 1000.0  # a larger step is a change whatever its size
_TAIL = 7.0  # a larger outlier says no more about the tails
_FARTHEST = 1e9  # from 0 or the middle, for the sums that look for a period
_LARGEST = 1e60  # so that fourth powers are finite

_RESOLUTION = 1e-6  # of a channel's range: what float32 keeps, with a margin
_TIED_KURTOSIS = 1.5  # counts are skewed more than a few hundred of them show
_MOSTLY_TIES = 0.15
_SPIKE_FLOOR = 0.4  # of the variance that the spikes suggest, where the noise is ordinary


class Rows(NamedTuple):
    """Where a channel has readings."""

    masses: np.ndarray
    times: np.ndarray
    slots: np.ndarray


class Channel(NamedTuple):
    values: np.ndarray  # centred, in units of the noise
    trust: np.ndarray | None  # per row, the usual noise over the row's, if some rows are louder
    outliers: np.ndarray  # the rows whose values were replaced
    log_unit: float
    least_variance: float  # in those units
    least_kurtosis: float
    kept_period: int | None  # of a pattern that was left in


def clean(values: np.ndarray, rows: Rows, *, epsilon: float) -> Channel | None:
    """None if nothing is left that varies. `epsilon` is the precision that the values came in."""
    if len(values) < 2:
        return None
    low, high = values.min(), values.max()
    if low == high:
        return None
    unit = max(high, -low)
    spread = high / unit - low / unit
    values = values / unit
    rounding = epsilon * abs(values[len(values) // 2])
    differences = summarise_differences(values, masses=rows.masses, times=rows.times)
    if abs(differences.slope) > _STEEP_TREND * differences.scale:
        values -= differences.slope * (rows.times - rows.times[len(values) // 2])
        rounding = max(epsilon, ROUNDING * len(values))
        spread = np.ptp(values)
    if spread <= rounding:
        return None
    size = differences.scale or spread
    values /= size
    if size * _LARGEST < 2:
        values = values.clip(-_LARGEST, _LARGEST)
    channel = _without_period_and_outliers(values, rows, scale=float(differences.scale > 0))
    if channel is None:
        return None
    rounding /= size * math.exp(channel.log_unit)
    return channel._replace(
        log_unit=channel.log_unit + math.log(size) + math.log(unit),
        least_variance=max(channel.least_variance, rounding**2),
    )


def _without_period_and_outliers(values: np.ndarray, rows: Rows, *, scale: float) -> Channel | None:
    near = values
    if max(values.max(), -values.min()) > _FARTHEST:
        middle = np.sort(values[:: len(values) // 5 + 1])[min(2, len(values) // 2)]
        near = (values - middle).clip(-_FARTHEST, _FARTHEST)
    cycles = find_cycles(near, rows.slots)
    if cycles.pattern is not None:
        values = values - cycles.pattern
        scale = summarise_differences(values, masses=rows.masses, times=rows.times).scale
    squares = squared_spikes(values, rows.masses)
    level = noise_level(squares)
    weights = rows.masses
    trust = None
    if level.loudness is not None:
        weights = rows.masses / level.loudness
        trust = level.loudness**-0.5
        squares = squared_spikes(values, weights)
    tied = int(np.count_nonzero(values[1:] == values[:-1])) > _MOSTLY_TIES * (len(values) - 1)
    least_variance = _SPIKE_FLOOR * level.variance
    if tied or trust is not None:
        least_variance = level.variance
        scale = math.sqrt(level.variance) or scale
    kurtosis = 0.0
    largest = math.inf
    outliers = np.empty(0, np.int64)
    if scale:
        outlier_scale = max(scale, level.typical_spike * tied)
        kurtosis = (
            spike_kurtosis(values, squares, largest=_TAIL * outlier_scale) + _TIED_KURTOSIS * tied
        )
        values, outliers = without_outliers(values, weights, scale=outlier_scale, heavy_tailed=tied)
        largest = _HUGE_STEP * scale / (1 if trust is None else trust.min())
    spread = values.max() - values.min()
    if spread > largest:
        values = np.diff(values, prepend=values[0]).clip(-largest, largest).cumsum()
        spread = np.ptp(values)
    if spread == 0:
        return None
    resolution = _RESOLUTION * spread
    scale = max(scale, resolution)
    values = (values - values.sum() / len(values)) * (1 / scale)
    return Channel(
        values=values,
        trust=trust,
        outliers=outliers,
        log_unit=math.log(scale),
        least_variance=max(least_variance, resolution**2) / scale**2,
        least_kurtosis=kurtosis,
        kept_period=cycles.kept,
    )
