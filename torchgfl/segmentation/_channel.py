"""One channel, put in units of its noise and cleared of what is neither noise nor a step."""

import math
from typing import NamedTuple

import numpy as np

from ._outliers import without_outliers
from ._scale import ROUNDING, local_scales, spike_scale, summarise_differences

# These are in standard deviations of the channel's noise.
_STEEP_TREND = 0.5  # a row: the search would follow a steeper one row by row
_NOISY_STRETCH = 1.8  # a stretch with more noise than this is given less weight
_HUGE_STEP = 1000.0  # a larger step is a change whatever its size


class Channel(NamedTuple):
    values: np.ndarray  # centred, in units of the noise
    log_unit: float
    least_variance: float  # in those units
    weights: np.ndarray | None  # one per value, unless they are just the masses


class _NoiseLevel(NamedTuple):
    scale: float  # the standard deviation
    heavy_tailed: bool  # as counts are, and noise of uneven size
    relative_precision: np.ndarray | None = None  # at most 1 a value, if some stretches are noisier

    def weights(self, masses: np.ndarray) -> np.ndarray | None:
        if self.relative_precision is None:
            return None
        return masses * self.relative_precision


def standardise(
    values: np.ndarray, *, masses: np.ndarray, rows: np.ndarray, robust: bool
) -> Channel | None:
    """None if the channel is flat. `robust` takes out trend, outliers and huge steps too."""
    unit = np.abs(values).max(initial=0.0)
    if unit == 0 or len(values) < 2:
        return None
    values = values / unit
    differences = summarise_differences(values, masses=masses, rows=rows)
    if robust and abs(differences.slope) > _STEEP_TREND * differences.scale:
        values = _without_trend(values, rows=rows, slope=differences.slope)
        if np.ptp(values) < ROUNDING * len(values):
            return None
    noise = _overall_noise(values, masses, scale=differences.scale)
    if robust and noise.scale:
        noise = _with_noisy_stretches(noise, values, masses, median_scale=differences.median_scale)
        values = _despiked(values, masses, noise)
    spread = values.max() - values.min()
    if robust and spread > _HUGE_STEP * noise.scale > 0:
        values = _without_huge_steps(values, noise)
        spread = values.max() - values.min()
    if spread == 0:
        return None
    return _in_noise_units(values, masses, noise, unit=unit, spread=spread)


def _without_trend(values: np.ndarray, *, rows: np.ndarray, slope: float) -> np.ndarray:
    return values - slope * (rows - rows[len(rows) // 2])


def _overall_noise(values: np.ndarray, masses: np.ndarray, *, scale: float) -> _NoiseLevel:
    """`scale` is the estimate from differences, which is 0 if most of them are."""
    if scale != 0:
        return _NoiseLevel(scale=scale, heavy_tailed=False)
    scale = spike_scale(values, masses)
    return _NoiseLevel(scale=scale, heavy_tailed=scale != 0)


def _with_noisy_stretches(
    noise: _NoiseLevel, values: np.ndarray, masses: np.ndarray, *, median_scale: float
) -> _NoiseLevel:
    local = local_scales(values, masses, least=_NOISY_STRETCH * median_scale)
    if not local.any():
        return noise
    scale = max(noise.scale, local.max() / _HUGE_STEP)
    relative_precision = (scale / np.maximum(local, scale)) ** 2
    return _NoiseLevel(scale=scale, heavy_tailed=True, relative_precision=relative_precision)


def _despiked(values: np.ndarray, masses: np.ndarray, noise: _NoiseLevel) -> np.ndarray:
    weights = noise.weights(masses)
    if weights is None:
        weights = masses
    return without_outliers(values, weights, scale=noise.scale, heavy_tailed=noise.heavy_tailed)


def _without_huge_steps(values: np.ndarray, noise: _NoiseLevel) -> np.ndarray:
    """Cut them down to size, so that sums of squares keep the digits of the small steps."""
    largest = _HUGE_STEP * noise.scale
    if noise.relative_precision is not None:
        largest /= math.sqrt(noise.relative_precision.min())
    return np.diff(values, prepend=values[0]).clip(-largest, largest).cumsum()


def _in_noise_units(
    values: np.ndarray, masses: np.ndarray, noise: _NoiseLevel, *, unit: float, spread: float
) -> Channel:
    """`values` have been divided by `unit`, and their range is `spread`."""
    resolution = spread * math.sqrt(ROUNDING * len(values))  # of sums of this many squares
    scale = max(noise.scale, resolution)
    least_variance = (resolution / scale) ** 2
    if noise.heavy_tailed:  # with its spikes gone, what is left would look too quiet
        least_variance = 1.0
    return Channel(
        values=(values - values.mean()) / scale,
        log_unit=math.log(scale) + math.log(unit),
        least_variance=least_variance,
        weights=noise.weights(masses),
    )
